//! What goes wrong, and how often. Every rate is an assumption.

use std::ops::Range;

use ballast::time::{HOUR, MINUTE, Span, WallTime};
use fastrand::Rng;

pub const YEAR: Span = Span::minutes(365 * 24 * 60);
pub const SHELF_DRIVES: usize = 20;
pub const RACK_DRIVES: usize = 5 * SHELF_DRIVES;

#[derive(Clone, Debug)]
pub enum Incident {
    Leave(Range<usize>),
    Return(Range<usize>),
    /// For good. `announced` is whether the drive is known to be bad.
    Break {
        drive: usize,
        announced: bool,
    },
    /// A broken drive is exchanged for a blank one.
    Exchange(usize),
    Declare {
        rack: usize,
        duration: Span,
    },
}

struct Dice {
    rng: Rng,
    horizon: Span,
}

impl Dice {
    /// A Poisson process.
    fn times(&mut self, per_year: f64) -> Vec<WallTime> {
        let mut time = 0.0;
        let next = || {
            time -= (1.0 - self.rng.f64()).ln() * YEAR.0 as f64 / per_year;
            (time < self.horizon.0 as f64).then_some(WallTime(time as u64))
        };
        std::iter::from_fn(next).collect()
    }

    /// Lengths are log-normal with a sigma of 1: one in ten lasts over 3.6 times the median.
    fn spells(&mut self, per_year: f64, median: Span) -> Vec<Range<WallTime>> {
        let starts = self.times(per_year);
        let spell = |start| {
            let radius = (-2.0 * (1.0 - self.rng.f64()).ln()).sqrt();
            let normal = radius * (std::f64::consts::TAU * self.rng.f64()).cos();
            start..start + Span((median.0 as f64 * normal.exp()) as u64)
        };
        starts.into_iter().map(spell).collect()
    }
}

/// In order of time.
pub fn incidents(racks: usize, horizon: Span, seed: u64) -> Vec<(WallTime, Incident)> {
    let mut dice = Dice { rng: Rng::with_seed(seed), horizon };
    let (mut all, mut outages) = (Vec::new(), Vec::new());
    for drive in 0..racks * RACK_DRIVES {
        for time in dice.times(0.01) {
            all.push((time, Incident::Break { drive, announced: dice.rng.bool() }));
            all.push((time + 72 * HOUR, Incident::Exchange(drive)));
        }
        outages.push((drive..drive + 1, dice.spells(0.5, 2 * MINUTE)));
    }
    for first in (0..racks * RACK_DRIVES).step_by(SHELF_DRIVES) {
        outages.push((first..first + SHELF_DRIVES, dice.spells(1.0, 15 * MINUTE)));
    }
    for rack in 0..racks {
        let mut spells = dice.spells(0.5, 30 * MINUTE);
        for time in dice.times(1.0) {
            all.push((time, Incident::Declare { rack, duration: 2 * HOUR }));
            spells.push(time + 5 * MINUTE..time + 95 * MINUTE);
        }
        outages.push((rack * RACK_DRIVES..(rack + 1) * RACK_DRIVES, spells));
    }
    for (drives, spells) in outages {
        for spell in spells {
            all.push((spell.start, Incident::Leave(drives.clone())));
            all.push((spell.end, Incident::Return(drives.clone())));
        }
    }
    all.sort_by_key(|&(time, _)| time);
    all
}
