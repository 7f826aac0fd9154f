//! The wall clock, which anybody may set. Waits are stored by it, so that they outlast a restart.

use drivers::Nanos;

use super::node::Node;
use crate::units::{SECOND, Span};

/// A smaller difference is drift, or time in which this core did not run.
const LEAST_STEP: Nanos = 5 * SECOND;

impl Node {
    /// Nanoseconds since 1970. It moves with the control core's own clock between steps.
    pub fn wall_clock(&self) -> u64 {
        self.wall_offset.get().wrapping_add(self.runtime.now())
    }

    fn read_wall_offset(&self) -> u64 {
        let now = self.runtime.now();
        self.platform.wall_clock(now).wrapping_sub(now)
    }

    pub(super) fn start_wall_clock(&self) {
        self.wall_offset.set(self.read_wall_offset());
    }

    /// Moves every stored time along with a step of the clock, so that no wait changes its length.
    pub(super) fn follow_wall_clock(&self) {
        let offset = self.read_wall_offset();
        let step = offset.wrapping_sub(self.wall_offset.get()).cast_signed();
        if step.unsigned_abs() < LEAST_STEP {
            return;
        }
        self.wall_offset.set(offset);
        self.record_soon(|records| records.waits.shift(step));
        let (span, way) = (Span(step.unsigned_abs()), if step > 0 { "forward" } else { "back" });
        let what = format!("moved {way} by {span:#}; every wait keeps its length");
        self.tell("clock-stepped", "wall clock", what);
    }
}
