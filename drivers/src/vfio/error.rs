//! Why a PCIe drive cannot be used, in words that can follow its address.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use vfio_ioctls::VfioError;

use super::pci::BindError;
use crate::host::Mismatch;
use crate::nvme::Status;

#[derive(Debug, thiserror::Error)]
pub(super) enum PcieError {
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error("it has just been removed")]
    JustRemoved,
    #[error("another drive uses this controller; only one of its namespaces can be used at a time")]
    InUse,
    #[error("{0}{advice}", advice = advice(.0))]
    Vfio(VfioError),
    #[error(transparent)]
    Descriptor(io::Error),
    #[error("cannot map its registers: {0}")]
    Registers(io::Error),
    #[error("no memory for its queues: {0}")]
    QueueMemory(io::Error),
    #[error(
        "each drive needs {needed_mib} MiB of locked memory, and the memlock limit is \
         {limit_kib} KiB in all; raise it with `ulimit -l unlimited`, or LimitMEMLOCK=infinity \
         under systemd"
    )]
    MemlockLimit { needed_mib: usize, limit_kib: u64 },
    #[error("cannot map {needed_mib} MiB for DMA: {cause}")]
    DmaMap { needed_mib: usize, cause: VfioError },
    #[error(
        "its IOMMU cannot translate the I/O addresses {start:#x} to {last:#x} that the buffers \
         need; lower `buffers`, or use fewer pollers"
    )]
    BeyondIommu { start: u64, last: u64 },
    #[error("cannot start its thread: {0}")]
    Thread(io::Error),

    #[error("it lacks the NVM command set, 4 KiB pages or queues ({capabilities:#x})")]
    Incapable { capabilities: u64 },
    #[error("it has no namespace; make one with `nvme create-ns` and attach it")]
    NoNamespace,
    #[error(
        "it has no namespace {id}; name another with nsid=, or attach it with `nvme attach-ns`"
    )]
    NoSuchNamespace { id: u32 },
    #[error(transparent)]
    Identity(#[from] Mismatch),
    #[error(
        "namespace {id} has blocks of 2^{shift} bytes with {metadata} of metadata; use `nvme \
         format` to choose 512 or 4096 bytes with none"
    )]
    BlockFormat { id: u32, shift: u8, metadata: u16 },
    #[error("it reports an impossible size")]
    ImpossibleSize,
    #[error("all of its I/O queues are in use")]
    QueuesInUse,

    #[error("it does not answer")]
    Absent,
    #[error("it did not change state within {0:?}")]
    Stuck(Duration),
    #[error("it was removed, or its link is down")]
    Removed,
    #[error("it reports a fatal error")]
    Fatal,
    #[error("it was reset behind Ballast's back")]
    ResetByOthers,
    #[error("it refused admin command {opcode:#04x}: {status}")]
    AdminRefused { opcode: u8, status: Status },
    #[error("it did not answer admin command {opcode:#04x}")]
    AdminSilent { opcode: u8 },
    #[error("it answered the unknown admin command {cid}")]
    UnknownAdminCommand { cid: u16 },
    #[error("it completed the unknown or finished command {cid}")]
    UnknownCommand { cid: u16 },

    #[error("it is being reset")]
    Resetting,
    #[error("it was shut down")]
    ShutDown,
    #[error("the kernel took it back, as it does to remove a device")]
    TakenBack,
    /// The session had already ended, for this reason.
    #[error(transparent)]
    Ended(Arc<Self>),
}

fn advice(error: &VfioError) -> &'static str {
    match error {
        VfioError::OpenContainer(cause) | VfioError::OpenGroup(cause, _) => match cause.kind() {
            ErrorKind::ResourceBusy => "; another process is using this drive",
            ErrorKind::PermissionDenied => "; run as root, or bind it with `ballast setup --user`",
            _ => "; `ballast setup` checks this machine",
        },
        VfioError::ContainerSetIOMMU(_) => "; VFIO needs an IOMMU that remaps interrupts",
        _ => "",
    }
}
