//! Drivers that list wrongly, refuse a mode, or accept what they cannot show.

use std::sync::Arc;
use std::time::Duration;

use super::fixture::{App, Fixture, NO_PLANES, PLANES, SCREEN, layer, wallpaper};
use crate::bench::client::SharedBuffer;
use crate::display::simulated::Fault;
use crate::display::{Buffer, Errno, Extent, Format, Modifier, PlaneLayout};
use crate::plan::Layer;

fn profile(keys: &str, planes: &str) -> String {
    format!(
        r#"name = "quirky"
        {keys}
        display = [{{ connector = "DSI-1", modes = ["320x200", "640x400", "256x160", "160x100"] }}]
        plane = [{planes}]"#
    )
}

const PLAIN: &str = r#"{ kind = "primary", formats = ["XRGB8888"] }, { kind = "overlay", formats = ["XRGB8888"] }"#;

fn tile() -> Layer {
    layer(1, Format::XRGB8888, [40, 30, 128, 90])
}

/// A buffer with the layer's picture, and with `padding` bytes after each row.
fn padded(app: &App, index: usize, padding: u32) -> SharedBuffer {
    let painting = &app.layers[index].painting;
    let Layer { extent, format, .. } = painting.layer;
    let memory = Buffer::in_shared_memory(Extent::new(extent.width + padding, extent.height), format).unwrap();
    let fd = Arc::new(memory.planes().next().unwrap().0.try_clone_to_owned().unwrap());
    let layout = PlaneLayout { offset: 0, stride: 4 * extent.width + padding };
    let pixels = Buffer::new(extent, format, Modifier::LINEAR, [(fd, layout)]).unwrap();
    painting.write_to(&pixels);
    app.client.share(pixels, false).unwrap()
}

#[test]
fn a_primary_plane_that_lists_only_afbc_lights() {
    let planes = r#"{ kind = "primary", formats = ["XRGB8888", "ARGB8888"], modifiers = ["AFBC_16X16"] }"#;
    let mut fixture = Fixture::simulated(&profile("", planes), PLANES);
    let app = fixture.open([(tile(), false)]);
    fixture.assert_shows(&app);
}

#[test]
fn a_primary_plane_that_refuses_a_format_it_lists_lights_with_another() {
    let planes = r#"{ kind = "primary", formats = ["XRGB8888", "ARGB8888", "XBGR8888", "RGB565"] }"#;
    let rule = r#"rule = [{ refuse = "XRGB8888 or ARGB8888" }]"#;
    let mut fixture = Fixture::simulated(&profile(rule, planes), NO_PLANES);
    let app = fixture.open([(tile(), false)]);
    assert_eq!(fixture.status().target.unwrap().format, "XBGR8888");
    fixture.assert_shows(&app);
}

