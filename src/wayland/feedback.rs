//! Which dma-bufs are accepted, and which are offered to a client: `zwp_linux_dmabuf_feedback_v1`.
//!
//! Feedback has two tranches. The first, marked for scanout, has formats that planes take, and the second all that
//! the renderer reads.

use std::collections::BTreeSet;
use std::fs::File;
use std::hash::BuildHasher as _;
use std::io::{self, Write as _};
use std::os::fd::AsFd as _;
use std::sync::{Mutex, MutexGuard, PoisonError};

use foldhash::HashMap;
use foldhash::fast::FixedState;
use rustix::fs::{MemfdFlags, SealFlags};
use smithay::reexports::wayland_protocols::wp::linux_dmabuf::zv1::server::zwp_linux_dmabuf_feedback_v1::{
    TrancheFlags, ZwpLinuxDmabufFeedbackV1 as Feedback,
};
use smithay::reexports::wayland_server::backend::ObjectId;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Client, Resource as _};

use super::client;
use super::surface_feedback::{FormatModifier, ScanoutTranche, SurfaceFeedback};
use super::surfaces::Surfaces;
use crate::display::{Format, Modifier, PlaneKind};
use crate::frame::{Card, Outputs};
use crate::render::known_formats;

/// libwayland limits a message to 4096 bytes.
const INDICES_PER_EVENT: usize = 1024;

pub struct DmabufFeedback {
    /// What the renderer can read. Until Vulkan has started, every format that it knows, with the linear modifier.
    readable: BTreeSet<FormatModifier>,
    /// What a plane of any card can show.
    on_planes: BTreeSet<FormatModifier>,
    cards: Vec<CardFormats>,
    has_gpu: bool,
    /// The protocol's format table: the union of both sets, in a memfd that clients map.
    table: Table,
    main_device: u64,
}

/// A card's `dev_t`, and what its planes can show.
type CardFormats = (Option<u64>, BTreeSet<FormatModifier>);

struct Table {
    pairs: Vec<FormatModifier>,
    file: File,
}

/// The data of a `zwp_linux_dmabuf_v1`.
#[derive(Clone, Copy)]
pub struct DmabufBinding {
    /// It was bound before Vulkan had started. Mesa's EGL reads the default feedback once, and cannot share a buffer
    /// whose modifier was not in it. So such a client is offered all the planes' modifiers, and no new ones later.
    is_early: bool,
}

/// One client's feedback objects.
#[derive(Default)]
struct Listeners {
    each: HashMap<ObjectId, Listener>,
    /// The formats and modifiers that Vulkan advertises, but with which a buffer of this client failed to import.
    refused: BTreeSet<FormatModifier>,
}

struct Listener {
    resource: Feedback,
    /// `None` for the default feedback.
    surface: Option<WlSurface>,
    binding: DmabufBinding,
    /// A hash of what it was last sent.
    sent: Option<u64>,
}

impl Table {
    fn new(readable: &BTreeSet<FormatModifier>, on_planes: &BTreeSet<FormatModifier>) -> io::Result<Self> {
        let pairs: Vec<FormatModifier> = readable.union(on_planes).copied().take(u16::MAX.into()).collect();
        let entry = |(format, modifier): &FormatModifier| {
            [&format.0.to_ne_bytes()[..], &[0; 4], &modifier.0.to_ne_bytes()].concat()
        };
        let mut file =
            File::from(rustix::fs::memfd_create("formats", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
        file.write_all(&pairs.iter().flat_map(entry).collect::<Vec<u8>>())?;
        rustix::fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::WRITE | SealFlags::SEAL)?;
        Ok(Self { pairs, file })
    }

    fn indices(&self, holds: impl Fn(&FormatModifier) -> bool) -> Vec<u16> {
        (0..).zip(&self.pairs).filter(|(_, pair)| holds(pair)).map(|(index, _)| index).collect()
    }
}

impl DmabufFeedback {
    pub fn new(outputs: &Outputs, main_device: u64) -> io::Result<Self> {
        // amdgpu lists no modifiers before Vega. Mesa's GL then allocates only what no Vulkan driver can import, so clients
        // are given no device, and draw in software. This must be known before Vulkan has started.
        let is_old_amdgpu = outputs.cards.first().is_some_and(|Card { device, .. }| {
            let mut pairs = device.planes().into_iter().flat_map(|plane| plane.features.formats);
            device.info().driver == "amdgpu" && pairs.any(|pair| pair.1 == Modifier::IMPLICIT)
        });
        let main_device = if is_old_amdgpu { 0 } else { main_device };
        let readable = known_formats().map(|format| (format, Modifier::LINEAR)).collect();
        let mut on_planes = BTreeSet::new();
        let cards = formats_of_cards(outputs, &mut on_planes);
        let table = Table::new(&readable, &on_planes)?;
        Ok(Self { readable, on_planes, cards, has_gpu: false, table, main_device })
    }

