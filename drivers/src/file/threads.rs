//! System calls on worker threads, for systems that forbid io_uring.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd, RawFd};
use std::ptr::with_exposed_provenance_mut as pointer;
use std::slice;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex};

use rustix::event::{EventfdFlags, eventfd};
use rustix::io::{Errno, ReadWriteFlags};

use super::queue::{DEPTH, Engine};
use super::request::Step;

const WORKERS: usize = 4;

type Job = (u16, RawFd, Step);

pub(super) struct Threads {
    jobs: SyncSender<Job>,
    results: Receiver<(u16, Result<u32, Errno>)>,
    /// A semaphore that counts the waiting results.
    ready: Arc<OwnedFd>,
}

impl Threads {
    pub fn new() -> io::Result<Self> {
        let flags = EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK | EventfdFlags::SEMAPHORE;
        let ready = Arc::new(eventfd(0, flags)?);
        let (jobs, waiting) = sync_channel::<Job>(DEPTH);
        let (finished, results) = sync_channel(DEPTH);
        let waiting = Arc::new(Mutex::new(waiting));
        for _ in 0..WORKERS {
            let (waiting, finished, ready) = (waiting.clone(), finished.clone(), ready.clone());
            let next = move || waiting.lock().ok()?.recv().ok();
            std::thread::Builder::new().name("file-io".into()).spawn(move || {
                while let Some((key, file, step)) = next() {
                    // SAFETY: jobs come only from `start`, whose caller vouches for them.
                    let _ = finished.send((key, unsafe { run(file, step) }));
                    let _ = rustix::io::write(&ready, &1u64.to_ne_bytes());
                }
            })?;
        }
        Ok(Self { jobs, results, ready })
    }
}

/// # Safety
/// As for [`Engine::start`].
unsafe fn run(file: RawFd, step: Step) -> Result<u32, Errno> {
    // SAFETY: the caller keeps the file open.
    let file = || unsafe { BorrowedFd::borrow_raw(file) };
    let moved = match step {
        Step::Read { address, len, offset } => {
            // SAFETY: the memory is valid, and this step's alone.
            let data: &mut [u8] = unsafe { slice::from_raw_parts_mut(pointer(address), len as _) };
            rustix::io::pread(file(), data, offset)?
        }
        Step::Write { address, len, offset, durable } => {
            // SAFETY: the memory is valid, and nobody writes to it meanwhile.
            let data = unsafe { slice::from_raw_parts(pointer::<u8>(address), len as usize) };
            let flags = if durable { ReadWriteFlags::DSYNC } else { ReadWriteFlags::empty() };
            rustix::io::pwritev2(file(), &[IoSlice::new(data)], offset, flags)?
        }
        Step::Fallocate { mode, len, offset } => {
            rustix::fs::fallocate(file(), mode, offset, len.into()).map(|()| 0)?
        }
        Step::Sync => rustix::fs::fdatasync(file()).map(|()| 0)?,
        Step::Nothing => 0,
    };
    Ok(moved as u32)
}

impl Engine for Threads {
    unsafe fn start(&mut self, key: u16, file: RawFd, step: Step) {
        self.jobs.try_send((key, file, step)).expect("the channel has a slot per request");
    }

    fn reap(&mut self) -> Option<(u16, Result<u32, Errno>)> {
        rustix::io::read(&self.ready, &mut [0; 8]).ok()?;
        self.results.recv().ok()
    }
}

impl AsFd for Threads {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ready.as_fd()
    }
}
