//! A planner on a virtual controller, with blank images.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::Duration;

use overplane::display::simulated::{Profile, VirtualController};
use overplane::display::{Clock, Device, Extent, Format, Image, Mode, Modifier, PlaneCapabilities, Present, Result};
use overplane::plan::{Layer, Plan, Planner, Slot, Targets, cost};

pub const SCREEN: Extent = Extent::new(1920, 1080);

pub struct Rig {
    pub device: Device,
    pub controller: VirtualController,
    pub mode: Mode,
    pub planes: Vec<PlaneCapabilities>,
    pub targets: Targets,
    /// The target alone, on the primary plane.
    pub full_composition: Slot,
    images: RefCell<HashMap<(Extent, Format), Result<Image>>>,
}

pub struct Settled {
    pub plan: Plan,
    pub frames: u32,
    pub tests: u32,
}

impl Rig {
    pub fn new(profile: &str) -> Self {
        let profile = profile.parse().or_else(|_| Profile::load(profile)).unwrap();
        let (device, controller) = VirtualController::open(&profile, Clock::manual()).unwrap();
        let display = device.displays()[0].display;
        let mode = device.create_mode(display, "1920x1080@60".parse().unwrap()).unwrap();
        let planes: Vec<_> = (0..64).filter_map(|plane| device.plane_capabilities(mode, plane).ok()).collect();
        let targets = Targets::new(&planes, Modifier::LINEAR);
        let wallpaper = [Layer::new(0, Format::XRGB8888, SCREEN)];
        let mut planner = Planner::new(SCREEN, planes.clone(), targets);
        let full_composition =
            planner.plan(&wallpaper, Duration::ZERO, |_| overplane::plan::Verdict::Unavailable).stack[0];
        Self { device, controller, mode, planes, targets, full_composition, images: RefCell::default() }
    }

    /// A planner with no cached test results, with nothing but the target on screen.
    pub fn planner(&self) -> Planner {
        self.images.borrow_mut().clear();
        self.commit(&[self.full_composition]).unwrap();
        Planner::new(SCREEN, self.planes.clone(), self.targets)
    }

    pub fn test(&self, stack: &[Slot]) -> Result<()> {
        self.device.test(&self.present(stack)?)
    }

    pub fn commit(&self, stack: &[Slot]) -> Result<()> {
        self.device.present(self.present(stack)?)?;
        self.device.wait(Duration::from_secs(1)).map(drop)
    }

    /// Plans and commits one frame. Also returns how many test commits that took.
    pub fn frame(&self, planner: &mut Planner, layers: &[Layer]) -> (Plan, u32) {
        let mut tests = 0;
        let plan = planner.plan(layers, self.device.clock().now(), |stack| {
            tests += 1;
            self.test(stack).into()
        });
        self.commit(&plan.stack).unwrap_or_else(|error| panic!("{error}: {plan:#?}"));
        (plan.clone(), tests)
    }

    /// Plans frames until the plan is final. `check` sees each plan and its number of test commits.
    pub fn settle(&self, planner: &mut Planner, layers: &[Layer], mut check: impl FnMut(&Plan, u32)) -> Settled {
        let mut frames = 0;
        let mut all_tests = 0;
        loop {
            let (plan, tests) = self.frame(planner, layers);
            check(&plan, tests);
            frames += 1;
            all_tests += tests;
            assert!(frames < 200, "the plan does not settle: {layers:#?}");
            if planner.is_settled() {
                return Settled { plan, frames, tests: all_tests };
            }
        }
    }

    fn present(&self, stack: &[Slot]) -> Result<Present> {
        let updates = stack.iter().map(|slot| {
            let extent = slot.layer.extent;
            let format = slot.layer.format;
            let image = self
                .images
                .borrow_mut()
                .entry((extent, format))
                .or_insert_with(|| self.device.allocate(extent, format))
                .clone();
            slot.update(&self.device, self.mode, image?)
        });
        let mut present = Present::new(self.mode, updates.collect::<Result<Vec<_>>>()?);
        present.exclusive = true;
        Ok(present)
    }
}

pub fn cost_of(layers: &[Layer], stack: &[Slot]) -> u64 {
    cost(layers, SCREEN, |index| stack.iter().any(|slot| slot.index == Some(index)))
}
