//! Starts the renderer on a thread, and again after a device loss.
//!
//! Loading a Vulkan driver can take longer than all the rest of start-up, and a frame in which no layer is composited
//! does not need it.

use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, ensure};

use super::formats::is_mandatory;
use super::renderer::Renderer;
use crate::display::{Clock, Extent, Fence, Format, Modifier};

/// The least `maxImageDimension2D` that Vulkan allows a driver.
const GUARANTEED_MAX_SIDE: u32 = 4096;

/// A GPU that is lost this many times within [`LOSS_WINDOW`] is not opened again.
const MAX_LOSSES: usize = 5;
const LOSS_WINDOW: Duration = Duration::from_secs(60);

pub struct LazyRenderer {
    /// Signals when [`LazyRenderer::wait`] would no longer block.
    pub done: Fence,
    thread: Option<JoinHandle<Result<Renderer>>>,
    /// `None` until the thread has been waited for.
    outcome: Option<Result<Renderer>>,
    losses: Vec<Duration>,
}

impl LazyRenderer {
    pub fn new(start: impl FnOnce() -> Result<Renderer> + Send + 'static) -> Result<Self> {
        let (done, signaller) = Fence::pending()?;
        let thread = std::thread::Builder::new().name("gpu-start".to_owned()).spawn(move || {
            let _signaller = signaller;
            start()
        })?;
        Ok(Self { done, thread: Some(thread), outcome: None, losses: Vec::new() })
    }

    /// The renderer, if [`LazyRenderer::wait`] has been called and has succeeded.
    pub fn ready(&self) -> Option<&Renderer> {
        self.outcome.as_ref()?.as_ref().ok()
    }

    pub fn ready_mut(&mut self) -> Option<&mut Renderer> {
        self.outcome.as_mut()?.as_mut().ok()
    }

    /// Fails if the renderer is known to have failed to start.
    pub fn check(&self) -> Result<()> {
        match &self.outcome {
            Some(Err(error)) => Err(anyhow!("{error:#}")),
            _ => Ok(()),
        }
    }

    /// Replaces a renderer whose device is lost, and returns whether it did. Vulkan leaves the contents of a lost
    /// device's memory undefined, so everything must then be repainted.
    pub fn reopen_if_lost(&mut self, clock: &Clock) -> bool {
        let Some(lost) = self.ready().filter(|renderer| renderer.gpu.is_lost.load(Ordering::Relaxed)) else {
            return false;
        };
        let (display_node, validation) = lost.arguments;
        let name = lost.gpu.name.clone();
        self.losses.retain(|&time| clock.now() < time + LOSS_WINDOW);
        self.losses.push(clock.now());
        // Destroy the lost device before another is opened.
        self.outcome = None;
        self.outcome = Some(if self.losses.len() < MAX_LOSSES {
            tracing::warn!("the GPU {name} was lost, and is opened again");
            Renderer::new(display_node, validation).with_context(|| format!("the GPU {name} was lost"))
        } else {
            Err(anyhow!("the GPU {name} was lost {MAX_LOSSES} times in a minute; the kernel's log may say why"))
        });
        true
    }

    /// Replaces the renderer with one on the GPU that suits this display device, as after a GPU's driver has loaded.
    pub fn reopen(&mut self, display_node: Option<u64>) {
        if let Ok(validation) = self.wait().map(|old| old.arguments.1) {
            self.outcome = None;
            self.outcome = Some(Renderer::new(display_node, validation));
        }
    }

    pub fn wait(&mut self) -> Result<&mut Renderer> {
        let join = || {
            self.thread.take().and_then(|thread| thread.join().ok()).unwrap_or_else(|| Err(anyhow!("Vulkan crashed")))
        };
        self.outcome.get_or_insert_with(join).as_mut().map_err(|error| anyhow!("{error:#}"))
    }

    /// Fails if the renderer could not draw from such a buffer. It waits for the renderer to start only if the
    /// Vulkan specification does not guarantee the answer.
    pub fn check_source(&mut self, format: Format, modifier: Modifier, extent: Extent) -> Result<()> {
        let side = extent.width.max(extent.height);
        if side > GUARANTEED_MAX_SIDE {
            let limit = self.wait()?.max_side();
            ensure!(side <= limit, "{extent} is larger than the limit of {limit} a side");
        }
        if modifier != Modifier::LINEAR || !is_mandatory(format) {
            ensure!(
                self.wait()?.source_formats().contains(&(format, modifier)),
                "the GPU cannot read {modifier} {format}"
            );
        }
        Ok(())
    }
}

impl Drop for LazyRenderer {
    /// Joins the thread, because a process that exits while a Vulkan driver is loading can crash.
    fn drop(&mut self) {
        let _ = self.wait();
    }
}