#[test]
fn a_refused_mode_gives_way_to_a_smaller_one_and_then_to_any() {
    for (refused, mode) in [
        ("mode_w == 320", "256x160"),
        ("mode_w > 200 and not test", "160x100"),
        ("mode_w < 400", "640x400"),
        ("mode_w == 320 and not test or mode_w == 256", "160x100"),
    ] {
        let rule = format!(r#"rule = [{{ refuse = "{refused}", errno = "ENOSPC" }}]"#);
        let fixture = Fixture::simulated(&profile(&rule, PLAIN), PLANES);
        let status = fixture.status();
        assert!(status.mode.starts_with(mode) && status.counts.flips > 0, "{refused}: {status:?}");
    }
}

#[test]
fn a_mode_that_was_refused_comes_back_when_another_display_leaves_room() {
    let mut fixture = Fixture::simulated("rpi4", PLANES);
    fixture.outputs().default_mode = None;
    fixture
        .controller()
        .inject(Fault::Refuse("sum(1) == 0 or device_sum(mode_w) > 3500".into(), Errno::ENOSPC))
        .unwrap();
    for (connector, is_connected) in [("HDMI-A-1", false), ("HDMI-A-1", true), ("HDMI-A-2", true)] {
        fixture.controller().set_connected(connector, is_connected).unwrap();
        fixture.settle();
    }
    let widths = |fixture: &mut Fixture| -> Vec<u32> {
        fixture.outputs().list.iter().map(|output| output.mode.extent().width).collect()
    };
    assert_eq!(widths(&mut fixture), [1920, 1280]);
    fixture.controller().set_connected("HDMI-A-1", false).unwrap();
    fixture.settle();
    assert_eq!(widths(&mut fixture), [1920]);
}

#[test]
fn a_layer_of_which_only_some_buffers_import_stays_composited() {
    let mut fixture = Fixture::simulated(&profile("row_alignment = 64", PLAIN), PLANES);
    let mut app = fixture.open([(tile(), false)]);
    let (good, bad) = (padded(&app, 0, 0), padded(&app, 0, 4));
    let show = |fixture: &mut Fixture, app: &mut App, buffer: &SharedBuffer| {
        app.layers[0].scene_surface.show(buffer, tile().extent.into());
        fixture.frame(app);
        fixture.assert_shows(app);
        fixture.places().remove(0)
    };
    assert_eq!(show(&mut fixture, &mut app, &good), "plane");
    for buffer in [&bad, &good, &good].repeat(4) {
        assert_eq!(show(&mut fixture, &mut app, buffer), "unimportable");
        fixture.skip(Duration::from_secs(3));
    }
    bad.resource.destroy();
    fixture.roundtrip(&mut app.client);
    fixture.skip(Duration::from_secs(64));
    assert_eq!(show(&mut fixture, &mut app, &good), "plane");
}

#[test]
fn a_layer_gets_its_plane_once_a_shortage_of_memory_has_passed() {
    for is_shm in [false, true] {
        let mut fixture = Fixture::simulated(&profile("", PLAIN), PLANES);
        fixture.controller().inject(Fault::OutOfMemory).unwrap();
        let mut app = fixture.open([(tile(), is_shm)]);
        assert_eq!(fixture.places(), ["unimportable"]);
        fixture.controller().clear_faults();
        fixture.skip(Duration::from_secs(4));
        fixture.animate(&mut app, 0);
        assert_eq!(fixture.places(), ["plane"]);
        fixture.assert_shows(&app);
    }
}

#[test]
fn with_a_fixed_layout_only_buffers_like_the_target_get_the_plane() {
    let planes = r#"{ kind = "primary", formats = ["XRGB8888", "XBGR8888", "RGB565"] }"#;
    let keys = "driver = 'imx-lcdif'\nrule = [{ refuse = 'sum(1) == 0' }]";
    let mut fixture = Fixture::simulated(&profile(keys, planes), PLANES);
    let modesets = fixture.controller().counts().modesets;
    for (format, place) in [(Format::RGB565, "format"), (Format::XRGB8888, "plane"), (Format::XBGR8888, "format")] {
        let app = fixture.open([(layer(1, format, [0, 0, 320, 200]), false)]);
        assert_eq!(fixture.places(), [place]);
        fixture.assert_shows(&app);
    }
    let mut app = fixture.open([(wallpaper(), false)]);
    app.layers[0].scene_surface.show(&padded(&app, 0, 64), SCREEN.into());
    fixture.frame(&mut app);
    fixture.assert_shows(&app);
    assert_eq!((fixture.places(), fixture.controller().counts().modesets), (vec!["format".into()], modesets));
}

#[test]
fn outputs_that_share_their_primary_planes_both_light() {
    let mut fixture = Fixture::simulated(
        r#"name = "shared"
        crtcs = 2
        display = [
            { connector = "DSI-1", modes = ["320x200"] },
            { connector = "DSI-2", modes = ["320x200"], connected = false },
        ]
        plane = [{ kind = "primary", formats = ["XRGB8888", "ARGB8888"], count = 2, shared = true }]"#,
        PLANES,
    );
    let across_both = layer(2, Format::XRGB8888, [250, 20, 128, 90]);
    let app = fixture.open([(wallpaper(), false), (across_both, false)]);
    assert_eq!(fixture.places(), ["plane"; 2]);
    fixture.controller().set_connected("DSI-2", true).unwrap();
    fixture.settle();
    assert!(fixture.outputs().list.iter().map(|output| output.shown.plan.stack.len()).eq([1, 1]));
    fixture.assert_shows(&app);
}
