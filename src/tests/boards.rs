//! Decoders' buffers, from a client to the registers of the boards' own drivers: `scripts/test boards`.

use std::sync::Arc;

use super::board::{SilentKernel, Window, board, windows};
use super::fixture::{Fixture, layer};
use crate::display::{Buffer, Extent, Format, PlaneLayout};

const VIDEO: Extent = Extent::new(1280, 720);

/// The format, the modifier, the offset and pitch of each memory plane, and the pitch that the chip must be told.
type Layout = (&'static str, &'static str, &'static [(u32, u32)], u32);

/// Columns of 128 bytes, each with 720 rows of luma and then 360 of chroma.
const SAND: Layout = ("NV12", "SAND128_1080", &[(0, 1280), (720 * 128, 1280)], 1080);
const SAND_10_BIT: Layout = ("P030", "SAND128_1080", &[(0, 1792), (720 * 128, 1792)], 1080);
const NV15: Layout = ("NV15", "LINEAR", &[(0, 1600), (720 * 1600, 1600)], 1600);
const AFBC: Layout = ("YUV420_8BIT", "AFBC_16X16_SPARSE", &[(0, 1920)], 1280);

#[test]
#[ignore = "needs a board"]
fn a_decoders_own_layout_reaches_a_plane() {
    let layouts: &[Layout] = match board().as_str() {
        "rpi3" => &[SAND],
        "rpi4" | "rpi5" => &[SAND, SAND_10_BIT],
        "rk3568" | "rk3588" => &[NV15, AFBC],
        _ => return,
    };
    let _kernel = SilentKernel::new();
    let mut fixture = Fixture::on_board();
    for &(format, modifier, planes, pitch) in layouts {
        let video = layer(1, Format::NV12, [100, 50, 1280, 720]);
        let mut app = fixture.open([(video, false)]);
        let memory = fixture.outputs().cards[0].device.allocate(VIDEO, Format::XRGB8888).unwrap();
        let fd = Arc::new(memory.buffer().planes().next().unwrap().0.try_clone_to_owned().unwrap());
        let planes = planes.iter().map(|&(offset, stride)| (fd.clone(), PlaneLayout { offset, stride }));
        let pixels = Buffer::new(VIDEO, format.parse().unwrap(), modifier.parse().unwrap(), planes).unwrap();
        app.layers[0].scene_surface.show(&app.client.share(pixels, false).unwrap(), VIDEO.into());
        fixture.frame(&mut app);
        fixture.settle();

        assert_eq!(fixture.places(), ["plane"], "{format} as {modifier}");
        let found = windows().into_iter().find(|window| window.dst == [100, 50, 1280, 720]).unwrap();
        let Window { src, matrix, planes, .. } = &found;
        assert_eq!((&*found.format, *src, *matrix), (format, [1280, 720], Some("bt709-limited")));
        assert_eq!(planes[0].1, pitch, "{format} as {modifier}");
    }
}
