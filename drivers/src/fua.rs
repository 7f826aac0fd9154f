//! Durable writes on a drive that ignores FUA.
//!
//! A Flush makes durable every write that had completed when it was submitted. So a write with FUA
//! is not reported when it completes, but waits for a Flush that is sent after that. Only one such
//! Flush runs at a time, and the writes that complete meanwhile share the next.

use std::os::fd::BorrowedFd;

use crate::{Command, Completion, IoError, Nanos, Op, Queue, Slab};

/// The inner queue's other tags are keys of [`FlushAfterFua::running`].
const FLUSH: u64 = u64::MAX;

/// A queue whose writes with FUA are durable when they complete, even if the inner one's are not.
pub struct FlushAfterFua {
    inner: Box<dyn Queue>,
    /// The caller's tag of each command in the inner queue, and whether it must be durable.
    running: Slab<(u64, bool)>,
    ended: Vec<Completion>,
    /// Writes that wait for the next Flush, and writes that the running one covers.
    unflushed: Vec<Completion>,
    flushing: Vec<Completion>,
}

impl FlushAfterFua {
    pub fn new(inner: Box<dyn Queue>) -> Self {
        let depth = inner.depth();
        let [ended, unflushed, flushing] = [(); 3].map(|()| Vec::with_capacity(depth));
        Self { inner, running: Slab::new(depth), ended, unflushed, flushing }
    }
}

impl Queue for FlushAfterFua {
    /// A waiting write still counts for the caller, which leaves the inner queue room for a Flush.
    fn depth(&self) -> usize {
        self.inner.depth()
    }

    fn submit(&mut self, command: Command, now: Nanos) {
        let durable = command.fua && matches!(command.op, Op::Write | Op::Zero);
        let tag = self.running.insert((command.tag, durable)).into();
        // A driver may follow a durable zero with a Flush of its own, which would be one too many.
        let fua = command.fua && command.op != Op::Zero;
        self.inner.submit(Command { tag, fua, ..command }, now);
    }

    fn kick(&mut self) {
        self.inner.kick();
    }

    fn poll(&mut self, now: Nanos, done: &mut Vec<Completion>) {
        self.inner.poll(now, &mut self.ended);
        for completion in self.ended.drain(..) {
            if completion.tag == FLUSH {
                // Busy would promise that the writes had not been done.
                let result = completion.result.map_err(|error| match error {
                    IoError::Busy => IoError::Failed,
                    error => error,
                });
                done.extend(self.flushing.drain(..).map(|write| Completion { result, ..write }));
                continue;
            }
            let (tag, durable) = self.running.remove(completion.tag as u16);
            let waits = durable && completion.result.is_ok();
            if waits { &mut self.unflushed } else { &mut *done }
                .push(Completion { tag, ..completion });
        }
        if self.flushing.is_empty() && !self.unflushed.is_empty() {
            std::mem::swap(&mut self.flushing, &mut self.unflushed);
            self.inner.submit(Command::flush().tagged(FLUSH), now);
            self.inner.kick();
        }
    }

    fn abort(&mut self, tag: u64) {
        if let Some(key) = self.running.position(|&(running, _)| running == tag) {
            self.inner.abort(key.into());
        }
    }

    fn take_retries(&mut self) -> u32 {
        self.inner.take_retries()
    }

    fn wait_fd(&self) -> Option<BorrowedFd<'_>> {
        self.inner.wait_fd()
    }
}
