//! What the appliance decided and why, and what was changed by whom.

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

/// An entry of the history, which outlasts a restart.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Change {
    pub unix_ms: u64,
    /// `None` if the appliance made it by itself.
    pub by: Option<Caller>,
    /// The method of the call, or the kind of the event.
    pub what: String,
    /// The call's parameters without their secrets, or the event's `subject`.
    pub params: serde_json::Value,
    pub message: String,
    /// It ended in an error, and may have been made in part.
    pub failed: bool,
}

/// The process at the other end of the control socket, as the kernel names it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Caller {
    pub uid: u32,
    pub pid: i32,
    /// The name of `uid`, or its number.
    pub user: String,
    /// Who logged in, if that is another user, as it is under `sudo`.
    pub login: Option<String>,
}
