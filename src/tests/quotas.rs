//! A client may reach each limit as often as it likes, and is disconnected for passing it. None takes much memory.

use std::io::Read as _;
use std::os::fd::AsFd as _;
use std::os::unix::net::UnixStream;

use rustix::process::{Resource, getrlimit};
use wayland_client::protocol::wl_shm::{self, WlShm};
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_client::protocol::{
    wl_compositor::WlCompositor, wl_data_device_manager::WlDataDeviceManager, wl_subcompositor::WlSubcompositor,
};
use wayland_protocols::wp::commit_timing::v1::client::wp_commit_timing_manager_v1::WpCommitTimingManagerV1;
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_buffer_params_v1::Flags;
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_dmabuf_v1::ZwpLinuxDmabufV1;
use wayland_protocols::xdg::shell::client::xdg_wm_base::XdgWmBase;
use wayland_protocols_wlr::data_control::v1::client::zwlr_data_control_manager_v1::ZwlrDataControlManagerV1;

use super::fixture::{Fixture, PLANES, wallpaper};
use super::process::{alone, data, with_limit};
use super::test_client::{RED, TestClient, TestWindow};
use crate::bench::client::Flag;
use crate::display::{Buffer, Extent, Format};

/// For the compositor and its client together.
const MEMORY_CAP: u64 = 128 << 20;

fn capped(test: impl FnOnce(&mut Fixture)) {
    alone(|| {
        let mut fixture = Fixture::simulated("generic", PLANES);
        with_limit(Resource::Data, data() + MEMORY_CAP, || test(&mut fixture));
    });
}

fn repeat<T>(fixture: &mut Fixture, client: &mut TestClient, count: u32, make: impl Fn(&TestClient) -> T) -> Vec<T> {
    let made = (0..count).map(|index| {
        (index % 16 == 0).then(|| client.sync(fixture));
        make(client)
    });
    let made = made.collect();
    client.sync(fixture);
    made
}

fn has_limit<T>(fixture: &mut Fixture, limit: u32, words: &str, make: impl Fn(&TestClient) -> T, destroy: impl Fn(&T)) {
    let (bystander, mut client) = (fixture.open([(wallpaper(), true)]), TestClient::new(fixture));
    for some in repeat(fixture, &mut client, limit, &make).chunks(16) {
        some.iter().for_each(&destroy);
        client.sync(fixture);
    }
    repeat(fixture, &mut client, limit, &make);
    make(&client);
    assert_eq!(client.disconnect_reason(fixture), format!("a client may have at most {words}"));
    fixture.settle();
    fixture.assert_shows(&bystander);
}

#[test]
fn surfaces() {
    capped(|fixture| {
        has_limit(fixture, 4096, "4096 surfaces", TestClient::surface, |surface| surface.destroy());
    });
}

#[test]
fn descriptors_and_bytes() {
    capped(|fixture| {
        let most = getrlimit(Resource::Nofile).maximum.map_or(4096, |all| all.min(16_384) as u32 / 4);
        let words = &format!("{most} descriptors");
        let file = tempfile::tempfile().unwrap();
        file.set_len(1 << 28).unwrap();
        let shared = |client: &TestClient, side: i32| {
            let pool = client.wayland.global::<WlShm>().unwrap().create_pool(
                file.as_fd(),
                1 << 28,
                &client.wayland.handle,
                (),
            );
            let buffer = pool.create_buffer(
                0,
                side,
                side,
                4 * side,
                wl_shm::Format::Xrgb8888,
                &client.wayland.handle,
                Flag::default(),
            );
            pool.destroy();
            buffer
        };
        let parameters = |client: &TestClient| {
            let parameters =
                client.wayland.global::<ZwpLinuxDmabufV1>().unwrap().create_params(&client.wayland.handle, ());
            parameters.add(file.as_fd(), 0, 0, 4 * 8192, 0, 0);
            parameters
        };
        let dmabuf = |client: &TestClient| {
            parameters(client).create_immed(
                8192,
                8192,
                Format::XRGB8888.0,
                Flags::empty(),
                &client.wayland.handle,
                Flag::default(),
            )
        };
        has_limit(fixture, most, words, |client| shared(client, 1), |buffer| buffer.destroy());
        has_limit(fixture, most, words, parameters, |parameters| parameters.destroy());
        has_limit(fixture, 32, "8589934592 bytes in buffers", |client| shared(client, 8192), |buffer| buffer.destroy());
        has_limit(fixture, 32, "8589934592 bytes in buffers", dmabuf, |buffer| buffer.destroy());
        let one = std::cell::OnceCell::new();
        let show = |client: &TestClient| {
            let surface = client.surface();
            surface.attach(Some(one.get_or_init(|| shared(client, 8192))), 0, 0);
            surface.commit();
            surface
        };
        has_limit(fixture, 8, "2147483648 bytes on surfaces", show, |surface| surface.destroy());

        // What has been shown and destroyed counts no longer, also while no frame comes.
        fixture.outputs().sleep();
        let mut client = TestClient::new(fixture);
        let surface = client.surface();
        for _ in 0..40 {
            let buffer = shared(&client, 8192);
            surface.attach(Some(&buffer), 0, 0);
            surface.commit();
            buffer.destroy();
            fixture.roundtrip(&mut client.wayland);
        }
    });
}

