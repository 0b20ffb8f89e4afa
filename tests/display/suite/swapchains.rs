//! Swapchains and present modes.

use std::time::Duration;

use overplane::display::PresentMode::*;
use overplane::display::*;

use crate::rig::{Rig, assert_breaks, draw};

/// Presents an image in each mode, and returns what became of each.
///
/// They all queue behind a present that waits for a fence, so that the outcome does not depend on our speed.
pub fn queue_up(rig: &Rig, modes: &[PresentMode]) -> Vec<Option<Flip>> {
    let swapchain = rig.swapchain(modes, modes.len() as u32 + 1);
    let (fence, signaller) = Fence::pending().unwrap();
    let mut first = rig.backdrop(0);
    first.in_fence = Some(fence);
    rig.device.present(Present::new(rig.mode, [first])).unwrap();
    let ids: Vec<_> = (1..)
        .zip(modes)
        .map(|(color, &mode)| {
            let image = draw(&swapchain, color);
            swapchain.present(image, Some(mode)).unwrap().id
        })
        .collect();
    drop(signaller);
    let outcomes = rig.outcomes(&ids);
    assert_eq!((rig.color(), swapchain.present_mode()), (modes.len() as u32, modes[modes.len() - 1]));
    let synced: Vec<_> =
        outcomes.iter().flatten().filter(|flip| !flip.is_torn).map(|flip| flip.vblank.sequence).collect();
    assert!(synced.is_sorted_by(|a, b| a < b), "one image for each vblank, in order: {synced:?}");
    outcomes
}

fn shown(rig: &Rig, modes: &[PresentMode]) -> Vec<bool> {
    queue_up(rig, modes).iter().map(Option::is_some).collect()
}

fn can_tear(rig: &Rig) -> bool {
    rig.device.info().driver == "generic"
}

pub fn fifo_shows_every_image_in_turn(rig: &Rig) {
    assert!(queue_up(rig, &[Fifo; 4]).iter().all(|flip| !flip.unwrap().is_torn));
}

pub fn mailbox_shows_the_newest(rig: &Rig) {
    assert_eq!(shown(rig, &[Mailbox; 4]), [false, false, false, true]);
}

pub fn immediate_is_offered_only_with_async_flips(rig: &Rig) {
    assert_eq!(rig.device.planes()[0].features.present_modes().contains(&Immediate), can_tear(rig));
    let mut info = SwapchainCreateInfo::new(Format::XRGB8888);
    info.present_modes = vec![Immediate];
    match Swapchain::new(&rig.device, rig.surface(0, |_| ()).unwrap(), info) {
        Ok(_) => assert!(can_tear(rig) && queue_up(rig, &[Immediate; 3]).iter().all(|flip| flip.unwrap().is_torn)),
        Err(error) => assert!(!can_tear(rig) && error.to_string().contains("no asynchronous flips"), "{error}"),
    }
}

pub fn fifo_relaxed_tears_only_when_late(rig: &Rig) {
    assert!(queue_up(rig, &[FifoRelaxed; 3]).iter().all(|flip| !flip.unwrap().is_torn));
    rig.idle(2);
    let swapchain = rig.swapchain(&[FifoRelaxed], 2);
    let late = draw(&swapchain, 9);
    assert_eq!(rig.outcomes(&[swapchain.present(late, None).unwrap().id])[0].unwrap().is_torn, can_tear(rig));
    assert_eq!(rig.color(), 9);
}

pub fn an_image_on_screen_is_not_handed_out(rig: &Rig) {
    let swapchain = rig.swapchain(&[Fifo], 2);
    let first = draw(&swapchain, 1);
    rig.outcomes(&[swapchain.present(first, None).unwrap().id]);
    let second = draw(&swapchain, 2);
    assert_eq!(swapchain.acquire(rig.mode.period() * 3).unwrap_err(), Error::Timeout);

    drop(second);
    let second = swapchain.acquire(Duration::ZERO).expect("one that was not presented comes back");
    assert!(second.index == 1 && second.is_preserved);
    swapchain.present(second, None).unwrap();
    assert_eq!(draw(&swapchain, 3).index, 0);
    assert_eq!(rig.color(), 2, "acquire returned only after the flip");
}

