//! What `status` and `plan` report. The JSON keys are a stable interface: add to them, and change none.

use serde::{Deserialize, Serialize};

use crate::display::Modifier;
use crate::frame::{FrameCounts, Output, Playback};
use crate::plan::{Access, Layer, Placement, Reason};
use crate::render::VulkanRenderer;
use crate::server::programs::ProgramStatus;
use crate::server::state::Compositor;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    /// The first card's.
    pub driver: String,
    pub outputs: Vec<OutputStatus>,
    /// Why the config's file is not in effect, if it is not.
    pub config_error: Option<String>,
    /// How long the GPU has worked for us, if it can tell.
    pub gpu_nanoseconds: Option<u64>,
    /// The keys with a default are missing if the running compositor is an older release.
    #[serde(default)]
    pub programs: Vec<ProgramStatus>,
    /// `vulkan` or `cpu`.
    #[serde(default = "vulkan")]
    pub renderer: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct OutputStatus {
    pub name: String,
    pub mode: String,
    #[serde(default)]
    pub driver: String,
    #[serde(default = "is_on")]
    pub powered: bool,
    /// It shows the boot splash, or the last picture of a program that is being restarted.
    #[serde(default)]
    pub held: bool,
    pub vblanks: u64,
    #[serde(flatten)]
    pub counts: FrameCounts,
    pub target: Option<TargetStatus>,
    pub layers: Vec<LayerStatus>,
    /// `pq` or `hlg`, while the display is in HDR.
    pub hdr: Option<String>,
    pub video: Option<VideoStatus>,
}

/// An output's main video.
#[derive(Debug, Serialize, Deserialize)]
pub struct VideoStatus {
    pub layer: String,
    /// Frames a second, unless it is paused.
    pub rate: Option<f64>,
    pub dropped: u64,
    pub repeated: u64,
}

/// The buffer that composited layers are drawn into.
#[derive(Debug, Serialize, Deserialize)]
pub struct TargetStatus {
    pub plane: u32,
    pub format: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LayerStatus {
    pub name: String,
    pub placement: String,
    pub plane: Option<u32>,
    pub underlay: bool,
    pub reason: Option<String>,
    /// The kind of reason, in one fixed word.
    pub cause: Option<String>,
    /// How it gets to its plane: `dmabuf`, `import` or `copy`.
    pub way: Option<String>,
    pub format: String,
    pub size: [u32; 2],
    pub dst: (i32, i32, u32, u32),
    pub fps: f32,
}

fn is_on() -> bool {
    true
}

fn vulkan() -> String {
    "vulkan".to_owned()
}

impl Status {
    pub fn new(state @ Compositor { outputs, .. }: &Compositor) -> Self {
        Self {
            renderer: outputs.renderer.name().to_owned(),
            config_error: state.config_error.clone(),
            programs: state.supervisor.iter().flat_map(|own| own.status(|id| state.holds.has_picture_of(id))).collect(),
            gpu_nanoseconds: outputs
                .renderer
                .vulkan()
                .and_then(VulkanRenderer::busy_time)
                .map(|time| time.as_nanos() as u64),
            driver: outputs.cards.first().map(|card| card.device.info().driver.clone()).unwrap_or_default(),
            outputs: outputs
                .list
                .iter()
                .map(|output| OutputStatus::new(output, state.holds.is_held(output.mode.display())))
                .collect(),
        }
    }
}

impl OutputStatus {
    fn new(output: &Output, held: bool) -> Self {
        let frame = &output.shown;
        let layers = frame.nodes.iter().zip(&frame.plan.placements);
        let video = |playback: &Playback| VideoStatus {
            layer: playback.name.to_string(),
            rate: playback.rate(output.card.device.clock().now()).map(|rate| (rate * 1e3).round() / 1e3),
            dropped: playback.dropped,
            repeated: playback.repeated,
        };
        Self {
            hdr: output.color.is_hdr().then(|| output.color.space.transfer.to_string()),
            video: output.playback.as_ref().map(video),
            name: output.properties.connector.clone(),
            mode: output.mode.parameters().to_string(),
            vblanks: output.vblanks(),
            driver: output.card.device.info().driver.clone(),
            powered: output.is_powered,
            held,
            counts: output.counts,
            target: TargetStatus::of(&frame.plan),
            layers: layers.map(|(node, &placement)| LayerStatus::new(&node.name, &node.layer, placement)).collect(),
        }
    }
}

impl TargetStatus {
    pub fn of(plan: &crate::plan::Plan) -> Option<Self> {
        let slot = plan.target()?;
        let format = if slot.layer.is_opaque() { slot.layer.format.without_alpha() } else { slot.layer.format };
        Some(Self { plane: slot.plane, format: format.to_string() })
    }
}

impl LayerStatus {
    pub fn new(name: &str, layer: &Layer, placement: Placement) -> Self {
        let kind = match placement {
            Placement::Plane(_) | Placement::Underlay(_) => "plane",
            Placement::Composited(_) => "composited",
            Placement::Hidden(_) => "hidden",
        };
        let way = match layer.access {
            Access::Import => "import",
            Access::Copy => "copy",
            _ => "dmabuf",
        };
        let is_placeholder = layer.is_display_only && matches!(placement, Placement::Composited(_));
        let preface = if is_placeholder { "a placeholder is drawn, as only a plane can show it: " } else { "" };
        Self {
            name: name.to_owned(),
            placement: kind.to_owned(),
            plane: placement.plane(),
            underlay: matches!(placement, Placement::Underlay(_)),
            reason: placement.reason().map(|reason| format!("{preface}{}", explain(reason))),
            cause: placement.reason().map(|reason| reason.cause().to_owned()),
            way: placement.plane().map(|_| way.to_owned()),
            format: layer.format.to_string(),
            size: [layer.extent.width, layer.extent.height],
            dst: (layer.dst.x, layer.dst.y, layer.dst.width, layer.dst.height),
            fps: (layer.activity.updates * 10.0).round() / 10.0,
        }
    }
}

/// The planner's reason, with the command or the setting that would help.
pub fn explain(reason: Reason) -> String {
    let advice = match reason {
        Reason::Format(_, Modifier::LINEAR) => "; `overplane info` lists the formats that they do",
        Reason::Format(..) => "; `overplane info` lists what they do take",
        Reason::ColorEncoding(encoding) if !encoding.is_full_range() => "; `exact_colors = false` accepts that",
        Reason::ColorSpace { is_hdr: true, is_display_hdr: false } => "; fullscreen, `hdr = true` passes it through",
        Reason::SharedMemory => ", which `--shm` keeps off the planes; try `--shm auto`",
        Reason::PlanesOff => "; try `--planes auto`",
        _ => "",
    };
    format!("{reason}{advice}")
}
