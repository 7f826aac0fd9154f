//! A drive's slow side: opening queues, reset and health. These calls may block for seconds.

use crate::{Queue, Quirk};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DriveInfo {
    /// In bytes.
    pub size: u64,
    /// 512 or 4096: the unit of I/O, and of tearing when power fails.
    pub sector: u32,
    pub model: String,
    pub serial: String,
    pub firmware: String,
    /// Failure domains that the driver can see, such as `pcie:0000:00:08.0` or `remote:HOST`.
    pub domains: Vec<String>,
    /// Fallbacks that the operator should hear of, such as I/O without `O_DIRECT`. More may appear
    /// while the drive is in use.
    pub notes: Vec<String>,
    /// False where nothing outlives the process, so that a blank drive is no sign of lost data.
    pub persistent: bool,
}

/// The drive's own opinion of itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct DriveHealth {
    /// The bits of the NVMe health log's first byte.
    pub critical_warning: u8,
    pub temperature_kelvin: u16,
    pub percent_used: u8,
    pub media_errors: u64,
}

/// Names the cause and the fix, in words for the operator.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct DriveError(pub String);

/// Dropping a drive, after its queues, shuts it down in good order.
pub trait Drive: Send + Sync {
    fn info(&self) -> DriveInfo;

    /// Opens one more queue pair, for one thread.
    fn open_queue(&self) -> Result<Box<dyn Queue>, DriveError>;

    /// Opens a queue pair for labels and records. A null drive keeps what goes through these, apart
    /// from its other queues, so that it can carry a volume. On all others it is like any queue.
    fn open_metadata_queue(&self) -> Result<Box<dyn Queue>, DriveError> {
        self.open_queue()
    }

    /// Resets the controller, reconnects or reopens. Whatever the result, the queues opened so far
    /// are dead: they complete their commands as gone, each once it can no longer take effect.
    /// After success no old write can land any more, and new queues can be opened.
    fn reset(&self) -> Result<(), DriveError>;

    /// Fails once the drive has vanished or broken, even with no I/O running. It blocks only if
    /// [`Self::check_may_block`] says so.
    fn check(&self) -> Result<(), DriveError> {
        Ok(())
    }

    /// Whether [`Self::check`] asks a file system, which may never answer.
    fn check_may_block(&self) -> bool {
        false
    }

    /// Reads the health log, where there is one.
    fn health(&self) -> Option<DriveHealth> {
        None
    }

    /// The quirks that the driver allows for.
    fn quirks(&self) -> Vec<Quirk> {
        Vec::new()
    }

    /// What the drive itself said of the last command that it failed. This never blocks.
    fn last_failure(&self) -> Option<String> {
        None
    }

    /// Whether [`crate::Op::Zero`] relies on the drive's Write Zeroes, which some firmware gets
    /// wrong. A caller that has space to spare should then try it out, and read the zeros back.
    fn offloads_zeroing(&self) -> bool {
        false
    }

    /// Makes every queue write zeros as data from now on, through any number of resets.
    fn distrust_zeroing(&self) {}
}
