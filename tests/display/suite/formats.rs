//! Switching formats at a page flip. XBGR8888 stands in for the nonstandard one, as vkms has no ten bits.

use overplane::display::*;

use crate::rig::{Rig, draw};

fn show(rig: &Rig, swapchain: &Swapchain, pixel: u32) -> usize {
    let image = draw(swapchain, pixel);
    let index = image.index;
    rig.outcomes(&[swapchain.present(image, None).unwrap().id]);
    index
}

fn red_standard_chain(rig: &Rig) -> Swapchain {
    let standard = rig.swapchain(&[PresentMode::Fifo], 2);
    show(rig, &standard, 0x01);
    show(rig, &standard, 0xff_0000);
    standard
}

pub fn a_second_format_shares_the_primarys_memory(rig: &Rig) {
    let standard = red_standard_chain(rig);
    let other = standard.nonstandard(Format::XBGR8888, 1).unwrap();
    let primary = standard.images().nth(1).unwrap().clone();
    let alias = other.images().next().unwrap().clone();
    assert!(alias.buffer().shares_memory_with(primary.buffer()) && alias.buffer().format() == Format::XBGR8888);

    let back = draw(&other, 0x00_ff00);
    assert_eq!(other.acquire(rig.mode.period()).unwrap_err(), Error::Timeout, "it is on screen under its other name");
    rig.outcomes(&[other.present(back, None).unwrap().id]);
    // The same bytes, untouched, read the other way round.
    let unchanged = other.acquire(crate::rig::TIMEOUT).unwrap();
    assert!(unchanged.index == 0 && !unchanged.is_preserved);
    rig.outcomes(&[other.present(unchanged, None).unwrap().id]);
    assert_eq!(rig.color(), 0x00_00ff);

    assert_eq!((show(rig, &standard, 0x12_3456), rig.color()), (0, 0x12_3456));
    drop(other);
    assert_eq!((rig.idle(2), rig.color()), (vec![], 0x12_3456), "there is nothing left to restore");
}

pub fn dropping_the_chain_restores_the_standard_picture(rig: &Rig) {
    let standard = red_standard_chain(rig);
    let other = standard.nonstandard(Format::XBGR8888, 2).unwrap();
    show(rig, &other, 0xff_0000);
    assert_eq!(rig.color(), 0x00_00ff);
    drop(other);
    rig.idle(3);
    assert_eq!(rig.color(), 0xff_0000);
}

pub fn a_primary_that_was_drawn_over_comes_back_black(rig: &Rig) {
    let standard = red_standard_chain(rig);
    let other = standard.nonstandard(Format::XBGR8888, 1).unwrap();
    assert_eq!([0x11_2233, 0x44_5566].map(|pixel| show(rig, &other, pixel)), [1, 0]);
    drop(other);
    rig.idle(3);
    assert_eq!(rig.color(), 0);
    let preserved = [(); 2].map(|()| standard.acquire(crate::rig::TIMEOUT).unwrap()).map(|image| image.is_preserved);
    assert_eq!(preserved, [true, false]);
}

pub fn ten_bits_work_or_are_clearly_refused(rig: &Rig) {
    let standard = red_standard_chain(rig);
    assert_eq!(
        standard.nonstandard(Format::RGB565, 1).unwrap_err().to_string(),
        "format not supported: RGB565 cannot share memory with XRGB8888"
    );
    match standard.nonstandard(Format::XRGB2101010, 1) {
        Ok(deep) => {
            show(rig, &deep, 0x3ff << 10);
            assert_eq!((&*rig.device.info().driver, rig.color()), ("generic", 0x00_ff00));
        }
        Err(error) => {
            let expected =
                "format not supported: plane 0 of vkms cannot show XRGB2101010 as opaque with any of [LINEAR]";
            assert_eq!((&*error.to_string(), rig.color()), (expected, 0xff_0000));
        }
    }
}
