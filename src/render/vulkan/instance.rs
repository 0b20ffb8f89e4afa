//! The Vulkan instance, and its validation layer.

use std::ffi::{CStr, c_void};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context as _, Result, anyhow};
use ash::{ext, khr, vk};

pub(super) const NO_DRIVER: &str = "no usable Vulkan driver. Install the one for your GPU; on Debian and Ubuntu, \
    `apt install libvulkan1 mesa-vulkan-drivers` brings Mesa's, with one that runs on the CPU";
const VALIDATION_LAYER: &CStr = c"VK_LAYER_KHRONOS_validation";

/// Whether the Khronos validation layer is enabled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Validation {
    Off,
    On,
    /// On, and a driver that runs on the CPU is treated as a GPU, so that tests reach the code that GPUs use.
    #[cfg(test)]
    AsIfGpu,
}

pub(super) struct Instance {
    pub raw: ash::Instance,
    /// The `*2` queries of Vulkan 1.1, called through their extension so that they work on a 1.0 device too.
    pub queries: khr::get_physical_device_properties2::Instance,
    messenger: Option<(ext::debug_utils::Instance, vk::DebugUtilsMessengerEXT)>,
    /// Counts the warnings and errors of the validation layer.
    pub validation_errors: Arc<AtomicU32>,
    /// Unloads the library when dropped.
    pub entry: ash::Entry,
}

impl Instance {
    pub fn new(validation: Validation) -> Result<Self> {
        let validate = validation != Validation::Off;
        #[cfg(test)]
        IS_AS_IF_GPU.set(validation == Validation::AsIfGpu);
        // SAFETY: This loads the system's Vulkan loader, which `entry` keeps loaded.
        let entry = unsafe { ash::Entry::load() }.context(NO_DRIVER)?;
        let application =
            vk::ApplicationInfo::default().application_name(c"overplane").api_version(vk::API_VERSION_1_1);
        let layers = [VALIDATION_LAYER.as_ptr()];
        let mut extensions = vec![
            khr::get_physical_device_properties2::NAME.as_ptr(),
            khr::external_memory_capabilities::NAME.as_ptr(),
            khr::external_semaphore_capabilities::NAME.as_ptr(),
        ];
        let checks = [vk::ValidationFeatureEnableEXT::SYNCHRONIZATION_VALIDATION];
        let mut features = vk::ValidationFeaturesEXT::default().enabled_validation_features(&checks);
        let mut info = vk::InstanceCreateInfo::default().application_info(&application);
        if validate {
            extensions.extend([ext::debug_utils::NAME.as_ptr(), ext::validation_features::NAME.as_ptr()]);
            info = info.enabled_layer_names(&layers).push_next(&mut features);
        }
        info = info.enabled_extension_names(&extensions);
        // SAFETY: All that `info` points to outlives the call.
        let raw = unsafe { entry.create_instance(&info, None) }.map_err(|error| match error {
            vk::Result::ERROR_LAYER_NOT_PRESENT => anyhow!("validation needs `apt install vulkan-validationlayers`"),
            _ => anyhow!(error).context(NO_DRIVER),
        })?;

        let utils = validate.then(|| ext::debug_utils::Instance::new(&entry, &raw));
        let queries = khr::get_physical_device_properties2::Instance::new(&entry, &raw);
        let mut instance = Self { raw, queries, messenger: None, validation_errors: Arc::default(), entry };
        if let Some(utils) = utils {
            let info = vk::DebugUtilsMessengerCreateInfoEXT::default()
                .message_severity(
                    vk::DebugUtilsMessageSeverityFlagsEXT::WARNING | vk::DebugUtilsMessageSeverityFlagsEXT::ERROR,
                )
                .message_type(vk::DebugUtilsMessageTypeFlagsEXT::VALIDATION)
                .pfn_user_callback(Some(on_validation_message))
                .user_data(Arc::as_ptr(&instance.validation_errors).cast_mut().cast());
            // SAFETY: The counter outlives the messenger, which `drop` destroys first.
            let messenger = unsafe { utils.create_debug_utils_messenger(&info, None) }?;
            instance.messenger = Some((utils, messenger));
        }
        Ok(instance)
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        // SAFETY: The device, if there was one, is gone.
        unsafe {
            if let Some((utils, messenger)) = &self.messenger {
                utils.destroy_debug_utils_messenger(*messenger, None);
            }
            self.raw.destroy_instance(None);
        }
    }
}

#[cfg(test)]
thread_local! {
    /// lavapipe in Mesa 25.0 reports format features for its modifiers to us, but the validation layer finds none and
    /// objects to every use of an imported dma-buf. Only `Validation::AsIfGpu` imports dma-bufs on lavapipe, so those
    /// messages are ignored under it.
    static IS_AS_IF_GPU: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

unsafe extern "system" fn on_validation_message(
    _: vk::DebugUtilsMessageSeverityFlagsEXT,
    _: vk::DebugUtilsMessageTypeFlagsEXT,
    data: *const vk::DebugUtilsMessengerCallbackDataEXT<'_>,
    counter: *mut c_void,
) -> vk::Bool32 {
    // SAFETY: The layer passes a valid message, and the pointer that the messenger was made with.
    let (message, counter) = unsafe { ((*data).message_as_c_str(), &*counter.cast::<AtomicU32>()) };
    let message = message.unwrap_or_default().to_string_lossy();
    #[cfg(test)]
    if IS_AS_IF_GPU.get() && message.to_lowercase().contains("format features") {
        return vk::FALSE;
    }
    counter.fetch_add(1, Ordering::Relaxed);
    tracing::error!("Vulkan validation: {message}");
    vk::FALSE
}
