//! One behaviour at a time.

use std::time::Duration;

use overplane::display::simulated::Fault;
use overplane::display::{Errno, Extent, Format, Modifier, Rect};
use overplane::plan::{Access, Activity, Layer, Placement, Plan, Planner, Reason, Verdict};

use super::rig::{Rig, SCREEN};
use super::{invariants, picture};

/// A primary and one overlay in fixed order, which scale freely.
const TWO_PLANES: &str = r#"
    name = "two planes"
    display = [{ connector = "DSI-1", modes = ["1920x1080"] }]
    plane = [
        { kind = "primary", formats = ["XRGB8888", "ARGB8888", "NV12", "XBGR2101010"], color_encodings = ["bt709-limited"] },
        { kind = "overlay", formats = ["XRGB8888", "ARGB8888", "NV12"], color_encodings = ["bt709-limited"] },
    ]"#;

fn layer(id: u64, format: Format, [x, y, width, height]: [i32; 4], fps: f32) -> Layer {
    let mut layer = Layer::new(id, format, Extent::new(width as u32, height as u32));
    layer.dst.x = x;
    layer.dst.y = y;
    layer.activity = Activity::new(fps, 1.0, 0.0);
    layer
}

fn wallpaper() -> Layer {
    layer(90, Format::XRGB8888, [0, 0, 1920, 1080], 0.0)
}

fn video() -> Layer {
    layer(91, Format::NV12, [100, 100, 1280, 720], 60.0)
}

fn settle(rig: &Rig, planner: &mut Planner, layers: &[Layer]) -> Plan {
    rig.settle(planner, layers, invariants(layers)).plan
}

fn plan(profile: &str, layers: &[Layer]) -> Plan {
    let rig = Rig::new(profile);
    settle(&rig, &mut rig.planner(), layers)
}

fn on_planes(plan: &Plan) -> Vec<bool> {
    plan.placements.iter().map(|placement| placement.plane().is_some()).collect()
}

/// Runs frames for some seconds, and returns the last plan and the times at which test commits were made.
fn run(rig: &Rig, planner: &mut Planner, layers: &[Layer], seconds: u32) -> (Plan, Vec<u32>) {
    let frames: Vec<_> = (0..60 * seconds).map(|_| rig.frame(planner, layers)).collect();
    let mut times: Vec<u32> =
        (0..).zip(&frames).filter(|(_, frame)| frame.1 > 0).map(|(frame, _)| (frame + 30) / 60).collect();
    times.dedup();
    (frames.last().unwrap().0.clone(), times)
}

#[test]
fn a_busy_video_goes_under_ten_still_widgets_even_with_fixed_zpos() {
    let widgets = (0..10).map(|id| layer(id, Format::ARGB8888, [150 * id as i32, 400, 120, 60], 0.0));
    let layers: Vec<_> = [wallpaper(), video()].into_iter().chain(widgets).collect();
    let plan = plan(TWO_PLANES, &layers);
    assert_eq!((plan.placements[1], plan.target().unwrap().plane), (Placement::Underlay(0), 1));
    assert_eq!(plan.placements[2], Placement::Composited(Reason::NoFreePlane(2)));
}

#[test]
fn in_a_crowd_a_busy_translucent_layer_takes_the_one_above_it_along() {
    let mut layers: Vec<_> = (0..40).map(|id| layer(id, Format::ARGB8888, [100, 100, 200, 200], 0.0)).collect();
    layers.push(layer(40, Format::ARGB8888, [100, 100, 200, 200], 60.0));
    layers.push(layer(41, Format::ARGB8888, [150, 150, 64, 64], 0.0));
    assert_eq!(on_planes(&plan("generic", &layers))[40..], [true, true]);
}

#[test]
fn with_a_plane_for_every_layer_there_is_no_target() {
    assert_eq!(plan(TWO_PLANES, &[wallpaper(), video()]).placements, [Placement::Plane(0), Placement::Plane(1)]);
    assert_eq!(plan(TWO_PLANES, &[]).stack, []);
}

