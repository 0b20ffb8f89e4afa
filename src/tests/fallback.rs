//! A layer that cannot have a plane is composited, says why, and still looks right.

use rustix::fs::{MemfdFlags, SealFlags};

use super::fixture::{Fixture, PLANES, layer, wallpaper};
use crate::display::{AlphaMode, Buffer, Format, Modifier, PlaneLayout, Rect, Transform};
use crate::frame::{Policy, ShmMode};
use crate::plan::Layer;

const MODEST: &str = r#"
    name = "modest"
    coherent = true
    display = [{ connector = "DSI-1", modes = ["320x200"] }]
    plane = [
        { kind = "primary", formats = ["XRGB8888", "ARGB8888"] },
        { kind = "overlay", formats = ["XRGB8888", "ARGB8888", "NV12"], count = 2 },
    ]
    rule = [
        { refuse = "downscale > 2 or upscale > 2", errno = "ERANGE" },
        { refuse = "dst_w < 16 or dst_h < 16" },
        { refuse = "dst_w == 77" },
    ]"#;

fn tile() -> Layer {
    layer(1, Format::ARGB8888, [40, 30, 120, 90])
}

#[test]
fn each_cause_is_named() {
    type Change = fn(&mut Layer);
    let cases: [(&str, Change); 13] = [
        ("plane", |_| ()),
        ("format", |layer| layer.format = Format::ABGR8888),
        ("color_encoding", |layer| {
            (layer.format, layer.color_encoding) = (Format::NV12, "bt709-full".parse().unwrap())
        }),
        ("scale", |layer| layer.dst.width = 50),
        ("scale", |layer| layer.dst = Rect::new(0, 0, 300, 90)),
        ("size", |small| *small = layer(1, Format::ARGB8888, [40, 30, 12, 90])),
        ("plane", |layer| layer.dst.x = -10),
        ("position", |layer| (layer.src.x, layer.src.width) = (0.5, 119.0)),
        ("transform", |layer| layer.transform = Transform::Rotate180),
        ("alpha_mode", |layer| layer.pixel_alpha = AlphaMode::PerPixel),
        ("alpha_mode", |layer| layer.alpha = 0.5),
        ("alpha_mode", |layer| (layer.format, layer.alpha) = (Format::XRGB8888, 0.5)),
        // It is within every range, but clipped to a width that the driver dislikes.
        ("refused", |layer| layer.dst.x = 320 - 77),
    ];
    let mut fixture = Fixture::simulated(MODEST, PLANES);
    for (cause, change) in cases {
        let mut subject = tile();
        change(&mut subject);
        let app = fixture.open([(wallpaper(), false), (subject, false)]);
        assert_eq!(fixture.places()[1], cause, "{subject:?}");
        fixture.assert_shows(&app);
    }
}

#[test]
fn with_no_free_plane_the_busiest_layers_have_them() {
    let mut fixture = Fixture::simulated(MODEST, PLANES);
    let tiles = (0..4).map(|id| (layer(id, Format::XRGB8888, [id as i32 * 80, 20, 70, 100 - 20 * id as i32]), false));
    let mut app = fixture.open(tiles);
    assert_eq!(fixture.places(), ["plane", "plane", "no_free_plane", "no_free_plane"]);
    fixture.animate(&mut app, 3);
    assert_eq!(fixture.places(), ["plane", "no_free_plane", "no_free_plane", "plane"]);
    fixture.assert_shows(&app);
}

#[test]
fn the_status_table_tells_where_and_why() {
    let mut fixture = Fixture::simulated(MODEST, PLANES);

    let mut thumbnail = layer(3, Format::XRGB8888, [100, 60, 160, 100]);
    (thumbnail.dst.width, thumbnail.dst.height) = (40, 25);
    let layers = [
        (wallpaper(), true),
        (layer(2, Format::NV12, [20, 20, 160, 90]), false),
        (thumbnail, false),
        (layer(4, Format::NV12, [200, 140, 80, 50]), false),
    ];
    let app = fixture.open(layers);
    fixture.assert_shows(&app);
    insta::assert_snapshot!(crate::cli::report::status(&fixture.full_status()));
}

#[test]
fn shared_memory_takes_the_way_that_is_asked_for_or_safe() {
    for (profile, shm, expected) in [
        ("generic", ShmMode::Auto, Some("import")),
        ("intel-gen12", ShmMode::Auto, Some("copy")),
        ("intel-gen12", ShmMode::Import, Some("import")),
        ("generic", ShmMode::Copy, Some("copy")),
        ("generic", ShmMode::Compose, None),
    ] {
        let mut fixture = Fixture::simulated(profile, Policy { shm, ..PLANES });
        let app = fixture.open([(tile(), true)]);
        assert_eq!(fixture.status().layers[1].way.as_deref(), expected, "{profile} {shm:?}");
        fixture.assert_shows(&app);
    }
}

/// Shows a tile from memory that is not sealed and has an odd stride, or else is sealed but starts within a page.
/// Returns its way and cause.
pub fn show_awkward_memory(fixture: &mut Fixture, is_sealed: bool) -> (Option<String>, Option<String>) {
    let mut app = fixture.open([(tile(), true)]);
    let layout =
        if is_sealed { PlaneLayout { offset: 1024, stride: 512 } } else { PlaneLayout { offset: 13, stride: 483 } };
    let file = std::fs::File::from(rustix::fs::memfd_create("", MemfdFlags::ALLOW_SEALING).unwrap());
    file.set_len(1 << 16).unwrap();
    rustix::fs::fcntl_add_seals(&file, if is_sealed { SealFlags::SHRINK } else { SealFlags::empty() }).unwrap();
    let pixels =
        Buffer::new(tile().extent, tile().format, Modifier::LINEAR, [(std::sync::Arc::new(file.into()), layout)])
            .unwrap();
    let test_layer = &mut app.layers[0];
    test_layer.painting.repaint(tile().extent.into(), 7);
    test_layer.painting.write_to(&pixels);
    test_layer.scene_surface.show(&app.client.share(pixels, true).unwrap(), tile().extent.into());
    fixture.frame(&mut app);
    fixture.assert_shows(&app);
    let layer = fixture.status().layers.remove(1);
    (layer.way, layer.cause)
}

#[test]
fn awkward_shared_memory_falls_back_quietly() {
    for (shm, way, cause) in [(ShmMode::Auto, Some("copy"), None), (ShmMode::Import, None, Some("unimportable"))] {
        let mut fixture = Fixture::simulated("generic", Policy { shm, ..PLANES });
        for is_sealed in [false, true] {
            assert_eq!(show_awkward_memory(&mut fixture, is_sealed), (way.map(Into::into), cause.map(Into::into)));
        }
    }
}
