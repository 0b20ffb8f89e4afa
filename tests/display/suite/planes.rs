//! Planes: their capabilities, surfaces and blending.

use overplane::display::*;

use crate::rig::{Rig, TIMEOUT, assert_breaks};

const TILE: Rect<OutputSpace> = Rect::new(100, 100, 40, 40);

pub fn planes_report_their_display_and_stack_index(rig: &Rig) {
    rig.show([rig.backdrop(0), rig.tile(2, Format::XRGB8888, TILE, 0, |_| ())]);
    let planes = rig.device.planes();
    let in_use: Vec<_> = (0..)
        .zip(&planes)
        .filter(|(_, plane)| plane.current_display == Some(rig.display))
        .map(|(index, _)| index)
        .collect();
    assert_eq!(in_use, [0, 2]);
    assert!(planes.iter().map(|plane| plane.current_stack_index).eq(0..planes.len() as u32));
    assert_breaks(
        rig.device.supported_displays(planes.len() as u32),
        "VUID-vkGetDisplayPlaneSupportedDisplaysKHR-planeIndex-01249",
    );
}

pub fn capabilities_are_ordered_and_hold_at_their_limits(rig: &Rig) {
    for index in 0..rig.device.planes().len() as u32 {
        let plane = rig.device.plane_capabilities(rig.mode, index).unwrap();
        assert!(plane.probed && !plane.supported_alpha.is_empty());
        assert!(
            plane.min_src_extent.fits_in(plane.max_src_extent) && plane.min_dst_extent.fits_in(plane.max_dst_extent)
        );
        assert!(
            plane.min_src_position == Offset::new(0, 0) && plane.max_src_position.x > 0 && plane.max_src_position.y > 0
        );
        assert!(plane.min_dst_position.x < 0 && plane.min_dst_position.y < 0);
        assert_eq!(plane.max_dst_position, Offset::new(319, 199));

        let (least, most) = (plane.min_dst_position, plane.max_dst_position);
        for (corner, size) in [(least, TILE.extent()), (most, TILE.extent()), (Offset::new(0, 0), plane.min_dst_extent)]
        {
            let mut update =
                rig.tile(index, Format::ARGB8888, TILE, 0, |info| info.alpha_mode = AlphaMode::PerPixelPremultiplied);
            update.src = size.into();
            update.dst = Rect::new(corner.x, corner.y, size.width, size.height);
            rig.device.test(&Present::new(rig.mode, [update])).unwrap();
        }
    }
    let scale = if rig.device.info().driver == "vkms" { 1.0 } else { 8.0 };
    let large = rig.device.create_mode(rig.display, "1024x768".parse().unwrap()).unwrap();
    let overlay = rig.device.plane_capabilities(large, 1).unwrap();
    assert_eq!((overlay.max_upscale, overlay.max_downscale), ((scale, scale), (scale, scale)));
}

pub fn every_advertised_alpha_mode_blends_and_no_other_is_taken(rig: &Rig) {
    // The pixel has an alpha of 0.4 and a red of 100, over a red of 200 and a blue of 250. Global alpha is 0.2.
    let cases = [
        (AlphaMode::Opaque, 0x64_0000),
        (AlphaMode::Global, 0xb4_00c8),
        (AlphaMode::PerPixel, 0xa0_0096),
        (AlphaMode::PerPixelPremultiplied, 0xdc_0096),
    ];
    let supported = rig.device.plane_capabilities(rig.mode, 1).unwrap().supported_alpha;
    assert_eq!(supported.len(), if rig.device.info().driver == "vkms" { 2 } else { 4 });
    for (mode, expected) in cases {
        let blend = |info: &mut SurfaceCreateInfo| {
            info.alpha_mode = mode;
            info.global_alpha = 0.2;
        };
        if !supported.contains(&mode) {
            assert_breaks(rig.surface(1, blend), "VUID-VkDisplaySurfaceCreateInfoKHR-alphaMode-01255");
            continue;
        }
        let without_alpha = rig.tile(2, Format::XRGB8888, Rect::new(0, 0, 20, 20), 0x6664_0000, blend);
        rig.show([rig.backdrop(0xc8_00fa), rig.tile(1, Format::ARGB8888, TILE, 0x6664_0000, blend), without_alpha]);
        let unblended = if mode == AlphaMode::Global { expected } else { 0x64_0000 };
        assert_eq!(rig.colors([(110, 110), (5, 5)]), [expected, unblended], "{mode}");
    }
}