#[test]
fn a_plane_that_must_be_on_gets_an_empty_target() {
    assert_eq!(plan("amd-dcn", &[]).target().unwrap().plane, 0);
}

#[test]
fn what_cannot_be_seen_takes_no_plane() {
    let mut black = wallpaper();
    let mut clear = layer(4, Format::ARGB8888, [0, 0, 99, 99], 60.0);
    black.is_black = true;
    clear.alpha = 0.0;
    let halves =
        [layer(2, Format::XRGB8888, [100, 100, 640, 720], 0.0), layer(3, Format::XRGB8888, [740, 100, 640, 720], 0.0)];
    let plan = plan(
        TWO_PLANES,
        &[black, video(), halves[0], halves[1], clear, layer(5, Format::XRGB8888, [1920, 0, 99, 99], 60.0)],
    );
    let reasons: Vec<_> = plan.placements.iter().map(|placement| placement.reason()).collect();
    assert_eq!(
        reasons,
        [
            Some(Reason::BlackBackground),
            Some(Reason::Occluded),
            None,
            None,
            Some(Reason::Transparent),
            Some(Reason::OffScreen)
        ]
    );
}

#[test]
fn black_over_something_is_shown() {
    let mut black = layer(1, Format::XRGB8888, [0, 0, 99, 99], 0.0);
    black.is_black = true;
    assert_eq!(on_planes(&plan(TWO_PLANES, &[wallpaper(), black])), [true, true]);
}

#[test]
fn only_the_pointer_goes_on_a_cursor_plane() {
    let mut cursor = layer(1, Format::ARGB8888, [5, 5, 64, 64], 60.0);
    assert_eq!(on_planes(&plan("virtio-gpu", &[wallpaper(), cursor])), [false, false]);
    cursor.is_cursor = true;
    assert_eq!(plan("virtio-gpu", &[wallpaper(), cursor]).placements, [Placement::Plane(0), Placement::Plane(1)]);
}

#[test]
fn shared_memory_that_barely_shows_is_not_copied() {
    let mut window = layer(1, Format::XRGB8888, [0, 0, 1000, 1000], 60.0);
    window.access = Access::Copy;
    assert_eq!(on_planes(&plan("generic", &[window])), [true]);
    window.dst.x = -950;
    assert_eq!(plan("generic", &[window]).placements, [Placement::Composited(Reason::CopyCostsMore)]);
}

#[test]
fn a_reason_gives_the_numbers() {
    let mut thumbnail = wallpaper();
    thumbnail.dst = Rect::new(0, 0, 480, 270);
    let reason = plan("intel-gen9", &[thumbnail]).placements[0].reason().unwrap();
    assert_eq!(reason.to_string(), "needs a 4.0x downscale; no plane accepted more than 3.0x");
}

#[test]
fn rates_that_jitter_change_nothing_and_a_lasting_change_does() {
    let rig = Rig::new(TWO_PLANES);
    let mut layers = [
        wallpaper(),
        layer(1, Format::XRGB8888, [0, 0, 800, 800], 60.0),
        layer(2, Format::XRGB8888, [900, 0, 800, 800], 30.0),
    ];
    let mut planner = rig.planner();
    assert_eq!(on_planes(&settle(&rig, &mut planner, &layers)), [false, true, false]);
    let swap_rates = |[_, first, second]: &mut [Layer; 3]| std::mem::swap(&mut first.activity, &mut second.activity);
    for frame in 0..200 {
        if frame % 10 == 0 {
            swap_rates(&mut layers);
        }
        let (plan, tests) = rig.frame(&mut planner, &layers);
        assert_eq!((on_planes(&plan), tests), (vec![false, true, false], 0));
    }
    swap_rates(&mut layers);
    assert_eq!(on_planes(&run(&rig, &mut planner, &layers, 1).0), [false, false, true]);
}

