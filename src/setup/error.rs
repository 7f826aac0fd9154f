//! Why a drive cannot change hands, or huge pages cannot be had.

use std::io;
use std::path::PathBuf;

use crate::units::Size;

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error("write the address as `lspci -D` does, such as 0000:01:00.0")]
    BadAddress,
    /// The VFIO driver's own verdict on the device and its IOMMU group.
    #[error("{reason}")]
    Unbindable { reason: String },
    #[error("{process} is using it; stop that first")]
    HeldThroughVfio { process: String },
    #[error("{device} is mounted on {place}; unmount it first")]
    Mounted { device: String, place: String },
    #[error("{process} has {device} open; stop that first")]
    Open { device: String, process: String },
    #[error(
        "{device} is in use, as swap or by a file system, md, LVM or dm-crypt; `lsblk {device}` \
         shows which"
    )]
    Claimed { device: String },
    #[error("cannot tell whether {device} is in use: {error}")]
    UseUnknown { device: String, error: io::Error },

    #[error("cannot write to {}: {error}{}", .path.display(), advice(.error))]
    Write { path: PathBuf, error: io::Error },
    #[error("cannot run {program}: {error}")]
    CannotRun { program: &'static str, error: io::Error },
    #[error("{stderr}")]
    ProgramFailed { stderr: String },
    #[error("vfio-pci did not take it, so the kernel has it again; `dmesg` says why")]
    NotBound,
    #[error("it has just been removed")]
    Removed,

    #[error("{wanted} of huge pages is too much: {available:#} of memory is free")]
    TooLittleMemory { wanted: Size, available: Size },
    #[error(
        "only {found} of huge pages could be had, so none were added; free some memory, or boot \
         with hugepages={pages}"
    )]
    TooFewHugePages { found: Size, pages: u64 },
}

fn advice(error: &io::Error) -> &'static str {
    if error.kind() == io::ErrorKind::PermissionDenied { "; run as root" } else { "" }
}
