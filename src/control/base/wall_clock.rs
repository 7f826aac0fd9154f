//! The wall clock, which anybody may set. Waits are stored by it, so that they outlast a restart.

use super::context::Context;
use super::store::Store;
use crate::time::{Span, WallTime};

/// A smaller difference is drift, or time in which this core did not run.
const LEAST_STEP: Span = Span::secs(5);

impl Context {
    /// It moves with the control core's own clock between steps.
    pub fn wall_clock(&self) -> WallTime {
        WallTime(self.wall_offset.get().wrapping_add(self.runtime.now().0))
    }

    fn read_wall_offset(&self) -> u64 {
        let now = self.runtime.now();
        self.platform.wall_clock(now).0.wrapping_sub(now.0)
    }

    pub fn start_wall_clock(&self) {
        self.wall_offset.set(self.read_wall_offset());
    }
}

impl Store {
    /// Moves every stored time along with a step of the clock, so that no wait changes its length.
    pub fn follow_wall_clock(&self) {
        let offset = self.cx.read_wall_offset();
        let step = offset.wrapping_sub(self.cx.wall_offset.get()).cast_signed();
        if step.unsigned_abs() < LEAST_STEP.0 {
            return;
        }
        self.cx.wall_offset.set(offset);
        self.record_soon(|records| records.waits.shift(step));
        let (span, way) = (Span(step.unsigned_abs()), if step > 0 { "forward" } else { "back" });
        let what = format!("moved {way} by {span:#}; every wait keeps its length");
        self.cx.info("clock-stepped", "wall clock", what);
    }
}
