//! Finds the video on an output, and chooses the mode and the signal that suit it.

mod cadence;
mod hdr;
mod playback;
mod refresh;

use std::time::Duration;

pub(super) use self::hdr::HdrSwitch;
pub use self::playback::Playback;
pub(super) use self::refresh::RefreshMatcher;
use super::paint_node::{ContentType, PaintNode};

/// A modeset blanks a television for a second or two. So a film's mode and signal outlast it by this long, in case
/// another follows.
const HOLD: Duration = Duration::from_millis(3500);

/// The layer that fills the output and can be seen. Translucent ones above it are subtitles or controls, and a black
/// one beneath it is a letterbox.
pub(super) fn fullscreen_node(nodes: &[PaintNode]) -> Option<&PaintNode> {
    let mut lowest = None;
    for node in nodes.iter().rev().filter(|node| node.fills_output && node.layer.alpha > 0.0) {
        if !node.layer.is_black {
            lowest = Some(node);
        }
        if node.layer.is_opaque() {
            break;
        }
    }
    lowest
}

/// The largest layer that is in YUV, or whose client calls it video.
pub(super) fn largest_video(nodes: &[PaintNode]) -> Option<&PaintNode> {
    let is_video =
        |node: &&PaintNode| node.content_type == ContentType::Video || node.layer.format.subsampling().is_some();
    nodes.iter().filter(is_video).max_by_key(|node| node.layer.dst.area())
}
