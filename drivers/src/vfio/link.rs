//! What the queues of one session share with the thread that watches their controller.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, OnceLock};

use hugepages::Buf;

use super::error::PcieError;
use crate::host::Doubt;
use crate::lock::lock;
use crate::nvme::Sqe;

/// Aborts are best effort, so those beyond this many are dropped.
const WAITING_ABORTS: usize = 64;

pub(super) struct Ending {
    pub reason: Arc<PcieError>,
    /// The controller works, and is told to empty its cache first.
    pub orderly: bool,
}

/// A queue that was dropped but still exists in the controller, with the buffers it may yet use.
pub(super) struct Abandoned {
    pub id: u16,
    pub _buffers: Vec<Buf>,
}

/// A session ends in two steps: anybody may declare the end, and the watcher then stops the device
/// and raises the fence. Only behind the fence are outstanding commands really over.
pub(super) struct Link {
    /// Its descriptor wakes the watcher, for whatever reason.
    pub doubt: Arc<Doubt>,
    ending: OnceLock<Ending>,
    fenced: AtomicBool,
    aborts: SyncSender<Sqe>,
    abandoned: Mutex<Vec<Abandoned>>,
}

impl Link {
    pub fn new() -> io::Result<(Arc<Self>, Receiver<Sqe>)> {
        let (aborts, receiver) = sync_channel(WAITING_ABORTS);
        let link = Self {
            doubt: Doubt::new()?,
            ending: OnceLock::new(),
            fenced: AtomicBool::new(false),
            aborts,
            abandoned: Mutex::default(),
        };
        Ok((Arc::new(link), receiver))
    }

    /// Declares the end. Only the first reason given is kept, but each caller gets its own back.
    #[cold]
    pub fn end(&self, reason: PcieError, orderly: bool) -> PcieError {
        let reason = Arc::new(reason);
        let _ = self.ending.set(Ending { reason: reason.clone(), orderly });
        self.doubt.wake();
        PcieError::Ended(reason)
    }

    #[inline]
    pub fn ending(&self) -> Option<&Ending> {
        self.ending.get()
    }

    pub fn check(&self) -> Result<(), PcieError> {
        self.ending().map_or(Ok(()), |ending| Err(PcieError::Ended(ending.reason.clone())))
    }

    pub fn raise_fence(&self) {
        let mut abandoned = lock(&self.abandoned);
        self.fenced.store(true, Ordering::Release);
        abandoned.clear();
    }

    pub fn is_fenced(&self) -> bool {
        self.fenced.load(Ordering::Acquire)
    }

    pub fn abort(&self, queue: u16, cid: u16) {
        if self.aborts.try_send(Sqe::abort(queue, cid)).is_ok() {
            self.doubt.wake();
        }
    }

    pub fn abandon(&self, queue: Abandoned) {
        let mut abandoned = lock(&self.abandoned);
        if !self.is_fenced() {
            abandoned.push(queue);
        }
    }

    pub fn oldest_abandoned(&self) -> Option<u16> {
        lock(&self.abandoned).first().map(|queue| queue.id)
    }

    /// The controller has deleted the queue.
    pub fn forget(&self, id: u16) {
        lock(&self.abandoned).retain(|queue| queue.id != id);
    }
}
