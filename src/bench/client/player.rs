//! Plays a scene: each layer at its own rate, on the compositor's frame callbacks.

use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use crate::display::{Buffer, BufferSpace, Clock, Device, Extent, Modifier, Rect};
use anyhow::{Result, ensure};
use wayland_client::protocol::wl_subsurface::WlSubsurface;
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_protocols::wp::presentation_time::client::wp_presentation::WpPresentation;

use super::{Client, Fate, Feedback, Flag, SharedBuffer, Sprite, Window, paint};
use crate::config::{Scene, SceneLayer};

/// One on screen, one on its way there, and one to draw in.
const BUFFERS: usize = 3;
const FRAME_TIMEOUT: Duration = Duration::from_secs(30);

/// A scene with its pictures, which are slow to paint and can be played many times.
pub struct Production {
    pub scene: Scene,
    /// For each layer: its picture, and one of its marker's colour.
    pictures: Vec<[Buffer; 2]>,
}

/// Where the layers that are to be dma-bufs get their memory.
#[derive(Clone)]
pub enum Allocator {
    /// From a display device. What it will not allocate could not be scanned out, and goes in `wl_shm`.
    Device(Device),
    None,
}

pub struct Player<'a> {
    client: Client,
    window: Window,
    actors: Vec<Actor<'a>>,
    start: Instant,
}

/// A frame that has been committed.
pub struct Take {
    /// On the monotonic clock.
    pub committed: Duration,
    /// For each surface that it changed.
    feedback: Vec<Feedback>,
}

struct Actor<'a> {
    scene: &'a SceneLayer,
    sprite: Sprite,
    pictures: &'a [Buffer; 2],
    /// Each with where its marker is.
    buffers: Vec<(SharedBuffer, Option<Rect<BufferSpace>>)>,
    updates: u64,
}

impl Production {
    pub fn new(scene: Scene) -> Result<Self> {
        let paint = |each: &SceneLayer| {
            let layer = &each.layer;
            ensure!(
                layer.modifier == Modifier::LINEAR,
                "the layer {:?} is tiled, which can be planned but not played",
                each.name
            );
            let new = || Buffer::in_shared_memory(layer.extent, layer.format);
            let pictures = [new()?, new()?];
            paint::picture(&pictures[0], each)?;
            if layer.activity.updates > 0.0 {
                paint::marker(&pictures[1], each)?;
            }
            Ok(pictures)
        };
        Ok(Self { pictures: scene.layers.iter().map(paint).collect::<Result<_>>()?, scene })
    }
}

impl Take {
    pub fn fates(&self) -> impl Iterator<Item = Fate> {
        self.feedback.iter().map(Feedback::fate)
    }
}

impl<'a> Player<'a> {
    /// Opens a fullscreen window called `demo`, and returns once the scene is on it.
    pub fn new(stream: UnixStream, production: &'a Production, allocator: &Allocator) -> Result<Self> {
        let mut client = Client::new(stream)?;
        client.roundtrip(|| ())?;
        let window = Window::open(&mut client, "demo", || ())?;
        window.toplevel.set_title("Overplane demo".to_owned());
        let mut actors = Vec::new();
        for (scene, pictures) in production.scene.layers.iter().zip(&production.pictures) {
            // As in a real program, a picture that fills the window is the window's own.
            let fills = actors.is_empty() && scene.layer.dst == window.size.into() && scene.layer.activity.moves == 0.0;
            let sprite = if fills { Sprite::of_window(&window) } else { Sprite::new(&client, &window)? };
            actors.push(Actor::new(&client, sprite, scene, pictures, allocator)?);
            client.roundtrip(|| ())?;
        }
        let mut player = Self { client, window, actors, start: Instant::now() };
        player.frame(false)?;
        player.start = Instant::now();
        Ok(player)
    }

    /// Whether the scene's first layer is the window's own surface, and not its first subsurface.
    pub fn fills_window(&self) -> bool {
        self.actors.first().is_some_and(|actor| actor.sprite.subsurface.is_none())
    }

    pub fn is_still(&self) -> bool {
        self.actors.iter().all(|actor| actor.scene.layer.activity.updates + actor.scene.layer.activity.moves == 0.0)
    }

    pub fn is_closed(&self) -> bool {
        self.client.events.is_closed
    }

    pub fn screen(&self) -> Extent {
        self.window.size
    }

