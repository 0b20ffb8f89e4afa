//! Driver quirks: limits and bugs that neither KMS properties nor test commits reveal.
//!
//! A driver may accept a commit and then show it wrongly. The quirks are applied by the commit logic, not by a backend,
//! so a profile that names a driver is treated as the real card is. Sources are in Linux 7.3, under `drivers/gpu/drm`.

use super::{Plane, PlaneState};
use crate::display::pixels::{Buffer, ColorEncoding, Extent, Modifier, Rect, Transform};
use crate::display::plane::PlaneKind;

#[derive(Debug)]
pub(crate) struct Quirks {
    /// Scanout is coherent with the CPU's caches, so CPU writes need no flush.
    pub is_coherent: bool,
    /// It has the property `IN_FENCE_FD`, but commits that use it fail.
    pub refuses_fences: bool,
    /// How a plane without the property `COLOR_ENCODING` converts YUV, if not as BT.601 in limited range.
    pub fixed_encoding: Option<ColorEncoding>,
    /// Its colour pipelines wrap a colour that is outside the display's gamut, where they should clip it.
    pub wraps_colors: bool,
    /// The driver programs format, pitch and YUV matrix only when it enables the CRTC, and not at a page flip.
    pub has_fixed_layout: bool,
    /// The largest downscale factor that works, even if the driver accepts a larger one.
    pub max_downscale: f32,
    /// Its planes allocate from the scaler memory that `commit/line_memory.rs` models.
    pub has_line_memory: bool,
    /// Its `atomic_check` does not look at where an unscaled RGB plane lies, as long as all of it is on the screen.
    #[cfg_attr(not(feature = "compositor"), expect(dead_code))]
    pub ignores_position: bool,
    /// The plane states that the driver accepts but scans out wrongly.
    defects: &'static [Defect],
}

/// A description for the log, and a test of whether a state on a plane of this type triggers the bug.
type Defect = (&'static str, fn(&PlaneState, PlaneKind) -> bool);

impl Quirks {
    pub const NONE: Self = Self {
        is_coherent: false,
        refuses_fences: false,
        fixed_encoding: None,
        wraps_colors: false,
        has_fixed_layout: false,
        max_downscale: f32::INFINITY,
        has_line_memory: false,
        ignores_position: false,
        defects: &[],
    };

    /// The quirks of the kernel driver with this name and these planes.
    pub fn of(driver: &str, planes: &[Plane]) -> &'static Self {
        match driver {
            "imx-lcdif" => &LCDIF,
            "nvidia-drm" => &NVIDIA,
            // The older VOP has the same driver name, but no `zpos`.
            "rockchip" if planes.iter().any(Plane::can_move) => &VOP2,
            "sun4i-drm" => &SUN4I,
            "tidss" => &TIDSS,
            "vc4" => &VC4,
            "virtio_gpu" => &VIRTIO_GPU,
            "vkms" => &VKMS,
            _ => &Self::NONE,
        }
    }

    /// Why the driver would show `state` wrongly, if it would.
    pub fn defect(&self, state: &PlaneState, kind: PlaneKind) -> Option<&'static str> {
        let src = state.settings.src.extent();
        let dst = state.settings.transform.apply(state.settings.dst.extent());
        let shrinks_too_much = |src: u32, dst: u32| src as f32 / dst as f32 > self.max_downscale;
        if shrinks_too_much(src.width, dst.width) || shrinks_too_much(src.height, dst.height) {
            return Some("the downscale overflows a register");
        }
        self.defects.iter().find(|(_, applies)| applies(state, kind)).map(|&(description, _)| description)
    }
}

/// `mxsfb/lcdif_kms.c`: only `lcdif_crtc_atomic_enable` programs format and pitch. A page flip writes only the address,
/// which `drm_fb_dma_get_gem_addr` does not round to a whole chroma sample.
const LCDIF: Quirks = Quirks { has_fixed_layout: true, defects: &[SPLITS_CHROMA], ..Quirks::NONE };

/// NVIDIA's own driver, before version 560.
const NVIDIA: Quirks = Quirks { refuses_fences: true, ..Quirks::NONE };

/// `sun4i/sun8i_vi_layer.c`: `sun8i_vi_layer_update_coord` counts on an address that is rounded down to a whole chroma
/// sample, and `sun8i_vi_layer_update_buffer` does not round it.
const SUN4I: Quirks = Quirks { defects: &[SPLITS_CHROMA], ..Quirks::NONE };