    /// Follows a change of the cards. It takes effect with the next [`DmabufFeedback::set_readable`]. What a card that
    /// has gone was offered is still accepted, as clients may go on allocating it.
    pub fn set_cards(&mut self, outputs: &Outputs) {
        self.cards = formats_of_cards(outputs, &mut self.on_planes);
    }

    /// Starts a surface's feedback afresh if it is now shown by another card, and returns whether it is.
    pub(super) fn move_to_card(&self, own: &mut SurfaceFeedback, card: Option<u64>) -> bool {
        let has_moved = self.card_of(own).is_some_and(|(known, _)| *known != card);
        if has_moved {
            *own = SurfaceFeedback::on_card(card);
        }
        has_moved
    }

    fn card_of(&self, own: &SurfaceFeedback) -> Option<&CardFormats> {
        self.cards.iter().find(|(node, _)| *node == own.card).or(self.cards.first())
    }

    /// Whether the GPU's formats are known.
    pub fn has_gpu(&self) -> bool {
        self.has_gpu
    }

    pub fn binding(&self) -> DmabufBinding {
        DmabufBinding { is_early: !self.has_gpu }
    }

    pub fn is_readable(&self, format: Format, modifier: Modifier) -> bool {
        self.readable.contains(&(format, modifier))
    }

    pub fn is_on_planes(&self, format: Format, modifier: Modifier) -> bool {
        self.on_planes.contains(&(format, modifier.base()))
    }

    /// Whether any client may have been offered this format and modifier, including before Vulkan had started.
    pub fn accepts(&self, format: Format, modifier: Modifier) -> bool {
        let was_offered = modifier == Modifier::LINEAR && known_formats().any(|known| known == format);
        was_offered || self.is_readable(format, modifier) || self.is_on_planes(format, modifier)
    }

    /// The formats and modifiers for a client that binds version 3 or lower, which has no feedback.
    pub fn offered(&self) -> impl Iterator<Item = FormatModifier> {
        self.table.pairs.iter().copied().filter(|pair| self.is_offered(pair))
    }

    pub fn only_offered(&self, mut pairs: Vec<FormatModifier>) -> Vec<FormatModifier> {
        pairs.retain(|pair| self.is_offered(pair));
        pairs
    }

    /// Display-only pairs are offered only where a client may have no alternative: YUV for decoders, and the implicit
    /// modifier for old GL drivers. Others would pick a tiling that we cannot composite, and might get the placeholder.
    fn is_offered(&self, pair @ &(format, modifier): &FormatModifier) -> bool {
        self.readable.contains(pair) || format.subsampling().is_some() || modifier == Modifier::IMPLICIT
    }

    /// Sends new feedback to each of a client's feedback objects whose contents have changed.
    pub fn send_feedback(&self, client: &Client, surfaces: &Surfaces) {
        if let Some(Listeners { each, refused }) = listeners(client).as_deref_mut() {
            for listener in each.values_mut() {
                self.send(listener, refused, surfaces);
            }
        }
    }

