//! Whether a drive is slow alone. What slows every drive is no drive's fault, and there would be
//! nowhere better to send its work.

use drivers::Nanos;

use super::gates::Sample;
use crate::gate::link::{Kind, Sum};
use crate::units::MILLISECOND;

/// A slow spell is remembered for this long, or for twice its length.
const REMEMBER_FOR: Nanos = 200 * MILLISECOND;

/// How fast a drive is now, for reads or for everything else.
#[derive(Clone, Copy, Default)]
struct Track {
    /// The age of the oldest running command.
    age: Nanos,
    /// The last mean latency, and when it was taken.
    last: Option<(Nanos, Nanos)>,
    /// The worst mean latency of late, and when it is forgotten.
    worst: (Nanos, Nanos),
}

#[derive(Clone, Copy, Default)]
pub struct Pace([Track; 2]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Witness {
    Fast,
    Slow,
    /// It has done nothing since the trouble began.
    Silent,
}

impl Pace {
    pub fn update(&mut self, sample: &Sample, now: Nanos) {
        let age = |kind| sample.head.filter(|head| head.kind == kind).map_or(0, |head| head.age);
        self.0[0].age = age(Kind::Read);
        self.0[1].age = age(Kind::Write).max(sample.long_age);
        for kind in Kind::ALL {
            let track = &mut self.0[usize::from(kind != Kind::Read)];
            let mean = sample.new[Sum::Time(kind)].checked_div(sample.new[Sum::Count(kind)]);
            track.last = mean.map(|mean| (mean, now)).or(track.last);
            let seen = mean.unwrap_or(0).max(track.age);
            if seen >= track.worst.0 || now >= track.worst.1 {
                track.worst = (seen, now + REMEMBER_FOR.max(2 * seen));
            }
        }
    }

    /// Compares this drive with one that has just taken `latency`.
    fn witness(&self, writes: bool, latency: Nanos, factor: u64, now: Nanos) -> Witness {
        let own = &self.0[usize::from(writes)];
        let running = self.0[0].age.max(self.0[1].age);
        let pace = own.worst.0.max(running).max(own.last.map_or(0, |(mean, _)| mean));
        let recent = own.last.is_some_and(|(_, at)| now.saturating_sub(at) < latency);
        if pace.saturating_mul(factor) >= latency && (recent || own.worst.0.max(running) == pace) {
            Witness::Slow
        } else if recent {
            Witness::Fast
        } else {
            Witness::Silent
        }
    }

    pub fn on_reads(&self, latency: Nanos, factor: u32, now: Nanos) -> Witness {
        self.witness(false, latency, factor.into(), now)
    }
}

/// Compares a drive that took `latency` with its peers. They are fast if at least half of them
/// are, and silent if the idle ones could still decide it.
pub fn consult<'a>(
    peers: impl Iterator<Item = &'a Pace> + Clone,
    (kind, latency): (Kind, Nanos),
    factor: u32,
    now: Nanos,
) -> Witness {
    let count = |writes: bool| {
        let mut votes = [0; 3];
        for peer in peers.clone() {
            votes[peer.witness(writes, latency, factor.into(), now) as usize] += 1;
        }
        votes
    };
    // Fast reads prove little about writes, so where any peer writes, only those that do count.
    let [fast, slow, silent] = match count(true) {
        [fast, slow, _] if kind != Kind::Read && fast + slow > 0 => [fast, slow, 0],
        _ => count(false),
    };
    if factor == 0 || fast >= slow + silent {
        Witness::Fast
    } else if fast + silent >= slow {
        Witness::Silent
    } else {
        Witness::Slow
    }
}
