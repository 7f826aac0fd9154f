//! Wakes a sleeping thread, at no more than a fence's cost while it is awake.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};

use crate::raid::channel::Wake;
use crate::time::{MILLISECOND, Span};

const MAX_WAITS: usize = 64;

pub struct Bell {
    armed: CachePadded<AtomicBool>,
    event: OwnedFd,
}

impl Bell {
    pub fn new() -> io::Result<Arc<Self>> {
        let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Arc::new(Self { armed: CachePadded::default(), event }))
    }

    pub fn wake(self: &Arc<Self>) -> Wake {
        let bell = self.clone();
        Arc::new(move || bell.ring())
    }

    /// Call after making work visible.
    pub fn ring(&self) {
        fence(Ordering::SeqCst);
        if self.armed.load(Ordering::Relaxed) && self.armed.swap(false, Ordering::Relaxed) {
            let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
        }
    }

    /// Call before the last look for work: what that look misses will ring.
    pub fn arm(&self) {
        self.armed.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
    }

    pub fn disarm(&self) {
        self.armed.store(false, Ordering::Relaxed);
    }

    /// Sleeps until the bell rings, a descriptor becomes readable, or `span` has passed.
    pub fn sleep<'a, 'b>(
        &self,
        drives: impl Iterator<Item = BorrowedFd<'a>>,
        sockets: impl IntoIterator<Item = BorrowedFd<'b>>,
        mut span: Span,
    ) {
        let readable = |fd| PollFd::from_borrowed_fd(fd, PollFlags::IN);
        let mut fds: [PollFd<'_>; MAX_WAITS] =
            std::array::from_fn(|_| readable(self.event.as_fd()));
        let mut count = 1;
        for socket in sockets {
            (fds[count], count) = (PollFd::from_borrowed_fd(socket, PollFlags::IN), count + 1);
        }
        for fd in drives {
            match fds.get_mut(count) {
                Some(place) => (*place, count) = (readable(fd), count + 1),
                None => span = span.min(MILLISECOND / 10),
            }
        }
        let timeout = Timespec::try_from(Duration::from(span)).unwrap_or_default();
        if poll(&mut fds[..count], Some(&timeout)).is_ok() && !fds[0].revents().is_empty() {
            let _ = rustix::io::read(&self.event, &mut [0; 8]);
        }
    }
}
