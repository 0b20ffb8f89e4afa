//! A client that lies is disconnected with the protocol's error, and the others do not notice.

use std::fs::File;
use std::os::fd::AsFd;

use wayland_client::protocol::wl_shm::{self, WlShm};
use wayland_client::protocol::{wl_compositor::WlCompositor, wl_subcompositor::WlSubcompositor};
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_buffer_params_v1::Flags;
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_dmabuf_v1::ZwpLinuxDmabufV1;
use wayland_protocols::xdg::shell::client::{
    xdg_popup::XdgPopup, xdg_positioner::XdgPositioner, xdg_wm_base::XdgWmBase,
};

use super::fixture::{App, Fixture, NO_PLANES, PLANES, layer, wallpaper};
use crate::bench::client::{Events, Flag};
use crate::display::Format;

wayland_client::delegate_noop!(Events: ignore XdgPopup);
wayland_client::delegate_noop!(Events: XdgPositioner);

fn file(len: u64) -> File {
    let file = tempfile::tempfile().unwrap();
    file.set_len(len).unwrap();
    file
}

fn disconnect_reason(fixture: &mut Fixture, mut app: App) -> String {
    fixture.disconnect_reason(&mut app.client)
}

#[test]
fn a_buffer_that_does_not_fit_its_pool_is_refused() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let bystander = fixture.open([(wallpaper(), true)]);
    for (file_len, [offset, width, height, stride], format, expected) in [
        (4096, [0, 32, 32, 127], wl_shm::Format::Xrgb8888, "a stride of 127 is too short for 32x32 XRGB8888"),
        (4096, [4, 32, 32, 128], wl_shm::Format::Xrgb8888, "the buffer ends at byte 4100, but its pool has 4096"),
        (4096, [0, 64, 64, 64], wl_shm::Format::Nv12, "the buffer ends at byte 6144, but its pool has 4096"),
        (4096, [0, 33, 2, 33], wl_shm::Format::Nv12, "a stride of 33 is too short for 33x2 NV12"),
        (4096, [-4, 0, 1, 4], wl_shm::Format::Xrgb8888, "offset, width, height and stride cannot be [-4, 0, 1, 4]"),
        (4096, [0, 1, i32::MAX, i32::MAX], wl_shm::Format::Xrgb8888, "1x2147483647 is larger than the limit"),
        (4096, [0, 8, 8, 32], wl_shm::Format::C8, "the format 0x20203843 was not offered"),
        (
            100,
            [0, 32, 32, 128],
            wl_shm::Format::Xrgb8888,
            "invalid buffer: it needs 4096 bytes, but its memory has 100",
        ),
    ] {
        let app = fixture.open([]);
        let pool =
            app.client.global::<WlShm>().unwrap().create_pool(file(file_len).as_fd(), 4096, &app.client.handle, ());
        pool.create_buffer(offset, width, height, stride, format, &app.client.handle, Flag::default());
        let words = disconnect_reason(&mut fixture, app);
        assert!(words.starts_with(expected), "{words}");
    }
    fixture.settle();
    fixture.assert_shows(&bystander);
}

#[test]
fn a_dma_buf_whose_chroma_leaves_its_memory_or_whose_format_is_only_a_flag_is_refused() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    for (format, expected) in [
        (Format::NV12.0, "it needs 6144 bytes, but its memory has 4196"),
        (1 << 31, "the format 0x80000000 was not offered"),
    ] {
        let (app, memory) = (fixture.open([]), file(64 * 64 + 100));
        let parameters = app.client.global::<ZwpLinuxDmabufV1>().unwrap().create_params(&app.client.handle, ());
        parameters.add(memory.as_fd(), 0, 0, 64, 0, 0);
        parameters.add(memory.as_fd(), 1, 64 * 64, 64, 0, 0);
        parameters.create_immed(64, 64, format, Flags::empty(), &app.client.handle, Flag::default());
        assert!(disconnect_reason(&mut fixture, app).contains(expected));
    }
}

#[test]
fn truncating_a_buffers_file_ends_only_that_client() {
    for mut fixture in [PLANES, NO_PLANES].into_iter().flat_map(|policy| Fixture::with_each_renderer("generic", policy))
    {
        let bystander = fixture.open([(wallpaper(), true)]);
        let (mut app, memory) = (fixture.open([(layer(1, Format::XRGB8888, [0, 0, 64, 64]), true)]), file(64 * 256));
        let pool = app.client.global::<WlShm>().unwrap().create_pool(memory.as_fd(), 64 * 256, &app.client.handle, ());
        let buffer = pool.create_buffer(0, 64, 64, 256, wl_shm::Format::Xrgb8888, &app.client.handle, Flag::default());
        fixture.roundtrip(&mut app.client);
        memory.set_len(0).unwrap();
        let surface = &app.layers[0].scene_surface.surface;
        surface.attach(Some(&buffer), 0, 0);
        surface.damage_buffer(0, 0, 64, 64);
        surface.commit();
        app.window.surface.commit();
        assert!(disconnect_reason(&mut fixture, app).contains("truncated"));
        fixture.settle();
        fixture.assert_shows(&bystander);
    }
}

