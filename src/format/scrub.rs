//! What a volume's record says of its scrubs. The first release ignores it, and drops it.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::time::{Span, WallTime};
use crate::units::Interval;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ScrubRecord {
    pub every: Interval,
    /// `None` until this release has served the volume.
    pub waited: Option<Waited>,
    /// The scrub that is under way. All its repairs so far are durable.
    pub pass: Option<Pass>,
    pub last: Option<Finished>,
}

/// How long the next scrub had been waited for at one moment. A date alone would lose the whole
/// wait whenever the clock is set back.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Waited {
    pub span: Span,
    pub at: WallTime,
}

impl Waited {
    pub fn by(self, now: WallTime) -> Span {
        self.span.saturating_add(now.saturating_sub(self.at))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Pass {
    /// Every region before this one has been checked.
    pub next_region: u32,
    /// It waits for the scrubs of volumes that share a drive with this one.
    pub takes_turns: bool,
    pub findings: Findings,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Findings {
    pub repaired_bytes: u64,
    pub mismatches: u64,
    /// The drives of the members that were absent for any region.
    pub skipped: BTreeSet<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finished {
    pub at: WallTime,
    pub findings: Findings,
}

impl ScrubRecord {
    /// For a volume that is created `now`.
    pub fn new(every: Interval, now: WallTime) -> Self {
        Self { every, waited: Some(Waited { span: Span::ZERO, at: now }), ..Self::default() }
    }
}
