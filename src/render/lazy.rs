//! Chooses the renderer, and starts Vulkan on a thread once something needs it.
//!
//! Loading a Vulkan driver can take longer than all the rest of start-up, and tens of megabytes. A device whose clients
//! are all on planes never needs it. Until it has loaded, the CPU draws.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, ensure};

use super::cpu::CpuRenderer;
use super::renderer::Renderer;
use super::vulkan::{VulkanRenderer, is_mandatory};
use crate::display::{Clock, Extent, Fence, Format, Signaller};

/// The least `maxImageDimension2D` that Vulkan allows a driver.
const GUARANTEED_MAX_SIDE: u32 = 4096;

/// A GPU that is lost this many times within [`LOSS_WINDOW`] is not opened again.
const MAX_LOSSES: usize = 5;
const LOSS_WINDOW: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum RendererKind {
    /// cpu on the kms backend if Vulkan has no GPU there, and else vulkan, which is loaded once something needs it
    #[default]
    Auto,
    /// Vulkan alone, even with a software driver. It is an error if there is no driver
    Vulkan,
    /// The CPU alone. Vulkan is not loaded
    Cpu,
}

/// Opens Vulkan on the GPU that suits the display device with this `dev_t`.
type Open = dyn Fn(Option<u64>) -> Result<VulkanRenderer> + Send + Sync;

pub struct LazyRenderer {
    /// Signals when [`LazyRenderer::wait`] would no longer block.
    pub done: Fence,
    kind: RendererKind,
    cpu: CpuRenderer,
    vulkan: Vulkan,
    open: Arc<Open>,
    display_node: Option<u64>,
    losses: Vec<Duration>,
}

enum Vulkan {
    /// Nothing has needed it yet.
    Deferred(Signaller),
    Starting(JoinHandle<Result<VulkanRenderer>>),
    Ready(Box<VulkanRenderer>),
    /// The CPU draws instead.
    Absent,
    /// It was asked for by name, so the CPU must not stand in.
    Failed(anyhow::Error),
}

impl LazyRenderer {
    /// `has_gpu` is false if it is known, without loading Vulkan, that there is no GPU for it.
    pub fn new(
        kind: RendererKind,
        display_node: Option<u64>,
        has_gpu: bool,
        open: impl Fn(Option<u64>) -> Result<VulkanRenderer> + Send + Sync + 'static,
    ) -> Result<Self> {
        let (done, signaller) = Fence::pending()?;
        let cpu = CpuRenderer::default();
        let open = Arc::new(open);
        let mut renderer =
            Self { done, kind, cpu, vulkan: Vulkan::Deferred(signaller), open, display_node, losses: Vec::new() };
        match kind {
            RendererKind::Vulkan => renderer.start(),
            RendererKind::Auto if has_gpu => {}
            RendererKind::Auto | RendererKind::Cpu => {
                tracing::info!("compositing on the CPU");
                renderer.vulkan = Vulkan::Absent;
            }
        }
        Ok(renderer)
    }

