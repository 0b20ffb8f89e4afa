//! The planner on the virtual controller: seeded random scenes on every profile, and cases with a name.

mod baselines;
mod cases;
mod picture;
#[expect(dead_code, reason = "the benchmark uses the rest")]
mod rig;
mod scenes;

use fastrand::Rng;
use overplane::display::simulated::Profile;
use overplane::plan::{Activity, Layer, Plan};

use self::baselines::Baselines;
use self::rig::{Rig, cost_of};

/// What must hold in every frame. The rig itself checks that the controller accepts the commit.
fn invariants(layers: &[Layer]) -> impl Fn(&Plan, u32) {
    move |plan, tests| {
        picture::assert_right(layers, plan);
        assert!(tests <= 4, "{tests} test commits in one frame");
    }
}

fn assert_quiet(rig: &Rig, planner: &mut overplane::plan::Planner, layers: &[Layer], settled: &Plan) {
    for _ in 0..3 {
        let (plan, tests) = rig.frame(planner, layers);
        assert_eq!((&plan.placements, tests), (&settled.placements, 0), "{layers:#?}");
    }
}

#[test]
fn small_scenes_settle_on_the_cheapest_plan() {
    const SCENES: u64 = 200;
    for profile in Profile::built_in_names() {
        let rig = Rig::new(profile);
        let mut missed = Vec::new();
        let mut slow = 0;
        for seed in 0..SCENES {
            let layers = scenes::scene(&mut Rng::with_seed(seed), 1 + seed as usize % 8);
            let mut planner = rig.planner();
            let settled = rig.settle(&mut planner, &layers, invariants(&layers));
            assert_quiet(&rig, &mut planner, &layers, &settled.plan);
            slow += u64::from(settled.frames > 10);
            if Baselines::new(&rig, &layers, &settled.plan).exhaustive(cost_of(&layers, &settled.plan.stack)).is_some()
            {
                missed.push(seed);
            }
        }
        assert!(missed.len() as u64 <= SCENES / 100, "{profile} misses the best plan with the seeds {missed:?}");
        assert!(slow <= SCENES / 20, "{profile} takes more than ten frames in {slow} scenes");
    }
}

#[test]
fn the_exhaustive_search_finds_what_the_planner_does() {
    for profile in Profile::built_in_names() {
        let rig = Rig::new(profile);
        for seed in 0..20 {
            let layers = scenes::scene(&mut Rng::with_seed(seed), 5);
            let plan = rig.settle(&mut rig.planner(), &layers, |_, _| ()).plan;
            assert!(
                Baselines::new(&rig, &layers, &plan).exhaustive(cost_of(&layers, &plan.stack) + 1).is_some(),
                "{profile}, seed {seed}"
            );
        }
    }
}

#[test]
fn crowded_scenes_are_right_and_cost_no_more_than_greedy() {
    for profile in Profile::built_in_names() {
        let rig = Rig::new(profile);
        for seed in 0..15 {
            let layers = scenes::scene(&mut Rng::with_seed(seed), rig.planes.len() + 1 + seed as usize % 8);
            let plan = rig.settle(&mut rig.planner(), &layers, invariants(&layers)).plan;
            assert!(
                cost_of(&layers, &plan.stack) <= Baselines::new(&rig, &layers, &plan).greedy(),
                "{profile}, seed {seed}"
            );
        }
    }
}

/// Sums of bandwidth and line memory can be exceeded by more sets of layers than there is time to try.
#[test]
fn scenes_at_the_limit_of_a_sum_settle_on_planes() {
    let rig = Rig::new("rpi3");
    for seed in [287, 433, 436, 890, 919, 2699] {
        let mut rng = Rng::with_seed(seed);
        let count = rig.planes.len() + rng.usize(1..=8);
        let layers = scenes::scene(&mut rng, count);
        let settled = rig.settle(&mut rig.planner(), &layers, invariants(&layers));
        assert!(settled.frames <= 60, "seed {seed} took {} frames", settled.frames);
        assert!(settled.plan.stack.len() > 1, "seed {seed} is all composited");
    }
}

#[derive(Clone, Copy, Debug)]
enum Change {
    Open,
    Close,
    Raise,
    Replace,
    Retime,
    Drag,
}

#[test]
fn changing_scenes_stay_right_and_settle_on_the_cheapest_plan() {
    const CHANGES: [Change; 6] =
        [Change::Open, Change::Close, Change::Raise, Change::Replace, Change::Retime, Change::Drag];
    for profile in Profile::built_in_names() {
        let rig = Rig::new(profile);
        let mut steps = 0;
        let mut missed = Vec::new();
        for seed in 0..20 {
            let rng = &mut Rng::with_seed(seed);
            let mut planner = rig.planner();
            let mut layers = scenes::scene(rng, 5);
            for step in 0..15 {
                let at = rng.usize(..layers.len());
                let change = CHANGES[rng.usize(..CHANGES.len())];
                match change {
                    Change::Open if layers.len() < 8 => layers.insert(at, scenes::layer(rng, 100 + step)),
                    Change::Close if layers.len() > 1 => _ = layers.remove(at),
                    Change::Raise => layers[at..].rotate_left(1),
                    Change::Replace => layers[at] = scenes::layer(rng, layers[at].id),
                    Change::Retime => layers[at].activity = Activity::new([0.0, 5.0, 60.0][rng.usize(..3)], 1.0, 0.0),
                    Change::Drag if step > 0 => {
                        let right = rng.i32(-60..=60);
                        let down = rng.i32(-40..=40);
                        for _ in 0..20 {
                            layers[at].dst.x += right | 1;
                            layers[at].dst.y += down;
                            let (plan, tests) = rig.frame(&mut planner, &layers);
                            picture::assert_right(&layers, &plan);
                            // If one test commit gives no plan, a second lets the layers keep their planes.
                            assert!(tests <= 2, "{profile}, seed {seed}: a move cost {tests} test commits");
                        }
                    }
                    _ => {}
                }
                // The planner adopts new update rates after 250 ms, which is 15 frames.
                for _ in 0..17 {
                    let (plan, tests) = rig.frame(&mut planner, &layers);
                    invariants(&layers)(&plan, tests);
                }
                let plan = rig.settle(&mut planner, &layers, invariants(&layers)).plan;
                steps += 1;
                if Baselines::new(&rig, &layers, &plan).exhaustive(cost_of(&layers, &plan.stack)).is_some() {
                    missed.push((seed, step, change));
                }
                rig.commit(&plan.stack).unwrap();
            }
        }
        assert!(missed.len() <= steps / 100, "{profile} misses the best plan at {missed:?}");
    }
}

#[test]
fn a_thousand_layers_settle() {
    for profile in ["generic", "intel-gen12", "rpi3"] {
        let rig = Rig::new(profile);
        let layers = scenes::scene(&mut Rng::with_seed(1), 1000);
        let settled = rig.settle(&mut rig.planner(), &layers, |_, tests| assert!(tests <= 4));
        assert!(cost_of(&layers, &settled.plan.stack) < cost_of(&layers, &[]), "{profile}");
    }
}