#[test]
fn each_property_of_a_layer_on_a_plane_is_tested_anew_when_it_changes() {
    let changes: [fn(&mut Layer); 8] = [
        |layer| layer.format = Format::XBGR8888,
        |layer| layer.extent.width += 2,
        |layer| layer.src.width -= 2.0,
        |layer| layer.dst.x += 1,
        |layer| layer.dst.width += 1,
        |layer| layer.transform = overplane::display::Transform::Rotate180,
        |layer| layer.alpha = 0.5,
        |layer| layer.access = Access::Copy,
    ];
    let rig = Rig::new("generic");
    for (number, change) in changes.into_iter().enumerate() {
        let mut planner = rig.planner();
        let mut layers = [layer(1, Format::XRGB8888, [0, 0, 500, 500], 60.0)];
        settle(&rig, &mut planner, &layers);
        change(&mut layers[0]);
        assert_eq!(rig.frame(&mut planner, &layers).1, 1, "change {number}");
    }
}

#[test]
fn moving_a_composited_layer_costs_no_test() {
    let rig = Rig::new(TWO_PLANES);
    let mut planner = rig.planner();
    let mut layers = [wallpaper(), video(), layer(1, Format::ARGB8888, [200, 200, 50, 50], 0.0)];
    settle(&rig, &mut planner, &layers);
    layers[2].dst.x += 5;
    assert_eq!(rig.frame(&mut planner, &layers).1, 0);
}

#[test]
fn planes_in_use_elsewhere_are_left_alone() {
    let rig = Rig::new(TWO_PLANES);
    let layers = [wallpaper(), video()];
    let mut planner = rig.planner();
    settle(&rig, &mut planner, &layers);
    planner.set_available(|plane| plane == 0);
    assert_eq!(on_planes(&settle(&rig, &mut planner, &layers)), [false, false]);
    planner.set_available(|_| true);
    assert_eq!(on_planes(&settle(&rig, &mut planner, &layers)), [true, true]);
}

#[test]
fn formats_are_offered_only_to_a_layer_that_would_then_win() {
    let rig = Rig::new(TWO_PLANES);
    let mut odd = layer(1, Format::RGB565, [1400, 0, 500, 500], 60.0);
    let offer = |odd: Layer| {
        let mut planner = rig.planner();
        let plan = settle(&rig, &mut planner, &[wallpaper(), layer(2, Format::XRGB8888, [0, 0, 400, 400], 30.0), odd]);
        assert_eq!(plan.placements[2].reason(), Some(Reason::Format(Format::RGB565, Modifier::LINEAR)));
        planner.winning_formats(2)
    };
    assert!(offer(odd).contains(&(Format::XRGB8888, Modifier::LINEAR)));
    // With fewer updates it would lose the one spare plane to the busier window, whatever its format.
    odd.activity.updates = 1.0;
    assert_eq!(offer(odd), []);
    // No format helps a layer that needs an overall opacity, which these planes lack.
    odd.activity.updates = 60.0;
    odd.alpha = 0.5;
    assert_eq!(offer(odd), []);
}

#[test]
fn every_errno_is_a_refusal_like_any_other() {
    for errno in [Errno::EINVAL, Errno::E2BIG, Errno::ENOSPC, Errno::ERANGE, Errno::ENODEV] {
        let rig = Rig::new("generic");
        rig.controller.inject(Fault::Refuse("yuv".into(), errno)).unwrap();
        let plan = settle(&rig, &mut rig.planner(), &[wallpaper(), video()]);
        assert_eq!(
            (on_planes(&plan), plan.placements[1].reason()),
            (vec![true, false], Some(Reason::Refused { errno, other_planes: 0 }))
        );
    }
}

#[test]
fn of_a_cursor_and_a_video_that_exclude_each_other_the_cheaper_is_composited() {
    let rig = Rig::new("generic");
    rig.controller
        .inject(Fault::Refuse("sum(yuv or scaled) and sum(cursor or src_w == 256)".into(), Errno::EINVAL))
        .unwrap();
    let mut cursor = layer(1, Format::ARGB8888, [1500, 0, 256, 256], 0.0);
    cursor.is_cursor = true;
    cursor.activity.moves = 60.0;
    let mut paused = video();
    paused.activity.updates = 0.0;
    assert_eq!(on_planes(&settle(&rig, &mut rig.planner(), &[video(), cursor])), [true, false]);
    assert_eq!(on_planes(&settle(&rig, &mut rig.planner(), &[paused, cursor])), [false, true]);
}

