//! Clients that send seeded nonsense. Many are disconnected for it; the compositor and its other client go on.

use std::os::fd::AsFd as _;
use std::time::Duration;

use fastrand::Rng;
use wayland_client::Proxy;
use wayland_client::protocol::wl_output::Transform;
use wayland_client::protocol::wl_shm::{Format, WlShm};
use wayland_client::protocol::{wl_compositor::WlCompositor, wl_subcompositor::WlSubcompositor};
use wayland_protocols::wp::fifo::v1::client::wp_fifo_manager_v1::WpFifoManagerV1;
use wayland_protocols::wp::viewporter::client::wp_viewporter::WpViewporter;
use wayland_protocols::xdg::shell::client::xdg_wm_base::XdgWmBase;

use super::fixture::{Fixture, NO_PLANES, PLANES, wallpaper};
use super::test_client::{RED, TestClient};

/// Mostly a plausible one.
fn number(random: &mut Rng) -> i32 {
    match random.u8(..16) {
        0 => random.choice([i32::MIN, i32::MAX, -1, 0, 1 << 30, 1 << 23]).unwrap(),
        _ => random.i32(1..64),
    }
}

fn any<I: Proxy>(random: &mut Rng, objects: &[I]) -> Option<I> {
    random.choice(objects).cloned()
}

/// Returns how many requests it got through.
fn babble(fixture: &mut Fixture, random: &mut Rng) -> u32 {
    let (mut client, window) = TestClient::with_window(fixture, "noise", [64, 64], RED);
    let (handle, log, memory) = (client.handle.clone(), client.log.clone(), tempfile::tempfile().unwrap());
    memory.set_len(1 << 16).unwrap();
    let pool = client.bind::<WlShm>().create_pool(memory.as_fd(), 1 << 16, &handle, log.clone());
    let (compositor, subcompositor, shell) =
        (client.bind::<WlCompositor>(), client.bind::<WlSubcompositor>(), client.bind::<XdgWmBase>());
    let (viewporter, fifos) = (client.bind::<WpViewporter>(), client.bind::<WpFifoManagerV1>());
    let (mut surfaces, mut subsurfaces, mut viewports, mut queues) =
        (vec![window.surface.clone()], vec![], vec![], vec![]);
    let (mut buffers, mut parents, mut popups) = (vec![], vec![window.xdg.clone()], vec![]);

    for step in 0..300 {
        let ([a, b, c, d], surface) = ([(); 4].map(|()| number(random)), any(random, &surfaces).unwrap());
        let (subsurface, viewport) = (any(random, &subsurfaces), any(random, &viewports));
        match random.u8(..32) {
            0..=2 => {
                let child = client.surface();
                subsurfaces.push(subcompositor.get_subsurface(&child, &surface, &handle, log.clone()));
                viewports.push(viewporter.get_viewport(&child, &handle, log.clone()));
                queues.push(fifos.get_fifo(&child, &handle, log.clone()));
                surfaces.push(child);
            }
            3..=6 => {
                let format = random.choice([Format::Xrgb8888, Format::Argb8888, Format::Nv12, Format::Rgb565]).unwrap();
                buffers.push(pool.create_buffer(
                    0,
                    random.i32(1..64),
                    random.i32(1..64),
                    256,
                    format,
                    &handle,
                    log.clone(),
                ));
                surface.attach(buffers.last(), 0, 0);
            }
            7 => surface.attach(any(random, &buffers).filter(|buffer| buffer.is_alive() && a % 4 != 0).as_ref(), 0, 0),
            8 => surface.damage(a, b, c, d),
            9 => surface.set_buffer_transform(Transform::try_from(random.u32(..8)).unwrap()),
            10 => surface.offset(a, b),
            11 => {
                let region = compositor.create_region(&handle, log.clone());
                region.add(a, b, c, d);
                region.subtract(d, c, b, a);
                surface.set_opaque_region(Some(&region));
                surface.set_input_region(Some(&region));
            }
            12 | 13 => subsurface.iter().for_each(|own| own.set_position(a, b)),
            14 => subsurface.iter().for_each(|own| if a % 2 == 0 { own.set_sync() } else { own.set_desync() }),
            15 => viewport.iter().for_each(|own| own.set_destination(a, b)),
            16 => any(random, &queues)
                .iter()
                .for_each(|own| if a % 2 == 0 { own.set_barrier() } else { own.wait_barrier() }),
            17 => window.xdg.set_window_geometry(a, b, c, d),
            18 => {
                let (positioner, (own, xdg)) = (shell.create_positioner(&handle, log.clone()), client.xdg_surface());
                positioner.set_size(a, b);
                positioner.set_anchor_rect(a, b, c, d);
                positioner.set_offset(number(random), number(random));
                positioner.set_constraint_adjustment(random.u32(..64).try_into().unwrap());
                popups.push(xdg.get_popup(
                    any(random, &parents).filter(Proxy::is_alive).as_ref(),
                    &positioner,
                    &handle,
                    log.clone(),
                ));
                own.commit();
                parents.push(xdg);
            }
            19 => match random.u8(..4) {
                0 => window.toplevel.set_fullscreen(None),
                1 => window.toplevel.unset_fullscreen(),
                2 => window.toplevel.set_maximized(),
                _ => window.toplevel.set_min_size(a, b),
            },
            20 => match random.u8(..8) {
                0 => subsurface.iter().for_each(|own| own.place_below(&surface)),
                1 => viewport.iter().for_each(|own| own.set_source(0.5, 0.25, f64::from(a % 32), f64::from(b % 32))),
                2 => surface.set_buffer_scale(a),
                3 => subsurface.iter().for_each(|own| own.destroy()),
                4 => any(random, &buffers).iter().for_each(|own| own.destroy()),
                5 => any(random, &popups).iter().for_each(|own| own.destroy()),
                6 => viewport.iter().for_each(|own| own.destroy()),
                _ => surfaces.split_off(surfaces.len().max(2) - 1).iter().for_each(|own| own.destroy()),
            },
            21 => fixture.point(f64::from(a), f64::from(b)),
            22 | 23 => fixture.run_for(Duration::from_millis(17)),
            _ => [&surface, &window.surface].iter().for_each(|own| own.commit()),
        }
        if client.wayland.roundtrip(|| fixture.serve()).is_err() {
            return step;
        }
    }
    300
}

#[test]
fn nonsense_harms_only_its_sender() {
    let clients = std::env::var("RANDOM_CLIENTS").map_or(40, |count| count.parse().unwrap());
    for policy in [PLANES, NO_PLANES] {
        let mut fixture = Fixture::simulated("generic", policy);
        let mut bystander = fixture.open([(wallpaper(), true)]);
        let calm = |fixture: &mut Fixture| {
            fixture.point(0.0, 0.0);
            fixture.run_for(Duration::from_millis(50));
            fixture.settle();
            fixture.picture(0)
        };
        let (before, mut requests) = (calm(&mut fixture), 0);
        for seed in 0..clients {
            println!("seed {seed}");
            fixture.roundtrip(&mut bystander.client);
            requests += u64::from(babble(&mut fixture, &mut Rng::with_seed(seed)));
            assert!(
                calm(&mut fixture) == before,
                "it has left its mark:\n{}",
                serde_json::to_string(&fixture.status()).unwrap()
            );
        }
        assert!(requests > 50 * clients, "{requests} requests are too few to mean anything");
    }
}
