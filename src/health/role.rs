//! What the monitor must be told about a drive, because it cannot measure that.

use crate::api::Preset;

/// What is fixed for as long as the drive is listed.
#[derive(Clone, Debug, Default)]
pub struct Attachment {
    /// `None` follows the appliance's.
    pub preset: Option<Preset>,
    /// The machine that it is reached through, or nothing for a local drive.
    pub remote: Option<String>,
}

/// What the volumes need of the drive now.
#[derive(Clone, Debug, Default)]
pub struct Role {
    /// Some volume cannot do without it, so only an operator soft-fails it.
    pub indispensable: bool,
    /// Without it, some volume could survive no further loss.
    pub last_redundancy: bool,
    /// The drives that share a volume with it, and so see the same kind of work.
    pub companions: Vec<usize>,
}
