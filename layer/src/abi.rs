//! What every entry point needs: handles, chains, the two-call pattern, and a wall against panics.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_char, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ash::vk::{self, Handle, TaggedStructure};

/// An error, or a code such as `VK_INCOMPLETE`. Either ends the call.
pub type Outcome<T = ()> = Result<T, vk::Result>;

/// Our handles have these top bits, which no pointer has.
const TAG: u64 = 0x4f56 << 48;

pub fn new_handle<H: Handle>() -> H {
    static COUNT: AtomicU64 = AtomicU64::new(1);
    H::from_raw(TAG | COUNT.fetch_add(1, Ordering::Relaxed))
}

pub fn is_ours(handle: u64) -> bool {
    handle >> 32 == TAG >> 32
}

/// The loader's table, which an instance shares with its physical devices, and a device with its queues.
pub unsafe fn key(dispatchable: impl Handle) -> u64 {
    (dispatchable.as_raw() as *const usize).as_ref().map_or(0, |&table| table as u64)
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub struct Table<T>(Mutex<BTreeMap<u64, Arc<T>>>);

impl<T> Table<T> {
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

pub fn code(outcome: Outcome) -> vk::Result {
    outcome.err().unwrap_or(vk::Result::SUCCESS)
}

pub fn guard(body: impl FnOnce() -> Outcome) -> vk::Result {
    catch_unwind(AssertUnwindSafe(body)).map_or(vk::Result::ERROR_UNKNOWN, code)
}

/// Defines entry points whose bodies give an [`Outcome`]. One that Vulkan declares `void` returns a code all the
/// same, which no calling convention minds.
macro_rules! entry {
    ($($(#[$note:meta])* fn $name:ident($($argument:ident: $kind:ty),* $(,)?) $body:block)+) => {$(
        $(#[$note])*
        pub unsafe extern "system" fn $name($($argument: $kind),*) -> ash::vk::Result {
            $crate::abi::guard(|| $body)
        }
    )+};
}

/// The next layer's function of this type, for an instance or a device.
macro_rules! next {
    ($owner:expr, $function:ident) => {{
        let name = concat!(stringify!($function), "\0").trim_start_matches("PFN_");
        let owner = &$owner;
        let found = (owner.next)(owner.raw.handle(), name.as_ptr().cast());
        std::mem::transmute::<unsafe extern "system" fn(), ash::vk::$function>(
            found.ok_or(ash::vk::Result::ERROR_EXTENSION_NOT_PRESENT)?,
        )
    }};
}

pub(crate) use {entry, next};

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
pub unsafe fn all_in<T>(chain: *const c_void, kind: vk::StructureType) -> impl Iterator<Item = *mut T> {
    let first = chain.cast::<vk::BaseInStructure<'_>>().as_ref();
    let links = std::iter::successors(first.map(|_| chain), |&link| {
        Some(link.cast::<vk::BaseInStructure<'_>>().read().p_next.cast::<c_void>()).filter(|next| !next.is_null())
    });
    links.filter(move |link| link.cast::<vk::StructureType>().read() == kind).map(|link| link.cast_mut().cast())
}

pub unsafe fn find<'a, T: TaggedStructure>(chain: *const c_void) -> Option<&'a T> {
    all_in::<T>(chain, T::STRUCTURE_TYPE).next()?.as_ref()
}

pub unsafe fn find_mut<'a, T: TaggedStructure>(chain: *mut c_void) -> Option<&'a mut T> {
    all_in::<T>(chain, T::STRUCTURE_TYPE).next()?.as_mut()
}

/// The two-call pattern. `place` finds an item's field in an element, and so leaves its `sType` and `pNext` alone.
pub unsafe fn fill_fields<T, E>(
    items: Vec<T>,
    count: &mut u32,
    out: *mut E,
    place: impl Fn(*mut E) -> *mut T,
) -> Outcome {
    let (total, room) = (items.len() as u32, if out.is_null() { u32::MAX } else { *count });
    *count = total.min(room);
    if !out.is_null() {
        items.into_iter().zip(0..room as usize).for_each(|(item, index)| place(out.add(index)).write(item));
    }
    if total > room { Err(vk::Result::INCOMPLETE) } else { Ok(()) }
}

pub unsafe fn fill<T>(items: Vec<T>, count: &mut u32, out: *mut T) -> Outcome {
    fill_fields(items, count, out, |element| element)
}

/// `VkLayerInstanceCreateInfo` and `VkLayerDeviceCreateInfo`, through which the loader links the layers.
#[repr(C)]
struct LoaderInfo {
    header: [usize; 2],
    function: u32,
    value: *mut c_void,
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Link {
    next: *mut c_void,
    pub get_instance_proc_addr: vk::PFN_vkGetInstanceProcAddr,
    /// Only in a device's chain.
    pub get_device_proc_addr: Option<vk::PFN_vkGetDeviceProcAddr>,
}

/// Gives a dispatchable object that we have made the loader's table, as the loader does with a program's.
pub type SetLoaderData = unsafe extern "system" fn(vk::Device, *mut c_void) -> vk::Result;

unsafe fn loader_info(chain: *const c_void, kind: vk::StructureType, function: u32) -> Outcome<*mut LoaderInfo> {
    all_in::<LoaderInfo>(chain, kind)
        .find(|&info| (*info).function == function)
        .ok_or(vk::Result::ERROR_INITIALIZATION_FAILED)
}

/// Takes our link, and moves the chain on for the next layer.
pub unsafe fn take_link(chain: *const c_void, kind: vk::StructureType) -> Outcome<Link> {
    let info = loader_info(chain, kind, 0)?;
    let link = (*info).value.cast::<Link>().read();
    (*info).value = link.next;
    Ok(link)
}

pub unsafe fn loader_data_setter(chain: *const c_void) -> Outcome<SetLoaderData> {
    let info = loader_info(chain, vk::StructureType::LOADER_DEVICE_CREATE_INFO, 1)?;
    Ok(std::mem::transmute::<*mut c_void, SetLoaderData>((*info).value))
}
