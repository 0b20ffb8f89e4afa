//! Per-client resource limits. Every limit is far above real use; a client that exceeds one is disconnected.
//!
//! Each resource that we keep for a client holds a [`Charge`], which returns its amount when dropped. Objects are
//! counted by a periodic audit instead, as libwayland creates `wl_registry` and `wl_callback` without telling us.

use std::cell::RefCell;
use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::HashMap;
use rustix::process::{Resource::Nofile, getrlimit};
use smallvec::SmallVec;
use smithay::reexports::wayland_server::backend::ObjectId;
use smithay::reexports::wayland_server::protocol::__interfaces::WL_DISPLAY_INTERFACE;
use smithay::reexports::wayland_server::{Client, DisplayHandle, Resource};

use super::client::{self, ClientState};
use super::wire;
use crate::display::Buffer;

/// Clients are audited once in this many dispatches. In each, libwayland reads up to 4 KiB from a client.
const AUDIT_PERIOD: u64 = 64;

#[derive(Clone, Copy, PartialEq)]
pub enum Quota {
    /// Counted per process, not per client.
    Connections,
    Objects,
    Surfaces,
    Popups,
    Commits,
    Descriptors,
    BufferBytes,
    /// A buffer counts once for each surface that it is on, as we may need a copy for each.
    SurfaceBytes,
    ListBytes,
    /// Surfaces affected since the last audit. A request of a few bytes may touch a whole tree, or every window.
    Work,
}

/// A client's current use of each quota.
#[derive(Clone, Default)]
struct Usage(Arc<[AtomicU64; Quota::Work as usize + 1]>);

/// Part of a quota, which is given back when this is dropped.
pub struct Charge {
    usage: Usage,
    quota: Quota,
    amount: u64,
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.usage.0[self.quota as usize].fetch_sub(self.amount, Ordering::Relaxed);
    }
}

pub struct Quotas {
    handle: DisplayHandle,
    clients: Vec<Client>,
    /// For objects whose user data is Smithay's, and so has no place for a charge.
    object_charges: RefCell<HashMap<ObjectId, SmallVec<[Charge; 2]>>>,
    dispatches: u64,
    max_descriptors: u64,
}

impl Quotas {
    pub fn new(handle: DisplayHandle) -> Self {
        // The GPU's driver may hold a dma-buf's descriptor too, and the other clients need some.
        let max_descriptors = getrlimit(Nofile).maximum.map_or(u64::MAX, |all| all / 4).min(4096);
        Self { handle, clients: Vec::new(), object_charges: RefCell::default(), dispatches: 0, max_descriptors }
    }

    /// Some may have disconnected since the last audit.
    pub fn clients(&self) -> &[Client] {
        &self.clients
    }

    pub fn add_client(&mut self, stream: UnixStream, is_sandboxed: bool) -> io::Result<Client> {
        // `wl_client_create` needs a second descriptor. If it got none, the socket would stay open and the client wait.
        stream.try_clone()?;
        let client = self.handle.insert_client(stream, Arc::new(ClientState { is_sandboxed, ..Default::default() }))?;
        // The kernel gives zero for a process outside our PID namespace.
        let process = |client: &Client| Some(client.get_credentials(&self.handle).ok()?.pid).filter(|&pid| pid != 0);
        let own = process(&client);
        let others = self.clients.iter().filter(|other| own.is_some() && process(other) == own).count();
        if self.charge(Some(client.clone()), Quota::Connections, others as u64 + 1).is_some() {
            self.clients.push(client.clone());
        }
        Ok(client)
    }

    /// Adds `amount` to a client's usage. `None` if the client has gone, or is now over the limit and disconnected.
    pub fn charge(&self, client: Option<Client>, quota: Quota, amount: u64) -> Option<Charge> {
        let client = client?;
        let (limit, things) = self.limit(quota);
        let charge = Charge { usage: client::data::<Usage>(&client)?.clone(), quota, amount };
        if charge.usage.0[quota as usize].fetch_add(amount, Ordering::Relaxed) + amount <= limit {
            return Some(charge);
        }
        self.post_no_memory(Some(client), &format!("a client may have at most {limit} {things}"));
        None
    }