#[test]
fn a_plane_that_takes_two_pipes_is_learned_once() {
    let rig = Rig::new("generic");
    rig.controller.inject(Fault::Refuse("sum(if(src_w > 1000, 2, 1)) > 3".into(), Errno::EINVAL)).unwrap();
    let layers = [wallpaper(), video(), layer(1, Format::XRGB8888, [1400, 0, 500, 500], 60.0)];
    let mut planner = rig.planner();
    assert_eq!(on_planes(&settle(&rig, &mut planner, &layers)), [false, false, true]);
    assert_eq!(run(&rig, &mut planner, &layers, 3).1, [0_u32; 0]);
}

#[test]
fn a_limit_of_one_modifier_is_learned_for_that_modifier() {
    let rig = Rig::new("intel-gen9");
    let tiled: Modifier = "Y_TILED".parse().unwrap();
    let mut planner = rig.planner();
    let mut layers = [wallpaper()];
    let mut settle = |layers: &[Layer]| {
        let verdict = |slots: &[overplane::plan::Slot]| match slots.iter().any(|slot| slot.layer.modifier == tiled) {
            true => Verdict::Refused(Errno::EINVAL),
            false => Verdict::Accepted,
        };
        (0..5).map(|_| on_planes(planner.plan(layers, Duration::ZERO, verdict))).last().unwrap()
    };
    for (modifier, expected) in
        [(tiled, false), (Modifier::LINEAR, true), ("X_TILED".parse().unwrap(), true), (tiled, false)]
    {
        layers[0].modifier = modifier;
        assert_eq!(settle(&layers), [expected], "{modifier}");
    }
}

#[test]
fn a_refusal_is_retried_with_back_off_until_it_ends() {
    let rig = Rig::new("generic");
    let layers = [video()];
    rig.controller.inject(Fault::Refuse("yuv".into(), Errno::EINVAL)).unwrap();
    let mut planner = rig.planner();
    let (plan, times) = run(&rig, &mut planner, &layers, 30);
    assert_eq!((on_planes(&plan), times), (vec![false], vec![0, 4, 20]));
    rig.controller.clear_faults();
    let (plan, times) = run(&rig, &mut planner, &layers, 400);
    assert_eq!((on_planes(&plan), times), (vec![true], vec![54]));
}

#[test]
fn a_plan_whose_commit_fails_is_followed_by_composition_and_not_tried_again() {
    let rig = Rig::new("generic");
    let layers = [wallpaper(), video()];
    let mut planner = rig.planner();
    settle(&rig, &mut planner, &layers);
    planner.commit_failed(Errno::E2BIG);
    let (next, tests) = rig.frame(&mut planner, &layers);
    assert_eq!((on_planes(&next), tests), (vec![false, false], 0));
    let plan = settle(&rig, &mut planner, &layers);
    assert_eq!(
        (on_planes(&plan), plan.placements[1].reason()),
        (vec![true, false], Some(Reason::CommitFailed(Errno::E2BIG)))
    );
}

#[test]
fn a_ten_bit_target_takes_the_order_on_offer_and_never_has_a_hole() {
    let mut deep = layer(1, Format::XRGB2101010, [0, 0, 1920, 1080], 1.0);
    deep.keeps_ten_bits = true;
    let layers = [deep, video(), layer(2, Format::ARGB8888, [200, 200, 50, 50], 0.0)];
    let plan = plan(TWO_PLANES, &layers);
    assert_eq!(plan.placements[0].reason(), Some(Reason::Format(Format::XRGB2101010, Modifier::LINEAR)));
    assert_eq!((plan.stack[0].index, plan.stack[0].layer.format), (None, Format::XBGR2101010));
    assert_eq!(plan.placements[1].reason(), Some(Reason::Stacking));
}

