//! The planner against an exhaustive search and a greedy baseline, and its speed. Run `cargo bench --bench planner`.

#[path = "../tests/planner/baselines.rs"]
mod baselines;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../tests/planner/rig.rs"]
mod rig;
#[path = "../tests/planner/scenes.rs"]
mod scenes;

use std::hint::black_box;
use std::time::{Duration, Instant};

use fastrand::Rng;
use overplane::display::PlaneKind;
use overplane::display::simulated::Profile;
use overplane::plan::{Planner, Verdict};

use self::baselines::Baselines;
use self::rig::{Rig, SCREEN, cost_of};

/// Seeds that no test uses.
const FIRST_SEED: u64 = 1 << 32;

fn main() {
    let is_wanted =
        |table: &str| std::env::args().skip(1).filter(|word| !word.starts_with('-')).all(|word| word == table);
    for (name, table) in [("optimality", optimality as fn()), ("greedy", against_greedy), ("speed", speed)] {
        if is_wanted(name) {
            table();
        }
    }
}

fn seeds(count: u64) -> impl Iterator<Item = Rng> {
    (FIRST_SEED..FIRST_SEED + count).map(Rng::with_seed)
}

fn percentile<T: Copy + Ord>(values: &mut [T], percent: usize) -> T {
    *values.select_nth_unstable((values.len() - 1) * percent / 100).1
}

fn optimality() {
    const SCENES: u64 = 1000;
    println!("\n{SCENES} scenes of 1 to 8 layers on each profile, from a planner that knows nothing\n");
    println!(
        "| Profile | As cheap as exhaustive | Settled in 10 frames | Frames: median, 95%, most | Mean tests |\n|---|---|---|---|---|"
    );
    for profile in Profile::built_in_names() {
        let rig = Rig::new(profile);
        let mut best = 0;
        let mut frames = Vec::new();
        let mut tests = 0;
        for mut rng in seeds(SCENES) {
            let count = rng.usize(1..=8);
            let layers = scenes::scene(&mut rng, count);
            let settled = rig.settle(&mut rig.planner(), &layers, |_, _| ());
            best += u32::from(
                Baselines::new(&rig, &layers, &settled.plan)
                    .exhaustive(cost_of(&layers, &settled.plan.stack))
                    .is_none(),
            );
            frames.push(settled.frames);
            tests += settled.tests;
        }
        let share = |count: f64| 100.0 * count / SCENES as f64;
        let quick = share(frames.iter().filter(|&&frames| frames <= 10).count() as f64);
        let [median, high, most] = [50, 95, 100].map(|percent| percentile(&mut frames, percent));
        println!(
            "| {profile} | {:.1}% | {quick:.1}% | {median}, {high}, {most} | {:.1} |",
            share(best.into()),
            f64::from(tests) / SCENES as f64
        );
    }
}

fn against_greedy() {
    const SCENES: u64 = 300;
    println!("\n{SCENES} scenes on each profile, with 1 to 8 more layers than it has planes\n");
    println!(
        "| Profile | Bytes, of greedy's | Median scene | Scenes at half or less | Scenes above greedy | Frames to settle: median, 95% |\n|---|---|---|---|---|---|"
    );
    for profile in Profile::built_in_names() {
        let rig = Rig::new(profile);
        let mut costs = Vec::new();
        let mut frames = Vec::new();
        for mut rng in seeds(SCENES) {
            let count = rig.planes.len() + rng.usize(1..=8);
            let layers = scenes::scene(&mut rng, count);
            let settled = rig.settle(&mut rig.planner(), &layers, |_, _| ());
            costs.push((cost_of(&layers, &settled.plan.stack), Baselines::new(&rig, &layers, &settled.plan).greedy()));
            frames.push(settled.frames);
        }
        let (ours, theirs) =
            costs.iter().fold((0.0, 0.0), |sums, &(ours, theirs)| (sums.0 + ours as f64, sums.1 + theirs as f64));
        let mut thousandths: Vec<u64> =
            costs.iter().map(|&(ours, theirs)| 1000 * ours.max(1) / theirs.max(1)).collect();
        let halved = 100 * costs.iter().filter(|&&(ours, theirs)| 2 * ours <= theirs).count() as u64 / SCENES;
        let worse = costs.iter().filter(|(ours, theirs)| ours > theirs).count();
        let median = percentile(&mut thousandths, 50) as f64 / 1e3;
        let [usual, slow] = [50, 95].map(|percent| percentile(&mut frames, percent));
        println!("| {profile} | {:.2}x | {median:.2}x | {halved}% | {worse} | {usual}, {slow} |", ours / theirs);
    }
}

fn speed() {
    const SCENES: u64 = 200;
    let mut rig = Rig::new("generic");
    rig.planes.retain(|plane| plane.features.kind != PlaneKind::Cursor);
    println!(
        "\nOne plan from scratch on {} planes, with a driver that says yes at once; {SCENES} scenes of each size\n",
        rig.planes.len()
    );
    println!("| Layers | Median | 95% | Slowest | Median per layer | Unchanged scene |\n|---|---|---|---|---|---|");
    for count in [4, 16, 64, 250, 1000] {
        let mut fresh = Vec::new();
        let mut again = Vec::new();
        for mut rng in seeds(SCENES) {
            let layers = scenes::scene(&mut rng, count);
            let time = |planner: &mut Planner| {
                let start = Instant::now();
                black_box(planner.plan(&layers, Duration::ZERO, |_| Verdict::Accepted));
                start.elapsed()
            };
            let mut planners: Vec<_> = (0..5).map(|_| Planner::new(SCREEN, rig.planes.clone(), rig.targets)).collect();
            // The least of several runs leaves out what else the machine was doing.
            fresh.extend(planners.iter_mut().map(time).min());
            again.extend((0..5).map(|_| time(&mut planners[0])).min());
        }
        let micros = |time: Duration| time.as_secs_f64() * 1e6;
        let [median, high, most] = [50, 95, 100].map(|percent| micros(percentile(&mut fresh, percent)));
        let unchanged = micros(percentile(&mut again, 50));
        println!(
            "| {count} | {median:.0} µs | {high:.0} µs | {most:.0} µs | {:.2} µs | {unchanged:.1} µs |",
            median / count as f64
        );
    }
}