pub fn two_swapchains_share_each_flip(rig: &Rig) {
    rig.show([rig.backdrop(0)]);
    let (fence, signaller) = Fence::pending().unwrap();
    let ids = [0, 0, 1, 1].map(|plane| {
        let surface = rig.surface(plane, |_| ()).unwrap();
        let swapchain = Swapchain::new(&rig.device, surface, SwapchainCreateInfo::new(Format::XRGB8888)).unwrap();
        let mut update = PlaneUpdate::new(surface, draw(&swapchain, 1).image);
        update.in_fence = Some(fence.clone());
        rig.device.present(Present::new(rig.mode, [update])).unwrap().id
    });
    drop(signaller);
    let vblanks: Vec<_> = rig.outcomes(&ids).iter().map(|flip| flip.unwrap().vblank.sequence).collect();
    assert!(vblanks[0] < vblanks[1] && vblanks[..2] == vblanks[2..], "{vblanks:?}");
}

pub fn present_modes_are_checked(rig: &Rig) {
    let swapchain = rig.swapchain(&[Fifo, Mailbox], 2);
    let present = |modes: &[PresentMode]| {
        let mut present = Present::new(rig.mode, [PlaneUpdate::new(swapchain.surface(), draw(&swapchain, 0).image)]);
        present.present_modes = Some(modes.to_vec());
        rig.device.present(present)
    };
    assert_breaks(present(&[]), "VUID-VkSwapchainPresentModeInfoEXT-swapchainCount-arraylength");
    assert_breaks(present(&[Mailbox, Mailbox]), "VUID-VkSwapchainPresentModeInfoEXT-swapchainCount-07760");
    assert_breaks(present(&[FifoRelaxed]), "VUID-VkSwapchainPresentModeInfoEXT-pPresentModes-07761");
    assert_eq!(swapchain.present_mode(), Fifo, "a failed present switches nothing");

    let mut info = SwapchainCreateInfo::new(Format::XRGB8888);
    info.present_modes = vec![SharedDemandRefresh];
    assert!(matches!(Swapchain::new(&rig.device, swapchain.surface(), info), Err(Error::Unsupported(_))));
}

pub fn mailbox_to_fifo_replaces_the_pending_image(rig: &Rig) {
    assert_eq!(shown(rig, &[Mailbox, Fifo, Fifo]), [false, true, true]);
    assert_eq!(shown(rig, &[Mailbox, FifoRelaxed, FifoRelaxed]), [false, true, true]);
}

pub fn fifo_to_mailbox_drains_the_queue_first(rig: &Rig) {
    assert_eq!(shown(rig, &[Fifo, Fifo, Mailbox, Mailbox]), [true, true, false, true]);
    assert_eq!(shown(rig, &[FifoRelaxed, FifoRelaxed, Mailbox, Mailbox]), [true, true, false, true]);
}

pub fn fifo_and_relaxed_share_one_queue(rig: &Rig) {
    assert_eq!(shown(rig, &[Fifo, FifoRelaxed, Fifo, FifoRelaxed]), [true; 4]);
}

pub fn shared_modes_switch_on_one_image(rig: &Rig) {
    let swapchain = rig.swapchain(&[SharedDemandRefresh, SharedContinuousRefresh], 3);
    assert_eq!(swapchain.images().len(), 1);
    for (color, mode) in [(1, SharedDemandRefresh), (2, SharedContinuousRefresh), (3, SharedDemandRefresh)] {
        let image = draw(&swapchain, color);
        assert!(rig.outcomes(&[swapchain.present(image, Some(mode)).unwrap().id])[0].is_some());
        assert_eq!((rig.idle(2), rig.color()), (vec![], color));
        if mode == SharedContinuousRefresh {
            draw(&swapchain, 0x77);
            assert_eq!((rig.idle(2), rig.color()), (vec![], 0x77));
        }
    }
}

pub fn gpu_images_can_be_shown(rig: &Rig) {
    let mut info = SwapchainCreateInfo::new(Format::XRGB8888);
    info.usage = Usage::Gpu;
    let swapchain = Swapchain::new(&rig.device, rig.surface(0, |_| ()).unwrap(), info).unwrap();
    let image = draw(&swapchain, 0x65_4321);
    rig.outcomes(&[swapchain.present(image, None).unwrap().id]);
    assert_eq!(rig.color(), 0x65_4321);
}
