//! For tests that count or limit what the whole process has.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::render::{Validation, VulkanRenderer};

#[global_allocator]
static HEAP: Counting = Counting(AtomicUsize::new(0));

struct Counting(AtomicUsize);

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

// SAFETY: Every call is passed on as it is.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.0.fetch_add(layout.size(), Relaxed);
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: The caller vouches for the layout.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.0.fetch_sub(layout.size(), Relaxed);
        // SAFETY: The caller vouches for the block.
        unsafe { System.dealloc(block, layout) }
    }
}

/// How often `action` allocates on this thread.
pub fn allocations(action: impl FnOnce()) -> usize {
    let before = ALLOCATIONS.get();
    action();
    ALLOCATIONS.get() - before
}

/// Opens Vulkan once no other test has it open in this way, and keeps the others out until the calling thread ends.
///
/// The validation layer 1.3.239 has one table of all instances and devices, without a lock. A call crashes if another
/// thread makes or destroys one meanwhile.
pub fn open_vulkan(validation: Validation) -> anyhow::Result<VulkanRenderer> {
    static LAYER: Mutex<()> = Mutex::new(());
    thread_local!(static TURN: MutexGuard<'static, ()> = LAYER.lock().unwrap_or_else(PoisonError::into_inner));
    TURN.with(|_| VulkanRenderer::new(None, validation))
}

/// Runs the calling test again in a process of its own, and only there does `test`.
pub fn alone(test: impl FnOnce()) {
    const MARK: &str = "OVERPLANE_TEST_IS_ALONE";
    if std::env::var_os(MARK).is_some() {
        return test();
    }
    let mut again = Command::new(std::env::current_exe().unwrap());
    // Captured output would pile up on its heap.
    again.args([std::thread::current().name().unwrap(), "--exact", "--include-ignored", "--nocapture"]);
    let output = again.env(MARK, "1").output().unwrap();
    let [said, logged] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    let end: Vec<&str> = said.lines().rev().take(60).collect();
    end.iter().rev().for_each(|line| println!("{line}"));
    assert!(output.status.success() && said.contains("1 passed"), "{}: {logged}", output.status);
}

pub fn with_limit<T>(resource: Resource, limit: u64, action: impl FnOnce() -> T) -> T {
    let before = getrlimit(resource);
    setrlimit(resource, Rlimit { current: Some(limit), ..before }).unwrap();
    let result = action();
    setrlimit(resource, before).unwrap();
    result
}

pub fn descriptors() -> usize {
    std::fs::read_dir("/proc/self/fd").unwrap().count()
}

/// Newer versions of Mesa's CPU driver map their memory from this file, in pieces that merge and split.
const DRIVERS_FILE: &str = "memfd:allocation fd";

fn count_mappings(is_wanted: impl Fn(&&str) -> bool) -> usize {
    std::fs::read_to_string("/proc/self/maps").unwrap().lines().filter(is_wanted).count()
}

pub fn mappings() -> usize {
    count_mappings(|line| (line.contains("memfd:") || line.contains("dmabuf")) && !line.contains(DRIVERS_FILE))
}

/// Whether the driver's memory escapes `Resource::Data`.
pub fn is_gpu_memory_shared() -> bool {
    count_mappings(|line| line.contains(DRIVERS_FILE)) > 0
}

/// The bytes that our own code has on the heap, and those that `malloc` has handed out to it and the drivers.
pub fn heap() -> [usize; 2] {
    // SAFETY: It takes nothing and returns plain numbers.
    let info = unsafe { libc::mallinfo2() };
    [HEAP.0.load(Relaxed), info.uordblks + info.hblkhd]
}

/// The bytes of private memory, as `Resource::Data` counts them.
pub fn data() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmData:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() << 10
}
