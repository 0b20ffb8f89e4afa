//! Bounds the work that one dispatch of requests can cause in the shell.
//!
//! Each request has its effect at once, since clients expect a configure before the reply to their next
//! `wl_display.sync`. But with thousands of layer surfaces or popups, an arrangement for each request of a flood would
//! stall other clients. So once the budget is spent, the rest of the dispatch shares one arrangement at its end.

/// How many surfaces the arrangements of one dispatch may look at, in all.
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
