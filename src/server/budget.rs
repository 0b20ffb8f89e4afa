//! Bounds the work that one dispatch of requests can cause in the shell.
//!
//! We run `Shell::arrange` after each request, because clients expect a configure before the reply to their next
//! `wl_display.sync`. But it visits all layer surfaces and popups, and the pointer's hit test all windows, so with
//! thousands of them a flood of requests would stall other clients. Once the budget is spent, we therefore arrange only
//! once more, at the end of the dispatch.

/// The budget. Each `Shell::arrange` subtracts the number of windows, popups and layer surfaces.
const SURFACES_PER_DISPATCH: usize = 512;

/// What is left of the budget. `None`, outside a dispatch, is unlimited.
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
