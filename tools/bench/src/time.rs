//! Units of time, and the clock of a run.

use drivers::Nanos;

pub(crate) const SECOND: Nanos = 1_000_000_000;
pub(crate) const MILLISECOND: Nanos = SECOND / 1000;
pub(crate) const MICROSECOND: Nanos = MILLISECOND / 1000;

/// Nanoseconds since the run began, from the TSC.
pub(crate) struct Clock {
    source: quanta::Clock,
    origin: u64,
}

impl Clock {
    pub(crate) fn new() -> Self {
        let source = quanta::Clock::new();
        Self { origin: source.raw(), source }
    }

    #[inline]
    pub(crate) fn now(&self) -> Nanos {
        self.source.delta_as_nanos(self.origin, self.source.raw())
    }
}