#[test]
fn absurd_layers_are_planned_like_any_others() {
    let mut layers = [video(), video(), video(), wallpaper()];
    layers[0].dst = Rect::new(i32::MIN, i32::MIN, u32::MAX, u32::MAX);
    layers[1].id = 1;
    layers[1].activity = Activity::new(f32::INFINITY, 1.0, f32::MAX);
    layers[2].id = 2;
    layers[2].src.width = f64::NAN;
    layers[2].dst = Rect::new(0, 0, 1, 1);
    layers[3].dst = Rect::new(i32::MAX, 0, 0, SCREEN.height);
    let rig = Rig::new("generic");
    let plan = rig.settle(&mut rig.planner(), &layers, |plan, _| picture::assert_right(&layers, plan)).plan;
    assert_eq!(on_planes(&plan), [false, true, false, false]);
}

#[test]
fn a_moving_layer_keeps_its_plane_while_the_search_goes_on() {
    let rig = Rig::new("generic");
    rig.controller.inject(Fault::Refuse("sum(yuv) > 1".into(), Errno::EINVAL)).unwrap();
    let mut planner = rig.planner();
    let mut layers = vec![wallpaper(), video()];
    assert!(on_planes(&settle(&rig, &mut planner, &layers))[1]);
    layers.push(layer(1, Format::NV12, [1500, 100, 320, 240], 30.0));
    let mut costs = Vec::new();
    for _ in 0..40 {
        layers[1].dst.x += 2;
        let (plan, tests) = rig.frame(&mut planner, &layers);
        assert!(on_planes(&plan)[1], "{plan:#?}");
        costs.push(tests);
    }
    assert!(planner.is_settled() && costs[0] > 1 && costs[30..] == [1; 10], "{costs:?}");
}

#[test]
fn a_layer_keeps_its_plane_when_another_goes_and_a_refused_one_comes() {
    let rig = Rig::new("generic");
    rig.controller.inject(Fault::Refuse("src_w == 322".into(), Errno::EINVAL)).unwrap();
    let tile = |id: u64, width: i32| layer(id, Format::XRGB8888, [1500, 250 * id as i32, width, 240], 30.0);
    let mut planner = rig.planner();
    assert_eq!(on_planes(&settle(&rig, &mut planner, &[video(), tile(0, 320)])), [true; 2]);
    let settled = rig.settle(&mut planner, &[video(), tile(1, 322), tile(2, 320), tile(3, 322)], |plan, _| {
        assert!(on_planes(plan)[0], "{plan:#?}");
    });
    assert!(settled.frames > 1);
}

#[test]
fn a_display_only_layer_has_a_plane_before_any_that_gains_more() {
    let rig = Rig::new(&TWO_PLANES.replace("\"NV12\", \"XBGR2101010\"", "\"XBGR2101010\""));
    let mut still = layer(1, Format::NV12, [1500, 100, 64, 64], 0.0);
    still.color_encoding = video().color_encoding;
    assert_eq!(on_planes(&settle(&rig, &mut rig.planner(), &[video(), still])), [true, false]);
    still.is_display_only = true;
    assert_eq!(on_planes(&settle(&rig, &mut rig.planner(), &[video(), still])), [false, true]);
}

#[test]
fn inexact_colours_change_the_matrix_but_never_the_range() {
    let rig = Rig::new(TWO_PLANES);
    for (encoding, is_allowed, has_plane) in
        [("bt601-limited", false, false), ("bt601-limited", true, true), ("bt709-full", true, false)]
    {
        let mut planner = rig.planner();
        let mut video = video();
        video.color_encoding = encoding.parse().unwrap();
        planner.allow_inexact_colors(is_allowed);
        assert_eq!(on_planes(&rig.settle(&mut planner, &[video], |_, _| ()).plan), [has_plane], "{encoding}");
    }
}
