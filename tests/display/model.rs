//! Random acquires, presents, mode switches and vblanks, against a model that shares no code with the stack.

use std::collections::VecDeque;
use std::time::Duration;

use overplane::display::PresentMode::*;
use overplane::display::{Acquired, Error, Event, PresentMode};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::rig::Rig;

const MODES: [PresentMode; 4] = [Fifo, FifoRelaxed, Mailbox, Immediate];

#[derive(Clone, Copy, Debug)]
enum Step {
    Acquire,
    /// Presents the held image with this index, counted round, and perhaps switches the mode.
    Present(usize, Option<PresentMode>),
    GiveBack(usize),
    Vblank,
}

/// A present's number and its image.
type Frame = (u32, usize);

#[derive(Default)]
struct Model {
    waiting: VecDeque<(Frame, PresentMode)>,
    flipping: Option<Frame>,
    on_screen: Option<Frame>,
    /// The last vblank passed without a new image.
    is_late: bool,
    /// Each present's number, and whether it was shown.
    outcomes: Vec<(u32, bool)>,
}

impl Model {
    fn present(&mut self, frame: Frame, mode: PresentMode) {
        if let Some((replaced, _)) = self.waiting.pop_back_if(|(_, mode)| *mode == Mailbox) {
            self.outcomes.push((replaced.0, false));
        }
        self.waiting.push_back((frame, mode));
        self.start_next();
    }

    fn vblank(&mut self) {
        // A mailbox image is taken at the last moment.
        let next = self.flipping.take().or_else(|| self.waiting.pop_front().map(|(frame, _)| frame));
        self.is_late = true;
        if let Some(frame) = next {
            self.show(frame);
        }
        self.start_next();
    }

    fn start_next(&mut self) {
        while let Some((frame, mode)) =
            self.waiting.pop_front_if(|(_, mode)| self.flipping.is_none() && *mode != Mailbox)
        {
            if mode == Immediate || mode == FifoRelaxed && self.is_late {
                self.show(frame);
            } else {
                self.flipping = Some(frame);
            }
        }
    }

    fn show(&mut self, frame: Frame) {
        self.on_screen = Some(frame);
        self.is_late = false;
        self.outcomes.push((frame.0, true));
    }

    fn busy_images(&self) -> Vec<usize> {
        self.waiting
            .iter()
            .map(|(frame, _)| frame)
            .chain(&self.flipping)
            .chain(&self.on_screen)
            .map(|frame| frame.1)
            .collect()
    }
}

fn check(image_count: u32, steps: &[Step]) {
    let rig = Rig::simulated("generic");
    let mut vblank = rig.show([rig.backdrop(0)]).vblank.time;
    let swapchain = rig.swapchain(&MODES, image_count);
    let mut model = Model::default();
    let mut mode = Fifo;
    let mut held = Vec::<Acquired>::new();
    let mut ids = Vec::new();
    let mut outcomes = Vec::new();

    for &step in steps.iter().chain(&[Step::Vblank; 6]) {
        let mut events = Vec::new();
        match step {
            Step::Acquire => {
                let taken: Vec<_> =
                    model.busy_images().into_iter().chain(held.iter().map(|image| image.index)).collect();
                match swapchain.acquire(Duration::ZERO) {
                    Ok(image) if !taken.contains(&image.index) => held.push(image),
                    Err(Error::Timeout) if taken.len() == image_count as usize => {}
                    other => panic!("with {taken:?} taken, acquire gave {other:?}"),
                }
            }
            Step::Present(which, switch) if !held.is_empty() => {
                let image = held.remove(which % held.len());
                let number = ids.len() as u32 + 1;
                image.image.buffer().write(0, |bytes, _| bytes[0] = number as u8).unwrap();
                mode = switch.unwrap_or(mode);
                model.present((number, image.index), mode);
                ids.push(swapchain.present(image, switch).unwrap().id);
            }
            Step::GiveBack(which) if !held.is_empty() => drop(held.remove(which % held.len())),
            Step::Vblank => {
                model.vblank();
                vblank += rig.mode.period();
                while let Some(left) = vblank.checked_sub(rig.device.clock().now()).filter(|left| !left.is_zero()) {
                    events.extend(rig.device.wait(left).unwrap());
                }
            }
            _ => {}
        }
        events.extend(
            std::iter::from_fn(|| Some(rig.device.dispatch().unwrap()).filter(|more| !more.is_empty())).flatten(),
        );
        let number = |id| ids.iter().position(|&known| known == id).unwrap() as u32 + 1;
        outcomes.extend(events.into_iter().map(|event| match event {
            Event::Presented { id, .. } => (number(id), true),
            Event::Discarded { id, .. } => (number(id), false),
            other => panic!("{other:?}"),
        }));
        assert_eq!(outcomes, model.outcomes, "after {step:?}");
    }
    assert_eq!(outcomes.len(), ids.len(), "a present was lost");
    assert!(outcomes.iter().filter(|(_, is_shown)| *is_shown).is_sorted(), "shown out of order");
    assert_eq!(rig.colors([(0, 0)])[0], model.on_screen.map_or(0, |frame| frame.0));
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        5 => Just(Step::Acquire),
        5 => (0..4_usize, prop::option::of(prop::sample::select(&MODES[..]))).prop_map(|(which, mode)| Step::Present(which, mode)),
        1 => (0..4_usize).prop_map(Step::GiveBack),
        3 => Just(Step::Vblank),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_image_is_lost_reordered_or_handed_out_while_on_screen(images in 2..6_u32, steps in prop::collection::vec(step(), 0..80)) {
        check(images, &steps);
    }
}
