//! The compositor on a real kernel, whose own picture is held against the reference.

use std::time::Duration;

use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::Kind;

use super::fixture::{Fixture, NO_PLANES, PLANES, SCREEN, layer, wallpaper};
use super::frames;
use super::{fallback, pictures, reference};
use crate::bench::client::FeedbackState;
use crate::display::{Format, Rect};
use crate::frame::{Policy, ShmMode};
use crate::render::{RendererKind, Validation};

#[test]
#[ignore = "needs the lab"]
fn the_gallery_is_right_on_planes() {
    for shm in [ShmMode::Auto, ShmMode::Copy] {
        pictures::show_gallery(&mut Fixture::kms(Policy { shm, ..PLANES }), |name, places| {
            let is_beyond_vkms = ["ten-bit formats", "alpha", "scaling"].contains(&name);
            assert_eq!(pictures::are_all_on_planes(places, shm), !is_beyond_vkms, "{places:?}");
        });
    }
}

#[test]
#[ignore = "needs the lab"]
fn the_gallery_is_right_composited() {
    for kind in [RendererKind::Vulkan, RendererKind::Cpu] {
        let mut fixture = Fixture::kms_with((kind, Validation::On), NO_PLANES);
        pictures::show_gallery(&mut fixture, |_, places| assert!(places.iter().all(|place| place == "planes_off")));
        assert_eq!(fixture.kernel.as_ref().unwrap().planes_in_use(), 1);
    }
}

#[test]
#[ignore = "needs the lab"]
fn pictures_are_right_with_gbm_targets_imported_dma_bufs_and_sync_files() {
    let mut fixture = Fixture::kms_under(Validation::AsIfGpu, NO_PLANES);
    assert!(fixture.outputs().renderer.wait().unwrap().imports_dma_bufs());
    pictures::show_gallery(&mut fixture, |_, _| ());
    drop(fixture);
    pictures::play_random_scene(&mut Fixture::kms_under(Validation::AsIfGpu, PLANES), 4, 10);
}

#[test]
#[ignore = "needs the lab"]
fn a_lost_gpu_is_replaced_beneath_gbm_targets_and_imported_dma_bufs() {
    super::shortages::survives_a_loss(&mut Fixture::kms_under(Validation::AsIfGpu, NO_PLANES));
}

#[test]
#[ignore = "needs the lab"]
fn changing_scenes_are_right_in_every_frame() {
    [(1, PLANES), (2, PLANES), (3, NO_PLANES)]
        .into_iter()
        .for_each(|(seed, policy)| pictures::play_random_scene(&mut Fixture::kms(policy), seed, 15));
}

#[test]
#[ignore = "needs the lab"]
fn a_video_under_a_dozen_widgets_is_an_underlay() {
    pictures::show_underlay(&mut Fixture::kms(PLANES));
}

#[test]
#[ignore = "needs the lab"]
fn dma_bufs_and_shared_memory_reach_the_kernels_planes_and_the_screenshot() {
    let mut fixture = Fixture::kms(PLANES);
    let mut scaled = layer(3, Format::ARGB8888, [200, 100, 50, 50]);
    scaled.dst.width = 90;
    let app =
        fixture.open([(wallpaper(), false), (layer(1, Format::XRGB8888, [10, 10, 100, 100]), true), (scaled, true)]);
    let ways: Vec<_> = fixture.status().layers.into_iter().filter_map(|layer| layer.way).collect();
    assert_eq!((ways, fixture.kernel.as_ref().unwrap().planes_in_use()), (vec!["dmabuf".into(), "import".into()], 3));
    assert!(app.layers[0].buffers[0].pixels.is_dma_buf());

    let screenshot = fixture.outputs().screenshot(None).unwrap()().unwrap();
    let expected = reference::screen(app.layers.iter().map(|test_layer| &test_layer.painting), SCREEN);
    reference::compare(screenshot.rgb.as_chunks().0, &expected, SCREEN.width).unwrap();
    for is_sealed in [false, true] {
        assert_eq!(fallback::show_awkward_memory(&mut fixture, is_sealed), (Some("copy".into()), None));
    }
}

