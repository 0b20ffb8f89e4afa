//! Bounds the work that one dispatch of requests can cause in the shell.
//!
//! Each request has its effect at once, since clients expect a configure before the reply to their next
//! `wl_display.sync`. But an arrangement looks at all layer surfaces and popups, and finding the pointer's new focus at
//! all windows, so with thousands of them a flood would stall other clients.
//! So once the budget is spent, the rest of the dispatch shares one arrangement at its end.

/// Each arrangement spends as much of this as the desktop has surfaces.
const SURFACES_PER_DISPATCH: usize = 512;

/// It has no limit outside a dispatch.
#[derive(Default)]
pub struct ArrangeBudget(Option<usize>);

impl ArrangeBudget {
    pub fn for_one_dispatch() -> Self {
        Self(Some(SURFACES_PER_DISPATCH))
    }

    pub fn is_spent(&self) -> bool {
        self.0 == Some(0)
    }

    pub fn spend(&mut self, surfaces: usize) {
        self.0 = self.0.map(|left| left.saturating_sub(surfaces));
    }
}
