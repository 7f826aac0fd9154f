//! The optional commands that a drive offers, and those that it has turned out not to have.

use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, Ordering::Relaxed};

use crate::nvme::identify::{self, ONCS_DATASET_MANAGEMENT, ONCS_WRITE_ZEROES};
use crate::nvme::{Status, io};
use crate::quirk::{Quirk, Quirks};
use crate::{FlushAfterFua, Op, Queue};

/// In DLFEAT: Write Zeroes may deallocate, and deallocated blocks read as zeros.
const ZEROES_DEALLOCATE: u8 = 0b1001;

/// The ways to zero a range, worst first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Zeroing {
    /// An ordinary write of zeros.
    #[default]
    Written,
    /// Write Zeroes.
    InPlace,
    /// Write Zeroes that may release the space.
    Deallocating,
}

impl Zeroing {
    /// What to add to `cdw12` of Write Zeroes.
    pub fn flags(self) -> u32 {
        if self == Self::Deallocating { io::ZEROES_DEALLOCATE } else { 0 }
    }
}

/// What Identify promises, less what the drive's quirks rule out.
#[derive(Clone, Copy, Default)]
pub(crate) struct Offers {
    pub quirks: Quirks,
    pub zeroing: Zeroing,
    pub deallocate: bool,
    pub has_cache: bool,
    /// The waits that a failed command can ask for before its retry, in units of 100 ms.
    pub retry_delays: [u16; 3],
}

impl Offers {
    pub fn new(
        controller: &identify::Controller,
        namespace: &identify::Namespace,
        quirks: Quirks,
    ) -> Self {
        let zeroing =
            if controller.oncs & ONCS_WRITE_ZEROES == 0 || quirks.has(Quirk::BrokenWriteZeroes) {
                Zeroing::Written
            } else if namespace.dlfeat & 0xf == ZEROES_DEALLOCATE {
                Zeroing::Deallocating
            } else {
                Zeroing::InPlace
            };
        let has_cache = controller.vwc & 1 != 0;
        Self {
            // Without a cache, every write is durable.
            quirks: quirks.with(Quirk::IgnoresFua, has_cache && quirks.has(Quirk::IgnoresFua)),
            zeroing,
            deallocate: controller.oncs & ONCS_DATASET_MANAGEMENT != 0,
            has_cache,
            retry_delays: controller.crdt,
        }
    }

    /// Wraps a queue of this drive, if its writes with FUA would not be durable otherwise.
    pub fn durable(&self, queue: impl Queue + 'static) -> Box<dyn Queue> {
        match self.quirks.has(Quirk::IgnoresFua) {
            true => Box::new(FlushAfterFua::new(Box::new(queue))),
            false => Box::new(queue),
        }
    }

    /// Tells the operator of the quirks that cost speed.
    pub fn notes(&self) -> impl Iterator<Item = String> {
        let costs = [
            (Quirk::BrokenWriteZeroes, "zeros are written as data"),
            (Quirk::IgnoresFua, "writes with FUA are followed by a Flush"),
            (Quirk::OneCommand, "each queue runs one command at a time"),
        ];
        let present = costs.into_iter().filter(|&(quirk, _)| self.quirks.has(quirk));
        present.map(|(quirk, cost)| format!("{cost}, for the quirk {}", quirk.name()))
    }
}

/// What the queues of one drive have learned about it. It outlasts resets.
#[derive(Default)]
pub(crate) struct Findings {
    /// The status with which each of these was refused, or 0.
    deallocating_zeroes: AtomicU16,
    write_zeroes: AtomicU16,
    deallocate: AtomicU16,
    zeroing_distrusted: AtomicBool,
    /// An index of [`OPS`] above the status, or 0.
    last_failure: AtomicU32,
}

const OPS: [(Op, &str); 6] = [
    (Op::Read, "read"),
    (Op::Write, "write"),
    (Op::Zero, "zeroing"),
    (Op::Deallocate, "discard"),
    (Op::Flush, "flush"),
    (Op::Ping, "ping"),
];

impl Findings {
    /// The best way that is offered and has not been ruled out.
    pub fn zeroing(&self, offers: &Offers) -> Zeroing {
        if self.write_zeroes.load(Relaxed) != 0 || self.zeroing_distrusted.load(Relaxed) {
            Zeroing::Written
        } else if self.deallocating_zeroes.load(Relaxed) != 0 {
            offers.zeroing.min(Zeroing::InPlace)
        } else {
            offers.zeroing
        }
    }

    pub fn deallocates(&self, offers: &Offers) -> bool {
        offers.deallocate && self.deallocate.load(Relaxed) == 0
    }

    pub fn distrust_zeroing(&self) {
        self.zeroing_distrusted.store(true, Relaxed);
    }

    /// Rules out an optional command that the drive has refused. False if it was not optional.
    pub(super) fn rule_out(&self, op: Op, zeroing: Zeroing, status: Status) -> bool {
        let refusal = match (op, zeroing) {
            (Op::Zero, Zeroing::Deallocating) => &self.deallocating_zeroes,
            (Op::Zero, Zeroing::InPlace) => &self.write_zeroes,
            (Op::Deallocate, _) => &self.deallocate,
            _ => return false,
        };
        refusal.store(status.0, Relaxed);
        true
    }

    pub(super) fn record_failure(&self, op: Op, status: Status) {
        let index = OPS.iter().position(|&(known, _)| known == op).unwrap_or_default() as u32;
        self.last_failure.store(index << 16 | u32::from(status.0), Relaxed);
    }

    pub fn last_failure(&self) -> Option<String> {
        let failure = self.last_failure.load(Relaxed);
        let (what, status) = (OPS[(failure >> 16) as usize].1, Status(failure as u16));
        (status != Status::SUCCESS)
            .then(|| format!("its last failed command was a {what}: {status}"))
    }

    /// Tells the operator of the fallbacks in use.
    pub fn notes(&self) -> impl Iterator<Item = String> {
        let refusals = [
            (
                &self.deallocating_zeroes,
                "Write Zeroes with deallocation",
                "zeroing keeps its space",
            ),
            (&self.write_zeroes, "Write Zeroes", "zeros are written as data"),
            (&self.deallocate, "Dataset Management", "discards are dropped"),
        ];
        let refused = refusals.into_iter().filter_map(|(status, command, fallback)| {
            let status = Status(status.load(Relaxed));
            (status != Status::SUCCESS)
                .then(|| format!("it offers {command} but answers {status}, so {fallback}"))
        });
        let distrusted = "its Write Zeroes does not leave zeros, so zeros are written as data";
        refused.chain(self.zeroing_distrusted.load(Relaxed).then(|| distrusted.into()))
    }
}