pub fn every_advertised_transform_turns_the_picture(rig: &Rig) {
    // The corners of the image are 1 to 4, clockwise from the top left, and are read from the screen likewise.
    let cases = [
        (Transform::Identity, [1, 2, 3, 4]),
        (Transform::Rotate90, [4, 1, 2, 3]),
        (Transform::Rotate180, [3, 4, 1, 2]),
        (Transform::Rotate270, [2, 3, 4, 1]),
        (Transform::Mirror, [2, 1, 4, 3]),
        (Transform::MirrorRotate90, [3, 2, 1, 4]),
        (Transform::MirrorRotate180, [4, 3, 2, 1]),
        (Transform::MirrorRotate270, [1, 4, 3, 2]),
    ];
    for (transform, corners) in cases {
        let tile = rig.tile(1, Format::XRGB8888, Rect::new(0, 0, 40, 20), 0, |info| info.transform = transform);
        tile.image.buffer().paint(|x, y| [[1, 2], [4, 3]][y as usize / 10][x as usize / 20]).unwrap();
        let update = PlaneUpdate::new(tile.surface, tile.image);
        let (right, bottom) = (update.dst.width - 1, update.dst.height - 1);
        rig.show([rig.backdrop(0), update]);
        assert_eq!(rig.colors([(0, 0), (right, 0), (right, bottom), (0, bottom)]), corners, "{transform}");
    }
}

pub fn surfaces_are_checked(rig: &Rig) {
    let count = rig.device.planes().len() as u32;
    let limit = rig.device.info().max_image_extent;
    assert_breaks(rig.surface(count, |_| ()), "VUID-VkDisplaySurfaceCreateInfoKHR-planeIndex-01252");
    let at = |stack_index| rig.surface(1, |info| info.plane_stack_index = Some(stack_index));
    assert_breaks(at(count), "VUID-VkDisplaySurfaceCreateInfoKHR-planeReorderPossible-01253");
    if rig.device.displays()[0].plane_reorder_possible {
        at(count - 1).unwrap();
    } else {
        at(1).unwrap();
        assert_breaks(at(2), "VUID-VkDisplaySurfaceCreateInfoKHR-planeReorderPossible-01253");
    }
    for alpha in [-0.1, 1.1, f32::NAN] {
        let global = rig.surface(1, |info| {
            info.alpha_mode = AlphaMode::Global;
            info.global_alpha = alpha;
        });
        assert_breaks(global, "VUID-VkDisplaySurfaceCreateInfoKHR-alphaMode-01254");
        rig.surface(1, |info| info.global_alpha = alpha).expect("other modes ignore it");
    }
    rig.surface(0, |info| info.image_extent = limit).unwrap();
    for extent in [Extent::new(limit.width + 1, 64), Extent::new(64, limit.height + 1)] {
        assert_breaks(
            rig.surface(0, |info| info.image_extent = extent),
            "VUID-VkDisplaySurfaceCreateInfoKHR-width-01256",
        );
    }
    let mut outside = rig.backdrop(0);
    outside.src.x = 1;
    assert_breaks(rig.device.present(Present::new(rig.mode, [outside])), "VUID-VkDisplayPresentInfoKHR-srcRect-01257");
}

