//! A client may reach each limit as often as it likes, and is disconnected for passing it.

use std::os::fd::AsFd as _;

use overplane::display::Format;
use wayland_client::protocol::wl_shm::{self, WlShm};
use wayland_protocols::wp::commit_timing::v1::client::wp_commit_timing_manager_v1::WpCommitTimingManagerV1;
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_buffer_params_v1::Flags;
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_dmabuf_v1::ZwpLinuxDmabufV1;

use super::fixture::{Fixture, PLANES, wallpaper};
use super::guest::Guest;
use crate::client::Flag;

fn repeat<T>(fixture: &mut Fixture, guest: &mut Guest, count: u32, make: impl Fn(&Guest) -> T) -> Vec<T> {
    let made = (0..count).map(|index| {
        (index % 16 == 0).then(|| guest.sync(fixture));
        make(guest)
    });
    let made = made.collect();
    guest.sync(fixture);
    made
}

fn has_limit<T>(limit: u32, words: &str, make: impl Fn(&Guest) -> T, destroy: impl Fn(&T)) {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let (bystander, mut guest) = (fixture.open([(wallpaper(), true)]), Guest::new(&mut fixture));
    for some in repeat(&mut fixture, &mut guest, limit, &make).chunks(16) {
        some.iter().for_each(&destroy);
        guest.sync(&mut fixture);
    }
    repeat(&mut fixture, &mut guest, limit, &make);
    make(&guest);
    assert_eq!(guest.last_words(&mut fixture), format!("a client may have at most {words}"));
    fixture.settle();
    fixture.assert_shows(&bystander);
}

#[test]
fn surfaces() {
    has_limit(4096, "4096 surfaces", Guest::surface, |surface| surface.destroy());
}

#[test]
fn descriptors_and_bytes() {
    const WORDS: &str = "4096 descriptors of pools and dma-bufs";
    let file = tempfile::tempfile().unwrap();
    file.set_len(1 << 28).unwrap();
    let shared = |guest: &Guest, side: i32| {
        let pool = guest.client.global::<WlShm>().unwrap().create_pool(file.as_fd(), 1 << 28, &guest.client.handle, ());
        let buffer = pool.create_buffer(
            0,
            side,
            side,
            4 * side,
            wl_shm::Format::Xrgb8888,
            &guest.client.handle,
            Flag::default(),
        );
        pool.destroy();
        buffer
    };
    let parameters = |guest: &Guest| {
        let parameters = guest.client.global::<ZwpLinuxDmabufV1>().unwrap().create_params(&guest.client.handle, ());
        parameters.add(file.as_fd(), 0, 0, 4 * 8192, 0, 0);
        parameters
    };
    let dmabuf = |guest: &Guest| {
        parameters(guest).create_immed(
            8192,
            8192,
            Format::XRGB8888.0,
            Flags::empty(),
            &guest.client.handle,
            Flag::default(),
        )
    };
    has_limit(4096, WORDS, |guest| shared(guest, 1), |buffer| buffer.destroy());
    has_limit(4096, WORDS, parameters, |parameters| parameters.destroy());
    has_limit(32, "8589934592 bytes in buffers", |guest| shared(guest, 8192), |buffer| buffer.destroy());
    has_limit(32, "8589934592 bytes in buffers", dmabuf, |buffer| buffer.destroy());
}

#[test]
fn commits_count_only_while_they_wait() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let mut guest = Guest::new(&mut fixture);
    let surface = guest.surface();
    repeat(&mut fixture, &mut guest, 5000, |_| surface.commit());
    guest.bind::<WpCommitTimingManagerV1>().get_timer(&surface, &guest.handle, guest.log.clone()).set_timestamp(
        0,
        u32::MAX,
        0,
    );
    repeat(&mut fixture, &mut guest, 4096, |_| surface.commit());
    surface.commit();
    assert_eq!(guest.last_words(&mut fixture), "a client may have at most 4096 commits that wait");
}
