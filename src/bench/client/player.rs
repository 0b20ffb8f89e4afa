//! A Wayland client that shows a scene file: one surface per layer, in a fullscreen window. On each frame callback it
//! moves and redraws the layers that are due. A redraw only moves the *marker*, a thin white bar, across the picture.

use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use wayland_protocols::wp::presentation_time::client::wp_presentation::WpPresentation;

use super::connection::{Client, SharedBuffer};
use super::events::Flag;
use super::feedback::{Feedback, FeedbackState};
use super::paint;
use super::surface::{SceneSurface, Window};
use crate::config::{Scene, SceneLayer};
use crate::display::{Buffer, BufferSpace, Clock, Device, Extent, Rect};

/// Buffers per updating layer: one on screen, one queued for the next page flip, and one to draw in.
const BUFFERS: usize = 3;
const FRAME_TIMEOUT: Duration = Duration::from_secs(30);

/// A scene with its layers' pictures. Painting is slow, so it is done once and shared by all runs.
pub struct PaintedScene {
    pub scene: Scene,
    /// The [`paint::pictures`] of each layer.
    pictures: Vec<[Buffer; 2]>,
}

/// Allocates the buffers of the layers that the scene wants as dma-bufs.
#[derive(Clone)]
pub enum Allocator {
    /// A display device. A buffer that it cannot allocate could not be scanned out anyway, so it uses `wl_shm`.
    Device(Device),
    None,
}

pub struct Player<'a> {
    client: Client,
    window: Window,
    layers: Vec<PlayedLayer<'a>>,
    start: Instant,
}

pub struct Commit {
    /// When the window's `wl_surface.commit` was queued, on `CLOCK_MONOTONIC`.
    pub committed: Duration,
    /// The `wp_presentation` feedback of each layer's surface that was committed.
    feedback: Vec<Feedback>,
}

struct PlayedLayer<'a> {
    scene: &'a SceneLayer,
    scene_surface: SceneSurface,
    pictures: &'a [Buffer; 2],
    /// Each buffer, with the rectangle of the marker last drawn in it, which the next redraw must erase.
    buffers: Vec<(SharedBuffer, Option<Rect<BufferSpace>>)>,
    updates: u64,
    position: (i32, i32),
}

impl PaintedScene {
    pub fn new(scene: Scene) -> Result<Self> {
        Ok(Self { pictures: scene.layers.iter().map(paint::pictures).collect::<Result<_>>()?, scene })
    }
}

impl Commit {
    pub fn states(&self) -> impl Iterator<Item = FeedbackState> {
        self.feedback.iter().map(Feedback::state)
    }
}

impl<'a> Player<'a> {
    /// Opens a fullscreen window with the app id `demo`, commits the scene, and waits for a frame callback.
    pub fn new(stream: UnixStream, painted: &'a PaintedScene, allocator: &Allocator) -> Result<Self> {
        let mut client = Client::new(stream)?;
        client.roundtrip(|| ())?;
        let window = Window::open(&mut client, "demo", || ())?;
        window.toplevel.set_title("Overplane demo".to_owned());
        let mut layers = Vec::new();
        for (scene, pictures) in painted.scene.layers.iter().zip(&painted.pictures) {
            // A stationary bottom layer that fills the window uses the toplevel's surface, as a real client's would.
            let fills = layers.is_empty() && scene.layer.dst == window.size.into() && scene.layer.activity.moves == 0.0;
            let scene_surface =
                if fills { SceneSurface::of_window(&window) } else { SceneSurface::new(&client, &window)? };
            layers.push(PlayedLayer::new(&client, scene_surface, scene, pictures, allocator)?);
            client.roundtrip(|| ())?;
        }
        let mut player = Self { client, window, layers, start: Instant::now() };
        player.frame(false)?;
        player.start = Instant::now();
        Ok(player)
    }

    /// Whether the scene's bottom layer uses the toplevel's own surface instead of a subsurface.
    pub fn fills_window(&self) -> bool {
        self.layers.first().is_some_and(|played| played.scene_surface.subsurface.is_none())
    }

    pub fn is_still(&self) -> bool {
        self.layers.iter().all(|played| is_still(played.scene))
    }

    pub fn is_closed(&self) -> bool {
        self.client.events.is_closed
    }

    pub fn screen(&self) -> Extent {
        self.window.size
    }

    /// Commits the layers that are due, and waits for a frame callback. `is_forced` makes every updating layer due.
    pub fn frame(&mut self, is_forced: bool) -> Result<Commit> {
        let elapsed = self.start.elapsed();
        let presentation = self.client.global::<WpPresentation>().ok();
        let mut feedback = Vec::new();
        let is_due = Flag::default();
        // Some compositors send no frame callback to an occluded surface, so every changed surface requests one.
        let mut submit = |SceneSurface { surface, subsurface, .. }: &SceneSurface| {
            surface.frame(&self.client.handle, is_due.clone());
            if let Some(presentation) = &presentation {
                feedback.push(Feedback::ask(presentation, surface, &self.client));
            }
            // The toplevel is committed last, below, because that applies its synchronised subsurfaces' state.
            if subsurface.is_some() {
                surface.commit();
            }
        };
        let mut has_changed = false;
        for played in &mut self.layers {
            if played.update(elapsed, self.window.size, is_forced)? {
                has_changed = true;
                submit(&played.scene_surface);
            }
        }
        if let Some(top) = self.layers.last().filter(|_| !has_changed) {
            submit(&top.scene_surface);
        }
        self.window.surface.frame(&self.client.handle, is_due.clone());
        self.window.surface.commit();
        let committed = Clock::monotonic().now();
        self.wait(|| is_due.load(Ordering::Relaxed))?;
        Ok(Commit { committed, feedback })
    }

