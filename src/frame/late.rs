//! Keeps the layers on planes flipping while the GPU is late with a composition.
//!
//! KMS holds a commit until its in-fences signal, and takes no other meanwhile. So while clients are on planes, a
//! composited frame is kept back until the GPU has drawn it. At each vblank until then, the frame on screen is shown
//! again with new buffers on its planes, and with the cursor moved. Nothing is planned or drawn for these frames.
//!
//! A commit group is *held*, and stays as it was, if its change needs more than that. A change of geometry or order holds the
//! whole window, because a subsurface's position belongs to its parent's state.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result};
use foldhash::{HashMap, HashSet};

use super::paint_node::PaintNode;
use super::repaint::{Frame, Repainter, is_plain_move, present_of};
use crate::display::{Fence, Present};
use crate::plan::{Layer, Placement, Slot};

/// A frame that waits for the GPU.
pub(super) struct LateFrame {
    pub frame: Frame,
    /// When its repaint started.
    pub started: Duration,
    /// It has missed the vblank that it was made for.
    pub has_missed: bool,
}

/// What is remembered of a [`LateFrame`] once it has been committed.
#[derive(Clone, Copy)]
pub(super) struct Drawing {
    pub duration: Duration,
    pub has_missed: bool,
}

/// What a repaint has taken from its nodes.
pub enum Repainted {
    All,
    /// An earlier composition is not on screen yet, so these commit groups have been left out.
    AllBut(HashSet<u64>),
}

impl LateFrame {
    pub fn is_drawn(&self) -> bool {
        self.frame.fence.as_ref().is_none_or(Fence::is_signalled)
    }
}

impl Repainter {
    /// Builds the frame that follows `shown`: `late` if it `is_drawn`, and else `shown` again. Also returns the commit
    /// groups of `nodes` that it has held.
    pub fn advance(
        &mut self,
        (late, is_drawn): (&mut Frame, bool),
        shown: &Frame,
        nodes: &[PaintNode],
    ) -> Result<(Frame, Option<Present>, HashSet<u64>)> {
        let mut held = self.held_groups(late, nodes);
        if !is_drawn {
            held.extend(self.held_groups(shown, nodes));
        }
        // The late frame keeps up too. Otherwise a video would step back when that frame is shown.
        let copied_bytes = self.take_buffers(late, nodes, &held)?;
        let mut frame;
        if is_drawn {
            frame = std::mem::take(late);
        } else {
            frame = Frame { fence: None, composited_pixels: 0, copied_bytes: 0, ..shown.clone() };
            frame.held = Some(held.clone());
            frame.copied_bytes = self.take_buffers(&mut frame, nodes, &held)?;
        }
        frame.copied_bytes += copied_bytes;
        let present = self.present(&frame, Some(shown), None)?;
        Ok((frame, present, held))
    }

    /// The commit groups that differ from `frame` by more than its planes can show.
    fn held_groups(&mut self, frame: &Frame, nodes: &[PaintNode]) -> HashSet<u64> {
        let mut before: HashMap<u64, usize> = frame.nodes.iter().map(|node| node.layer.id).zip(0..).collect();
        let mut windows = HashSet::default();
        let mut groups = HashSet::default();
        let mut highest = 0;
        for node in nodes {
            let Some(index) = before.remove(&node.layer.id) else {
                windows.insert(node.root_id);
                continue;
            };
            let old = &frame.nodes[index];
            let node = as_planned(node, old);
            let is_restacked = index < highest;
            highest = highest.max(index);
            if is_restacked || node.layer != old.layer && !self.can_move_cursor(frame, index, &node.layer) {
                windows.insert(node.root_id);
            } else if has_new_content(&node, old) && !self.can_take_buffer(frame, index, &node) {
                groups.insert(node.group);
            }
        }
        windows.extend(before.into_values().map(|gone| frame.nodes[gone].root_id));
        groups.extend(nodes.iter().filter(|node| windows.contains(&node.root_id)).map(|node| node.group));
        groups
    }

    /// Whether the node at `index` is a cursor on the topmost plane, and the driver accepts it as `moved`.
    fn can_move_cursor(&mut self, frame: &Frame, index: usize, moved: &Layer) -> bool {
        let old = frame.nodes[index].layer;
        let has_only_moved = old.dst.extent() == moved.dst.extent() && Layer { dst: old.dst, ..*moved } == old;
        let mut stack = frame.plan.stack.clone();
        let is_cursor = |top: &&mut Slot| top.index == Some(index) && top.layer.is_cursor && top.layer.dst == old.dst;
        let Some(top) = stack.last_mut().filter(is_cursor).filter(|_| has_only_moved) else { return false };
        top.layer.dst = moved.dst;
        if self.trusts_moves && is_plain_move(&frame.plan.stack, &stack, self.mode) {
            return true;
        }
        self.test_commits += 1;
        let images = frame.images.iter().map(|(image, _)| image.clone());
        present_of(&self.device, self.mode, &stack, images).and_then(|present| self.device.test(&present)).is_ok()
    }

    fn can_take_buffer(&mut self, frame: &Frame, index: usize, node: &PaintNode) -> bool {
        match frame.plan.stack.iter().find(|slot| slot.index == Some(index)) {
            Some(slot) => self.plane_buffers.prepare(node, slot, &self.device, self.mode).is_some(),
            None => matches!(frame.plan.placements[index], Placement::Hidden(_)),
        }
    }

    /// Updates the planes of `frame` from the nodes that are not held. Returns how many bytes it has copied.
    fn take_buffers(&mut self, frame: &mut Frame, nodes: &[PaintNode], held: &HashSet<u64>) -> Result<u64> {
        let mut copied_bytes = 0;
        for (slot, image) in frame.plan.stack.iter_mut().zip(&mut frame.images) {
            let Some(old) = slot.index.map(|index| &mut frame.nodes[index]) else { continue };
            let is_free = |node: &&PaintNode| node.layer.id == old.layer.id && !held.contains(&node.group);
            let Some(node) = nodes.iter().find(is_free).map(|node| as_planned(node, old)) else { continue };
            if node.layer.dst != old.layer.dst {
                slot.layer.dst = node.layer.dst;
            }
            if has_new_content(&node, old) {
                // A copied layer has two images. One is on screen, and this frame may have acquired the other. The
                // handle from `prepare` holds no acquisition, so putting it in that one's place frees it for the copy.
                let stand_in = self.plane_buffers.prepare(&node, slot, &self.device, self.mode);
                image.0 = stand_in.context("a buffer no longer suits its plane")?;
                *image = (self.plane_buffers.image(&node, &self.device, &mut copied_bytes)?, node.version);
            }
            *old = node;
        }
        Ok(copied_bytes)
    }
}

/// `node`, with the three fields that a repaint has filled in for `old`, so that the two layers can be compared.
fn as_planned(node: &PaintNode, old: &PaintNode) -> PaintNode {
    let Layer { access, activity, is_display_only, .. } = old.layer;
    PaintNode { layer: Layer { access, activity, is_display_only, ..node.layer }, ..node.clone() }
}

fn has_new_content(node: &PaintNode, old: &PaintNode) -> bool {
    node.version != old.version || !Arc::ptr_eq(&node.content, &old.content)
}
