//! How long a drive keeps its data. `ram:` and `null:` drives must not be taken for protection.

use drivers::DriveUri;

use crate::api::DriveSpec;

/// How long a drive keeps what is written to it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Retention {
    Nothing,
    UntilExit,
    Lasting,
}

pub fn retention(drive: &DriveSpec) -> Retention {
    match drive.uri {
        DriveUri::Null { .. } => Retention::Nothing,
        DriveUri::Ram => Retention::UntilExit,
        DriveUri::Pci(_) | DriveUri::File(_) | DriveUri::Tcp(_) => Retention::Lasting,
    }
}
