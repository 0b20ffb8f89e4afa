//! Explicit sync, on the timelines of the lab's virtio-gpu.

use std::fs::File;
use std::os::fd::AsFd as _;
use std::os::unix::fs::MetadataExt as _;
use std::time::Duration;

use drm::control::Device as _;
use wayland_protocols::wp::linux_drm_syncobj::v1::client::wp_linux_drm_syncobj_manager_v1::WpLinuxDrmSyncobjManagerV1;

use super::fixture::{Fixture, PLANES};
use super::kernel::Kernel;
use super::test_client::{BLUE, GREEN, RED, TestClient};
use crate::display::{Buffer, Extent, Format};

#[test]
#[ignore = "needs the lab"]
fn a_buffer_waits_for_its_acquire_point_and_its_release_point_for_the_flip_that_replaces_it() {
    let is_on_pci = |node: &u32| std::fs::exists(format!("/sys/class/drm/renderD{node}/device/vendor")).unwrap();
    let path = format!("/dev/dri/renderD{}", (128..136).find(is_on_pci).unwrap());
    let gpu = Kernel(File::options().read(true).write(true).open(path).unwrap());
    let mut fixture = Fixture::simulated_beside(gpu.0.metadata().unwrap().rdev(), PLANES);
    let (mut client, window) = TestClient::with_window(&mut fixture, "app", [80, 40], RED);
    let (manager, handle, log) =
        (client.bind::<WpLinuxDrmSyncobjManagerV1>(), client.handle.clone(), client.log.clone());
    let synced = manager.get_surface(&window.surface, &handle, log.clone());
    let [acquires, releases] = [(); 2].map(|()| gpu.create_syncobj(false).unwrap());
    let timelines = [acquires, releases]
        .map(|each| manager.import_timeline(gpu.syncobj_to_fd(each, false).unwrap().as_fd(), &handle, log.clone()));
    let seen = |fixture: &mut Fixture| {
        fixture.run_for(Duration::from_millis(50));
        let mut released = [0];
        gpu.syncobj_timeline_query(&[releases], &mut released, false).unwrap();
        (fixture.pixel(160, 100), released[0])
    };
    for (point, color, before) in [(1, GREEN, RED), (2, BLUE, GREEN)] {
        let pixels = Buffer::in_shared_memory(Extent::new(80, 40), Format::XRGB8888).unwrap();
        pixels.paint(|_, _| color).unwrap();
        synced.set_acquire_point(&timelines[0], 0, point);
        synced.set_release_point(&timelines[1], 0, point);
        client.wayland.share(pixels.clone(), false).unwrap().show_on(&window.surface, pixels.extent().into());
        client.sync(&mut fixture);
        assert_eq!(seen(&mut fixture), (before, 0));
        gpu.syncobj_timeline_signal(&[acquires], &[point.into()]).unwrap();
        assert_eq!(seen(&mut fixture), (color, u64::from(point) - 1));
    }
    synced.set_acquire_point(&timelines[0], 0, 3);
    window.surface.commit();
    assert_eq!(client.disconnect_reason(&mut fixture), "there are points but no buffer");
    assert_eq!(seen(&mut fixture), (0, 2));
}
