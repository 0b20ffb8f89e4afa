//! What entry points share: handles, `pNext` chains, the two-call pattern, and calls to the next layer.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_char, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use ash::vk::{self, Handle, TaggedStructure};

/// `Err` holds every code but `VK_SUCCESS`, including success codes such as `VK_INCOMPLETE`.
pub type VkResult<T = ()> = Result<T, vk::Result>;

pub const FAILED: vk::Result = vk::Result::ERROR_INITIALIZATION_FAILED;

/// The top bits of the layer's own handles. A driver's handles are pointers, which never have them.
const TAG: u64 = 0x4f56 << 48;

pub fn new_handle<H: Handle>() -> H {
    static COUNT: AtomicU64 = AtomicU64::new(1);
    H::from_raw(TAG | COUNT.fetch_add(1, Ordering::Relaxed))
}

pub fn is_ours(handle: u64) -> bool {
    handle >> 32 == TAG >> 32
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Returns the shared `T` that `current` points to, or creates another if that has been dropped.
pub fn upgrade_or_create<T, E>(current: &Mutex<Weak<T>>, create: impl FnOnce() -> Result<T, E>) -> Result<Arc<T>, E> {
    let mut current = lock(current);
    let shared = current.upgrade().map_or_else(|| create().map(Arc::new), Ok)?;
    *current = Arc::downgrade(&shared);
    Ok(shared)
}

/// The layer's objects of one type, by handle or by dispatch key.
pub struct HandleMap<T>(Mutex<BTreeMap<u64, Arc<T>>>);

impl<T> HandleMap<T> {
    pub const fn new() -> Self {
        Self(Mutex::new(BTreeMap::new()))
    }

    pub fn get(&self, key: u64) -> Option<Arc<T>> {
        lock(&self.0).get(&key).cloned()
    }

    pub fn insert(&self, key: u64, value: Arc<T>) {
        lock(&self.0).insert(key, value);
    }

    pub fn remove(&self, key: u64) -> Option<Arc<T>> {
        lock(&self.0).remove(&key)
    }
}

pub fn result_code(result: VkResult) -> vk::Result {
    result.err().unwrap_or(vk::Result::SUCCESS)
}

/// Turns a panic into `VK_ERROR_UNKNOWN`. Unwinding out of an `extern` function would abort the program.
pub fn catch_panic(body: impl FnOnce() -> VkResult) -> vk::Result {
    catch_unwind(AssertUnwindSafe(body)).map_or(vk::Result::ERROR_UNKNOWN, result_code)
}

/// Defines entry points whose bodies evaluate to a [`VkResult`]. Those that Vulkan declares `void` return a code too,
/// which is harmless: it is left in a register that the caller ignores.
macro_rules! entry {
    ($($(#[$note:meta])* fn $name:ident($($argument:ident: $kind:ty),* $(,)?) $body:block)+) => {$(
        $(#[$note])*
        pub unsafe extern "system" fn $name($($argument: $kind),*) -> ash::vk::Result {
            $crate::abi::catch_panic(|| $body)
        }
    )+};
}

/// The next layer's function of this type, for an instance or a device.
macro_rules! next {
    ($owner:expr, $function:ident) => {{
        let name = concat!(stringify!($function), "\0").trim_start_matches("PFN_");
        let owner = &$owner;
        let found = (owner.next_proc_addr)(owner.raw.handle(), name.as_ptr().cast());
        std::mem::transmute::<unsafe extern "system" fn(), ash::vk::$function>(
            found.ok_or(ash::vk::Result::ERROR_EXTENSION_NOT_PRESENT)?,
        )
    }};
}

/// Looks a surface or swapchain up in its map. If the handle is not the layer's, this passes the call on to the next
/// layer and returns from the entry point. `$owner` is the type that stands for the call's first argument.
macro_rules! ours {
    ($map:ident[$handle:expr], $owner:ident, $function:ident($first:expr, $($argument:expr),*)) => {
        match $map.get(ash::vk::Handle::as_raw($handle)) {
            Some(own) => own,
            None => return $crate::abi::next!($owner::of($first)?, $function)($first, $($argument),*).result(),
        }
    };
}

pub(crate) use {entry, next, ours};

pub unsafe fn slice<'a, T>(start: *const T, count: u32) -> &'a [T] {
    if start.is_null() { &[] } else { std::slice::from_raw_parts(start, count as usize) }
}

/// The extensions that a program has enabled on an instance or a device.
#[derive(Default)]
pub struct Extensions(Vec<CString>);

impl Extensions {
    pub unsafe fn new(names: *const *const c_char, count: u32) -> Self {
        Self(slice(names, count).iter().map(|&name| CStr::from_ptr(name).to_owned()).collect())
    }

    pub fn has(&self, name: &CStr) -> bool {
        self.0.iter().any(|enabled| **enabled == *name)
    }
}

/// Every structure of this type in a `pNext` chain.
pub unsafe fn find_all<T>(chain: *const c_void, kind: vk::StructureType) -> impl Iterator<Item = *mut T> {
    let first = chain.cast::<vk::BaseInStructure<'_>>().as_ref();
    let links = std::iter::successors(first.map(|_| chain), |&link| {
        Some(link.cast::<vk::BaseInStructure<'_>>().read().p_next.cast::<c_void>()).filter(|next| !next.is_null())
    });
    links.filter(move |link| link.cast::<vk::StructureType>().read() == kind).map(|link| link.cast_mut().cast())
}

pub unsafe fn find<'a, T: TaggedStructure>(chain: *const c_void) -> Option<&'a T> {
    find_all::<T>(chain, T::STRUCTURE_TYPE).next()?.as_ref()
}

pub unsafe fn find_mut<'a, T: TaggedStructure>(chain: *mut c_void) -> Option<&'a mut T> {
    find_all::<T>(chain, T::STRUCTURE_TYPE).next()?.as_mut()
}

/// Answers an enumeration by the two-call pattern. `field` says where in an element of `out` an item goes, so that the
/// element's `sType` and `pNext`, which the program has set, are kept.
pub unsafe fn write_array_fields<T, E>(
    items: Vec<T>,
    count: &mut u32,
    out: *mut E,
    field: impl Fn(*mut E) -> *mut T,
) -> VkResult {
    let total = items.len() as u32;
    let room = if out.is_null() { u32::MAX } else { *count };
    *count = total.min(room);
    if !out.is_null() {
        for (index, item) in items.into_iter().take(room as usize).enumerate() {
            field(out.add(index)).write(item);
        }
    }
    if total > room { Err(vk::Result::INCOMPLETE) } else { Ok(()) }
}

pub unsafe fn write_array<T>(items: Vec<T>, count: &mut u32, out: *mut T) -> VkResult {
    write_array_fields(items, count, out, |element| element)
}
