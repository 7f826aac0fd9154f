//! A drive's latest timed commands, and what they lead one to expect of a drive like it.

use crate::gate::link::Timing;
use crate::gate::{Kind, Load, Shape};
use crate::time::{SECOND, Span, Time};

/// Of each class.
const KEPT: usize = 5;

#[derive(Default)]
pub struct Timings {
    /// By class, newest first, each with the time at which it was seen.
    latest: [[Option<(Timing, Time)>; KEPT]; Shape::CLASSES],
    /// For reads and for writes: about the 98th percentile, and when it last moved.
    tails: [(Span, Time); 2],
}

impl Timings {
    pub fn add(&mut self, timing: Timing, now: Time) {
        let latest = &mut self.latest[timing.shape.class()];
        latest.rotate_right(1);
        latest[0] = Some((timing, now));
        // A step up is fifty times a step down, so they balance where one time in fifty is longer.
        let kind = Kind::of(timing.shape.op);
        let tail = match self.tail(kind, now) {
            Span::ZERO => timing.time,
            tail if timing.time > tail => tail + tail / 10,
            tail => tail - tail / 500,
        };
        self.tails[kind as usize] = (tail, now);
    }

    /// A time that few of its commands exceed, or zero if it has had none lately.
    pub fn tail(&self, kind: Kind, now: Time) -> Span {
        let (tail, moved) = self.tails[kind as usize];
        if now < moved + SECOND { tail } else { Span::ZERO }
    }

    /// The median of the commands like `shape` that were seen within `span`.
    pub fn typical(&self, shape: Shape, span: Span, now: Time) -> Option<Timing> {
        let fresh = self.latest[shape.class()].iter().flatten().filter(|(_, at)| now <= *at + span);
        let mut fresh: Vec<Timing> = fresh.map(|&(timing, _)| timing).collect();
        fresh.sort_unstable_by_key(|timing| timing.time);
        fresh.get(fresh.len() / 2).copied()
    }
}

/// The longest that a drive which takes `time` under `load` could take under `heavier`. That is so
/// if it serves one command at a time; most drives do much better.
pub fn under_load(time: Span, load: Load, heavier: Load) -> Span {
    let scaled = |from: u32, to: u32| time.saturating_mul(to.into()) / u64::from(from.max(1));
    time.max(scaled(load.commands, heavier.commands)).max(scaled(load.pages, heavier.pages))
}

/// The greater of the two middle ones, so that more than half of the values are at most this.
pub fn upper_median<T: Ord + Copy>(values: impl Iterator<Item = T>) -> Option<T> {
    let mut values: Vec<T> = values.collect();
    values.sort_unstable();
    values.get(values.len() / 2).copied()
}
