//! Plays a scene: each layer at its own rate, on the compositor's frame callbacks.

use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use overplane::display::{Buffer, BufferSpace, Device, Extent, Modifier, Rect};

use super::{Client, SharedBuffer, Sprite, Window, paint};
use crate::config::{Scene, SceneLayer};

/// One on screen, one on its way there, and one to draw in.
const BUFFERS: usize = 3;
const FRAME_TIMEOUT: Duration = Duration::from_secs(30);

struct Actor<'a> {
    scene: &'a SceneLayer,
    sprite: Sprite,
    /// The picture without its marker.
    picture: Buffer,
    /// Each with where its marker is.
    buffers: Vec<(SharedBuffer, Option<Rect<BufferSpace>>)>,
    updates: u64,
}

/// Plays `scene` for `duration`, and calls `finale` while its last frame is on screen.
///
/// Dma-bufs come from `device`. The window is the first layer that the compositor sees, and the scene's follow.
pub fn play<T>(
    stream: UnixStream,
    scene: &Scene,
    device: &Device,
    duration: Duration,
    finale: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let mut client = Client::new(stream)?;
    client.roundtrip(|| ())?;
    let window = Window::open(&mut client, "demo", || ())?;
    window.toplevel.set_title("Overplane demo".to_owned());
    let mut actors = Vec::new();
    for layer in &scene.layers {
        actors.push(Actor::new(&client, &window, layer, device)?);
        client.roundtrip(|| ())?;
    }

    let mut start = None;
    loop {
        let elapsed = start.map_or(Duration::ZERO, |start: Instant| start.elapsed());
        actors.iter_mut().try_for_each(|actor| actor.act(elapsed, window.size))?;
        let (is_due, asked) = (window.commit(&client), Instant::now());
        while !is_due.load(Ordering::Relaxed) {
            ensure!(asked.elapsed() < FRAME_TIMEOUT, "the compositor has stopped drawing");
            client.dispatch(FRAME_TIMEOUT)?;
        }
        if start.get_or_insert_with(Instant::now).elapsed() >= duration || client.events.is_closed {
            return finale();
        }
    }
}

impl<'a> Actor<'a> {
    fn new(client: &Client, window: &Window, scene: &'a SceneLayer, device: &Device) -> Result<Self> {
        let layer = &scene.layer;
        ensure!(
            layer.modifier == Modifier::LINEAR,
            "the layer {:?} is tiled, which can be planned but not played",
            scene.name
        );
        let picture = Buffer::in_shared_memory(layer.extent, layer.format)?;
        paint::picture(&picture, scene)?;
        let buffer = |_| {
            // A device allocates only what it can scan out. Anything else is composited anyway.
            let dma_buf = (!scene.is_shm).then(|| device.allocate(layer.extent, layer.format).ok()).flatten();
            let pixels = dma_buf.as_ref().map_or_else(
                || Buffer::in_shared_memory(layer.extent, layer.format),
                |image| Ok(image.buffer().clone()),
            )?;
            pixels.copy_from(&picture, &[layer.extent.into()])?;
            Ok((client.share(pixels, dma_buf.is_none())?, None))
        };
        let buffers: Vec<_> =
            (0..if layer.activity.updates > 0.0 { BUFFERS } else { 1 }).map(buffer).collect::<Result<_>>()?;
        let sprite = Sprite::new(client, window)?;
        sprite.configure(client, layer)?;
        sprite.show(&buffers[0].0, layer.extent.into());
        Ok(Self { scene, sprite, picture, buffers, updates: 0 })
    }

    fn act(&mut self, elapsed: Duration, screen: Extent) -> Result<()> {
        let (layer, seconds) = (&self.scene.layer, elapsed.as_secs_f32());
        if layer.activity.moves > 0.0 {
            let [right, down] = self.scene.motion;
            let x = bounce(layer.dst.x as f32 + right * seconds, screen.width.saturating_sub(layer.dst.width));
            let y = bounce(layer.dst.y as f32 + down * seconds, screen.height.saturating_sub(layer.dst.height));
            self.sprite.subsurface.set_position(x, y);
        }
        // Callbacks jitter around the instants at which updates fall due. Rounding keeps that from skipping any.
        let due = (seconds * layer.activity.updates).round() as u64;
        let free = self.buffers.iter_mut().find(|(buffer, _)| buffer.is_free());
        let Some((buffer, marker)) = free.filter(|_| due > self.updates) else { return Ok(()) };
        self.updates = due;

        let Extent { width, height } = layer.extent;
        let damage = Rect::new(0, 0, width, ((height as f32 * layer.activity.damage) as u32).clamp(1, height));
        let next =
            Rect::new((due * 8 % u64::from(width)) as i32, 0, (width / 100).max(2), damage.height).intersection(damage);
        buffer.pixels.copy_from(&self.picture, std::mem::replace(marker, next).as_slice())?;
        next.iter().try_for_each(|&area| paint::marker(&buffer.pixels, self.scene, area))?;
        self.sprite.show(buffer, damage);
        Ok(())
    }
}

/// Folds a position into 0 to `limit`, as if it had bounced off both.
fn bounce(position: f32, limit: u32) -> i32 {
    let limit = limit.max(1) as f32;
    (limit - (position.rem_euclid(2.0 * limit) - limit).abs()) as i32
}
