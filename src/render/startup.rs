//! Starts the renderer on a thread. Loading a Vulkan driver can take longer than all the rest of a start, and a
//! frame that is all on planes has no use for it.

use std::thread::JoinHandle;

use anyhow::{Result, anyhow, ensure};
use overplane::display::{Extent, Fence, Format, Modifier};

use super::Renderer;

/// Vulkan requires these of every driver.
const LEAST_MAX_SIDE: u32 = 4096;
const CERTAIN_FORMATS: [Format; 5] =
    [Format::XRGB8888, Format::XBGR8888, Format::XBGR2101010, Format::RGB565, Format::NV12];

pub struct Startup {
    /// Signals when [`Startup::wait`] would no longer block.
    pub done: Fence,
    thread: Option<JoinHandle<Result<Renderer>>>,
    /// `None` until the thread has been waited for.
    outcome: Option<Result<Renderer>>,
}

impl Startup {
    pub fn new(start: impl FnOnce() -> Result<Renderer> + Send + 'static) -> Result<Self> {
        let (done, signaller) = Fence::pending()?;
        let thread = std::thread::Builder::new().name("gpu-start".to_owned()).spawn(move || {
            let _signaller = signaller;
            start()
        })?;
        Ok(Self { done, thread: Some(thread), outcome: None })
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
        if modifier != Modifier::LINEAR || !CERTAIN_FORMATS.contains(&format.without_alpha()) {
            ensure!(
                self.wait()?.source_formats().contains(&(format, modifier)),
                "the GPU cannot read {modifier} {format}"
            );
        }
        Ok(())
    }
}

impl Drop for Startup {
    /// A driver that is still being loaded would crash the exit.
    fn drop(&mut self) {
        let _ = self.wait();
    }
}
