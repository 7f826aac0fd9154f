//! Background commands to a drive: to know it, to retest its bad ranges, and to see it recover.

use std::collections::VecDeque;

use drivers::{IoError, Op};

use super::timings::upper_median;
use crate::gate::Shape;
use crate::time::{Span, Time};

const PROBE_LEN: u32 = 4096;
const PLAIN: Shape = Shape { op: Op::Read, fua: false, len: PROBE_LEN };
/// The control core sends nothing longer as one command.
const LONGEST_PROBE: u32 = 64 << 10;
const LONGEST_RETEST: u32 = 128 << 10;
const MAX_SUSPECTS: usize = 16;
/// Tries of a suspect range, with a repair after each that fails but the last.
const RETESTS: u8 = 3;
/// A drive has recovered when all but two of this many probes were fast.
const JUDGED_BY: u32 = 16;

#[derive(Clone, Copy)]
struct Range {
    offset: u64,
    shape: Shape,
    /// Zero for a range that is not under suspicion.
    tries_left: u8,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Grade {
    Fast,
    Slow,
    /// Slow enough to stall a drive.
    Stalling,
    Failed(IoError),
}

/// What a stalled drive must show that it can do, beyond small reads. It outlasts a reset.
#[derive(Clone, Copy, Default)]
pub struct Doubts {
    /// It was slower than its peers at commands like this one.
    pub outlier: Option<Shape>,
    /// It failed a test on something other than a read.
    pub writes: bool,
}

impl Doubts {
    /// What to send as probe number `sent`. Any 14 in a row include every command in doubt.
    fn shape(self, sent: u64) -> Shape {
        match (sent % 8, self.writes, self.outlier) {
            (1 | 5, true, _) => Shape { op: Op::Write, fua: true, ..PLAIN },
            (3, true, _) => Shape { op: Op::Zero, ..PLAIN },
            (7, true, _) => Shape { op: Op::Flush, len: 0, ..PLAIN },
            (.., Some(shape)) => Shape { len: shape.len.min(LONGEST_PROBE), ..shape },
            _ => PLAIN,
        }
    }
}

/// A probe that has been sent.
#[derive(Clone, Copy)]
pub struct Probe {
    range: Range,
    pub began: Time,
    /// The drive that was sent the same command at the same time, to be compared with this one.
    pub reference_for: Option<usize>,
}

impl Probe {
    pub fn offset(&self) -> u64 {
        self.range.offset
    }

    pub fn shape(&self) -> Shape {
        self.range.shape
    }

    pub fn is_retest(&self) -> bool {
        self.range.tries_left > 0
    }
}

#[derive(Default)]
pub struct Prober {
    /// The drive's size in probes.
    places: u64,
    sent: u64,
    running: Option<Probe>,
    /// How long each peer took that was sent the running probe too. One that has not ended it yet
    /// counts as slowest.
    references: Vec<(usize, Span)>,
    last_ended: Option<Time>,
    suspects: VecDeque<Range>,
    /// A bit for each of the last probes, set if it was fast.
    fast: u16,
    /// Whether the last probe that counted was fast. Unlike `fast`, this outlives a restart.
    was_fast: bool,
    /// Since when no probe has failed or stalled.
    clean_since: Time,
    failures: u32,
}

impl Prober {
    pub fn new(size: u64) -> Self {
        Self { places: size / u64::from(PROBE_LEN), ..Self::default() }
    }

    /// Starts the evaluation of a stalled drive afresh.
    pub fn restart(&mut self, now: Time) {
        (self.fast, self.clean_since) = (0, now);
    }

    /// A probe from before the trouble does not show that the rest of the drive is fast.
    pub fn doubt(&mut self) {
        self.was_fast = false;
    }

    /// Notes a range to retest. False if it is known already.
    pub fn suspect(&mut self, offset: u64, len: u32) -> bool {
        let mut known = self.suspects.iter().chain(self.running.as_ref().map(|probe| &probe.range));
        if known.any(|range| range.offset == offset && range.tries_left > 0) {
            return false;
        }
        if self.suspects.len() == MAX_SUSPECTS {
            self.suspects.pop_front();
        }
        let shape = Shape { len: len.min(LONGEST_RETEST), ..PLAIN };
        self.suspects.push_back(Range { offset, shape, tries_left: RETESTS });
        true
    }

