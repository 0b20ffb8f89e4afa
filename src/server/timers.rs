//! Things to do later. The event loop's own timers would not end the compositor's sleep, which is its own `poll`.

use std::time::Duration;

use crate::server::Compositor;

type Errand = Box<dyn FnOnce(&mut Compositor)>;

#[derive(Default)]
pub struct Timers(Vec<(Duration, Errand)>);

impl Timers {
    pub fn deadline(&self) -> Option<Duration> {
        self.0.iter().map(|&(time, _)| time).min()
    }
}

impl Compositor {
    pub fn after(&mut self, delay: Duration, errand: impl FnOnce(&mut Self) + 'static) {
        self.timers.0.push((self.outputs.now() + delay, Box::new(errand)));
    }

    pub fn run_errands(&mut self, now: Duration) {
        let due: Vec<_> = self.timers.0.extract_if(.., |(time, _)| *time <= now).collect();
        due.into_iter().for_each(|(_, errand)| errand(self));
    }
}
