//! What a plan must meet for `overplane plan` to succeed.

use super::report::Report;
use crate::config::Scene;
use crate::server::control::LayerStatus;

#[derive(Debug, clap::Args)]
pub struct Gate {
    /// Exit with 1 if a layer of this name, or a subsurface of it, is composited on any of the profiles. It may be repeated
    #[arg(long, value_name = "LAYER")]
    require: Vec<String>,
    /// Exit with 1 if the GPU and CPU would move more than this on any of the profiles
    #[arg(long, value_name = "MB_PER_SECOND", value_parser = budget)]
    budget: Option<f64>,
}

fn budget(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|budget| (0.0..f64::INFINITY).contains(budget)).ok_or("it is a number, zero or more")
}

impl Gate {
    pub fn is_set(&self) -> bool {
        !self.require.is_empty() || self.budget.is_some()
    }

    /// A complaint about the first required layer that the scene lacks.
    pub fn unknown_layer(&self, scene: &Scene) -> Option<String> {
        let names = || scene.layers.iter().map(|layer| &layer.name);
        let unknown = self.require.iter().find(|&wanted| names().all(|name| name != wanted))?;
        let nearest =
            names().min_by_key(|name| strsim::damerau_levenshtein(&name.to_lowercase(), &unknown.to_lowercase()))?;
        Some(format!("the scene has no layer {unknown:?}; the nearest is {nearest:?}"))
    }

    /// A sentence for each way in which the plan falls short.
    pub fn faults(&self, report: &Report) -> Vec<String> {
        let profile = &report.profile;
        // A player's own surface is often hidden behind the subsurface that has its video.
        let is_required = |name: &str| {
            let window = name.rsplit_once('/').filter(|(_, number)| number.parse::<u32>().is_ok());
            self.require.iter().any(|own| own == name || window.is_some_and(|(window, _)| own == window))
        };
        let lacking = report.layers.iter().filter(|layer| layer.placement == "composited" && is_required(&layer.name));
        let mut faults: Vec<String> = lacking.map(|layer| format!("on {profile}, {}", trouble(layer))).collect();
        let cost = report.bytes_per_second as f64 / 1e6;
        if let Some((budget, dearest)) = self.budget.filter(|&budget| cost > budget).zip(report.dearest_layer()) {
            let most = trouble(dearest);
            faults.push(format!(
                "on {profile}, {cost:.1} MB/s is over the budget of {budget}, most of all because {most}"
            ));
        }
        faults
    }
}

fn trouble(layer: &LayerStatus) -> String {
    let name = &layer.name;
    match layer.reason.as_ref().zip(layer.cause.as_deref()) {
        Some((reason, cause)) => format!("{name:?} is composited: {reason}. What would help: {}", remedy(cause)),
        None => {
            format!("{name:?} is copied to its plane from shared memory. What would help: a dma-buf, or less damage")
        }
    }
}

fn remedy(cause: &str) -> &'static str {
    match cause {
        "format" => "a format that the planes list",
        "color_encoding" => "a YUV matrix and range that the planes list, or RGB",
        "color_space" => "drawing it in the output's own colour space",
        "transform" => "drawing the buffer upright",
        "alpha_mode" => "opaque or premultiplied pixels, without an overall opacity",
        "scale" => "a buffer nearer to its size on screen",
        "size" => "another size",
        "position" => "keeping it on screen, and cropping it on whole pixels",
        "no_free_plane" => "`plane = \"first\"` for it, or fewer busy layers",
        "stacking" => "making it opaque, less overlap, or `plane = \"first\"` for it",
        "unimportable" | "shared_memory" | "copy_costs_more" => "a dma-buf that is allocated for scanout",
        _ => "fewer layers that are scaled or in YUV, and even sizes",
    }
}
