//! Timers on the display's clock, which tests can set. calloop's own would not wake the `poll` in `Server::dispatch`.

use std::time::Duration;

type Callback<D> = Box<dyn FnOnce(&mut D)>;

pub struct Timers<D>(Vec<(Duration, Callback<D>)>);

impl<D> Default for Timers<D> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<D> Timers<D> {
    pub fn add(&mut self, time: Duration, callback: impl FnOnce(&mut D) + 'static) {
        self.0.push((time, Box::new(callback)));
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.0.iter().map(|&(time, _)| time).min()
    }

    pub fn take_due(&mut self, now: Duration) -> Vec<Callback<D>> {
        self.0.extract_if(.., |(time, _)| *time <= now).map(|(_, callback)| callback).collect()
    }
}