#[test]
#[ignore = "needs the lab"]
fn a_client_that_dies_on_a_plane_leaves_a_correct_screen() {
    frames::kill_a_client(&mut Fixture::kms(PLANES));
}

#[test]
#[ignore = "needs the lab"]
fn a_flood_of_commits_is_shown_on_the_kernels_vblanks_one_at_a_time() {
    let mut fixture = Fixture::kms(PLANES);
    let mut app = fixture.open([(layer(1, Format::XRGB8888, [10, 10, 16, 16]), false)]);
    let (before, mut feedbacks) = (fixture.status(), Vec::new());
    while fixture.status().counts.flips < before.counts.flips + 20 {
        for _ in 0..10 {
            feedbacks.push(frames::repaint_with_feedback(&mut fixture, &mut app, 0));
            app.window.surface.commit();
        }
        fixture.roundtrip(&mut app.client);
    }
    fixture.frame(&mut app);
    let shown: Vec<_> = feedbacks
        .iter()
        .filter_map(|feedback| match feedback.state() {
            FeedbackState::Presented { time, sequence, flags, .. } => Some((time, sequence, flags)),
            FeedbackState::Discarded => None,
            FeedbackState::Unknown => panic!("a commit got no feedback"),
        })
        .collect();
    let (after, period) = (fixture.status(), fixture.outputs().list[0].mode.period());
    assert!(shown.len() as u64 == after.counts.flips - before.counts.flips && shown.len() * 10 <= feedbacks.len());
    for pair in shown.windows(2) {
        let ((earlier, first, _), (later, second, flags)) = (pair[0], pair[1]);
        assert!(second > first && flags.contains(Kind::ZeroCopy | Kind::Vsync), "{pair:?}");
        assert!((later - earlier).abs_diff(period * (second - first) as u32) < Duration::from_millis(1), "{pair:?}");
    }
}

#[test]
#[ignore = "needs the lab"]
fn a_late_fence_holds_up_only_its_own_surface() {
    let mut fixture = Fixture::kms(PLANES);
    let mut app = fixture.open([(wallpaper(), false), (layer(1, Format::XRGB8888, [10, 10, 100, 100]), false)]);
    app.layers[1].scene_surface.subsurface.as_ref().unwrap().set_desync();
    let old = app.layers[1].painting.clone();
    fixture.repaint(&mut app, 1, Rect::new(0, 0, 100, 100));
    let timeline = super::kernel::Timeline::new();
    timeline.hold(app.layers[1].buffers[1].pixels.planes().next().unwrap().0);

    for _ in 0..3 {
        fixture.repaint(&mut app, 0, Rect::new(0, 0, 50, 50));
        fixture.frame(&mut app);
        fixture.assert_picture([&app.layers[0].painting, &old]);
    }
    timeline.advance();
    fixture.run_until(|_| app.client.dispatch(Duration::ZERO).map(|()| app.layers[1].buffers[0].is_free()).unwrap());
    fixture.assert_shows(&app);
}

#[test]
#[ignore = "needs the lab"]
fn a_subsurface_that_goes_while_its_fence_is_pending_does_not_freeze_its_parent() {
    let mut fixture = Fixture::kms(PLANES);
    let mut app = fixture.open([(wallpaper(), false), (layer(1, Format::XRGB8888, [10, 10, 100, 100]), false)]);
    fixture.repaint(&mut app, 1, Rect::new(0, 0, 100, 100));
    let timeline = super::kernel::Timeline::new();
    timeline.hold(app.layers[1].buffers[1].pixels.planes().next().unwrap().0);
    app.window.surface.commit();
    fixture.roundtrip(&mut app.client);
    let scene_surface = app.layers.remove(1).scene_surface;
    scene_surface.subsurface.as_ref().unwrap().destroy();
    scene_surface.surface.destroy();
    fixture.frame(&mut app);
    fixture.assert_shows(&app);
}
