//! How one copy of a job went.

use super::meter::Measured;
use super::steady::Steadiness;
use super::usage::Usage;

#[derive(Clone, Default)]
pub(crate) struct Outcome {
    pub(crate) measured: Measured,
    /// The first error, with the number that fio would report.
    pub(crate) error: Option<(i32, String)>,
    pub(crate) errors: u64,
    pub(crate) verified_bytes: u64,
    pub(crate) reconnects: u64,
    pub(crate) cpu: Usage,
    pub(crate) steadiness: Option<Steadiness>,
    /// The depth that `latency_target` ended at, and whether a last window confirmed it.
    pub(crate) found_depth: Option<(usize, bool)>,
}
