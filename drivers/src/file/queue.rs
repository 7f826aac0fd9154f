//! The queue pair, over either way of making system calls.

use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::backing::Backing;
use super::request::{Request, Step, zeros};
use crate::{Command, Completion, IoError, Nanos, Queue, Slab};

pub(super) const DEPTH: usize = 256;
const QUIET_WAIT: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(1);

/// Runs up to [`DEPTH`] steps in the background. Its descriptor is readable while results wait.
pub(super) trait Engine: AsFd + Send + 'static {
    /// # Safety
    /// `file` and the step's memory stay valid until [`Self::reap`] returns `key`.
    unsafe fn start(&mut self, key: u16, file: RawFd, step: Step);

    fn kick(&mut self) {}

    fn reap(&mut self) -> Option<(u16, Result<u32, Errno>)>;
}

/// The time between two resets, shared by the queues that were opened in it.
pub(super) struct Session {
    pub backing: Arc<Backing>,
    ended: AtomicBool,
    busy_queues: AtomicUsize,
}

impl Session {
    pub fn new(backing: Arc<Backing>) -> Arc<Self> {
        Arc::new(Self { backing, ended: AtomicBool::new(false), busy_queues: AtomicUsize::new(0) })
    }

    pub fn end(&self) {
        self.ended.store(true, SeqCst);
    }

    pub fn has_ended(&self) -> bool {
        self.ended.load(SeqCst)
    }

    /// Waits, after the end, until no command can take effect any more.
    pub fn await_quiet(&self) -> bool {
        let started = Instant::now();
        while self.busy_queues.load(SeqCst) > 0 {
            if started.elapsed() > QUIET_WAIT {
                return false;
            }
            std::thread::sleep(PAUSE);
        }
        true
    }
}

struct Pipeline<E> {
    engine: E,
    session: Arc<Session>,
    requests: Slab<Request>,
    /// Requests with no outcome yet.
    running: usize,
    zeros: usize,
}

impl<E: Engine> Pipeline<E> {
    fn submit(&mut self, command: Command) {
        let info = &self.session.backing.info;
        let valid = command.fits(info.size, info.sector);
        let mut request = Request::new(command, self.zeros);
        if self.session.backing.is_reserved() {
            request.keep_space();
        }
        let key = self.requests.insert(request);
        // The command is counted before the session is looked at, so that a reset either waits
        // for it or stops it.
        self.running += 1;
        if self.running == 1 {
            self.session.busy_queues.fetch_add(1, SeqCst);
        }
        if self.session.has_ended() {
            self.settle(key, Err(IoError::Gone));
        } else if !valid {
            self.settle(key, Err(IoError::Failed));
        }
        self.start(key);
    }

    fn start(&mut self, key: u16) {
        let file = self.session.backing.file.as_raw_fd();
        // SAFETY: the request holds its buffer, and the session the file, until the step is
        // reaped. `FileQueue::drop` frees neither before that.
        unsafe { self.engine.start(key, file, self.requests[key].step()) };
    }

    fn settle(&mut self, key: u16, outcome: Result<(), IoError>) {
        self.requests[key].outcome = Some(outcome);
        if outcome == Err(IoError::Gone) {
            self.session.end();
        }
        self.running -= 1;
        if self.running == 0 {
            self.session.busy_queues.fetch_sub(1, SeqCst);
        }
    }

    fn poll(&mut self, done: &mut Vec<Completion>) {
        while let Some((key, result)) = self.engine.reap() {
            let request = &mut self.requests[key];
            if request.outcome.is_none() {
                request.advance(result);
                match request.outcome {
                    _ if self.session.has_ended() => self.settle(key, Err(IoError::Gone)),
                    Some(outcome) => self.settle(key, outcome),
                    None => {}
                }
            }
            match self.requests[key].outcome {
                Some(outcome) => done.push(self.requests.remove(key).command.complete(outcome)),
                None => self.start(key),
            }
        }
        self.engine.kick();
    }
}

pub(super) struct FileQueue<E: Engine>(ManuallyDrop<Pipeline<E>>);

impl<E: Engine> FileQueue<E> {
    pub fn new(engine: E, session: Arc<Session>) -> Self {
        let requests = Slab::new(DEPTH);
        Self(ManuallyDrop::new(Pipeline { engine, session, requests, running: 0, zeros: zeros() }))
    }
}

impl<E: Engine> Queue for FileQueue<E> {
    fn depth(&self) -> usize {
        DEPTH
    }

    fn submit(&mut self, command: Command, _now: Nanos) {
        self.0.submit(command);
    }

    fn kick(&mut self) {
        self.0.engine.kick();
    }

    fn poll(&mut self, _now: Nanos, done: &mut Vec<Completion>) {
        self.0.poll(done);
    }

    fn wait_fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.0.engine.as_fd())
    }
}

impl<E: Engine> Drop for FileQueue<E> {
    fn drop(&mut self) {
        // SAFETY: `self.0` is not used again.
        let pipeline = unsafe { ManuallyDrop::take(&mut self.0) };
        if pipeline.running == 0 {
            return;
        }
        // The kernel still uses some buffers. A thread waits until it is done with them. If no
        // thread can be started, they leak.
        let mut pipeline = ManuallyDrop::new(pipeline);
        let _ = std::thread::Builder::new().name("file-drain".into()).spawn(move || {
            while pipeline.running > 0 {
                std::thread::sleep(PAUSE);
                pipeline.poll(&mut Vec::new());
            }
            drop(ManuallyDrop::into_inner(pipeline));
        });
    }
}