#[test]
fn commits_count_only_while_they_wait() {
    capped(|fixture| {
        let mut client = TestClient::new(fixture);
        let surface = client.surface();
        repeat(fixture, &mut client, 5000, |_| surface.commit());
        client.bind::<WpCommitTimingManagerV1>().get_timer(&surface, &client.handle, client.log.clone()).set_timestamp(
            0,
            u32::MAX,
            0,
        );
        repeat(fixture, &mut client, 4096, |_| surface.commit());
        surface.commit();
        assert_eq!(client.disconnect_reason(fixture), "a client may have at most 4096 commits that wait");
    });
}

/// Does something until the client is disconnected for it. Returns how often, and what the client was told.
fn until_refused(fixture: &mut Fixture, mut step: impl FnMut(&TestClient, &TestWindow)) -> (u32, String) {
    let (mut client, window) = TestClient::with_window(fixture, "greedy", [8, 8], RED);
    let is_served = |_: &u32| {
        step(&client, &window);
        client.log.clear();
        client.wayland.roundtrip(|| fixture.serve()).is_ok()
    };
    let steps = (0..10_000).take_while(is_served).count() as u32;
    (steps, client.disconnect_reason(fixture).replace("a client may have at most ", ""))
}

#[test]
fn objects_of_any_kind() {
    capped(|fixture| {
        let (steps, words) = until_refused(fixture, |client, _| {
            let compositor = client.wayland.global::<WlCompositor>().unwrap();
            (0..256).for_each(|_| drop(compositor.create_region(&client.handle, ())));
        });
        assert!((255..255 + 64).contains(&steps) && words == "65536 objects", "{steps}: {words}");
    });
}

#[test]
fn lists_that_grow() {
    capped(|fixture| {
        const WORDS: &str = "16777216 bytes in regions, MIME types and unanswered configures";
        let (steps, words) = until_refused(fixture, |client, _| {
            let source = client.bind::<WlDataDeviceManager>().create_data_source(&client.handle, client.log.clone());
            (0..8).for_each(|_| source.offer("a".repeat(4000)));
        });
        assert_eq!((steps, &*words), ((16 << 20) / (8 * (4000 + size_of::<String>() as u32)), WORDS));

        let (steps, words) = until_refused(fixture, |client, _| {
            let source =
                client.bind::<ZwlrDataControlManagerV1>().create_data_source(&client.handle, client.log.clone());
            (0..9).for_each(|_| source.offer("a".repeat(4000)));
        });
        assert_eq!((steps, &*words), (0, "a source may have at most 32768 bytes of MIME types"));

        // Each surface keeps its own copy.
        let region = std::cell::OnceCell::new();
        let (steps, words) = until_refused(fixture, |client, _| {
            let region = region.get_or_init(|| {
                let region = client.wayland.global::<WlCompositor>().unwrap().create_region(&client.handle, ());
                (0..2000).for_each(|x| region.add(2 * x, 0, 1, 1));
                region
            });
            client.surface().set_input_region(Some(region));
        });
        assert_eq!((steps, &*words), ((16 << 20) / (2000 * 20) - 1, WORDS));

        let region = std::cell::OnceCell::new();
        let (steps, words) = until_refused(fixture, |client, _| {
            let region = region
                .get_or_init(|| client.wayland.global::<WlCompositor>().unwrap().create_region(&client.handle, ()));
            (0..1024).for_each(|x| region.add(x, 0, 1, 1));
        });
        assert_eq!((steps, &*words), (4, "a region may have at most 4096 rectangles"));

        let deaf = std::cell::OnceCell::new();
        let (steps, words) = until_refused(fixture, |client, _| {
            let toplevel = deaf.get_or_init(|| {
                let surface = client.surface();
                let xdg = client.bind::<XdgWmBase>().get_xdg_surface(&surface, &client.handle, client.log.clone());
                (xdg.get_toplevel(&client.handle, client.log.clone()), surface.commit()).0
            });
            (0..500).for_each(|_| toplevel.set_maximized());
        });
        assert!(steps > 100 && words == WORDS, "{steps}: {words}");
    });
}

