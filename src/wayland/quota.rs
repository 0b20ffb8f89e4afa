//! How much one client may have at once. Every limit is far above real use; past one, the client is disconnected.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::display::Buffer;
use foldhash::HashMap;
use rustix::process::{Resource::Nofile, getrlimit};
use smithay::reexports::wayland_server::backend::ObjectId;
use smithay::reexports::wayland_server::protocol::__interfaces::WL_DISPLAY_INTERFACE;
use smithay::reexports::wayland_server::{Client, DisplayHandle, Resource};

use super::{ClientState, Wayland, wire};

/// Objects are counted, and work is forgiven, once in this many dispatches. Each reads up to 4 KiB of a client.
const CENSUS_PERIOD: u64 = 64;

#[derive(Clone, Copy)]
pub(super) enum Quota {
    /// Of the client's process.
    Connections,
    Objects,
    Surfaces,
    Popups,
    Commits,
    Descriptors,
    BufferBytes,
    /// We may need a copy of each, however many surfaces share one buffer.
    PictureBytes,
    ListBytes,
    /// A request of a few bytes may cost as much as a tree is large, or as there are windows.
    Work,
}

/// What a client has of each quota.
#[derive(Clone, Default)]
pub(super) struct Account(Arc<[AtomicU64; Quota::Work as usize + 1]>);

/// Part of a quota, which is given back when this is dropped.
pub(super) struct Charge {
    account: Account,
    quota: Quota,
    amount: u64,
}

pub(super) struct Ledger {
    pub clients: Vec<Client>,
    /// For objects whose data is Smithay's, and so has no place for a charge.
    tallies: RefCell<HashMap<ObjectId, Charge>>,
    dispatches: u64,
    max_descriptors: u64,
}

impl Ledger {
    pub fn new() -> Self {
        // The GPU's driver may hold a dma-buf's descriptor too, and the other clients need some.
        let max_descriptors = getrlimit(Nofile).maximum.map_or(u64::MAX, |all| all / 4).min(4096);
        Self { clients: Vec::new(), tallies: RefCell::default(), dispatches: 0, max_descriptors }
    }

    fn limit(&self, quota: Quota) -> (u64, &'static str) {
        match quota {
            // Each takes two descriptors.
            Quota::Connections => ((self.max_descriptors / 2).min(256), "connections from one process"),
            Quota::Objects => (1 << 16, "objects"),
            Quota::Surfaces => (4096, "surfaces"),
            Quota::Popups => (256, "popups"),
            Quota::Commits => (4096, "commits that wait"),
            Quota::Descriptors => (self.max_descriptors, "descriptors"),
            Quota::BufferBytes => (8 << 30, "bytes in buffers"),
            Quota::PictureBytes => (2 << 30, "bytes on surfaces"),
            Quota::ListBytes => (16 << 20, "bytes in regions, MIME types and unanswered configures"),
            Quota::Work => (1 << 19, "surfaces affected by one burst of requests"),
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.account.0[self.quota as usize].fetch_sub(self.amount, Ordering::Relaxed);
    }
}

/// How much a charge is for.
pub(super) fn amount(charge: Option<&Charge>) -> u64 {
    charge.map_or(0, |charge| charge.amount)
}

pub(super) fn bytes_of(buffer: &Buffer) -> u64 {
    let rows = |plane: usize| u64::from(buffer.format().plane_extent(plane, buffer.extent()).height);
    buffer.planes().enumerate().map(|(plane, (_, layout))| u64::from(layout.stride) * rows(plane)).sum()
}

impl Wayland {
    pub(super) fn enrol(&mut self, client: &Client) {
        // A process in an outer namespace has no number here.
        let process = |client: &Client| Some(client.get_credentials(&self.handle).ok()?.pid).filter(|&pid| pid != 0);
        let own = process(client);
        let others = self.ledger.clients.iter().filter(|other| own.is_some() && process(other) == own).count();
        if self.charge(Some(client.clone()), Quota::Connections, others as u64 + 1).is_some() {
            self.ledger.clients.push(client.clone());
        }
    }

    /// `None` if the client has gone, or goes for this.
    pub(super) fn charge(&self, client: Option<Client>, quota: Quota, amount: u64) -> Option<Charge> {
        let (client, (limit, things)) = (client?, self.ledger.limit(quota));
        let charge = Charge { account: client.get_data::<ClientState>()?.account.clone(), quota, amount };
        if charge.account.0[quota as usize].fetch_add(amount, Ordering::Relaxed) + amount <= limit {
            return Some(charge);
        }
        run_out_of_memory(&self.handle, Some(client), &format!("a client may have at most {limit} {things}"));
        None
    }

    /// Changes what is charged for `object` until its end.
    pub(super) fn tally(&self, object: &impl Resource, quota: Quota, change: impl FnOnce(u64) -> u64) {
        let mut tallies = self.ledger.tallies.borrow_mut();
        let amount = change(amount(tallies.remove(&object.id()).as_ref()));
        tallies.extend(self.charge(object.client(), quota, amount).map(|charge| (object.id(), charge)));
    }

    pub(super) fn tallied(&self, object: &impl Resource) -> u64 {
        amount(self.ledger.tallies.borrow().get(&object.id()))
    }

    pub fn forget_tally(&self, object: &impl Resource) {
        self.ledger.tallies.borrow_mut().remove(&object.id());
    }

    /// Charges for the configures that a window or a popup has yet to acknowledge.
    pub fn tally_configures<T>(&self, role: &impl Resource, pending: &[T]) {
        self.tally(role, Quota::ListBytes, |_| size_of_val(pending) as u64);
    }

    /// Charges for a request that affects this many other surfaces, until the next census.
    pub(super) fn charge_for_work(&self, client: Option<Client>, surfaces: u64) {
        self.charge(client, Quota::Work, surfaces).into_iter().for_each(|mut spent| spent.amount = 0);
    }

    /// To be called after each dispatch.
    pub fn take_census(&mut self) {
        self.ledger.dispatches += 1;
        if !self.ledger.dispatches.is_multiple_of(CENSUS_PERIOD) {
            return;
        }
        // Frames do this too, but a dark screen has none.
        self.tidy_buffers();
        for client in std::mem::take(&mut self.ledger.clients) {
            let Some(objects) = display_of(&self.handle, &client).as_ref().map(wire::count_objects) else { continue };
            let Some(charge) = self.charge(Some(client.clone()), Quota::Objects, objects) else { continue };
            charge.account.0[Quota::Work as usize].store(0, Ordering::Relaxed);
            self.ledger.clients.push(client);
        }
    }
}

/// Disconnects a client with `wl_display`'s error `no_memory`.
pub(super) fn run_out_of_memory(handle: &DisplayHandle, client: Option<Client>, cause: &str) {
    const NO_MEMORY: u32 = 2;
    if let Some(display) = client.and_then(|client| display_of(handle, &client)) {
        handle.backend_handle().post_error(display, NO_MEMORY, std::ffi::CString::new(cause).unwrap_or_default());
    }
}

fn display_of(handle: &DisplayHandle, client: &Client) -> Option<ObjectId> {
    handle.backend_handle().object_for_protocol_id(client.id(), &WL_DISPLAY_INTERFACE, 1).ok()
}