    /// The name that `status` gives it.
    pub fn name(&self) -> &'static str {
        if matches!(self.vulkan, Vulkan::Absent) { "cpu" } else { "vulkan" }
    }

    /// Begins to load Vulkan, if that has been put off.
    pub fn start(&mut self) {
        match std::mem::replace(&mut self.vulkan, Vulkan::Absent) {
            Vulkan::Deferred(signaller) => {
                let open = self.open.clone();
                let display_node = self.display_node;
                let spawned = std::thread::Builder::new().name("gpu-start".to_owned()).spawn(move || {
                    let _signaller = signaller;
                    open(display_node)
                });
                match spawned {
                    Ok(thread) => self.vulkan = Vulkan::Starting(thread),
                    Err(error) => self.adopt(Err(error.into())),
                }
            }
            other => self.vulkan = other,
        }
    }

    /// The renderer, once it is known which one it is.
    pub fn ready(&self) -> Option<&dyn Renderer> {
        match &self.vulkan {
            Vulkan::Ready(vulkan) => Some(&**vulkan),
            Vulkan::Absent => Some(&self.cpu),
            Vulkan::Deferred(_) | Vulkan::Starting(_) | Vulkan::Failed(_) => None,
        }
    }

    #[cfg(test)]
    pub fn cpu_mut(&mut self) -> &mut CpuRenderer {
        &mut self.cpu
    }

    pub fn vulkan(&self) -> Option<&VulkanRenderer> {
        if let Vulkan::Ready(vulkan) = &self.vulkan { Some(vulkan) } else { None }
    }

    pub fn vulkan_mut(&mut self) -> Option<&mut VulkanRenderer> {
        if let Vulkan::Ready(vulkan) = &mut self.vulkan { Some(vulkan) } else { None }
    }

    /// The renderer for a frame that is due now. It starts Vulkan, but waits only if Vulkan was asked for by name.
    pub fn for_frame(&mut self) -> Result<&mut dyn Renderer> {
        self.start();
        if self.kind == RendererKind::Auto && matches!(self.vulkan, Vulkan::Starting(_)) {
            return Ok(&mut self.cpu);
        }
        self.wait()
    }

    /// Starts Vulkan, if it is to be the renderer, and blocks until it has loaded.
    pub fn wait(&mut self) -> Result<&mut dyn Renderer> {
        self.start();
        self.join();
        self.check()?;
        Ok(if let Vulkan::Ready(vulkan) = &mut self.vulkan { &mut **vulkan } else { &mut self.cpu })
    }

    /// Blocks while Vulkan is loading.
    pub fn join(&mut self) {
        match std::mem::replace(&mut self.vulkan, Vulkan::Absent) {
            Vulkan::Starting(thread) => self.adopt(thread.join().unwrap_or_else(|_| Err(anyhow!("Vulkan crashed")))),
            other => self.vulkan = other,
        }
    }

    /// Fails if Vulkan was asked for by name, and is known to have failed.
    pub fn check(&self) -> Result<()> {
        if let Vulkan::Failed(error) = &self.vulkan { Err(anyhow!("{error:#}")) } else { Ok(()) }
    }

    /// Replaces a renderer whose device is lost, and returns whether it did. Vulkan leaves the contents of a lost
    /// device's memory undefined, so everything must then be repainted.
    pub fn reopen_if_lost(&mut self, clock: &Clock) -> bool {
        let Some(name) = self.vulkan().filter(|vulkan| vulkan.is_lost()).map(|lost| lost.name().to_owned()) else {
            return false;
        };
        self.losses.retain(|&time| clock.now() < time + LOSS_WINDOW);
        self.losses.push(clock.now());
        // Destroy the lost device before another is opened.
        self.vulkan = Vulkan::Absent;
        self.adopt(if self.losses.len() < MAX_LOSSES {
            tracing::warn!("the GPU {name} was lost, and is opened again");
            (self.open)(self.display_node).with_context(|| format!("the GPU {name} was lost"))
        } else {
            Err(anyhow!("the GPU {name} was lost {MAX_LOSSES} times in a minute; the kernel's log may say why"))
        });
        true
    }

    /// Whether a GPU that appears now would be better than what draws.
    pub fn wants_gpu(&self) -> bool {
        match &self.vulkan {
            Vulkan::Ready(vulkan) => vulkan.is_software(),
            Vulkan::Absent => self.kind != RendererKind::Cpu,
            Vulkan::Deferred(_) | Vulkan::Starting(_) | Vulkan::Failed(_) => false,
        }
    }

    /// Opens the GPU that suits this display device, as after a GPU's driver has loaded.
    pub fn reopen(&mut self, display_node: Option<u64>) {
        self.vulkan = Vulkan::Absent;
        self.display_node = display_node;
        self.adopt((self.open)(display_node));
    }

    /// Fails if the renderer could not draw from such a linear buffer. It waits for Vulkan only if that was asked for
    /// by name, and the specification does not guarantee the answer.
    pub fn check_source(&mut self, format: Format, extent: Extent) -> Result<()> {
        let side = extent.width.max(extent.height);
        if side <= GUARANTEED_MAX_SIDE && is_mandatory(format) {
            return Ok(());
        }
        if self.kind == RendererKind::Vulkan {
            self.wait()?;
        }
        let renderer = self.ready().unwrap_or(&self.cpu);
        let limit = renderer.max_side();
        ensure!(side <= limit, "{extent} is larger than the limit of {limit} a side");
        ensure!(renderer.source_formats().iter().any(|&(each, _)| each == format), "the GPU cannot read {format}");
        Ok(())
    }

    fn adopt(&mut self, opened: Result<VulkanRenderer>) {
        self.vulkan = match opened {
            Ok(vulkan) => {
                tracing::info!("compositing on {}", vulkan.name());
                Vulkan::Ready(Box::new(vulkan))
            }
            Err(error) if self.kind == RendererKind::Vulkan => Vulkan::Failed(error),
            Err(error) => {
                tracing::warn!("compositing on the CPU, as {error:#}");
                Vulkan::Absent
            }
        };
    }
}

impl Drop for LazyRenderer {
    /// A process that exits while a Vulkan driver is loading can crash.
    fn drop(&mut self) {
        self.join();
    }
}
