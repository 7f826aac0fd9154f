//! From a URI to a running drive.

use std::path::Path;
use std::sync::Arc;

use hugepages::Arena;

use crate::file::FileDrive;
use crate::ram::RamDrive;
use crate::vfio::VfioDrive;
use crate::{Drive, DriveError, DriveUri, QuirkChange, TcpDrive, TcpOptions};

#[derive(Clone)]
pub struct OpenOptions {
    /// Where every command's buffer comes from.
    pub arena: Arc<Arena>,
    /// In bytes: for `ram:`, `null:`, and a file that does not exist yet.
    pub size: Option<u64>,
    /// How many queues will be open at once.
    pub queues: usize,
}

/// May block for seconds.
pub fn open(uri: &DriveUri, options: &OpenOptions) -> Result<Arc<dyn Drive>, DriveError> {
    open_with_quirks(uri, options, &[])
}

/// A `ram:` drive of any size, on which a page takes no memory until it is given something other
/// than zeros. Such a page is allocated by the queue that writes it, and is never freed.
pub fn open_sparse_ram(size: u64) -> Result<Arc<dyn Drive>, DriveError> {
    Ok(Arc::new(RamDrive::sparse(size)?))
}

/// A file or block device whose I/O goes through the page cache.
pub fn open_buffered(path: &Path, options: &OpenOptions) -> Result<Arc<dyn Drive>, DriveError> {
    Ok(Arc::new(FileDrive::open(path, options.size, true, &options.arena)?))
}

/// Like [`open`], with changes to the quirks that Ballast knows the drive to have. Only NVMe
/// drives, on PCIe or remote, have quirks.
pub fn open_with_quirks(
    uri: &DriveUri,
    options: &OpenOptions,
    quirks: &[QuirkChange],
) -> Result<Arc<dyn Drive>, DriveError> {
    let size =
        || options.size.ok_or_else(|| DriveError(format!("{uri} needs a size, such as 1GiB")));
    Ok(match uri {
        DriveUri::Tcp(tcp) => {
            let options = TcpOptions { queues: options.queues, ..TcpOptions::default() };
            Arc::new(TcpDrive::connect_with_quirks(tcp, options, quirks)?)
        }
        DriveUri::File(path) => {
            Arc::new(FileDrive::open(path, options.size, false, &options.arena)?)
        }
        DriveUri::Pci(address) => {
            Arc::new(VfioDrive::open(address, options.queues, &options.arena, quirks)?)
        }
        DriveUri::Ram => Arc::new(RamDrive::new(size()?)?),
        DriveUri::Null { untouched } => Arc::new(RamDrive::null(size()?, *untouched)?),
    })
}
