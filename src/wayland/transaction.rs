//! The commits that wait: for a blocker, or behind an earlier commit of one of their surfaces.

use foldhash::{HashMap, HashSet};
use smithay::reexports::wayland_server::Client;
use smithay::reexports::wayland_server::backend::ClientId;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;

use super::commit::Commit;
use super::quota::{Charge, Quota, Quotas};
use super::subsurface::CommitGroup;
use super::surface::Surface;
use super::surfaces::Surfaces;

/// The commits of one commit group, which are applied together.
pub struct Transaction {
    /// The group's id.
    pub group: u64,
    pub commits: Vec<(WlSurface, Commit)>,
    _charge: Option<Charge>,
}

/// Each client's transactions, oldest first.
#[derive(Default)]
pub struct Transactions(HashMap<ClientId, Vec<Transaction>>);

impl Transactions {
    /// Takes the group's cached commits if any of them has to wait, and returns whether it did.
    pub fn queue(&mut self, group: &CommitGroup, surfaces: &mut Surfaces, client: &Client, quotas: &Quotas) -> bool {
        let must_wait = |state: &Surface| state.queued > 0 || state.cached.is_blocked();
        if !group.members.iter().filter_map(|member| surfaces.get(member)).any(must_wait) {
            return false;
        }
        let take = |member: &WlSurface| {
            let state = surfaces.get_mut(member)?;
            state.queued += 1;
            Some((member.clone(), std::mem::take(&mut state.cached)))
        };
        let commits = group.members.iter().filter_map(take).collect();
        let _charge = quotas.charge(Some(client.clone()), Quota::Commits, group.members.len() as u64);
        self.0.entry(client.id()).or_default().push(Transaction { group: group.id, commits, _charge });
        true
    }

    /// Takes the client's transactions that wait no longer, and drops the commits of destroyed surfaces.
    pub fn take_ready(&mut self, client: &ClientId, surfaces: &mut Surfaces) -> Vec<Transaction> {
        let Some(queue) = self.0.get_mut(client) else { return Vec::new() };
        let mut waiting = HashSet::default();
        let is_ready = |Transaction { commits, .. }: &mut Transaction| {
            commits.retain(|(surface, _)| surfaces.get(surface).is_some());
            let waits = commits.iter().any(|(surface, commit)| commit.is_blocked() || waiting.contains(surface));
            for (surface, _) in commits {
                if waits {
                    waiting.insert(surface.clone());
                } else if let Some(state) = surfaces.get_mut(surface) {
                    state.queued -= 1;
                }
            }
            !waits
        };
        let ready = queue.extract_if(.., is_ready).collect();
        if queue.is_empty() {
            self.0.remove(client);
        }
        ready
    }
}