pub fn creating_a_surface_changes_nothing(rig: &Rig) {
    rig.show([rig.backdrop(0x12_3456)]);
    let before = rig.device.planes();
    let other = rig.device.modes(rig.display).unwrap()[0];
    rig.device.plane_capabilities(other, 1).unwrap();
    let surface = rig.device.create_surface(SurfaceCreateInfo::new(other, 1)).unwrap();
    let _swapchain = Swapchain::new(&rig.device, surface, SwapchainCreateInfo::new(Format::XRGB8888)).unwrap();
    assert_eq!((rig.idle(2), rig.device.planes()), (vec![], before));
    assert_eq!(rig.colors([(5, 5), (319, 199)]), [0x12_3456; 2]);
}

pub fn several_planes_change_in_one_flip(rig: &Rig) {
    let mut cropped = rig.tile(1, Format::XRGB8888, TILE, 0, |_| ());
    cropped.image.buffer().paint(|x, y| x << 8 | y).unwrap();
    cropped.src = Rect::new(10, 4, 30, 30);
    cropped.dst = Rect::new(-5, -7, 30, 30);
    rig.show([rig.backdrop(0x11_1111), cropped, rig.tile(2, Format::XRGB8888, TILE, 0x22_2222, |_| ())]);
    let points = [(0, 0), (24, 22), (25, 22), (110, 110)];
    assert_eq!(rig.colors(points), [15 << 8 | 11, 39 << 8 | 33, 0x11_1111, 0x22_2222]);

    rig.show([rig.backdrop(0x33_3333)]);
    assert_eq!(rig.colors(points), [15 << 8 | 11, 39 << 8 | 33, 0x33_3333, 0x22_2222], "the others stay");
    let mut alone = Present::new(rig.mode, [rig.backdrop(0x44_4444)]);
    alone.exclusive = true;
    rig.outcomes(&[rig.device.present(alone).unwrap().id]);
    assert_eq!(rig.colors(points), [0x44_4444; 4]);
}

pub fn a_refused_present_leaves_the_screen_as_it_was(rig: &Rig) {
    rig.show([rig.backdrop(0x11_1111)]);
    // Source and destination are each in range, but not the one for the other.
    let mut stretched = rig.tile(1, Format::XRGB8888, TILE, 0xff_ffff, |_| ());
    stretched.src = Rect::new(0, 0, 2, 2);
    let refused = Present::new(rig.mode, [rig.backdrop(0x22_2222), stretched]);
    assert_eq!(rig.device.present(refused.clone()).unwrap_err(), Error::Refused(Errno::ERANGE));

    // The same when it would have had to queue.
    let (fence, signaller) = Fence::pending().unwrap();
    let mut waiting = rig.backdrop(0x11_1111);
    waiting.in_fence = Some(fence);
    let id = rig.device.present(Present::new(rig.mode, [waiting])).unwrap().id;
    assert_eq!(rig.device.present(refused).unwrap_err(), Error::Refused(Errno::ERANGE));
    drop(signaller);
    rig.outcomes(&[id]);
    assert_eq!((rig.idle(2), rig.colors([(5, 5), (110, 110)])), (vec![], [0x11_1111; 2]));
}

pub fn a_present_waits_for_its_in_fence_and_signals_its_out_fence(rig: &Rig) {
    rig.show([rig.backdrop(0x11_1111)]);
    let (in_fence, drawing) = Fence::pending().unwrap();
    let mut present =
        Present::new(rig.mode, [rig.backdrop(0x22_2222), rig.tile(1, Format::XRGB8888, TILE, 0x33_3333, |_| ())]);
    present.updates[1].in_fence = Some(in_fence);
    present.out_fence = true;
    let queued = rig.device.present(present).unwrap();
    let out_fence = queued.out_fence.unwrap();
    assert_eq!((rig.idle(3), out_fence.is_signalled()), (vec![], false));
    assert_eq!(rig.colors([(5, 5), (110, 110)]), [0x11_1111; 2], "neither plane changes without the other");

    drop(drawing);
    assert!(rig.outcomes(&[queued.id])[0].is_some() && out_fence.wait(TIMEOUT));
    assert_eq!(rig.colors([(5, 5), (110, 110)]), [0x22_2222, 0x33_3333]);
}
