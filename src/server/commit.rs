//! Applies clients' commits, and tells the shell and the outputs of them.

use smithay::reexports::wayland_server::Client;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;

use super::flush::flush_shell;
use super::state::Compositor;
use crate::wayland::{ClientState, Commit, early};

/// Applies the cached commits of the group that `leader` leads, or queues them if they have to wait. See
/// [`Surfaces::commit_group`](crate::wayland::Surfaces::commit_group) for `was_synchronized`.
pub(super) fn submit(state: &mut Compositor, client: &Client, leader: &WlSurface, was_synchronized: bool) {
    let group = state.surfaces.commit_group(leader, was_synchronized);
    state.quotas.charge_work(Some(client.clone()), group.visited);
    if state.transactions.queue(&group, &mut state.surfaces, client, &state.quotas) {
        return;
    }
    for member in &group.members {
        let Some(mut commit) = state.surfaces.get_mut(member).map(|own| std::mem::take(&mut own.cached)) else {
            continue;
        };
        apply(state, member, &mut commit, group.id);
        if let Some(own) = state.surfaces.get_mut(member) {
            own.cached = commit;
        }
    }
}

/// Applies the queued commits that wait no longer.
pub(super) fn apply_unblocked(state: &mut Compositor) {
    while let Some(client) = state.pacing.next_unblocked() {
        for transaction in state.transactions.take_ready(&client, &mut state.surfaces) {
            for (surface, mut commit) in transaction.commits {
                apply(state, &surface, &mut commit, transaction.group);
            }
        }
    }
}

fn apply(state: &mut Compositor, surface: &WlSurface, commit: &mut Commit, group: u64) {
    let Some(own) = state.surfaces.get_mut(surface) else { return };
    let now = state.outputs.now();
    let has_role_state = commit.smithay_blocker.take().is_some();
    let is_reshaped = own.apply(commit, group, &state.quotas, now);
    state.pacing.commit_applied(surface, own, now);
    if own.layer_id == group {
        let is_user_active = now < state.seat.idle.last_input() + early::ACTIVE;
        state.output_globals.commit_applied(own, is_user_active, &mut state.outputs);
    }
    if !is_reshaped && !has_role_state {
        return state.outputs.damage();
    }
    state.seat.cursor.shift(surface, own.offset);
    if let Some(client) = own.client.clone().filter(|_| has_role_state)
        && let Some(data) = client.get_data::<ClientState>()
    {
        data.compositor.blocker_cleared(state, &state.display_handle.clone());
    }
    state.roles.commit(surface, &state.surfaces, &mut state.shell, &state.quotas);
    flush_shell(state);
}