#[test]
fn a_large_tree_may_be_committed_for_ever_but_not_in_a_flood() {
    capped(|fixture| {
        let mut turns = 0;
        let (steps, words) = until_refused(fixture, |client, window| {
            let subcompositor = client.wayland.global::<WlSubcompositor>().unwrap();
            turns += 1;
            match turns {
                1 => (0..100).for_each(|_| {
                    drop(subcompositor.get_subsurface(&client.surface(), &window.surface, &client.handle, ()))
                }),
                ..200 => (0..40).for_each(|_| window.surface.commit()),
                _ => (0..2000).for_each(|_| window.surface.commit()),
            }
        });
        assert!(
            (199..210).contains(&steps) && words == "524288 surfaces affected by one burst of requests",
            "{steps}: {words}"
        );
    });
}

#[test]
fn a_synchronised_parent_pays_for_listing_its_children() {
    capped(|fixture| {
        let tree = std::cell::OnceCell::new();
        let (steps, words) = until_refused(fixture, |client, window| {
            let subcompositor = client.wayland.global::<WlSubcompositor>().unwrap();
            let adopt = |surface: &WlSurface, parent: &WlSurface| {
                subcompositor.get_subsurface(surface, parent, &client.handle, ())
            };
            let (parent, child) = tree.get_or_init(|| {
                let [parent, children @ ..] = [(); 100].map(|()| client.surface());
                adopt(&parent, &window.surface);
                let last = children.iter().map(|child| adopt(child, &parent)).collect::<Vec<_>>().pop();
                (parent, last.unwrap())
            });
            for x in 0..1000 {
                child.set_position(x, 0);
                parent.commit();
            }
        });
        assert!(steps < 10 && words == "524288 surfaces affected by one burst of requests", "{steps}: {words}");
    });
}

#[test]
fn popups() {
    capped(|fixture| {
        let popup = |client: &TestClient| {
            let positioner = client.wayland.global::<XdgWmBase>().unwrap().create_positioner(&client.handle, ());
            positioner.set_size(1, 1);
            positioner.set_anchor_rect(0, 0, 1, 1);
            client.xdg_surface().1.get_popup(None, &positioner, &client.handle, client.log.clone())
        };
        has_limit(fixture, 256, "256 popups", popup, |popup| popup.destroy());
    });
}

#[test]
fn connections_that_a_program_leaks() {
    capped(|fixture| {
        let most = getrlimit(Resource::Nofile).maximum.map_or(256, |all| all.min(2048) / 8);
        let bystander = fixture.open([(wallpaper(), true)]);
        let connect = |fixture: &mut Fixture| {
            let (ours, theirs) = UnixStream::pair().unwrap();
            fixture.server.compositor.quotas.add_client(ours, false).unwrap();
            fixture.serve();
            theirs
        };
        let mut leaked: Vec<_> = (1..most).map(|_| connect(fixture)).collect();
        let mut words = Vec::new();
        connect(fixture).read_to_end(&mut words).unwrap();
        assert!(String::from_utf8_lossy(&words).contains(&format!("at most {most} connections from one process")));

        leaked.pop();
        fixture.serve();
        TestClient::new(fixture).sync(fixture);
        fixture.assert_shows(&bystander);
    });
}

#[test]
fn in_a_crowd_of_windows_a_burst_of_changes_shares_one_rearrangement() {
    capped(|fixture| {
        let (_other, _) = TestClient::with_window(fixture, "other", [8, 8], RED);
        let (mut client, window) = TestClient::with_window(fixture, "restless", [8, 8], RED);
        let pixels = Buffer::in_shared_memory(Extent::new(8, 8), Format::XRGB8888).unwrap();
        let (picture, area) = (client.wayland.share(pixels.clone(), true).unwrap(), pixels.extent().into());
        let blink = |fixture: &mut Fixture, client: &mut TestClient| {
            client.take_events(fixture, "");
            for _ in 0..20 {
                window.surface.attach(None, 0, 0);
                window.surface.commit();
                picture.show_on(&window.surface, area);
            }
            (client.take_events(fixture, "wl_keyboard.Enter").len(), fixture.focus().unwrap())
        };
        assert_eq!(blink(fixture, &mut client), (20, "restless".into()));
        let toplevel = |client: &TestClient| client.xdg_surface().1.get_toplevel(&client.handle, client.log.clone());
        repeat(fixture, &mut client, 200, toplevel);
        // The third rearrangement, which is the last before the end, has the window hidden.
        assert_eq!(blink(fixture, &mut client), (2, "restless".into()));

        let crowd = repeat(fixture, &mut client, 1300, toplevel);
        (0..400).for_each(|turn| window.toplevel.set_parent(crowd.get(turn)));
        let words = client.disconnect_reason(fixture);
        assert_eq!(words, "a client may have at most 524288 surfaces affected by one burst of requests");
    });
}
