//! Graphics pipelines and render passes, created when first needed.

use std::collections::hash_map::Entry;
use std::ffi::CStr;
use std::sync::Arc;

use anyhow::Result;
use ash::vk;
use foldhash::HashMap;

use super::constants::Constants;
use super::gpu::Gpu;
use super::owned::Owned;

/// The bindings of `shaders/layer.wgsl`: the filters of the first plane and of chroma, and three planes.
pub(super) const BINDINGS: [vk::DescriptorType; 5] = {
    use vk::DescriptorType as Kind;
    [Kind::SAMPLER, Kind::SAMPLER, Kind::SAMPLED_IMAGE, Kind::SAMPLED_IMAGE, Kind::SAMPLED_IMAGE]
};
/// The stages that read the push constants.
pub(super) const STAGES: vk::ShaderStageFlags =
    vk::ShaderStageFlags::from_raw(vk::ShaderStageFlags::VERTEX.as_raw() | vk::ShaderStageFlags::FRAGMENT.as_raw());

pub(super) struct Pipelines {
    gpu: Arc<Gpu>,
    /// By the arguments of [`Pipelines::pipeline`].
    pipelines: HashMap<(vk::Format, &'static CStr, bool), Owned<vk::Pipeline>>,
    passes: HashMap<(vk::Format, vk::AttachmentLoadOp), Owned<vk::RenderPass>>,
    shader: Owned<vk::ShaderModule>,
    pub layout: Owned<vk::PipelineLayout>,
    pub set_layout: Owned<vk::DescriptorSetLayout>,
    pub nearest: Owned<vk::Sampler>,
    pub linear: Owned<vk::Sampler>,
}

/// The entry point for a layer with this many images: one of RGB, or two or three of YUV.
pub(super) fn fragment_shader(views: usize, converts: bool) -> &'static CStr {
    let converting = [c"rgb_converted", c"semi_planar_converted", c"planar_converted"];
    if converts { converting[views - 1] } else { [c"rgb", c"semi_planar", c"planar"][views - 1] }
}

