//! Which dma-bufs are accepted, and which are offered to a client: `zwp_linux_dmabuf_feedback_v1`.
//!
//! Feedback has two tranches. The first, marked for scanout, has formats that planes take, and the second all that
//! the renderer reads. A client allocates anew at each change, so a surface's [`Advice`] never goes round in a circle.

use std::collections::BTreeSet;
use std::fs::File;
use std::hash::BuildHasher as _;
use std::io::{self, Write as _};
use std::os::fd::AsFd as _;
use std::sync::{MutexGuard, PoisonError};

use crate::display::{Format, Modifier, PlaneKind};
use crate::plan::Reason;
use foldhash::HashMap;
use foldhash::fast::FixedState;
use rustix::fs::{MemfdFlags, SealFlags};
use smithay::reexports::wayland_protocols::wp::linux_dmabuf::zv1::server::zwp_linux_dmabuf_feedback_v1::{
    Request, TrancheFlags, ZwpLinuxDmabufFeedbackV1 as Feedback,
};
use smithay::reexports::wayland_server::backend::ObjectId;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Client, Resource as _};

use super::{ClientState, Init, Surface, Wayland, requests};
use crate::frame::Outputs;
use crate::render::known_formats;
use crate::server::Compositor;

/// A message of libwayland's holds 4096 bytes.
const INDICES_PER_EVENT: usize = 1024;

type Pair = (Format, Modifier);

pub(super) struct Formats {
    /// Until the GPU has started, all that the renderer knows, as linear.
    readable: BTreeSet<Pair>,
    on_planes: BTreeSet<Pair>,
    has_gpu: bool,
    /// Both sets, as clients map them.
    table: Table,
    main_device: u64,
    display_node: Option<u64>,
}

struct Table {
    pairs: Vec<Pair>,
    file: File,
}

/// The data of a `zwp_linux_dmabuf_v1`.
#[derive(Clone, Copy)]
pub struct Binding {
    /// It was made before the GPU had started. Mesa's EGL reads the default feedback once, and cannot share a buffer
    /// whose modifier was not in it. So such a client is told of all that planes take, and later of nothing more.
    is_early: bool,
}

/// One client's feedback objects.
#[derive(Default)]
pub(super) struct Listeners {
    each: HashMap<ObjectId, Listener>,
    /// The GPU lists these, but has refused a buffer of this client's.
    refused: BTreeSet<Pair>,
}

struct Listener {
    resource: Feedback,
    /// `None` for the default feedback.
    surface: Option<WlSurface>,
    binding: Binding,
    /// A hash of what it was last sent.
    sent: Option<u64>,
}

/// What the plans have shown of the formats that would win a plane for one surface.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Advice {
    scanout: Scanout,
    was_withdrawn: bool,
    /// A display-only buffer of its has been left without a plane.
    needs_readable: bool,
}

/// What the scanout tranche holds.
#[derive(Clone, Default, PartialEq)]
enum Scanout {
    #[default]
    AnyPlane,
    Only(Vec<Pair>),
    /// Nothing, as no format would help. The client may choose what suits its GPU.
    Withdrawn,
    /// Nothing, for good: the client was told to allocate for scanout, and the display cannot use its memory.
    Futile,
}

impl Advice {
    /// Takes in why the surface is composited, and the formats that would win it a plane. Returns whether it changed.
    pub fn update(&mut self, reason: Reason, winning: Vec<Pair>, is_display_only: bool) -> bool {
        let before = self.clone();
        self.needs_readable |= is_display_only && !matches!(reason, Reason::Searching | Reason::PlanesOff);
        let is_lasting = matches!(reason.cause(), "format" | "transform" | "alpha_mode" | "scale" | "size");
        match (&self.scanout, reason) {
            (Scanout::Futile, _) => {}
            (Scanout::Withdrawn, Reason::Unimportable) => self.scanout = Scanout::AnyPlane,
            (_, Reason::Unimportable) => self.scanout = Scanout::Futile,
            _ if !winning.is_empty() => self.scanout = Scanout::Only(winning),
            // Only once: a second time could be the result of our own advice.
            _ if is_lasting && !self.was_withdrawn => {
                self.scanout = Scanout::Withdrawn;
                self.was_withdrawn = true;
            }
            _ => {}
        }
        *self != before
    }
}

