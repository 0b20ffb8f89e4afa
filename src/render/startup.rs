//! Starts the renderer on a thread. Loading a Vulkan driver can take longer than all the rest of a start, and a
//! frame that is all on planes has no use for it. Starts it again if its device is lost.

use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use crate::display::{Clock, Extent, Fence, Format, Modifier};
use anyhow::{Context as _, Result, anyhow, ensure};

use super::Renderer;
use super::formats::is_certain;

/// Vulkan requires this of every driver.
const LEAST_MAX_SIDE: u32 = 4096;

/// A GPU that is lost this often within this time will not work.
const MAX_LOSSES: usize = 5;
const LOSS_MEMORY: Duration = Duration::from_secs(60);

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

    /// The renderer, if it has been waited for and has started.
    pub fn ready(&self) -> Option<&Renderer> {
        self.outcome.as_ref()?.as_ref().ok()
    }

    pub fn ready_mut(&mut self) -> Option<&mut Renderer> {
        self.outcome.as_mut()?.as_mut().ok()
    }

    /// Fails if the renderer is known not to have started.
    pub fn check(&self) -> Result<()> {
        self.outcome.iter().try_for_each(|outcome| outcome.as_ref().map(drop).map_err(|error| anyhow!("{error:#}")))
    }

    /// Replaces a renderer whose device is lost, and tells whether it did. All that it has drawn is then in doubt.
    pub fn revive(&mut self, clock: &Clock) -> bool {
        let Some(lost) = self.ready().filter(|renderer| renderer.gpu.is_lost.load(Ordering::Relaxed)) else {
            return false;
        };
        let ((display_node, validation), name) = (lost.origin, lost.gpu.name.clone());
        self.losses.retain(|&time| clock.now() < time + LOSS_MEMORY);
        self.losses.push(clock.now());
        self.outcome = None;
        self.outcome = Some(if self.losses.len() < MAX_LOSSES {
            tracing::warn!("the GPU {name} was lost, and is opened again");
            Renderer::new(display_node, validation).with_context(|| format!("the GPU {name} was lost"))
        } else {
            Err(anyhow!("the GPU {name} was lost {MAX_LOSSES} times in a minute; the kernel's log may say why"))
        });
        true
    }

    pub fn wait(&mut self) -> Result<&mut Renderer> {
        let join = || {
            self.thread.take().and_then(|thread| thread.join().ok()).unwrap_or_else(|| Err(anyhow!("Vulkan crashed")))
        };
        self.outcome.get_or_insert_with(join).as_mut().map_err(|error| anyhow!("{error:#}"))
    }

    /// Fails if the renderer could not draw from such a buffer. It waits only where that depends on the driver.
    pub fn check_source(&mut self, format: Format, modifier: Modifier, extent: Extent) -> Result<()> {
        let side = extent.width.max(extent.height);
        if side > LEAST_MAX_SIDE {
            let limit = self.wait()?.max_side();
            ensure!(side <= limit, "{extent} is larger than the limit of {limit} a side");
        }
        if modifier != Modifier::LINEAR || !is_certain(format) {
            ensure!(
                self.wait()?.source_formats().contains(&(format, modifier)),
                "the GPU cannot read {modifier} {format}"
            );
        }
        Ok(())
    }
}

impl Drop for LazyRenderer {
    /// A driver that is still being loaded would crash the exit.
    fn drop(&mut self) {
        let _ = self.wait();
    }
}
