//! System calls through io_uring.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::ptr::with_exposed_provenance_mut as pointer;
use std::sync::Arc;

use io_uring::types::{Fd, FsyncFlags};
use io_uring::{IoUring, Probe, opcode, squeue};
use rustix::io::Errno;

use super::queue::{DEPTH, Engine};
use super::registration::{Registration, Unregistered};
use super::request::Step;

/// All the rings of a thread share the kernel's workers, by default four for each core. Commands
/// that hang in one file would take them all, and stop the flushes of every other.
const KERNEL_WORKERS: u32 = 16 * DEPTH as u32;

pub(super) struct Uring {
    ring: IoUring,
    flags: squeue::Flags,
    registered: Option<Arc<Registration>>,
}

impl Uring {
    /// With `always_async`, the kernel hands each command to a worker without trying it first.
    pub fn new(always_async: bool) -> io::Result<Self> {
        let ring = IoUring::new(DEPTH as u32)?;
        // The probe is as old as the newest operation used here (Linux 5.6).
        ring.submitter().register_probe(&mut Probe::new())?;
        // Linux has this since 5.15. A zero leaves the limit for sockets as it is.
        let _ = ring.submitter().register_iowq_max_workers(&mut [KERNEL_WORKERS, 0]);
        let flags = if always_async { squeue::Flags::ASYNC } else { squeue::Flags::empty() };
        Ok(Self { ring, flags, registered: None })
    }

    pub fn use_buffers(&mut self, registration: &Arc<Registration>) -> Result<(), Unregistered> {
        // SAFETY: `registered` keeps the registration until `drop` has unregistered the buffers.
        unsafe { registration.extend_to(&self.ring) }?;
        self.registered = Some(registration.clone());
        Ok(())
    }

    fn slice_of(&self, address: usize, len: u32) -> Option<u16> {
        self.registered.as_ref()?.slice_of(address, len)
    }

    fn entry(&self, file: Fd, step: Step) -> squeue::Entry {
        match step {
            Step::Read { address, len, offset } => match self.slice_of(address, len) {
                Some(slice) => opcode::ReadFixed::new(file, pointer(address), len, slice)
                    .offset(offset)
                    .build(),
                None => opcode::Read::new(file, pointer(address), len).offset(offset).build(),
            },
            Step::Write { address, len, offset, durable } => {
                let flags = if durable { libc::RWF_DSYNC } else { 0 };
                let data = pointer::<u8>(address);
                match self.slice_of(address, len) {
                    Some(slice) => opcode::WriteFixed::new(file, data, len, slice)
                        .offset(offset)
                        .rw_flags(flags)
                        .build(),
                    None => {
                        opcode::Write::new(file, data, len).offset(offset).rw_flags(flags).build()
                    }
                }
            }
            Step::Fallocate { mode, len, offset } => opcode::Fallocate::new(file, len.into())
                .offset(offset)
                .mode(mode.bits() as i32)
                .build(),
            Step::Sync => opcode::Fsync::new(file).flags(FsyncFlags::DATASYNC).build(),
            Step::Nothing => opcode::Nop::new().build(),
        }
    }
}

impl Engine for Uring {
    unsafe fn start(&mut self, key: u16, file: RawFd, step: Step) {
        let entry = self.entry(Fd(file), step).flags(self.flags).user_data(key.into());
        // SAFETY: the caller keeps the file and the memory valid.
        unsafe { self.ring.submission().push(&entry) }.expect("the ring has a slot per request");
    }

    fn kick(&mut self) {
        if !self.ring.submission().is_empty() {
            // What the kernel cannot take now stays in the ring, and the next poll offers it again.
            let _ = self.ring.submit();
        }
    }

    fn reap(&mut self) -> Option<(u16, Result<u32, Errno>)> {
        let entry = self.ring.completion().next()?;
        let result = entry.result();
        let result = u32::try_from(result).map_err(|_| Errno::from_raw_os_error(-result));
        Some((entry.user_data() as u16, result))
    }
}

impl AsFd for Uring {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the ring owns the descriptor, and outlives the borrow.
        unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) }
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        // Closing the ring would give the locked memory back only some time later.
        if self.registered.is_some() {
            let _ = self.ring.submitter().unregister_buffers();
        }
    }
}