    /// Waits until each surface of a commit has been presented or discarded.
    pub fn await_feedback(&mut self, commit: &Commit) -> Result<()> {
        self.wait(|| commit.states().all(|state| state != FeedbackState::Unknown))
    }

    fn wait(&mut self, is_over: impl Fn() -> bool) -> Result<()> {
        let start = Instant::now();
        while !is_over() {
            ensure!(start.elapsed() < FRAME_TIMEOUT, "the compositor has stopped drawing");
            self.client.dispatch(FRAME_TIMEOUT)?;
        }
        Ok(())
    }
}

impl<'a> PlayedLayer<'a> {
    fn new(
        client: &Client,
        scene_surface: SceneSurface,
        scene: &'a SceneLayer,
        pictures: &'a [Buffer; 2],
        allocator: &Allocator,
    ) -> Result<Self> {
        let layer = &scene.layer;
        let buffer = |_| {
            let dma_buf = match allocator {
                _ if scene.is_shm => None,
                Allocator::Device(device) => device.allocate(layer.extent, layer.format).ok(),
                Allocator::None => anyhow::bail!("there is no device to make dma-bufs on"),
            };
            let pixels = match &dma_buf {
                Some(image) => image.buffer().clone(),
                None => Buffer::in_shared_memory(layer.extent, layer.format)?,
            };
            pixels.copy_from(&pictures[0], &[layer.extent.into()])?;
            Ok((client.share(pixels, dma_buf.is_none())?, None))
        };
        let buffers: Vec<_> =
            (0..if layer.activity.updates > 0.0 { BUFFERS } else { 1 }).map(buffer).collect::<Result<_>>()?;
        scene_surface.configure(client, layer)?;
        // A layer that never changes is desynchronised, so that the compositor can treat it like a separate window.
        if let Some(subsurface) = scene_surface.subsurface.as_ref().filter(|_| is_still(scene)) {
            subsurface.set_desync();
        }
        scene_surface.show(&buffers[0].0, layer.extent.into());
        Ok(Self { scene, scene_surface, pictures, buffers, updates: 0, position: (layer.dst.x, layer.dst.y) })
    }

    /// Moves and redraws the layer if that is due, but does not commit. Returns whether it did either.
    fn update(&mut self, elapsed: Duration, screen: Extent, is_forced: bool) -> Result<bool> {
        let layer = &self.scene.layer;
        let seconds = elapsed.as_secs_f32();
        let moves = self.scene_surface.subsurface.as_ref().filter(|_| layer.activity.moves > 0.0);
        if let Some(subsurface) = moves {
            let [right, down] = self.scene.motion;
            let x = bounce(layer.dst.x as f32 + right * seconds, screen.width.saturating_sub(layer.dst.width));
            let y = bounce(layer.dst.y as f32 + down * seconds, screen.height.saturating_sub(layer.dst.height));
            // sway answers presentation feedback only once it redraws the surface, so every frame must move it.
            self.position = (x + i32::from(self.position == (x, y)), y);
            subsurface.set_position(self.position.0, y);
        }
        let due = (seconds * layer.activity.updates).round() as u64;
        let is_due =
            due > self.updates || layer.activity.updates > 0.0 && (is_forced || self.scene.updates_every_frame);
        let free = self.buffers.iter_mut().find(|(buffer, _)| buffer.is_free());
        let Some((buffer, marker)) = free.filter(|_| is_due) else { return Ok(moves.is_some()) };
        self.updates = due;

        // We report all the damage that the scene asks for, but redraw only the marker. Drawing all of it would take
        // CPU time from the compositor that is being measured.
        let Extent { width, height } = layer.extent;
        let damage = Rect::new(0, 0, width, ((height as f32 * layer.activity.damage) as u32).clamp(1, height));
        let next =
            Rect::new((due * 8 % u64::from(width)) as i32, 0, (width / 100).max(2), damage.height).intersection(damage);
        buffer.pixels.copy_from(&self.pictures[0], std::mem::replace(marker, next).as_slice())?;
        buffer.pixels.copy_from(&self.pictures[1], next.as_slice())?;
        buffer.attach_to(&self.scene_surface.surface, damage);
        Ok(true)
    }
}

fn is_still(scene: &SceneLayer) -> bool {
    scene.layer.activity.updates + scene.layer.activity.moves == 0.0
}

/// Maps a distance travelled to a position that bounces back and forth between 0 and `limit`.
fn bounce(position: f32, limit: u32) -> i32 {
    let limit = limit.max(1) as f32;
    (limit - (position.rem_euclid(2.0 * limit) - limit).abs()) as i32
}