impl Table {
    fn new(readable: &BTreeSet<Pair>, on_planes: &BTreeSet<Pair>) -> io::Result<Self> {
        let pairs: Vec<Pair> = readable.union(on_planes).copied().take(u16::MAX.into()).collect();
        let entry =
            |(format, modifier): &Pair| [&format.0.to_ne_bytes()[..], &[0; 4], &modifier.0.to_ne_bytes()].concat();
        let mut file =
            File::from(rustix::fs::memfd_create("formats", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
        file.write_all(&pairs.iter().flat_map(entry).collect::<Vec<u8>>())?;
        rustix::fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::WRITE | SealFlags::SEAL)?;
        Ok(Self { pairs, file })
    }

    fn indices(&self, holds: impl Fn(&Pair) -> bool) -> Vec<u16> {
        (0..).zip(&self.pairs).filter(|(_, pair)| holds(pair)).map(|(index, _)| index).collect()
    }
}

impl Formats {
    pub fn new(outputs: &Outputs, main_device: u64, display_node: Option<u64>) -> io::Result<Self> {
        let planes = outputs.device.planes().into_iter().map(|plane| plane.features);
        let usable = planes.filter(|plane| plane.kind != PlaneKind::Cursor && outputs.policy.no_planes.is_none());
        let on_planes = usable.flat_map(|plane| plane.formats).collect();
        let readable = known_formats().map(|format| (format, Modifier::LINEAR)).collect();
        let table = Table::new(&readable, &on_planes)?;
        Ok(Self { readable, on_planes, has_gpu: false, table, main_device, display_node })
    }

    pub fn binding(&self) -> Binding {
        Binding { is_early: !self.has_gpu }
    }

    pub fn is_readable(&self, format: Format, modifier: Modifier) -> bool {
        self.readable.contains(&(format, modifier))
    }

    pub fn is_on_planes(&self, format: Format, modifier: Modifier) -> bool {
        self.on_planes.contains(&(format, modifier.base()))
    }

    /// All that any client has been offered, also before the GPU had started.
    pub fn accepts(&self, format: Format, modifier: Modifier) -> bool {
        let was_offered = modifier == Modifier::LINEAR && known_formats().any(|known| known == format);
        was_offered || self.is_readable(format, modifier) || self.is_on_planes(format, modifier)
    }

    /// What is offered to a client that has no feedback.
    pub fn offered(&self) -> impl Iterator<Item = Pair> {
        self.table.pairs.iter().copied().filter(|pair| self.is_offered(pair))
    }

    pub fn of_offered(&self, mut pairs: Vec<Pair>) -> Vec<Pair> {
        pairs.retain(|pair| self.is_offered(pair));
        pairs
    }

    /// Display-only formats are offered only to those who may have no other: decoders, and GL drivers without
    /// modifiers. Any other GL driver would take a tiled layout that it does not need, and risk the placeholder.
    fn is_offered(&self, pair @ &(format, modifier): &Pair) -> bool {
        self.readable.contains(pair) || format.subsampling().is_some() || modifier == Modifier::IMPLICIT
    }

    /// Sends the feedback that has changed to a client's listeners.
    pub fn send_feedback(&self, client: &Client, surfaces: &HashMap<WlSurface, Surface>) {
        if let Some(Listeners { each, refused }) = listeners(client).as_deref_mut() {
            each.values_mut().for_each(|listener| self.send(listener, refused, surfaces));
        }
    }

