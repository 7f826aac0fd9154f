//! Background threads, and a bounded thread-per-client server.

use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

const MAX_CLIENTS: usize = 64;

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new().name(name.into()).spawn(work).map(drop)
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
