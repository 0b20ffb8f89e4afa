//! A program that knows only Vulkan.

use std::fs;
use std::path::PathBuf;

use ash::{ext, khr, vk};

use crate::harness::{Home, binary, eventually};

/// A mode that the display does not list.
pub const SCREEN: vk::Extent2D = vk::Extent2D { width: 320, height: 240 };
pub const MODES: [vk::PresentModeKHR; 4] = [
    vk::PresentModeKHR::FIFO,
    vk::PresentModeKHR::MAILBOX,
    vk::PresentModeKHR::IMMEDIATE,
    vk::PresentModeKHR::FIFO_RELAXED,
];

pub struct Program {
    pub entry: ash::Entry,
    pub instance: ash::Instance,
    pub physical: vk::PhysicalDevice,
    pub device: ash::Device,
    pub displays: khr::display::Instance,
    pub surfaces: khr::surface::Instance,
    pub swapchains: khr::swapchain::Device,
    pub display: vk::DisplayKHR,
}

#[derive(Clone, Copy)]
pub struct Pane {
    pub surface: vk::SurfaceKHR,
    pub swapchain: vk::SwapchainKHR,
    pub extent: vk::Extent2D,
    pub place: vk::Offset2D,
}

/// Starts the calling test again under `vulkan-run`, and there runs `body`.
pub fn again_with(arguments: &[&str], body: impl FnOnce()) {
    if std::env::var_os("OVERPLANE_LAYER").is_some() {
        return body();
    }
    let home = Home::new();
    let thread = std::thread::current();
    let mut command = home.command(binary());
    command.arg("vulkan-run").args(arguments).arg("--").arg(std::env::current_exe().unwrap());
    let output =
        command.args(["--exact", thread.name().unwrap(), "--nocapture", "--include-ignored"]).output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.success() && said.contains("1 passed"), "{said}");
}

pub fn under_the_layer(body: impl FnOnce(&Program)) {
    again_with(&["--backend", "virtual", "--capture", "pictures"], || body(&unsafe { Program::new() }));
}

impl Pane {
    pub fn swapchain_info(self, format: vk::Format, mode: vk::PresentModeKHR) -> vk::SwapchainCreateInfoKHR<'static> {
        vk::SwapchainCreateInfoKHR::default()
            .surface(self.surface)
            .min_image_count(if MODES.contains(&mode) { 4 } else { 1 })
            .image_format(format)
            .image_extent(self.extent)
            .image_array_layers(1)
            .image_usage(vk::ImageUsageFlags::TRANSFER_DST)
            .pre_transform(vk::SurfaceTransformFlagsKHR::IDENTITY)
            .composite_alpha(vk::CompositeAlphaFlagsKHR::INHERIT)
            .present_mode(mode)
            .old_swapchain(self.swapchain)
    }
}

