//! The arena as io_uring's registered buffers, which the kernel need not pin for each command.
//!
//! Each registration pins and counts every page again. So the arena is registered once, with a ring
//! that does nothing else, and the rings of all queues of all files refer to that.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, Weak};

use hugepages::Arena;
use io_uring::IoUring;

use crate::lock::lock;

/// The kernel's limit on one registered buffer.
const SLICE: usize = 1 << 30;

/// Where rings cannot share a registration, each has its own if the arena is no larger than this.
const MOST_REGISTERED_AGAIN: usize = 256 << 20;

static REGISTRATIONS: Mutex<Vec<Weak<Registration>>> = Mutex::new(Vec::new());

#[derive(Debug, thiserror::Error)]
pub(super) enum Unregistered {
    #[error("{cause}; raise the memlock limit (ulimit -l) by {mebibytes} MiB")]
    Refused { mebibytes: usize, cause: io::Error },
    #[error(
        "{cause}; raise the memlock limit (ulimit -l) by {mebibytes} MiB for each queue of each \
         file"
    )]
    RefusedAgain { mebibytes: usize, cause: io::Error },
    #[error("each queue would pin all of them again; Linux 6.12 and later do so only once")]
    TooLarge,
}

pub(super) struct Registration {
    /// The ring whose buffers the others refer to. There is none before Linux 6.12.
    source: Option<IoUring>,
    arena: Arc<Arena>,
}

/// # Safety
/// The arena stays mapped for as long as the buffers are registered.
unsafe fn register(ring: &IoUring, arena: &Arena) -> io::Result<()> {
    let slice = |start| libc::iovec {
        iov_base: arena.base().wrapping_add(start).cast(),
        iov_len: SLICE.min(arena.size() - start),
    };
    let slices: Vec<libc::iovec> = (0..arena.size()).step_by(SLICE).map(slice).collect();
    // SAFETY: the slices lie in the arena, which the caller keeps.
    unsafe { ring.submitter().register_buffers(&slices) }
}

impl Registration {
    /// Registers the arena, unless that has been done.
    pub fn of(arena: &Arc<Arena>) -> Result<Arc<Self>, Unregistered> {
        let mut known = lock(&REGISTRATIONS);
        known.retain(|registration| registration.strong_count() > 0);
        let mut live = known.iter().filter_map(Weak::upgrade);
        if let Some(found) = live.find(|registration| Arc::ptr_eq(&registration.arena, arena)) {
            return Ok(found);
        }
        let mebibytes = arena.size().div_ceil(1 << 20);
        let new =
            Arc::new(Self::new(arena).map_err(|cause| Unregistered::Refused { mebibytes, cause })?);
        known.push(Arc::downgrade(&new));
        Ok(new)
    }

    fn new(arena: &Arc<Arena>) -> io::Result<Self> {
        let (source, trial) = (IoUring::new(1)?, IoUring::new(1)?);
        // A kernel that knows the call finds that there is nothing to share yet.
        let answer = trial.submitter().register_buffers_clone(source.as_raw_fd());
        let shares =
            answer.map_or_else(|error| error.raw_os_error() == Some(libc::ENXIO), |()| true);
        if shares {
            // SAFETY: `self` keeps the arena until it has unregistered it.
            unsafe { register(&source, arena) }?;
        }
        Ok(Self { source: shares.then_some(source), arena: arena.clone() })
    }

    /// Gives `ring` the registered buffers.
    ///
    /// # Safety
    /// The caller keeps `self` until it has unregistered the ring's buffers.
    pub unsafe fn extend_to(&self, ring: &IoUring) -> Result<(), Unregistered> {
        let mebibytes = self.arena.size().div_ceil(1 << 20);
        match &self.source {
            Some(source) => (ring.submitter().register_buffers_clone(source.as_raw_fd()))
                .map_err(|cause| Unregistered::Refused { mebibytes, cause }),
            None if self.arena.size() > MOST_REGISTERED_AGAIN => Err(Unregistered::TooLarge),
            // SAFETY: the caller keeps `self`, and with it the arena.
            None => unsafe { register(ring, &self.arena) }
                .map_err(|cause| Unregistered::RefusedAgain { mebibytes, cause }),
        }
    }

    /// The registered buffer that holds all of this memory.
    #[inline]
    pub fn slice_of(&self, address: usize, len: u32) -> Option<u16> {
        let first = address.checked_sub(self.arena.base().addr())?;
        let last = first + len as usize - 1;
        (last < self.arena.size() && first / SLICE == last / SLICE)
            .then_some((first / SLICE) as u16)
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // Closing the ring would give the locked memory back only some time later.
        if let Some(source) = &self.source {
            let _ = source.submitter().unregister_buffers();
        }
    }
}
