//! Background threads, and a bounded thread-per-client server.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;
use std::{io, thread};

const MAX_CLIENTS: usize = 64;

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new().name(name.into()).spawn(work).map(drop)
}

/// For a thread that others would wait for for ever: its panic ends the process, and a restart
/// recovers as after any crash.
pub fn spawn_vital(
    name: &str,
    work: impl FnOnce() + Send + 'static,
) -> Result<JoinHandle<()>, String> {
    let run = move || {
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err() {
            std::process::abort();
        }
    };
    let started = thread::Builder::new().name(name.into()).spawn(run);
    started.map_err(|error| format!("cannot start a thread: {error}"))
}

/// Runs work that may block on a thread of its own, so that what hangs holds up nothing else.
pub fn offload(work: impl FnOnce() + Send + 'static) {
    if let Err(error) = spawn_vital("blocking", work) {
        tracing::error!("{error}");
        std::process::abort();
    }
}

/// Clients beyond the limit wait in the kernel's backlog until another leaves or times out.
pub fn accept_in_background<S: Send + 'static>(
    name: &'static str,
    accept: impl Fn() -> io::Result<S> + Send + 'static,
    converse: impl Fn(S) -> io::Result<()> + Clone + Send + 'static,
) -> io::Result<()> {
    let seats = Arc::new(());
    spawn(name, move || {
        loop {
            while Arc::strong_count(&seats) > MAX_CLIENTS {
                thread::sleep(Duration::from_millis(20));
            }
            let (seat, converse) = (seats.clone(), converse.clone());
            let started = accept().and_then(|stream| {
                spawn(name, move || {
                    if let Err(error) = converse(stream) {
                        tracing::debug!(service = name, %error, "a client left early");
                    }
                    drop(seat);
                })
            });
            if let Err(error) = started {
                tracing::warn!(service = name, %error, "cannot take a client");
                thread::sleep(Duration::from_millis(200));
            }
        }
    })
}
