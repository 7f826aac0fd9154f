//! A controller's state, as its registers set and show it. Every call here may block.

use std::thread::sleep;
use std::time::{Duration, Instant};

use super::error::PcieError;
use super::hardware::{ABSENT, Function};
use super::ring::Rings;
use crate::nvme::register::{self, CC, CC_ENABLE, CSTS, CSTS_FATAL, CSTS_READY};
use crate::quirk::{Quirk, Quirks};

const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(15);
/// For [`Quirk::DelayBeforeReady`]. SPDK waits this long, and Linux a little less.
const DELAY_BEFORE_READY: Duration = Duration::from_millis(2500);

/// Polls, less and less often, until `probe` has an answer or `limit` has passed.
pub(super) fn wait_for<T>(limit: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let started = Instant::now();
    loop {
        // Read before the probe, so that a thread that was descheduled looks once more.
        let waited = started.elapsed();
        let answer = probe();
        if answer.is_some() || waited > limit {
            return answer;
        }
        sleep((waited / 4).clamp(Duration::from_micros(50), Duration::from_millis(10)));
    }
}

pub(super) struct Registers {
    pub function: Box<dyn Function>,
    pub quirks: Quirks,
}

impl Registers {
    fn await_status(&self, limit: Duration, mask: u32, wanted: u32) -> Result<(), PcieError> {
        let answer = wait_for(limit, || match self.function.read(CSTS) {
            ABSENT => Some(Err(PcieError::Absent)),
            status if status & mask == wanted => Some(Ok(())),
            status if wanted != 0 && status & CSTS_FATAL != 0 => Some(Err(PcieError::Fatal)),
            _ => None,
        });
        answer.unwrap_or(Err(PcieError::Stuck(limit)))
    }

    fn await_ready(&self, wanted: u32) -> Result<(), PcieError> {
        let limit = self.function.capabilities().ready_timeout() + Duration::from_millis(500);
        self.await_status(limit, CSTS_READY, wanted)
    }

    /// Once this succeeds, the controller has dropped every command.
    pub fn disable(&self) -> Result<(), PcieError> {
        let configuration = self.function.read(CC);
        if configuration == ABSENT {
            return Err(PcieError::Absent);
        }
        self.function.write(CC, configuration & !(CC_ENABLE | register::CC_SHUTDOWN_MASK));
        if self.quirks.has(Quirk::DelayBeforeReady) {
            sleep(DELAY_BEFORE_READY);
        }
        self.await_ready(0)
    }

    pub fn enable(&self, admin: &Rings) -> Result<(), PcieError> {
        let write_wide = |register, value: u64| {
            self.function.write(register, value as u32);
            self.function.write(register + 4, (value >> 32) as u32);
        };
        let last = u32::from(admin.entries - 1);
        self.function.write(register::AQA, last << 16 | last);
        write_wide(register::ASQ, admin.submission_address());
        write_wide(register::ACQ, admin.completion_address());
        self.function.write(CC, register::CC_ENTRY_SIZES);
        self.function.write(CC, register::CC_ENTRY_SIZES | CC_ENABLE);
        self.await_ready(CSTS_READY)
    }

    /// Has the controller empty its cache.
    pub fn shut_down(&self) -> Result<(), PcieError> {
        self.function.write(CC, self.function.read(CC) | register::CC_SHUTDOWN_NORMAL);
        let (mask, done) = (register::CSTS_SHUTDOWN_MASK, register::CSTS_SHUTDOWN_COMPLETE);
        self.await_status(SHUTDOWN_TIMEOUT, mask, done)
    }

    /// Fails unless the controller is there, enabled and well.
    pub fn check(&self) -> Result<(), PcieError> {
        match self.function.read(CSTS) {
            ABSENT => Err(PcieError::Removed),
            status if status & CSTS_FATAL != 0 => Err(PcieError::Fatal),
            status if status & CSTS_READY == 0 => Err(PcieError::ResetByOthers),
            _ => Ok(()),
        }
    }
}