    fn send(&self, listener: &mut Listener, refused: &BTreeSet<FormatModifier>, surfaces: &Surfaces) {
        let own = match &listener.surface {
            None => &SurfaceFeedback::default(),
            Some(surface) => match surfaces.get(surface) {
                Some(state) => &state.dmabuf_feedback,
                None => return,
            },
        };
        let is_early_default = !self.has_gpu && listener.surface.is_none();
        let is_readable = |pair: &FormatModifier| {
            let is_new = listener.binding.is_early && pair.1 != Modifier::LINEAR && !self.on_planes.contains(pair);
            self.readable.contains(pair) && !refused.contains(pair) && !is_new
        };
        let card = self.card_of(own);
        let wins = |pair: &FormatModifier| match &own.scanout {
            ScanoutTranche::AnyPlane => card.is_some_and(|(_, pairs)| pairs.contains(pair)),
            ScanoutTranche::Only(pairs) => pairs.contains(pair),
            ScanoutTranche::Withdrawn | ScanoutTranche::Unimportable => false,
        };
        let may_be_display_only = |pair: &FormatModifier| {
            (is_early_default || self.is_offered(pair)) && !own.needs_readable && !refused.contains(pair)
        };
        let scanout = self.table.indices(|pair| wins(pair) && (is_readable(pair) || may_be_display_only(pair)));
        let tranches = [
            (card.and_then(|&(node, _)| node).unwrap_or(self.main_device), TrancheFlags::Scanout, scanout),
            (self.main_device, TrancheFlags::empty(), self.table.indices(is_readable)),
        ];

        let pairs = |indices: &[u16]| indices.iter().map(|&index| self.table.pairs[usize::from(index)]).collect();
        let contents: [(u64, Vec<FormatModifier>); 2] =
            tranches.each_ref().map(|(device, _, indices)| (*device, pairs(indices)));
        let hash = FixedState::default().hash_one(contents);
        if listener.sent.replace(hash) == Some(hash) {
            return;
        }
        let feedback = &listener.resource;
        feedback.main_device(self.main_device.to_ne_bytes().into());
        feedback.format_table(self.table.file.as_fd(), 16 * self.table.pairs.len() as u32);
        for (device, flags, indices) in tranches.into_iter().filter(|(.., indices)| !indices.is_empty()) {
            feedback.tranche_target_device(device.to_ne_bytes().into());
            feedback.tranche_flags(flags);
            for some in indices.chunks(INDICES_PER_EVENT) {
                feedback.tranche_formats(some.iter().flat_map(|index| index.to_ne_bytes()).collect());
            }
            feedback.tranche_done();
        }
        feedback.done();
    }

    /// Records the formats that Vulkan can import and its device's `dev_t`, and updates every client's feedback.
    pub fn set_readable(
        &mut self,
        readable: Vec<FormatModifier>,
        gpu_node: Option<u64>,
        clients: &[Client],
        surfaces: &Surfaces,
    ) -> io::Result<()> {
        self.readable = readable.into_iter().collect();
        self.has_gpu = true;
        self.main_device = gpu_node.unwrap_or(self.main_device);
        self.table = Table::new(&self.readable, &self.on_planes)?;
        for client in clients {
            self.send_feedback(client, surfaces);
        }
        Ok(())
    }

    /// Answers at once, with what is known so far, as Mesa expects its feedback within one round trip.
    pub fn add_listener(
        &self,
        resource: Feedback,
        surface: Option<WlSurface>,
        binding: DmabufBinding,
        surfaces: &Surfaces,
    ) {
        let Some(client) = resource.client() else { return };
        let Some(mut listeners) = listeners(&client) else { return };
        let mut listener = Listener { resource, surface, binding, sent: None };
        self.send(&mut listener, &listeners.refused, surfaces);
        listeners.each.insert(listener.resource.id(), listener);
    }

    pub fn remove_listener(&self, resource: &Feedback) {
        if let Some(client) = resource.client()
            && let Some(mut listeners) = listeners(&client)
        {
            listeners.each.remove(&resource.id());
        }
    }

    /// Stops offering this client a modifier that the GPU has failed to import. Linear stays, as the last resort.
    pub(super) fn note_refusal(&self, client: &Client, format: Format, modifier: Modifier, surfaces: &Surfaces) {
        let refuse = |mut listeners: MutexGuard<'_, Listeners>| listeners.refused.insert((format, modifier));
        if modifier != Modifier::LINEAR && listeners(client).is_some_and(refuse) {
            self.send_feedback(client, surfaces);
        }
    }
}

/// Also adds them all to `on_planes`.
fn formats_of_cards(outputs: &Outputs, on_planes: &mut BTreeSet<FormatModifier>) -> Vec<CardFormats> {
    let formats = |card: &Card| {
        let planes = card.device.planes().into_iter().map(|plane| plane.features);
        let usable = planes.filter(|plane| plane.kind != PlaneKind::Cursor && outputs.policy.no_planes.is_none());
        (card.node, usable.flat_map(|plane| plane.formats).collect())
    };
    let cards: Vec<CardFormats> = outputs.cards.iter().map(formats).collect();
    on_planes.extend(cards.iter().flat_map(|(_, pairs)| pairs));
    cards
}

fn listeners(client: &Client) -> Option<MutexGuard<'_, Listeners>> {
    Some(client::data::<Mutex<Listeners>>(client)?.lock().unwrap_or_else(PoisonError::into_inner))
}
