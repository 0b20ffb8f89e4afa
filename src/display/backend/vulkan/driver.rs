//! Finds the first Vulkan physical device with a display, and reads that display's properties and modes.

use std::ffi::CStr;

use ash::{khr, vk};

use crate::display::backend::Connector;
use crate::display::error::{Error, Result};
use crate::display::mode::{Blanking, ModeParameters, Timings};
use crate::display::pixels::Extent;

pub(super) struct Driver {
    pub instance: Instance,
    pub physical: vk::PhysicalDevice,
    pub name: String,
    pub max_side: u32,
    pub connector: Connector,
    pub modes: Vec<(Timings, vk::DisplayModeKHR)>,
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
            // A `Connector` needs whole modelines, but Vulkan gives only a size and a refresh rate. VESA CVT supplies
            // the rest.
            let mode = |vk::DisplayModePropertiesKHR { display_mode, parameters }| {
                let vk::DisplayModeParametersKHR { visible_region, refresh_rate } = parameters;
                let parameters = ModeParameters { visible_region: extent(visible_region), refresh_rate };
                Some((Timings::cvt(parameters, Blanking::Reduced)?, display_mode))
            };
            let properties = instance.raw.get_physical_device_properties(physical);
            let modes = ask.get_display_mode_properties(physical, display.display).map_err(failed("list its modes"))?;
            let modes: Vec<_> = modes.into_iter().filter_map(mode).collect();
            let text = |name: &CStr| name.to_string_lossy().into_owned();
            let connector = Connector {
                id: 1,
                name: "Vulkan-1".to_owned(),
                is_connected: !modes.is_empty(),
                monitor: display.display_name_as_c_str().map(text),
                millimetres: extent(display.physical_dimensions),
                modes: modes.iter().map(|&(timings, _)| timings).collect(),
                possible_crtcs: 1,
                persistent_content: display.persistent_content == vk::TRUE,
                ..Connector::default()
            };
            let name = text(properties.device_name_as_c_str().unwrap_or_default());
            let max_side = properties.limits.max_image_dimension2_d;
            Ok(Self { instance, physical, name, max_side, connector, modes, plane, stack_index })
        }
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        // SAFETY: A `DisplaySwapchain` borrows its driver, so none is left.
        unsafe { self.raw.destroy_instance(None) };
    }
}
