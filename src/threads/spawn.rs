//! Starting a thread.

use std::thread::JoinHandle;
use std::{io, thread};

#[derive(Debug, thiserror::Error)]
#[error("cannot start a thread: {0}")]
pub struct SpawnError(pub io::Error);

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new().name(name.into()).spawn(work).map(drop)
}

/// For a thread that others would wait on for ever: its panic ends the process, and a restart
/// recovers as after any crash.
pub fn spawn_vital(
    name: &str,
    work: impl FnOnce() + Send + 'static,
) -> Result<JoinHandle<()>, SpawnError> {
    let run = move || {
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err() {
            std::process::abort();
        }
    };
    let started = thread::Builder::new().name(name.into()).spawn(run);
    started.map_err(SpawnError)
}
