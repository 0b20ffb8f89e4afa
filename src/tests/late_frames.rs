//! A slow GPU holds up nothing but what it draws.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::fixture::{App, Fixture, NODE, PLANES, SCREEN, layer, wallpaper};
use super::frames::repaint_with_feedback;
use super::reference::{self, Painting};
use super::test_client::TestClient;
use crate::bench::client::{Feedback, FeedbackState, Flag};
use crate::display::{Buffer, Extent, Format, Rect, Signaller};
use crate::frame::{Policy, ShmMode};
use crate::render::{RendererKind, Validation};

const VIDEO: usize = 1;
const WIDGET: usize = 2;
const DELAY: Duration = Duration::from_millis(50);

/// A video on a plane, and a widget that no plane can shrink enough. Each composition takes `delay`.
struct Rig {
    fixture: Fixture,
    app: App,
    delay: Duration,
    jobs: VecDeque<(Duration, Signaller)>,
}

impl Rig {
    fn new(shm: ShmMode) -> Self {
        let renderer = (RendererKind::Cpu, Validation::Off);
        let mut fixture = Fixture::simulated_with(NODE, renderer, "vkms", Policy { shm, ..PLANES });
        let mut widget = layer(2, Format::XRGB8888, [200, 20, 100, 60]);
        widget.dst.width = 50;
        let video = layer(1, Format::XRGB8888, [10, 20, 160, 90]);
        let mut app = fixture.open([(wallpaper(), false), (video, true), (widget, true)]);
        fixture.animate(&mut app, VIDEO);
        assert_eq!(fixture.places()[VIDEO..], ["plane", "scale"]);
        fixture.outputs().renderer.cpu_mut().signallers = Some(Vec::new());
        Self { fixture, app, delay: DELAY, jobs: VecDeque::new() }
    }

    fn desynchronise(&self) {
        for test_layer in &self.app.layers {
            test_layer.scene_surface.subsurface.as_ref().unwrap().set_desync();
        }
    }

    fn step(&mut self) {
        self.app.client.dispatch(Duration::ZERO).unwrap();
        self.fixture.step();
        let now = self.fixture.outputs().now();
        let started = self.fixture.outputs().renderer.cpu_mut().signallers.replace(Vec::new());
        self.jobs.extend(started.into_iter().flatten().map(|signaller| (now + self.delay, signaller)));
        self.jobs.retain(|&(end, _)| end > now);
        self.app.client.dispatch(Duration::ZERO).unwrap();
    }

    /// Commits a new picture, and returns its frame callback and its feedback.
    fn draw(&mut self, index: usize) -> (Flag, Feedback) {
        let is_due = Flag::default();
        self.app.layers[index].scene_surface.surface.frame(&self.app.client.handle, is_due.clone());
        (is_due, repaint_with_feedback(&mut self.fixture, &mut self.app, index))
    }

    fn shows(&mut self, paintings: &[Painting]) -> bool {
        reference::compare(&self.fixture.picture(0), &reference::screen(paintings, SCREEN), SCREEN.width).is_ok()
    }

    fn paintings(&self) -> Vec<Painting> {
        self.app.layers.iter().map(|test_layer| test_layer.painting.clone()).collect()
    }
}

fn sequence(feedback: &Feedback) -> Option<u64> {
    if let FeedbackState::Presented { sequence, .. } = feedback.state() { Some(sequence) } else { None }
}

#[test]
fn a_video_and_the_cursor_flip_at_every_vblank_while_compositions_take_three() {
    for shm in [ShmMode::Import, ShmMode::Copy] {
        let mut rig = Rig::new(shm);
        rig.desynchronise();
        rig.fixture.point(100.0, 150.0);
        (0..200).for_each(|_| rig.step());
        let mut widgets = vec![rig.draw(WIDGET)];
        let mut shown = Vec::new();
        for frame in 0..60 {
            rig.fixture.point(f64::from(100 + frame), 150.0);
            let (is_due, feedback) = rig.draw(VIDEO);
            while !is_due.load(Ordering::Relaxed) {
                rig.step();
            }
            let nodes = &rig.fixture.outputs().list[0].shown.nodes;
            let cursor = nodes.iter().find(|node| node.layer.is_cursor).unwrap();
            assert_eq!(cursor.layer.dst.x + cursor.hotspot.x, 100 + frame);
            shown.push(sequence(&feedback).unwrap());
            if widgets.last().unwrap().0.load(Ordering::Relaxed) {
                widgets.push(rig.draw(WIDGET));
            }
        }
        assert_eq!(shown, (shown[0]..).take(60).collect::<Vec<_>>());
        // A composition starts at one repaint, is not quite done three later, and is committed at the fourth.
        let composited: Vec<_> = widgets.iter().filter_map(|(_, feedback)| sequence(feedback)).collect();
        assert_eq!(composited.len(), 12);
        assert!(composited.windows(2).all(|pair| pair[1] - pair[0] == 5), "{composited:?}");
        assert_eq!(rig.fixture.controller().counts().refused_commits, 0);
    }
}