impl Pipelines {
    pub fn new(gpu: &Arc<Gpu>) -> Result<Self> {
        let code =
            ash::util::read_spv(&mut std::io::Cursor::new(include_bytes!(concat!(env!("OUT_DIR"), "/layer.spv"))))?;
        let binding = |(number, kind): (u32, vk::DescriptorType)| {
            vk::DescriptorSetLayoutBinding::default()
                .binding(number)
                .descriptor_type(kind)
                .descriptor_count(1)
                .stage_flags(vk::ShaderStageFlags::FRAGMENT)
        };
        let bindings: Vec<_> = (0..).zip(BINDINGS).map(binding).collect();
        let constants = [vk::PushConstantRange::default().stage_flags(STAGES).size(size_of::<Constants>() as u32)];
        let sampler = |filter: vk::Filter| {
            let edge = vk::SamplerAddressMode::CLAMP_TO_EDGE;
            vk::SamplerCreateInfo::default()
                .mag_filter(filter)
                .min_filter(filter)
                .address_mode_u(edge)
                .address_mode_v(edge)
        };
        // SAFETY: The shader was validated when it was built, and all this is within the limits that Vulkan guarantees.
        unsafe {
            let set_layout = Owned::new(gpu, &vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings))?;
            let sets = [*set_layout];
            let layout = vk::PipelineLayoutCreateInfo::default().set_layouts(&sets).push_constant_ranges(&constants);
            Ok(Self {
                gpu: gpu.clone(),
                pipelines: HashMap::default(),
                passes: HashMap::default(),
                shader: Owned::new(gpu, &vk::ShaderModuleCreateInfo::default().code(&code))?,
                layout: Owned::new(gpu, &layout)?,
                set_layout,
                nearest: Owned::new(gpu, &sampler(vk::Filter::NEAREST))?,
                linear: Owned::new(gpu, &sampler(vk::Filter::LINEAR))?,
            })
        }
    }

    /// Vulkan counts render passes that differ only in `load` as compatible, so they share pipelines and framebuffers.
    pub fn pass(&mut self, format: vk::Format, load: vk::AttachmentLoadOp) -> Result<vk::RenderPass> {
        let entry = match self.passes.entry((format, load)) {
            Entry::Occupied(known) => return Ok(**known.get()),
            Entry::Vacant(entry) => entry,
        };
        let attachments = [vk::AttachmentDescription::default()
            .format(format)
            .samples(vk::SampleCountFlags::TYPE_1)
            .load_op(load)
            .store_op(vk::AttachmentStoreOp::STORE)
            .stencil_load_op(vk::AttachmentLoadOp::DONT_CARE)
            .stencil_store_op(vk::AttachmentStoreOp::DONT_CARE)
            .initial_layout(vk::ImageLayout::GENERAL)
            .final_layout(vk::ImageLayout::GENERAL)];
        let colors = [vk::AttachmentReference { attachment: 0, layout: vk::ImageLayout::GENERAL }];
        let subpasses = [vk::SubpassDescription::default().color_attachments(&colors)];
        let info = vk::RenderPassCreateInfo::default().attachments(&attachments).subpasses(&subpasses);
        // SAFETY: Targets are made only in formats that can be colour attachments.
        Ok(**entry.insert(unsafe { Owned::new(&self.gpu, &info) }?))
    }

    pub fn pipeline(&mut self, format: vk::Format, shader: &'static CStr, blends: bool) -> Result<vk::Pipeline> {
        let pass = self.pass(format, vk::AttachmentLoadOp::LOAD)?;
        let entry = match self.pipelines.entry((format, shader, blends)) {
            Entry::Occupied(known) => return Ok(**known.get()),
            Entry::Vacant(entry) => entry,
        };
        let stage = vk::PipelineShaderStageCreateInfo::default().module(*self.shader);
        let stages = [
            stage.stage(vk::ShaderStageFlags::VERTEX).name(c"covering_triangle"),
            stage.stage(vk::ShaderStageFlags::FRAGMENT).name(shader),
        ];
        let over = [vk::PipelineColorBlendAttachmentState::default()
            .blend_enable(blends)
            .src_color_blend_factor(vk::BlendFactor::ONE)
            .dst_color_blend_factor(vk::BlendFactor::ONE_MINUS_SRC_ALPHA)
            .src_alpha_blend_factor(vk::BlendFactor::ONE)
            .dst_alpha_blend_factor(vk::BlendFactor::ONE_MINUS_SRC_ALPHA)
            .color_write_mask(vk::ColorComponentFlags::RGBA)];
        let no_vertices = vk::PipelineVertexInputStateCreateInfo::default();
        let triangles =
            vk::PipelineInputAssemblyStateCreateInfo::default().topology(vk::PrimitiveTopology::TRIANGLE_LIST);
        let viewport = vk::PipelineViewportStateCreateInfo::default().viewport_count(1).scissor_count(1);
        let rasterization = vk::PipelineRasterizationStateCreateInfo::default().line_width(1.0);
        let multisample =
            vk::PipelineMultisampleStateCreateInfo::default().rasterization_samples(vk::SampleCountFlags::TYPE_1);
        let blend = vk::PipelineColorBlendStateCreateInfo::default().attachments(&over);
        let dynamic = vk::PipelineDynamicStateCreateInfo::default()
            .dynamic_states(&[vk::DynamicState::VIEWPORT, vk::DynamicState::SCISSOR]);
        let info = vk::GraphicsPipelineCreateInfo::default()
            .stages(&stages)
            .vertex_input_state(&no_vertices)
            .input_assembly_state(&triangles)
            .viewport_state(&viewport)
            .rasterization_state(&rasterization)
            .multisample_state(&multisample)
            .color_blend_state(&blend)
            .dynamic_state(&dynamic)
            .layout(*self.layout)
            .render_pass(pass);
        // SAFETY: The stages match the layout and the pass, and all that `info` points to outlives the call.
        Ok(**entry.insert(unsafe { Owned::new(&self.gpu, &info) }?))
    }
}
