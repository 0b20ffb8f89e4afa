//! Makes Vulkan calls fail, for tests.

use ash::prelude::VkResult;
use ash::vk;

/// Which of the next calls that create an object or submit work are to fail. The default is none.
#[derive(Default)]
pub struct GpuFault {
    /// Calls that allocate less than this are neither failed nor counted.
    min_allocation: u64,
    skipped: usize,
    count: usize,
    error: vk::Result,
}

impl GpuFault {
    /// `count` calls fail, after `skipped` that work.
    pub fn calls(skipped: usize, count: usize, error: vk::Result) -> Self {
        Self { min_allocation: 0, skipped, count, error }
    }

    /// Every allocation of more than `bytes` fails.
    pub fn allocations_over(bytes: u64) -> Self {
        Self { min_allocation: bytes + 1, ..Self::calls(0, usize::MAX, vk::Result::ERROR_OUT_OF_DEVICE_MEMORY) }
    }

    pub(super) fn is_pending(&self) -> bool {
        self.count > 0
    }

    /// Counts a call that would allocate this many bytes, and returns its error if it is to fail.
    pub(super) fn check(&mut self, allocation_size: u64) -> VkResult<()> {
        if !self.is_pending() || allocation_size < self.min_allocation {
            return Ok(());
        }
        if self.skipped > 0 {
            self.skipped -= 1;
            return Ok(());
        }
        self.count -= 1;
        Err(self.error)
    }
}
