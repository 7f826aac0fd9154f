//! What a drive's own health log must say for the drive to be drained.

use drivers::DriveHealth;
use serde::{Deserialize, Serialize};

use super::policy::HealthPolicy;

/// By bit of the log's critical warning. Heat passes, and a rebuild would add to it.
const WARNINGS: [(u8, &str); 5] = [
    (1 << 0, "its spare capacity is exhausted"),
    (1 << 2, "its reliability is degraded"),
    (1 << 3, "it has become read-only"),
    (1 << 4, "the backup of its volatile memory has failed"),
    (1 << 5, "its persistent memory is unreliable"),
];

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SmartRecord {
    /// Why the drive is to be drained, until an operator takes that back.
    pub warning: Option<String>,
    /// The bits that have been reported, and are no news while they stay set.
    reported: u8,
    /// The count of media errors from which a rise is measured.
    media_errors: Option<u64>,
}

impl SmartRecord {
    /// Takes a reading of the log, and returns the warning if it is a new one.
    pub fn take(&mut self, policy: &HealthPolicy, log: &DriveHealth) -> Option<String> {
        let new = log.critical_warning & !self.reported;
        let raised = WARNINGS.iter().filter(|(bit, _)| new & bit != 0);
        let mut reasons: Vec<String> = raised.map(|(_, reason)| reason.to_string()).collect();
        self.reported = WARNINGS.iter().map(|(bit, _)| log.critical_warning & bit).sum();
        let base = self.media_errors.get_or_insert(log.media_errors);
        *base = log.media_errors.min(*base);
        let rise = log.media_errors - *base;
        if policy.media_error_limit > 0 && rise >= policy.media_error_limit.into() {
            reasons.push(format!("its media errors have risen by {rise}"));
            *base = log.media_errors;
        }
        if reasons.is_empty() {
            return None;
        }
        self.warning = Some(format!("its health log says that {}", reasons.join(", and ")));
        self.warning.clone()
    }

    /// Measures the next rise of media errors from the next reading.
    pub fn forget_media_errors(&mut self) {
        self.media_errors = None;
    }
}