    fn send(&self, listener: &mut Listener, refused: &BTreeSet<Pair>, surfaces: &HashMap<WlSurface, Surface>) {
        let advice = match &listener.surface {
            None => &Advice::default(),
            Some(surface) => match surfaces.get(surface) {
                Some(state) => &state.advice,
                None => return,
            },
        };
        let is_first_word = !self.has_gpu && listener.surface.is_none();
        let is_readable = |pair: &Pair| {
            let is_new = listener.binding.is_early && pair.1 != Modifier::LINEAR && !self.on_planes.contains(pair);
            self.readable.contains(pair) && !refused.contains(pair) && !is_new
        };
        let wins = |pair: &Pair| match &advice.scanout {
            Scanout::AnyPlane => self.on_planes.contains(pair),
            Scanout::Only(pairs) => pairs.contains(pair),
            Scanout::Withdrawn | Scanout::Futile => false,
        };
        let may_be_display_only =
            |pair: &Pair| (is_first_word || self.is_offered(pair)) && !advice.needs_readable && !refused.contains(pair);
        let scanout = self.table.indices(|pair| wins(pair) && (is_readable(pair) || may_be_display_only(pair)));
        let tranches = [
            (self.display_node.unwrap_or(self.main_device), TrancheFlags::Scanout, scanout),
            (self.main_device, TrancheFlags::empty(), self.table.indices(is_readable)),
        ];

        let pairs = |indices: &[u16]| indices.iter().map(|&index| self.table.pairs[usize::from(index)]).collect();
        let contents: [(u64, Vec<Pair>); 2] = tranches.each_ref().map(|(device, _, indices)| (*device, pairs(indices)));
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
}

impl Wayland {
    /// Offers what the GPU, which has the DRM device `gpu_node`, can read.
    pub fn offer_readable(&mut self, readable: Vec<Pair>, gpu_node: Option<u64>) -> io::Result<()> {
        let formats = &mut self.dmabuf;
        formats.readable = readable.into_iter().collect();
        formats.has_gpu = true;
        formats.main_device = gpu_node.unwrap_or(formats.main_device);
        formats.table = Table::new(&formats.readable, &formats.on_planes)?;
        self.ledger.clients.iter().for_each(|client| formats.send_feedback(client, &self.surfaces));
        Ok(())
    }

    /// Answers at once, with what is known so far: a client's next round trip must bring it its feedback.
    pub(super) fn add_listener(&self, resource: Feedback, surface: Option<WlSurface>, binding: Binding) {
        let Some(client) = resource.client() else { return };
        let Some(mut listeners) = listeners(&client) else { return };
        let mut listener = Listener { resource, surface, binding, sent: None };
        self.dmabuf.send(&mut listener, &listeners.refused, &self.surfaces);
        listeners.each.insert(listener.resource.id(), listener);
    }

    /// Stops offering a client the layout of a buffer that the GPU has refused. Linear is the last resort, and stays.
    pub(super) fn note_refusal(&self, client: Option<Client>, format: Format, modifier: Modifier) {
        let Some(client) = client else { return };
        let refuse = |mut listeners: MutexGuard<'_, Listeners>| listeners.refused.insert((format, modifier));
        if modifier != Modifier::LINEAR && listeners(&client).is_some_and(refuse) {
            self.dmabuf.send_feedback(&client, &self.surfaces);
        }
    }
}

fn listeners(client: &Client) -> Option<MutexGuard<'_, Listeners>> {
    Some(client.get_data::<ClientState>()?.feedback.lock().unwrap_or_else(PoisonError::into_inner))
}

requests!(Feedback: () => remove_listener);

/// The one request is `destroy`.
fn remove_listener(_: &mut Compositor, resource: &Feedback, _: Request, (): &(), _: &mut Init<'_>) {
    if let Some(client) = resource.client()
        && let Some(mut listeners) = listeners(&client)
    {
        listeners.each.remove(&resource.id());
    }
}
