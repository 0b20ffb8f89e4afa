//! `VK_KHR_display` and `VK_KHR_get_display_properties2`: displays, modes and planes.

use ash::vk;
use overplane::display::{DisplayProperties, Extent, ModeParameters, Offset, PlaneProperties};

use crate::abi::{FAILED, VkResult, entry, write_array, write_array_fields};
use crate::card::Card;
use crate::convert::{extent, log_as, vk_alpha_modes, vk_extent, vk_offset, vk_transforms};
use crate::instance::{Instance, card_of};

unsafe fn list<T>(physical: vk::PhysicalDevice, items: impl FnOnce(&Card) -> Vec<T>) -> VkResult<Vec<T>> {
    Ok(Instance::of(physical)?.card.as_deref().map(items).unwrap_or_default())
}

fn all_displays(card: &Card) -> Vec<vk::DisplayPropertiesKHR<'static>> {
    let describe = |own: &DisplayProperties| vk::DisplayPropertiesKHR {
        display: card.handle(own),
        // Vulkan allows a null name, but programs print it without checking, so the connector's name stands in.
        display_name: card.intern(own.name.as_ref().unwrap_or(&own.connector)),
        physical_dimensions: vk_extent(own.physical_dimensions),
        physical_resolution: vk_extent(own.physical_resolution),
        supported_transforms: vk_transforms(&own.supported_transforms),
        plane_reorder_possible: own.plane_reorder_possible.into(),
        persistent_content: own.persistent_content.into(),
        ..Default::default()
    };
    card.device().displays().iter().map(describe).collect()
}

fn all_planes(card: &Card) -> Vec<vk::DisplayPlanePropertiesKHR> {
    let describe = |own: &PlaneProperties| vk::DisplayPlanePropertiesKHR {
        current_display: own.current_display.and_then(|display| card.handle_of(display)).unwrap_or_default(),
        current_stack_index: own.current_stack_index,
    };
    card.device().planes().iter().map(describe).collect()
}

/// A display's modes. The list is empty once it has been unplugged.
fn all_modes(card: &Card, display: vk::DisplayKHR) -> Vec<vk::DisplayModePropertiesKHR> {
    let mut modes: Vec<vk::DisplayModePropertiesKHR> = Vec::new();
    for mode in card.display(display).and_then(|own| card.device().modes(own)).unwrap_or_default() {
        let own @ ModeParameters { visible_region, refresh_rate } = mode.parameters();
        let parameters = vk::DisplayModeParametersKHR { visible_region: vk_extent(visible_region), refresh_rate };
        let display_mode = card.mode_handle(display, own);
        // Vulkan knows only a mode's size and refresh rate, so modelines that share both are listed once.
        if modes.iter().all(|earlier| earlier.display_mode != display_mode) {
            modes.push(vk::DisplayModePropertiesKHR { display_mode, parameters });
        }
    }
    modes
}

fn at_least(extent: Extent, least: Extent) -> Extent {
    Extent::new(extent.width.max(least.width), extent.height.max(least.height))
}

/// All capabilities are zero for a plane that cannot be used in the mode.
unsafe fn plane_capabilities(
    physical: vk::PhysicalDevice,
    mode: vk::DisplayModeKHR,
    plane: u32,
) -> VkResult<vk::DisplayPlaneCapabilitiesKHR> {
    let card = card_of(physical)?;
    let Ok(own) = card.mode(mode).and_then(|mode| card.device().plane_capabilities(mode, plane)) else {
        return Ok(Default::default());
    };
    // A plane's smallest source rectangle may be smaller than the device's smallest framebuffer. Vulkan has no separate
    // limit for the latter, and programs, the conformance tests among them, create swapchains of the minimum extents.
    // So the minimum extents are raised to that framebuffer's, and the maximum positions lowered by as much.
    let least_src = at_least(own.min_src_extent, card.device().info().min_image_extent);
    let least_dst = at_least(own.min_dst_extent, least_src);
    let limit = |most: Offset, fitted: Extent, least: Extent| vk::Offset2D {
        x: most.x.saturating_sub_unsigned(least.width - fitted.width).max(0),
        y: most.y.saturating_sub_unsigned(least.height - fitted.height).max(0),
    };
    Ok(vk::DisplayPlaneCapabilitiesKHR {
        supported_alpha: vk_alpha_modes(&own.supported_alpha),
        min_src_position: vk_offset(own.min_src_position),
        max_src_position: limit(own.max_src_position, own.min_src_extent, least_src),
        min_src_extent: vk_extent(least_src),
        max_src_extent: vk_extent(own.max_src_extent),
        min_dst_position: vk_offset(own.min_dst_position),
        max_dst_position: limit(own.max_dst_position, own.min_dst_extent, least_dst),
        min_dst_extent: vk_extent(least_dst),
        max_dst_extent: vk_extent(own.max_dst_extent),
    })
}