    /// Gives a repair time to end before its range is retested.
    pub fn pause_from(&mut self, now: Time) {
        self.last_ended = Some(now);
    }

    /// The next probe, if none is running and `pause` has passed since the last. Only a stalled
    /// drive has `doubts`.
    pub fn next(&mut self, pause: Span, doubts: Option<Doubts>, now: Time) -> Option<Probe> {
        let early = self.last_ended.is_some_and(|ended| now < ended.saturating_add(pause));
        if early || !self.is_free() {
            return None;
        }
        self.sent += 1;
        // Retests alternate with other places, which tell a bad range from a bad drive.
        let retests = doubts.is_some() && self.sent.is_multiple_of(2);
        let suspect = retests.then(|| self.suspects.pop_front()).flatten();
        let range =
            suspect.unwrap_or_else(|| self.anywhere(doubts.unwrap_or_default().shape(self.sent)));
        Some(self.begin(Probe { range, began: now, reference_for: None }))
    }

    /// Starts a probe like the one that `drive` has just been sent.
    pub fn next_as_reference(&mut self, drive: usize, shape: Shape, now: Time) -> Probe {
        self.sent += 1;
        self.begin(Probe { range: self.anywhere(shape), began: now, reference_for: Some(drive) })
    }

    pub fn is_free(&self) -> bool {
        self.running.is_none() && self.places > 0
    }

    fn anywhere(&self, shape: Shape) -> Range {
        let place = (self.sent.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 16) % self.places;
        let last = self.places.saturating_sub(shape.len.div_ceil(PROBE_LEN).into());
        Range { offset: place.min(last) * u64::from(PROBE_LEN), shape, tries_left: 0 }
    }

    fn begin(&mut self, probe: Probe) -> Probe {
        self.references.clear();
        *self.running.insert(probe)
    }

    /// The running probe, if it is the one at `offset`.
    pub fn running(&self, offset: u64) -> Option<Probe> {
        self.running.filter(|probe| probe.offset() == offset)
    }

    pub fn expect_reference(&mut self, peer: usize) {
        self.references.push((peer, Span::MAX));
    }

    /// Takes the time of a peer's probe, if that `began` along with the running one.
    pub fn take_reference(&mut self, peer: usize, began: Time, latency: Span) {
        if self.running.is_some_and(|probe| probe.began == began) {
            let expected = self.references.iter_mut().filter(|(drive, _)| *drive == peer);
            expected.for_each(|(_, time)| *time = latency);
        }
    }

    /// How long the peers took over the running probe, if any was sent it.
    pub fn reference(&self) -> Option<Span> {
        upper_median(self.references.iter().map(|&(_, time)| time))
    }

    /// Ends the running probe, and returns its range if that should be rewritten.
    pub fn end(&mut self, grade: Grade, now: Time) -> Option<(u64, u32)> {
        let Probe { range, .. } = self.running.take()?;
        let (offset, len) = (range.offset, range.shape.len);
        self.last_ended = Some(now);
        let unreadable = grade == Grade::Failed(IoError::Media) && range.shape.op == Op::Read;
        let failed = grade == Grade::Failed(IoError::Failed);
        self.failures = if failed { self.failures + 1 } else { 0 };
        let slow_alone = matches!(grade, Grade::Slow | Grade::Stalling) && self.was_fast;
        if range.tries_left > 0 && (unreadable || slow_alone) {
            let tries_left = range.tries_left - 1;
            self.suspects.extend((tries_left > 0).then_some(Range { tries_left, ..range }));
            return (tries_left > 0).then_some((offset, len));
        }
        self.was_fast = grade == Grade::Fast;
        self.fast = self.fast << 1 | u16::from(self.was_fast);
        if !matches!(grade, Grade::Fast | Grade::Slow) {
            self.restart(now);
        }
        (unreadable && self.suspect(offset, len)).then_some((offset, len))
    }

    /// Probes in a row that failed, other than for bad blocks.
    pub fn failures(&self) -> u32 {
        self.failures
    }

    pub fn has_recovered(&self, clean_for: Span, now: Time) -> bool {
        self.fast.count_ones() >= JUDGED_BY - 2
            && self.suspects.is_empty()
            && now >= self.clean_since.saturating_add(clean_for)
    }
}
