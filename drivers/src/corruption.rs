//! Injected faults that a drive does not report: wrong data, with a good status.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use crate::{Command, Completion, Op};

/// A misdirected write lands at most this many times its own length away.
const FARTHEST: u64 = 8;

/// Each `fraction`, from 0 to 1, is the share of such commands that it strikes.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Corruption {
    /// A read returns flipped bits in one byte. What the drive holds stays right.
    FlipBits { fraction: f64 },
    /// A write is acknowledged, and not written.
    LoseWrites { fraction: f64 },
    /// A write lands nearby instead, or nowhere if its range has no other place for it.
    Misdirect { fraction: f64 },
}

impl fmt::Display for Corruption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (fraction, what) = match *self {
            Self::FlipBits { fraction } => (fraction, "reads return flipped bits"),
            Self::LoseWrites { fraction } => (fraction, "writes are lost"),
            Self::Misdirect { fraction } => (fraction, "writes are misdirected"),
        };
        // The narrower type hides the error of the multiplication.
        write!(f, "{}% of {what}", (fraction * 100.0) as f32)
    }
}

/// A corruption, and the ranges of the drive outside which it changes nothing.
#[derive(Clone, PartialEq)]
pub(crate) struct Confined {
    pub corruption: Corruption,
    pub ranges: Arc<[Range<u64>]>,
}

/// Corrupts the commands of one queue.
pub(crate) struct Corrupter {
    rng: Rng,
    /// The tags of the outstanding reads that are to return flipped bits.
    struck_reads: Vec<u64>,
}

impl Corrupter {
    pub fn new(seed: u64, depth: usize) -> Self {
        Self { rng: Rng::with_seed(seed), struck_reads: Vec::with_capacity(depth) }
    }

    /// Sees a command before the drive does, and says whether the drive is to get it.
    #[cold]
    pub fn passes(&mut self, confined: &Confined, command: &mut Command) -> bool {
        let (op, fraction) = match confined.corruption {
            Corruption::FlipBits { fraction } => (Op::Read, fraction),
            Corruption::LoseWrites { fraction } | Corruption::Misdirect { fraction } => {
                (Op::Write, fraction)
            }
        };
        if command.op != op || command.len == 0 || self.rng.f64() >= fraction {
            return true;
        }
        let (start, len) = (command.offset, u64::from(command.len));
        let end = start.saturating_add(len);
        let holds = |range: &&Range<u64>| range.start <= start && end <= range.end;
        let Some(range) = confined.ranges.iter().find(holds) else { return true };
        match confined.corruption {
            Corruption::FlipBits { .. } => self.struck_reads.push(command.tag),
            Corruption::LoseWrites { .. } => return false,
            Corruption::Misdirect { .. } => {
                let places = |room: u64| (room / len).min(FARTHEST);
                let (before, after) = (places(start - range.start), places(range.end - end));
                if before + after == 0 {
                    return false;
                }
                let place = self.rng.u64(..before + after);
                command.offset = start - before * len + (place + u64::from(place >= before)) * len;
            }
        }
        true
    }

    #[inline]
    pub fn awaits_reads(&self) -> bool {
        !self.struck_reads.is_empty()
    }

    /// Flips bits in those of `ended` that were struck.
    #[cold]
    pub fn flip_bits(&mut self, ended: &mut [Completion]) {
        for completion in ended {
            let Some(at) = self.struck_reads.iter().position(|&tag| tag == completion.tag) else {
                continue;
            };
            self.struck_reads.swap_remove(at);
            if let (Ok(()), Some(buf)) = (completion.result, &mut completion.buf)
                && buf.is_writable()
            {
                let byte = self.rng.usize(..buf.len());
                buf[byte] ^= self.rng.u8(1..);
            }
        }
    }
}