entry! {
    fn displays(physical: vk::PhysicalDevice, count: &mut u32, out: *mut vk::DisplayPropertiesKHR<'static>) {
        write_array(list(physical, all_displays)?, count, out)
    }

    fn displays2(physical: vk::PhysicalDevice, count: &mut u32, out: *mut vk::DisplayProperties2KHR<'static>) {
        write_array_fields(list(physical, all_displays)?, count, out, |element| &raw mut (*element).display_properties)
    }

    fn planes(physical: vk::PhysicalDevice, count: &mut u32, out: *mut vk::DisplayPlanePropertiesKHR) {
        write_array(list(physical, all_planes)?, count, out)
    }

    fn planes2(physical: vk::PhysicalDevice, count: &mut u32, out: *mut vk::DisplayPlaneProperties2KHR<'_>) {
        write_array_fields(list(physical, all_planes)?, count, out, |element| &raw mut (*element).display_plane_properties)
    }

    fn supported_displays(physical: vk::PhysicalDevice, plane: u32, count: &mut u32, out: *mut vk::DisplayKHR) {
        let handles = |card: &Card| {
            card.device().supported_displays(plane).into_iter().flatten().filter_map(|display| card.handle_of(display)).collect()
        };
        write_array(list(physical, handles)?, count, out)
    }

    fn modes(physical: vk::PhysicalDevice, display: vk::DisplayKHR, count: &mut u32, out: *mut vk::DisplayModePropertiesKHR) {
        write_array(list(physical, |card| all_modes(card, display))?, count, out)
    }

    fn modes2(physical: vk::PhysicalDevice, display: vk::DisplayKHR, count: &mut u32, out: *mut vk::DisplayModeProperties2KHR<'_>) {
        write_array_fields(list(physical, |card| all_modes(card, display))?, count, out, |element| &raw mut (*element).display_mode_properties)
    }

    fn create_mode(
        physical: vk::PhysicalDevice,
        display: vk::DisplayKHR,
        info: &vk::DisplayModeCreateInfoKHR<'_>,
        _allocator: *const vk::AllocationCallbacks<'_>,
        out: *mut vk::DisplayModeKHR,
    ) {
        let vk::DisplayModeParametersKHR { visible_region, refresh_rate } = info.parameters;
        let parameters = ModeParameters { visible_region: extent(visible_region), refresh_rate };
        let card = card_of(physical)?;
        let made = card.display(display).and_then(|own| card.device().create_mode(own, parameters));
        made.map(|_| out.write(card.mode_handle(display, parameters))).map_err(log_as(FAILED))
    }

    fn capabilities(physical: vk::PhysicalDevice, mode: vk::DisplayModeKHR, plane: u32, out: *mut vk::DisplayPlaneCapabilitiesKHR) {
        plane_capabilities(physical, mode, plane).map(|capabilities| out.write(capabilities))
    }

    fn capabilities2(physical: vk::PhysicalDevice, info: &vk::DisplayPlaneInfo2KHR<'_>, out: &mut vk::DisplayPlaneCapabilities2KHR<'_>) {
        plane_capabilities(physical, info.mode, info.plane_index).map(|capabilities| out.capabilities = capabilities)
    }
}
