//! The thread that completes presents, in order, after `vkQueuePresentKHR` has returned.

use std::collections::BTreeMap;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use ash::vk;

use crate::abi::{VkResult, upgrade_or_create};

const REFRESH_PERIOD: Duration = Duration::from_millis(8);

/// The swapchains in continuous refresh whose shared image is not in its scanout buffer. Each has a function that
/// copies the image there, which the thread calls every [`REFRESH_PERIOD`] until it returns false.
pub type Refreshes = BTreeMap<vk::SwapchainKHR, Box<dyn Fn() -> bool>>;

type Job = Box<dyn FnOnce(&mut Refreshes) + Send>;

/// A process has one. Every swapchain holds it, and the thread ends when the last is destroyed.
pub struct PresentThread(mpsc::Sender<Job>);

impl PresentThread {
    pub fn shared() -> VkResult<Arc<Self>> {
        static CURRENT: Mutex<Weak<PresentThread>> = Mutex::new(Weak::new());
        upgrade_or_create(&CURRENT, || {
            let (sender, jobs) = mpsc::channel();
            let thread = std::thread::Builder::new().name("overplane-present".to_owned()).spawn(move || run(&jobs));
            thread.map(|_| Self(sender)).map_err(|_| vk::Result::ERROR_OUT_OF_HOST_MEMORY)
        })
    }

    pub fn queue(&self, job: impl FnOnce(&mut Refreshes) + Send + 'static) -> VkResult {
        self.0.send(Box::new(job)).map_err(|_| vk::Result::ERROR_DEVICE_LOST)
    }

    /// Returns once every present so far is in its display's queue, and the thread holds no destroyed swapchain.
    pub fn wait_idle(&self) {
        let (sender, done) = mpsc::channel::<()>();
        let _ = self.queue(move |_| drop(sender));
        let _ = done.recv();
    }
}

fn run(jobs: &mpsc::Receiver<Job>) {
    let mut refreshes = Refreshes::new();
    let mut refreshed = Instant::now();
    loop {
        if refreshed.elapsed() >= REFRESH_PERIOD {
            refreshed = Instant::now();
            refreshes.retain(|_, refresh| refresh());
        }
        match jobs.recv_timeout(if refreshes.is_empty() { Duration::MAX } else { REFRESH_PERIOD }) {
            Ok(job) => job(&mut refreshes),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}