#[test]
fn a_video_plays_over_the_last_composition_while_the_gpu_hangs() {
    let mut rig = Rig::new(ShmMode::Copy);
    rig.desynchronise();
    rig.delay = Duration::from_secs(3600);
    let mut expected = rig.paintings();
    let (_, widget) = rig.draw(WIDGET);
    for _ in 0..20 {
        let (is_due, _) = rig.draw(VIDEO);
        while !is_due.load(Ordering::Relaxed) {
            rig.step();
        }
        expected[VIDEO] = rig.app.layers[VIDEO].painting.clone();
        assert!(rig.shows(&expected));
    }
    assert_eq!(widget.state(), FeedbackState::Unknown);
    rig.jobs.clear();
    (0..40).for_each(|_| rig.step());
    assert!(rig.shows(&rig.paintings()) && sequence(&widget).is_some());
    assert_eq!(rig.fixture.outputs().deadline(), None);
}

#[test]
fn surfaces_that_were_committed_together_appear_together() {
    let mut rig = Rig::new(ShmMode::Import);
    let mut commits = vec![rig.paintings()];
    let mut seen = vec![0];
    for frame in 0..12 {
        rig.fixture.repaint(&mut rig.app, VIDEO, Rect::new(0, 0, 40, 40));
        if frame % 3 == 0 {
            rig.fixture.repaint(&mut rig.app, WIDGET, Rect::new(0, 0, 40, 40));
        }
        rig.app.window.surface.commit();
        commits.push(rig.paintings());
        (0..17).for_each(|_| rig.step());
        seen.push(commits.iter().position(|commit| rig.shows(commit)).expect("the picture is no commit's"));
    }
    assert!(seen.is_sorted() && seen.last() >= Some(&6), "{seen:?}");
}

#[test]
fn a_lock_is_not_confirmed_by_a_frame_that_was_made_before_it() {
    let mut rig = Rig::new(ShmMode::Import);
    rig.desynchronise();
    rig.fixture.point(100.0, 150.0);
    (0..200).for_each(|_| rig.step());
    rig.draw(WIDGET);
    (0..20).for_each(|_| rig.step());
    let (mut locker, _lock) = super::privileges::ask_for_lock(&mut rig.fixture);
    let mut steps = 0..500;
    while locker.names(&mut rig.fixture, "ext_session_lock_v1").is_empty() {
        rig.fixture.point(f64::from(steps.next().unwrap() % 100), 150.0);
        rig.step();
    }
    assert!(rig.fixture.picture(0)[..320 * 120].iter().all(|&pixel| pixel == [0; 3]));
}

#[test]
fn a_new_buffer_waits_for_the_restacking_that_it_was_committed_with() {
    let mut rig = Rig::new(ShmMode::Import);
    rig.delay = Duration::from_secs(3600);
    rig.app.layers[WIDGET].scene_surface.subsurface.as_ref().unwrap().set_desync();
    let before = rig.paintings();
    rig.draw(WIDGET);
    (0..40).for_each(|_| rig.step());
    let video = rig.app.layers[VIDEO].scene_surface.subsurface.as_ref().unwrap();
    video.place_below(&rig.app.layers[0].scene_surface.surface);
    let (_, feedback) = rig.draw(VIDEO);
    rig.app.window.surface.commit();
    (0..40).for_each(|_| rig.step());
    assert!(rig.shows(&before) && feedback.state() == FeedbackState::Unknown);
}

#[test]
fn a_camera_with_its_plane_first_keeps_moving_while_the_gpu_hangs() {
    let profile = "name = 'small'
        coherent = true
        display = [{ connector = 'DSI-1', modes = ['320x200@60'] }]
        plane = [{ kind = 'primary', formats = ['XRGB8888'] }, { kind = 'overlay', formats = ['XRGB8888'] }]";
    for (plane, keeps_moving) in [("auto", false), ("first", true)] {
        let mut fixture = Fixture::simulated_with(NODE, (RendererKind::Cpu, Validation::Off), profile, PLANES);
        let rule = "app_id = 'camera', rectangle = [280, 0, 40, 40], stacking = 1";
        fixture.configure(&format!("rule = [{{ {rule}, plane = '{plane}' }}]"));
        let (mut camera, window) = TestClient::with_window(&mut fixture, "camera", [40, 40], 0);
        let mut app = fixture.open([(wallpaper(), false), (layer(1, Format::XRGB8888, [0, 50, 300, 150]), false)]);
        fixture.animate(&mut app, 1);

        // No composition from here on ever finishes.
        fixture.outputs().renderer.cpu_mut().signallers = Some(Vec::new());
        fixture.repaint(&mut app, 0, Rect::new(0, 0, 20, 20));
        app.window.surface.commit();
        fixture.roundtrip(&mut app.client);
        let mut is_shown = |color: u32| {
            let pixels = Buffer::in_shared_memory(Extent::new(40, 40), Format::XRGB8888).unwrap();
            pixels.paint(|_, _| color).unwrap();
            camera.wayland.share(pixels.clone(), true).unwrap().show_on(&window.surface, pixels.extent().into());
            fixture.roundtrip(&mut camera.wayland);
            fixture.run_for(Duration::from_millis(34));
            fixture.pixel(300, 20) == color
        };
        assert!((1..20).all(|color| is_shown(color) == keeps_moving), "{plane}");
    }
}