#[test]
fn absurd_positions_sizes_and_damage_harm_nothing() {
    for mut fixture in [PLANES, NO_PLANES].into_iter().flat_map(|policy| Fixture::with_each_renderer("generic", policy))
    {
        let mut app = fixture.open([(wallpaper(), true), (layer(1, Format::ARGB8888, [0, 0, 64, 64]), true)]);
        for (at, size) in
            [(i32::MIN, i32::MAX), (i32::MAX, i32::MAX), (-5, i32::MAX), (-(1 << 30), i32::MAX), (i32::MIN, 1), (0, 1)]
        {
            fixture
                .change(&mut app, 1, |layer| layer.dst = crate::display::Rect::new(at, at, size as u32, size as u32));
            let surface = &app.layers[1].scene_surface.surface;
            surface.damage(at, at, size, size);
            surface.damage(at, at, -size, size);
            surface.damage_buffer(at, at, size, size);
            surface.commit();
            fixture.frame(&mut app);
        }
        fixture.assert_shows(&app);
    }
}

#[test]
fn more_damage_than_is_kept_is_still_all_drawn() {
    let mut fixture = Fixture::simulated("generic", NO_PLANES);
    let mut app = fixture.open([(wallpaper(), true)]);
    let test_layer = &mut app.layers[0];
    test_layer.painting.repaint(crate::display::Rect::new(0, 0, 320, 2), 1);
    test_layer.painting.write_to(&test_layer.buffers[0].pixels);
    test_layer.scene_surface.surface.attach(Some(&test_layer.buffers[0].resource), 0, 0);
    (0..640).for_each(|pixel| test_layer.scene_surface.surface.damage_buffer(pixel % 320, pixel / 320, 1, 1));
    test_layer.scene_surface.surface.commit();
    fixture.frame(&mut app);
    fixture.assert_shows(&app);
}

#[test]
fn trees_that_loop_or_go_too_deep_are_refused() {
    type Mischief = fn(&App);
    let cases: [(Mischief, &str); 3] = [
        (
            |app| {
                app.layers[0]
                    .scene_surface
                    .subsurface
                    .as_ref()
                    .unwrap()
                    .place_above(&app.layers[0].scene_surface.surface)
            },
            "that surface is neither a sibling nor the parent",
        ),
        (
            |App { client, .. }| {
                let surfaces =
                    [(); 40].map(|()| client.global::<WlCompositor>().unwrap().create_surface(&client.handle, ()));
                for pair in surfaces.windows(2) {
                    client.global::<WlSubcompositor>().unwrap().get_subsurface(&pair[0], &pair[1], &client.handle, ());
                }
            },
            "subsurfaces nest at most 32 deep",
        ),
        (
            |App { client, .. }| {
                let (base, handle) = (client.global::<XdgWmBase>().unwrap(), &client.handle);
                let positioner = base.create_positioner(handle, ());
                positioner.set_size(1, 1);
                positioner.set_anchor_rect(0, 0, 1, 1);
                let [a, b] = [(); 2].map(|()| {
                    base.get_xdg_surface(
                        &client.global::<WlCompositor>().unwrap().create_surface(handle, ()),
                        handle,
                        (),
                    )
                });
                a.get_popup(Some(&b), &positioner, handle, ());
                b.get_popup(Some(&a), &positioner, handle, ());
            },
            "popups nest at most 64 deep, and none within itself",
        ),
    ];
    let mut fixture = Fixture::simulated("generic", PLANES);
    for (mischief, expected) in cases {
        let app = fixture.open([(wallpaper(), true)]);
        mischief(&app);
        assert_eq!(disconnect_reason(&mut fixture, app), expected);
    }
}

#[test]
fn a_fullscreen_window_whose_surface_goes_first_hides_nothing() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let (bystander, mut app) = (fixture.open([(wallpaper(), true)]), fixture.open([]));
    app.window.surface.destroy();
    fixture.roundtrip(&mut app.client);
    fixture.settle();
    fixture.assert_shows(&bystander);
}
