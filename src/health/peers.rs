//! Whether a drive is slow alone. What slows every drive is no drive's fault, and there would be
//! nowhere better to send its work.

use super::gates::Sample;
use crate::gate::Kind;
use crate::gate::link::Sum;
use crate::time::{Span, Time};

/// A slow spell is remembered for this long, or for twice its length.
const REMEMBER_FOR: Span = Span::millis(200);

/// How fast a drive is now, for reads or for everything else.
#[derive(Clone, Copy, Default)]
struct Track {
    /// The age of the oldest running command.
    age: Span,
    /// The last mean latency, and when it was taken.
    last: Option<(Span, Time)>,
    /// The worst mean latency of late, and when it is forgotten.
    worst: (Span, Time),
}

#[derive(Clone, Copy, Default)]
pub struct Pace([Track; 2]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Fast,
    Slow,
    /// It has done nothing since the trouble began.
    Silent,
}

impl Pace {
    pub fn update(&mut self, sample: &Sample, now: Time) {
        let age =
            |kind| sample.head.filter(|head| head.kind == kind).map_or(Span::ZERO, |head| head.age);
        self.0[0].age = age(Kind::Read);
        self.0[1].age = age(Kind::Write).max(sample.long_age);
        for kind in Kind::ALL {
            let track = &mut self.0[usize::from(kind != Kind::Read)];
            let mean = sample.new.span(Sum::Time(kind)).checked_div(sample.new[Sum::Count(kind)]);
            track.last = mean.map(|mean| (mean, now)).or(track.last);
            let seen = mean.unwrap_or(Span::ZERO).max(track.age);
            if seen >= track.worst.0 || now >= track.worst.1 {
                track.worst = (seen, now + REMEMBER_FOR.max(2 * seen));
            }
        }
    }

    /// Compares this drive with one that has just taken `latency`.
    fn compare(&self, writes: bool, latency: Span, factor: u64, now: Time) -> Comparison {
        let own = &self.0[usize::from(writes)];
        // Slow reads count against writes too, as a peer may have had only reads during a pause.
        let worst = own.worst.0.max(self.0[0].worst.0).max(self.0[0].age).max(self.0[1].age);
        let pace = worst.max(own.last.map_or(Span::ZERO, |(mean, _)| mean));
        let recent = own.last.is_some_and(|(_, at)| now.saturating_sub(at) < latency);
        if pace.saturating_mul(factor) >= latency && (recent || worst == pace) {
            Comparison::Slow
        } else if recent {
            Comparison::Fast
        } else {
            Comparison::Silent
        }
    }

    pub fn on_reads(&self, latency: Span, factor: u32, now: Time) -> Comparison {
        self.compare(false, latency, factor.into(), now)
    }
}

/// Compares a drive that took `latency` with its peers. They are fast if at least half of them
/// are, and silent if the idle ones could still decide it. With `trusts_idle`, one fast writer
/// speaks for the peers that have nothing to write.
pub fn compare_all<'a>(
    peers: impl Iterator<Item = &'a Pace> + Clone,
    (kind, latency): (Kind, Span),
    factor: u32,
    trusts_idle: bool,
    now: Time,
) -> Comparison {
    let count = |writes: bool| {
        let mut counts = [0; 3];
        // That writer ended its part of the very write that waits, just before the wait was seen.
        let now = if writes && trusts_idle { now - latency / 8 } else { now };
        for peer in peers.clone() {
            counts[peer.compare(writes, latency, factor.into(), now) as usize] += 1;
        }
        counts
    };
    // Fast reads prove little about writes, so where any peer writes, only those that do count.
    let [fast, slow, silent] = match count(true) {
        [fast, slow, idle] if kind != Kind::Read && fast > 0 && trusts_idle => {
            [fast + idle, slow, 0]
        }
        [fast, slow, _] if kind != Kind::Read && fast + slow > 0 => [fast, slow, 0],
        _ => count(false),
    };
    if factor == 0 || fast >= slow + silent {
        Comparison::Fast
    } else if fast + silent >= slow {
        Comparison::Silent
    } else {
        Comparison::Slow
    }
}
