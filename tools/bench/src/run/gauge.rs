//! What one copy of a job shares with the other threads of its stage.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Mutex, OnceLock};

use drivers::Nanos;

use crate::measure::Outcome;
use crate::measure::meter::Fresh;

/// It is aligned because its thread writes here on every turn.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Gauge {
    pub(super) fresh: Mutex<Fresh>,
    /// The bytes that have been issued, and those that will be.
    pub(super) bytes: AtomicU64,
    pub(super) goal: AtomicU64,
    completed: [AtomicU64; 3],
    /// The job's I/Os divided by its `flow`, in fractions of a round. It is 0 unless the job is
    /// taking part.
    pub(super) flow_position: AtomicU64,
    /// When the job's waits were over.
    pub(super) started: OnceLock<Nanos>,
    pub(super) finished: AtomicBool,
    /// The job is to end early.
    pub(super) stop: AtomicBool,
    /// The job is to bring `outcome` up to date, and then clear this.
    pub(super) outcome_wanted: AtomicBool,
    pub(super) outcome: Mutex<Outcome>,
}

/// The count, bytes and summed latency of all the I/Os that have completed. Each wraps round.
pub(super) type Completed = [u64; 3];

impl Gauge {
    #[inline]
    pub(super) fn set_completed(&self, completed: Completed) {
        for (shared, value) in self.completed.iter().zip(completed) {
            shared.store(value, Ordering::Relaxed);
        }
    }

    pub(super) fn completed(&self) -> Completed {
        self.completed.each_ref().map(|shared| shared.load(Ordering::Relaxed))
    }

    pub(super) fn is_finished(&self) -> bool {
        self.finished.load(Ordering::Acquire)
    }

    pub(super) fn is_running(&self) -> bool {
        self.started.get().is_some() && !self.is_finished()
    }

    pub(super) fn ask_to_stop(&self) {
        self.stop.store(true, Ordering::Relaxed);
    }

    #[inline]
    pub(super) fn is_asked_to_stop(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }
}
