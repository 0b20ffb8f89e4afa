//! Finds the first Vulkan physical device with a display, and reads that display's properties and modes.

use std::ffi::CStr;

use ash::{khr, vk};

use crate::display::error::{Error, Result};
use crate::display::mode::ModeParameters;
use crate::display::pixels::Extent;

pub(super) struct Driver {
    pub instance: Instance,
    pub physical: vk::PhysicalDevice,
    pub name: String,
    pub max_side: u32,
    pub monitor: Option<String>,
    pub millimetres: Extent,
    pub persistent_content: bool,
    pub modes: Vec<(ModeParameters, vk::DisplayModeKHR)>,
    /// The lowest plane that the display can use, and its place in the stack.
    pub plane: u32,
    pub stack_index: u32,
}

pub(super) struct Instance {
    pub raw: ash::Instance,
    pub displays: khr::display::Instance,
    pub surfaces: khr::surface::Instance,
    _entry: ash::Entry,
}

pub(super) fn failed(what: &str) -> impl Fn(vk::Result) -> Error {
    move |code| Error::InitializationFailed(format!("the Vulkan driver cannot {what}: {code}"))
}

impl Driver {
    pub fn open() -> Result<Self> {
        let extensions = [khr::surface::NAME.as_ptr(), khr::display::NAME.as_ptr()];
        let info = vk::InstanceCreateInfo::default().enabled_extension_names(&extensions);
        // SAFETY: `_entry` keeps the loader loaded, and each handle is used with the instance that gave it.
        unsafe {
            let entry = ash::Entry::load()
                .map_err(|error| Error::InitializationFailed(format!("there is no Vulkan: {error}")))?;
            let raw = entry.create_instance(&info, None).map_err(failed("offer VK_KHR_display"))?;
            let displays = khr::display::Instance::new(&entry, &raw);
            let surfaces = khr::surface::Instance::new(&entry, &raw);
            let instance = Instance { raw, displays, surfaces, _entry: entry };
            let ask = &instance.displays;
            let first_display =
                |physical| Some((physical, *ask.get_physical_device_display_properties(physical).ok()?.first()?));
            let none =
                || Error::InitializationFailed("no Vulkan driver offers a display through VK_KHR_display".to_owned());
            let physicals = instance.raw.enumerate_physical_devices().map_err(failed("list its devices"))?;
            let (physical, display) = physicals.into_iter().find_map(first_display).ok_or_else(none)?;

            let planes =
                ask.get_physical_device_display_plane_properties(physical).map_err(failed("list its planes"))?;
            let reaches = |plane: u32| {
                ask.get_display_plane_supported_displays(physical, plane)
                    .is_ok_and(|all| all.contains(&display.display))
            };
            let usable = (0..)
                .zip(planes)
                .filter(|&(plane, _)| reaches(plane))
                .map(|(plane, own)| (own.current_stack_index, plane));
            let (stack_index, plane) = usable.min().ok_or_else(none)?;
            let extent = |vk::Extent2D { width, height }| Extent::new(width, height);
            let mode = |vk::DisplayModePropertiesKHR { display_mode, parameters: own }| {
                (
                    ModeParameters { visible_region: extent(own.visible_region), refresh_rate: own.refresh_rate },
                    display_mode,
                )
            };
            let properties = instance.raw.get_physical_device_properties(physical);
            let text = |name: &CStr| name.to_string_lossy().into_owned();
            Ok(Self {
                physical,
                name: text(properties.device_name_as_c_str().unwrap_or_default()),
                max_side: properties.limits.max_image_dimension2_d,
                monitor: display.display_name_as_c_str().map(text),
                millimetres: extent(display.physical_dimensions),
                persistent_content: display.persistent_content == vk::TRUE,
                modes: ask
                    .get_display_mode_properties(physical, display.display)
                    .map_err(failed("list its modes"))?
                    .into_iter()
                    .map(mode)
                    .collect(),
                plane,
                stack_index,
                instance,
            })
        }
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        // SAFETY: A `DisplaySwapchain` borrows its driver, so none is left.
        unsafe { self.raw.destroy_instance(None) };
    }
}
