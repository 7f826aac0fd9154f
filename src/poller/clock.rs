//! The time stamp counter, as nanoseconds since the appliance started.

use crate::time::Time;

#[derive(Clone)]
pub struct Clock {
    counter: quanta::Clock,
    start: u64,
}

impl Default for Clock {
    fn default() -> Self {
        let counter = quanta::Clock::new();
        Self { start: counter.raw(), counter }
    }
}

impl Clock {
    #[inline]
    pub fn now(&self) -> Time {
        Time(self.counter.delta_as_nanos(self.start, self.counter.raw()))
    }
}
