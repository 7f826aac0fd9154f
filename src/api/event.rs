//! What the appliance decided, and why.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Severity {
    Info,
    Warning,
    Error,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    /// Counts from 1 at each start.
    pub sequence: u64,
    pub unix_ms: u64,
    pub severity: Severity,
    /// A stable word for scripts, such as `drive-stalled` or `rebuild-finished`.
    pub kind: String,
    /// The name of the drive, volume or domain.
    pub subject: String,
    pub message: String,
}