/// `tidss/tidss_dispc.c`: `dispc_plane_setup` programs the pitch in samples, and width and height in twelve bits each.
const TIDSS: Quirks = Quirks {
    ignores_position: true,
    defects: &[
        ("the pitch is not a whole number of samples", |state, _| {
            let buffer = &state.framebuffer.buffer;
            buffer.planes().zip(buffer.format().bytes_per_sample()).any(|((_, layout), size)| layout.stride % size != 0)
        }),
        ("the source is larger than 4096 pixels", |state, _| {
            !state.rects.src_pixels().extent().fits_in(Extent::new(4096, 4096))
        }),
    ],
    ..Quirks::NONE
};

/// `vc4/vc4_plane.c`: `vc4_write_tpz` has five bits for the whole part of a downscale, and `vc4_plane_mode_set`
/// doubles the width of 4:4:4, for which the Pi 3 has twelve bits. An overflow of either is a kernel warning.
const VC4: Quirks = Quirks {
    max_downscale: 31.9,
    has_line_memory: true,
    ignores_position: true,
    defects: &[("the doubled width of 4:4:4 overflows a register", |state, _| {
        // The Pi 3 takes no buffer wider than 2048. Later chips have thirteen bits.
        state.format().subsampling() == Some((1, 1)) && matches!(state.rects.src_pixels().width, 2046..=2048 | 4094..)
    })],
    ..Quirks::NONE
};

/// The kernel accepts any cursor, but QEMU's `virtio_gpu_update_cursor_data` ignores all but uncropped 64x64 ones.
const VIRTIO_GPU: Quirks = Quirks {
    defects: &[("the host shows only whole cursors of 64x64", |state, kind| {
        let side = Extent::new(64, 64);
        kind == PlaneKind::Cursor && (state.framebuffer.buffer.extent(), state.settings.src) != (side, side.into())
    })],
    ..Quirks::NONE
};

/// `vkms/vkms_composer.c`: the CPU reads the framebuffers, so they are coherent with its caches. `apply_colorop` passes
/// a matrix's signed 32-bit result to `apply_lut_to_channel_value`, which takes sixteen unsigned bits.
const VKMS: Quirks = Quirks { is_coherent: true, ignores_position: true, wraps_colors: true, ..Quirks::NONE };

/// `rockchip/rockchip_drm_vop2.c`: the matrix is from `vop2_setup_csc_mode`, the rest from `vop2_plane_atomic_update`.
const VOP2: Quirks = Quirks {
    fixed_encoding: Some(ColorEncoding::Bt709Limited),
    defects: &[
        SPLITS_CHROMA,
        ("a crop of packed ten-bit YUV gets a wrong address", |state, _| {
            is_linear(state) && state.format().bytes_per_sample().is_empty() && state.rects.src_pixels().x > 0
        }),
        ("the pitch is rounded up to a multiple of 4", |state, _| {
            is_linear(state) && state.framebuffer.buffer.planes().any(|(_, layout)| layout.stride % 4 != 0)
        }),
        ("chroma is read from the dma-buf of the luma", |state, _| !is_one_file(&state.framebuffer.buffer)),
        ("only AFBC is turned or mirrored sideways", |state, _| {
            is_linear(state) && ![Transform::Identity, Transform::MirrorRotate180].contains(&state.settings.transform)
        }),
        ("upside down, chroma starts in the right row only for 4:2:0 of an even height", |state, _| {
            let is_whole = |(_, down)| down == 2 && state.rects.src_pixels().height % 2 == 0;
            let is_flipped = is_linear(state) && state.settings.transform != Transform::Identity;
            is_flipped && !state.format().subsampling().is_none_or(is_whole)
        }),
    ],
    ..Quirks::NONE
};

const SPLITS_CHROMA: Defect = ("a crop that starts within a chroma sample gets a wrong address", |state, _| {
    let Rect { x, y, .. } = state.rects.src_pixels();
    let splits = |(across, down): (u32, u32)| x.unsigned_abs() % across != 0 || y.unsigned_abs() % down != 0;
    is_linear(state) && state.format().subsampling().is_some_and(splits)
});

fn is_one_file(buffer: &Buffer) -> bool {
    let mut inodes = buffer.planes().map(|(fd, _)| rustix::fs::fstat(fd).ok().map(|file| file.st_ino));
    buffer.planes().len() == 1 || inodes.next().is_some_and(|first| inodes.all(|inode| inode == first))
}

fn is_linear(state: &PlaneState) -> bool {
    state.framebuffer.buffer.modifier() == Modifier::LINEAR
}
