//! Files and block devices, through io_uring or, where that is forbidden, worker threads.

mod backing;
mod queue;
mod registration;
mod request;
mod threads;
mod uring;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use hugepages::Arena;

use self::backing::Backing;
use self::queue::{FileQueue, Session};
use self::registration::Registration;
use self::threads::Threads;
use self::uring::Uring;
use crate::lock::lock;
use crate::{Drive, DriveError, DriveInfo, Queue};

pub struct FileDrive {
    path: PathBuf,
    buffered: bool,
    arena: Arc<Arena>,
    state: Mutex<State>,
}

struct State {
    session: Arc<Session>,
    notes: Vec<String>,
    /// It is kept here so that it outlasts the queues, which come and go with resets.
    registration: Option<Arc<Registration>>,
}

impl FileDrive {
    /// Opens and locks `path`. Given a `size`, a missing file is created, sparse.
    pub fn open(
        path: &Path,
        size: Option<u64>,
        buffered: bool,
        arena: &Arc<Arena>,
    ) -> Result<Self, DriveError> {
        let backing = Arc::new(Backing::open(path, size, buffered)?);
        let state = Mutex::new(State {
            session: Session::new(backing),
            notes: Vec::new(),
            registration: None,
        });
        let drive = Self { path: path.to_owned(), buffered, arena: arena.clone(), state };
        // A trial, so that `info` names the fallbacks before any queue is opened.
        drive.open_ring();
        Ok(drive)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    fn session(&self) -> Arc<Session> {
        self.state().session.clone()
    }

    fn note(&self, note: String) {
        let notes = &mut self.state().notes;
        if !notes.contains(&note) {
            notes.push(note);
        }
    }

    fn open_ring(&self) -> Option<Uring> {
        let mut ring = Uring::new(self.session().backing.blocks_submission)
            .map_err(|error| {
                self.note(format!("io_uring is not available ({error}): using worker threads"));
            })
            .ok()?;
        let registered = Registration::of(&self.arena).and_then(|registration| {
            ring.use_buffers(&registration)?;
            self.state().registration = Some(registration);
            Ok(())
        });
        if let Err(why) = registered {
            self.note(format!(
                "buffers are not registered with io_uring, which costs some CPU: {why}"
            ));
        }
        Some(ring)
    }
}

impl Drive for FileDrive {
    fn info(&self) -> DriveInfo {
        let state = self.state();
        let mut info = state.session.backing.info.clone();
        info.notes.extend_from_slice(&state.notes);
        info
    }

    fn open_queue(&self) -> Result<Box<dyn Queue>, DriveError> {
        self.check()?;
        let session = self.session();
        if let Some(ring) = self.open_ring() {
            return Ok(Box::new(FileQueue::new(ring, session)));
        }
        let threads = Threads::new()
            .map_err(|error| DriveError(format!("cannot start worker threads: {error}")))?;
        Ok(Box::new(FileQueue::new(threads, session)))
    }

    /// The kernel cannot be made to drop a write, so this waits until the old queues' owners have
    /// polled theirs to the end, and fails if that takes too long.
    fn reset(&self) -> Result<(), DriveError> {
        let old = self.session();
        old.end();
        if !old.await_quiet() {
            let path = self.path.display();
            return Err(DriveError(format!("{path} has commands that do not end")));
        }
        // A second descriptor for the same file would be refused by our own lock.
        let backing = if old.backing.is_at(&self.path) {
            old.backing.check(&self.path)?;
            old.backing.clone()
        } else {
            Arc::new(Backing::open(&self.path, None, self.buffered)?)
        };
        self.state().session = Session::new(backing);
        Ok(())
    }

    fn check(&self) -> Result<(), DriveError> {
        let session = self.session();
        session.backing.check(&self.path).inspect_err(|_| session.end())?;
        if session.has_ended() {
            return Err(DriveError(format!("{} failed and needs a reset", self.path.display())));
        }
        Ok(())
    }

    fn check_may_block(&self) -> bool {
        true
    }
}