    /// Sets an object's charge, which lasts until [`Quotas::release_object`]. Returns false if the charge failed.
    pub fn charge_object(&self, object: &impl Resource, quota: Quota, amount: u64) -> bool {
        let mut all = self.object_charges.borrow_mut();
        let charges = all.entry(object.id()).or_default();
        charges.retain(|charge| charge.quota != quota);
        let Some(charge) = self.charge(object.client(), quota, amount) else {
            // The object may be gone already, and then nothing else would remove its entry.
            all.remove(&object.id());
            return false;
        };
        charges.push(charge);
        true
    }

    /// Adds to the bytes that an object holds in a list, and returns how many it then has.
    pub fn grow_list(&self, object: &impl Resource, bytes: usize) -> u64 {
        let total = self.list_bytes(object) + bytes as u64;
        self.charge_object(object, Quota::ListBytes, total);
        total
    }

    pub fn list_bytes(&self, object: &impl Resource) -> u64 {
        let all = self.object_charges.borrow();
        amount(all.get(&object.id()).and_then(|charges| charges.iter().find(|each| each.quota == Quota::ListBytes)))
    }

    pub fn release_object(&self, object: &impl Resource) {
        self.object_charges.borrow_mut().remove(&object.id());
    }

    /// Charges for a request that affects this many other surfaces, until the next audit.
    pub fn charge_work(&self, client: Option<Client>, surfaces: u64) {
        if surfaces > 0
            && let Some(mut charge) = self.charge(client, Quota::Work, surfaces)
        {
            // Dropping the charge must not refund the work. Only `audit` resets it.
            charge.amount = 0;
        }
    }

    /// Call this after each dispatch. Every `AUDIT_PERIOD` calls it checks each client's object count, resets its
    /// `Quota::Work`, and returns true.
    pub fn audit(&mut self) -> bool {
        self.dispatches += 1;
        if !self.dispatches.is_multiple_of(AUDIT_PERIOD) {
            return false;
        }
        for client in std::mem::take(&mut self.clients) {
            let Some(objects) = self.wl_display_of(&client).as_ref().map(wire::count_objects) else { continue };
            let Some(charge) = self.charge(Some(client.clone()), Quota::Objects, objects) else { continue };
            charge.usage.0[Quota::Work as usize].store(0, Ordering::Relaxed);
            self.clients.push(client);
        }
        true
    }

    /// Disconnects a client with `wl_display`'s error `no_memory`.
    pub fn post_no_memory(&self, client: Option<Client>, cause: &str) {
        const NO_MEMORY: u32 = 2;
        if let Some(display) = client.and_then(|client| self.wl_display_of(&client)) {
            let cause = std::ffi::CString::new(cause).unwrap_or_default();
            self.handle.backend_handle().post_error(display, NO_MEMORY, cause);
        }
    }

    fn wl_display_of(&self, client: &Client) -> Option<ObjectId> {
        self.handle.backend_handle().object_for_protocol_id(client.id(), &WL_DISPLAY_INTERFACE, 1).ok()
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
            Quota::SurfaceBytes => (2 << 30, "bytes on surfaces"),
            Quota::ListBytes => (16 << 20, "bytes in regions, MIME types and unanswered configures"),
            Quota::Work => (1 << 19, "surfaces affected by one burst of requests"),
        }
    }
}

pub fn amount(charge: Option<&Charge>) -> u64 {
    charge.map_or(0, |charge| charge.amount)
}

pub fn bytes_of(buffer: &Buffer) -> u64 {
    let rows = |plane: usize| u64::from(buffer.format().plane_extent(plane, buffer.extent()).height);
    buffer.planes().enumerate().map(|(plane, (_, layout))| u64::from(layout.stride) * rows(plane)).sum()
}