impl Program {
    pub unsafe fn new() -> Self {
        let entry = ash::Entry::load().unwrap();
        let names = [
            khr::surface::NAME,
            khr::display::NAME,
            khr::get_display_properties2::NAME,
            khr::get_surface_capabilities2::NAME,
            ext::surface_maintenance1::NAME,
            ext::display_surface_counter::NAME,
            ext::direct_mode_display::NAME,
            ext::acquire_drm_display::NAME,
        ]
        .map(|name| name.as_ptr());
        let application = vk::ApplicationInfo::default().api_version(vk::API_VERSION_1_1);
        let info = vk::InstanceCreateInfo::default().application_info(&application).enabled_extension_names(&names);
        let instance = entry.create_instance(&info, None).unwrap();
        let physical = instance.enumerate_physical_devices().unwrap()[0];
        let names = [
            khr::swapchain::NAME,
            khr::display_swapchain::NAME,
            khr::shared_presentable_image::NAME,
            ext::swapchain_maintenance1::NAME,
            ext::display_control::NAME,
        ]
        .map(|name| name.as_ptr());
        let queues = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])];
        let mut feature = vk::PhysicalDeviceSwapchainMaintenance1FeaturesEXT::default().swapchain_maintenance1(true);
        let info = vk::DeviceCreateInfo::default()
            .queue_create_infos(&queues)
            .enabled_extension_names(&names)
            .push_next(&mut feature);
        let device = instance.create_device(physical, &info, None).unwrap();
        let displays = khr::display::Instance::new(&entry, &instance);
        let surfaces = khr::surface::Instance::new(&entry, &instance);
        let display = displays.get_physical_device_display_properties(physical).unwrap()[0].display;
        let swapchains = khr::swapchain::Device::new(&instance, &device);
        Self { entry, instance, physical, device, displays, surfaces, swapchains, display }
    }

    pub unsafe fn mode(&self) -> vk::DisplayModeKHR {
        let info = vk::DisplayModeCreateInfoKHR::default()
            .parameters(vk::DisplayModeParametersKHR { visible_region: SCREEN, refresh_rate: 60_000 });
        self.displays.create_display_mode(self.physical, self.display, &info, None).unwrap()
    }

    /// A surface and a swapchain on `plane`. Its global alpha, where the alpha mode uses one, is 0.25.
    pub unsafe fn pane(
        &self,
        plane: u32,
        alpha: vk::DisplayPlaneAlphaFlagsKHR,
        [x, y, width, height]: [u32; 4],
        modes: &[vk::PresentModeKHR],
    ) -> Pane {
        let mode = self.mode();
        let planes = self.displays.get_physical_device_display_plane_properties(self.physical).unwrap();
        let offered = self.displays.get_display_plane_capabilities(self.physical, mode, plane).unwrap();
        assert!(offered.supported_alpha.contains(alpha));
        let extent = vk::Extent2D { width, height };
        let info = vk::DisplaySurfaceCreateInfoKHR::default()
            .display_mode(mode)
            .plane_index(plane)
            .plane_stack_index(planes[plane as usize].current_stack_index);
        let info = info
            .transform(vk::SurfaceTransformFlagsKHR::IDENTITY)
            .alpha_mode(alpha)
            .global_alpha(0.25)
            .image_extent(extent);
        let surface = self.displays.create_display_plane_surface(&info, None).unwrap();
        let pane = Pane {
            surface,
            swapchain: vk::SwapchainKHR::null(),
            extent,
            place: vk::Offset2D { x: x as i32, y: y as i32 },
        };
        self.renewed(pane, vk::Format::B8G8R8A8_UNORM, modes)
    }

    /// Retires its swapchain for a new one.
    pub unsafe fn renewed(&self, pane: Pane, format: vk::Format, modes: &[vk::PresentModeKHR]) -> Pane {
        let mut declared = vk::SwapchainPresentModesCreateInfoEXT::default().present_modes(modes);
        let info = pane.swapchain_info(format, modes[0]).push_next(&mut declared);
        Pane { swapchain: self.swapchains.create_swapchain(&info, None).unwrap(), ..pane }
    }

    /// Acquires an image, and fills it with one colour. The semaphore tells when that is done.
    pub unsafe fn draw(&self, pane: Pane, rgba: [u8; 4], mode: vk::PresentModeKHR) -> (u32, [vk::Semaphore; 1]) {
        let device = &self.device;
        let queue = self.device.get_device_queue(0, 0);
        let [acquired, drawn] = [(); 2].map(|()| [device.create_semaphore(&Default::default(), None).unwrap()]);
        let (index, _) =
            self.swapchains.acquire_next_image(pane.swapchain, u64::MAX, acquired[0], vk::Fence::null()).unwrap();
        let image = self.swapchains.get_swapchain_images(pane.swapchain).unwrap()[index as usize];
        let pool = device.create_command_pool(&Default::default(), None).unwrap();
        let commands = device
            .allocate_command_buffers(
                &vk::CommandBufferAllocateInfo::default().command_pool(pool).command_buffer_count(1),
            )
            .unwrap();
        let whole =
            vk::ImageSubresourceRange::default().aspect_mask(vk::ImageAspectFlags::COLOR).level_count(1).layer_count(1);
        let all = vk::PipelineStageFlags::ALL_COMMANDS;
        let writes = vk::AccessFlags::MEMORY_WRITE;
        let change = |from, to| {
            let barrier =
                vk::ImageMemoryBarrier::default().image(image).subresource_range(whole).old_layout(from).new_layout(to);
            device.cmd_pipeline_barrier(
                commands[0],
                all,
                all,
                Default::default(),
                &[],
                &[],
                &[barrier.src_access_mask(writes).dst_access_mask(writes)],
            );
        };
        let last =
            if MODES.contains(&mode) { vk::ImageLayout::PRESENT_SRC_KHR } else { vk::ImageLayout::SHARED_PRESENT_KHR };
        device.begin_command_buffer(commands[0], &Default::default()).unwrap();
        change(vk::ImageLayout::UNDEFINED, vk::ImageLayout::GENERAL);
        let color = vk::ClearColorValue { float32: rgba.map(|channel| f32::from(channel) / 255.0) };
        device.cmd_clear_color_image(commands[0], image, vk::ImageLayout::GENERAL, &color, &[whole]);
        change(vk::ImageLayout::GENERAL, last);
        device.end_command_buffer(commands[0]).unwrap();
        let stages = [all];
        let work = vk::SubmitInfo::default()
            .wait_semaphores(&acquired)
            .wait_dst_stage_mask(&stages)
            .command_buffers(&commands);
        device.queue_submit(queue, &[work.signal_semaphores(&drawn)], vk::Fence::null()).unwrap();
        (index, drawn)
    }

    pub unsafe fn show(&self, pane: Pane, rgba: [u8; 4], mode: vk::PresentModeKHR) {
        let device = &self.device;
        let queue = self.device.get_device_queue(0, 0);
        let (index, drawn) = self.draw(pane, rgba, mode);
        let swapchains = [pane.swapchain];
        let indices = [index];
        let modes = [mode];
        let done = [device.create_fence(&Default::default(), None).unwrap()];
        let mut place = vk::DisplayPresentInfoKHR::default()
            .src_rect(pane.extent.into())
            .dst_rect(vk::Rect2D { offset: pane.place, extent: pane.extent });
        let mut mode = vk::SwapchainPresentModeInfoEXT::default().present_modes(&modes);
        let mut fence = vk::SwapchainPresentFenceInfoEXT::default().fences(&done);
        let info =
            vk::PresentInfoKHR::default().wait_semaphores(&drawn).swapchains(&swapchains).image_indices(&indices);
        self.swapchains
            .queue_present(queue, &info.push_next(&mut place).push_next(&mut mode).push_next(&mut fence))
            .unwrap();
        device.wait_for_fences(&done, true, u64::MAX).unwrap();
    }

    /// One pixel of each picture so far, with the number of its flip.
    pub fn history(&self, [x, y]: [usize; 2]) -> Vec<(u32, [u8; 3])> {
        let read = |path: PathBuf| {
            let flip = path.file_name()?.to_str()?.strip_prefix("Virtual-1-")?.strip_suffix(".ppm")?.parse().ok()?;
            Some((flip, fs::read(path).ok()?.strip_prefix(b"P6 320 240 255\n")?.as_chunks().0[y * 320 + x]))
        };
        let mut history: Vec<_> =
            fs::read_dir("pictures").unwrap().filter_map(|entry| read(entry.unwrap().path())).collect();
        history.sort();
        history
    }

    #[track_caller]
    pub fn await_color(&self, place: [usize; 2], color: [u8; 3]) {
        let is_it =
            |(_, found): &(u32, [u8; 3])| found.iter().zip(color).all(|(found, wanted)| found.abs_diff(wanted) <= 1);
        eventually(&format!("{color:?} at {place:?}"), || self.history(place).pop().filter(is_it));
    }
}
