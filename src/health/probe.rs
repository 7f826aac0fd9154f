//! Background reads of a drive: to know it, to retest its bad ranges, and to see it recover.

use std::collections::VecDeque;

use drivers::IoError;

use crate::time::{Span, Time};

const PROBE_LEN: u32 = 4096;
const LONGEST_RETEST: u32 = 128 << 10;
const MAX_SUSPECTS: usize = 16;
/// Tries of a suspect range, with a repair after each that fails but the last.
const RETESTS: u8 = 3;
/// A drive has recovered when all but two of this many probes were fast.
const JUDGED_BY: u32 = 16;

#[derive(Clone, Copy)]
struct Range {
    offset: u64,
    len: u32,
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

#[derive(Default)]
pub struct Prober {
    /// The drive's size in probes.
    places: u64,
    sent: u64,
    running: Option<(Range, Time)>,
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
        let mut known = self.suspects.iter().chain(self.running.as_ref().map(|(range, _)| range));
        if known.any(|range| range.offset == offset && range.tries_left > 0) {
            return false;
        }
        if self.suspects.len() == MAX_SUSPECTS {
            self.suspects.pop_front();
        }
        let len = len.min(LONGEST_RETEST);
        self.suspects.push_back(Range { offset, len, tries_left: RETESTS });
        true
    }

    /// Gives a repair time to end before its range is retested.
    pub fn pause_from(&mut self, now: Time) {
        self.last_ended = Some(now);
    }

    /// The next range to read, if none is being read and `pause` has passed since the last.
    pub fn next(&mut self, pause: Span, retest: bool, now: Time) -> Option<(u64, u32)> {
        let early = self.last_ended.is_some_and(|ended| now < ended.saturating_add(pause));
        if early || self.running.is_some() || self.places == 0 {
            return None;
        }
        self.sent += 1;
        // Retests alternate with other places, which tell a bad range from a bad drive.
        let suspect = (retest && self.sent.is_multiple_of(2)).then(|| self.suspects.pop_front());
        let range = suspect.flatten().unwrap_or_else(|| {
            let place = (self.sent.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 16) % self.places;
            Range { offset: place * u64::from(PROBE_LEN), len: PROBE_LEN, tries_left: 0 }
        });
        self.running = Some((range, now));
        Some((range.offset, range.len))
    }

    /// When the running probe began, if it is the one at `offset`.
    pub fn began(&self, offset: u64) -> Option<Time> {
        self.running.filter(|(range, _)| range.offset == offset).map(|(_, began)| began)
    }

    /// Ends the running probe, and returns its range if that should be rewritten.
    pub fn end(&mut self, grade: Grade, now: Time) -> Option<(u64, u32)> {
        let (range, _) = self.running.take()?;
        self.last_ended = Some(now);
        let unreadable = grade == Grade::Failed(IoError::Media);
        let failed = grade == Grade::Failed(IoError::Failed);
        self.failures = if failed { self.failures + 1 } else { 0 };
        let slow_alone = matches!(grade, Grade::Slow | Grade::Stalling) && self.was_fast;
        if range.tries_left > 0 && (unreadable || slow_alone) {
            let tries_left = range.tries_left - 1;
            self.suspects.extend((tries_left > 0).then_some(Range { tries_left, ..range }));
            return (tries_left > 0).then_some((range.offset, range.len));
        }
        self.was_fast = grade == Grade::Fast;
        self.fast = self.fast << 1 | u16::from(self.was_fast);
        if !matches!(grade, Grade::Fast | Grade::Slow) {
            self.restart(now);
        }
        (unreadable && self.suspect(range.offset, range.len)).then_some((range.offset, range.len))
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
