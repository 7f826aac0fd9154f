//! Background threads, and a bounded thread-per-client server.

mod spawn;
mod workers;

use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::Duration;
use std::{io, thread};

pub use spawn::{SpawnError, spawn, spawn_vital};
pub use workers::{offload, start_workers};

use crate::troubles::{self, Resource};

const MAX_CLIENTS: usize = 64;

/// Runs `work` on a thread of its own or, if none can be started, on the caller's.
fn spawn_or_run(name: &str, work: impl FnOnce() + Send + 'static) {
    let work = Arc::new(Mutex::new(Some(work)));
    let run = move || {
        let work = work.lock().unwrap_or_else(PoisonError::into_inner).take();
        work.into_iter().for_each(|work| work());
    };
    if let Err(error) = spawn(name, run.clone()) {
        troubles::report_shortage(Resource::Threads, SpawnError(error).to_string());
        run();
    }
}

/// Gives the result of `work`, unless that takes longer than `limit`. It then goes on unwatched.
pub fn within<T: Send + 'static>(
    limit: Duration,
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    let (reply, result) = mpsc::channel();
    spawn_or_run("timed", move || drop(reply.send(work())));
    result.recv_timeout(limit).ok()
}

/// Clients beyond the limit wait in the kernel's backlog until another leaves or times out. So do
/// all but one while no thread can be started.
pub fn accept_in_background<S: Send + 'static>(
    name: &'static str,
    accept: impl Fn() -> io::Result<S> + Send + 'static,
    converse: impl Fn(S) -> io::Result<()> + Clone + Send + 'static,
) -> io::Result<()> {
    let permits = Arc::new(());
    spawn(name, move || {
        loop {
            while Arc::strong_count(&permits) > MAX_CLIENTS {
                thread::sleep(Duration::from_millis(20));
            }
            let (permit, converse) = (permits.clone(), converse.clone());
            match accept() {
                Ok(stream) => spawn_or_run(name, move || {
                    if let Err(error) = converse(stream) {
                        tracing::debug!(service = name, %error, "a client left early");
                    }
                    drop(permit);
                }),
                Err(error) => {
                    tracing::warn!(service = name, %error, "cannot take a client");
                    thread::sleep(Duration::from_millis(200));
                }
            }
        }
    })
}