    /// Commits what is due, or with `is_forced` all that ever changes, and waits to be called for the next frame.
    pub fn frame(&mut self, is_forced: bool) -> Result<Take> {
        let (elapsed, presentation) = (self.start.elapsed(), self.client.global::<WpPresentation>().ok());
        let (mut feedback, is_due) = (Vec::new(), Flag::default());
        // Some compositors call only the surfaces that can be seen, so each that changes asks.
        let mut ask = |surface: &WlSurface| {
            surface.frame(&self.client.handle, is_due.clone());
            feedback.extend(presentation.iter().map(|presentation| Feedback::ask(presentation, surface, &self.client)));
        };
        let mut has_acted = false;
        for actor in &mut self.actors {
            if actor.act(elapsed, self.window.size, is_forced)? {
                has_acted = true;
                ask(&actor.sprite.surface);
                actor.sprite.subsurface.iter().for_each(|_| actor.sprite.surface.commit());
            }
        }
        if let Some(Actor { sprite, .. }) = self.actors.last().filter(|_| !has_acted) {
            ask(&sprite.surface);
            sprite.subsurface.iter().for_each(|_| sprite.surface.commit());
        }
        self.window.surface.frame(&self.client.handle, is_due.clone());
        self.window.surface.commit();
        let committed = Clock::monotonic().now();
        self.wait(|| is_due.load(Ordering::Relaxed))?;
        Ok(Take { committed, feedback })
    }

    /// Waits until it is known what became of a frame.
    pub fn await_fate(&mut self, take: &Take) -> Result<()> {
        self.wait(|| take.fates().all(|fate| fate != Fate::Unknown))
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

impl<'a> Actor<'a> {
    fn new(
        client: &Client,
        sprite: Sprite,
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
            let pixels = dma_buf.as_ref().map_or_else(
                || Buffer::in_shared_memory(layer.extent, layer.format),
                |image| Ok(image.buffer().clone()),
            )?;
            pixels.copy_from(&pictures[0], &[layer.extent.into()])?;
            Ok((client.share(pixels, dma_buf.is_none())?, None))
        };
        let buffers: Vec<_> =
            (0..if layer.activity.updates > 0.0 { BUFFERS } else { 1 }).map(buffer).collect::<Result<_>>()?;
        sprite.configure(client, layer)?;
        // A still layer has nothing to keep in step with the window, and is then as independent as another window.
        sprite
            .subsurface
            .iter()
            .filter(|_| layer.activity.updates + layer.activity.moves == 0.0)
            .for_each(WlSubsurface::set_desync);
        sprite.show(&buffers[0].0, layer.extent.into());
        Ok(Self { scene, sprite, pictures, buffers, updates: 0 })
    }

    /// Moves and redraws as is due, short of a commit. Returns whether it did either.
    fn act(&mut self, elapsed: Duration, screen: Extent, is_forced: bool) -> Result<bool> {
        let (layer, seconds) = (&self.scene.layer, elapsed.as_secs_f32());
        let moves = self.sprite.subsurface.as_ref().filter(|_| layer.activity.moves > 0.0);
        if let Some(subsurface) = moves {
            let [right, down] = self.scene.motion;
            let x = bounce(layer.dst.x as f32 + right * seconds, screen.width.saturating_sub(layer.dst.width));
            let y = bounce(layer.dst.y as f32 + down * seconds, screen.height.saturating_sub(layer.dst.height));
            subsurface.set_position(x, y);
        }
        let due = (seconds * layer.activity.updates).round() as u64;
        let is_due = due > self.updates || layer.activity.updates > 0.0 && (is_forced || self.scene.keeps_up);
        let free = self.buffers.iter_mut().find(|(buffer, _)| buffer.is_free());
        let Some((buffer, marker)) = free.filter(|_| is_due) else { return Ok(moves.is_some()) };
        self.updates = due;

        // The damage is claimed whole, but only a bar is drawn, so that the player takes little from what it measures.
        let Extent { width, height } = layer.extent;
        let damage = Rect::new(0, 0, width, ((height as f32 * layer.activity.damage) as u32).clamp(1, height));
        let next =
            Rect::new((due * 8 % u64::from(width)) as i32, 0, (width / 100).max(2), damage.height).intersection(damage);
        buffer.pixels.copy_from(&self.pictures[0], std::mem::replace(marker, next).as_slice())?;
        buffer.pixels.copy_from(&self.pictures[1], next.as_slice())?;
        buffer.attach_to(&self.sprite.surface, damage);
        Ok(true)
    }
}

/// Folds a position into 0 to `limit`, as if it had bounced off both.
fn bounce(position: f32, limit: u32) -> i32 {
    let limit = limit.max(1) as f32;
    (limit - (position.rem_euclid(2.0 * limit) - limit).abs()) as i32
}
