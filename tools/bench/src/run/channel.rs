//! A job's queue, made patient: it holds what the drive has no room for, sends again what a lost
//! connection took, and sleeps when there is nothing to do.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use drivers::{Command, Completion, DriveError, IoError, Nanos, Queue};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::target::Target;
use crate::time::{MICROSECOND, MILLISECOND};
use crate::workload::Io;

/// Waking from a sleep costs about this much, so a shorter wait is spent spinning.
const SPIN: Nanos = 20 * MICROSECOND;
/// A drive that cannot wake us is polled without pause for this long.
const YIELD: Nanos = 2 * MILLISECOND;
const NAP: Nanos = 50 * MICROSECOND;
const LONGEST_SLEEP: Nanos = 20 * MILLISECOND;

pub(super) struct Channel<'a> {
    pub(super) target: &'a Target,
    /// Absent only after a failed reconnection.
    queue: Option<Box<dyn Queue>>,
    /// How many resets of the target came before this queue.
    generation: u64,
    depth: usize,
    outstanding: usize,
    /// The tags of commands that are yet to be sent, or sent again.
    backlog: VecDeque<u64>,
    lost: bool,
    pub(super) reconnects: u64,
}

impl<'a> Channel<'a> {
    pub(super) fn open(target: &'a Target) -> Result<Self, DriveError> {
        let (queue, generation) = target.queue()?;
        let (depth, queue, backlog) = (queue.depth(), Some(queue), VecDeque::new());
        Ok(Self {
            target,
            queue,
            generation,
            depth,
            outstanding: 0,
            backlog,
            lost: false,
            reconnects: 0,
        })
    }

    /// Sends the command that `make` gives for `tag`, now or when there is room.
    #[inline]
    pub(super) fn submit(&mut self, tag: u64, now: Nanos, make: impl FnOnce(u64) -> Command) {
        match &mut self.queue {
            Some(queue) if self.outstanding < self.depth && !self.lost => {
                self.outstanding += 1;
                queue.submit(make(tag).tagged(tag), now);
            }
            _ => self.backlog.push_back(tag),
        }
    }

    /// Sends what waited, ahead of anything new.
    #[inline]
    pub(super) fn catch_up(&mut self, now: Nanos, mut make: impl FnMut(u64) -> Command) {
        while self.outstanding < self.depth
            && !self.lost
            && let Some(tag) = self.backlog.pop_front()
        {
            self.submit(tag, now, &mut make);
        }
    }

    #[inline]
    pub(super) fn exchange(&mut self, now: Nanos, done: &mut Vec<Completion>) {
        if let Some(queue) = &mut self.queue {
            queue.kick();
            let before = done.len();
            queue.poll(now, done);
            self.outstanding -= done.len() - before;
        }
    }

    /// Takes a failed command back, if it is worth sending again.
    pub(super) fn retries(&mut self, tag: u64, error: IoError) -> bool {
        self.lost |= error == IoError::Gone;
        let again = matches!(error, IoError::Gone | IoError::Busy);
        self.backlog.extend(again.then_some(tag));
        again
    }

    #[inline]
    pub(super) fn must_reconnect(&self) -> bool {
        self.lost && self.outstanding == 0
    }

    /// One attempt.
    pub(super) fn reconnect(&mut self) -> Result<(), DriveError> {
        self.queue = None;
        self.target.reset(self.generation)?;
        let (queue, generation) = self.target.queue().inspect_err(|_| self.generation += 1)?;
        (self.depth, self.generation, self.lost) = (queue.depth(), generation, false);
        self.queue = Some(queue);
        self.reconnects += 1;
        Ok(())
    }

    /// Passes up to `limit`, when nothing has happened for `idle`.
    pub(super) fn rest(&self, idle: Nanos, limit: Nanos) {
        if idle < SPIN || limit < SPIN {
            return std::hint::spin_loop();
        }
        let limit = Duration::from_nanos((limit - SPIN).min(LONGEST_SLEEP));
        match self.queue.as_ref().and_then(|queue| queue.wait_fd()) {
            Some(fd) => {
                let limit = Timespec::try_from(limit).unwrap_or_default();
                let _ = poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&limit));
            }
            // Its queues work for each other, unseen from here.
            None if self.target.is_engine() => std::thread::yield_now(),
            None if self.outstanding == 0 => std::thread::sleep(limit),
            None if idle < YIELD => std::thread::yield_now(),
            None => std::thread::sleep(limit.min(Duration::from_nanos(NAP))),
        }
    }
}

/// A channel for each of a job's files, of which it has at least one.
pub(super) struct Channels<'a>(pub(super) Vec<Channel<'a>>);

impl<'a> Channels<'a> {
    pub(super) fn open(targets: impl Iterator<Item = &'a Target>) -> Result<Self, DriveError> {
        targets.map(Channel::open).collect::<Result<_, _>>().map(Self)
    }

    pub(super) fn depth(&self) -> usize {
        self.0.iter().map(|channel| channel.depth).sum()
    }

    #[inline]
    pub(super) fn of(&mut self, io: Io) -> &mut Channel<'a> {
        &mut self.0[usize::from(io.file)]
    }

    #[inline]
    pub(super) fn exchange(&mut self, now: Nanos, done: &mut Vec<Completion>) {
        self.0.iter_mut().for_each(|channel| channel.exchange(now, done));
    }

    /// Only one channel can be waited on, so the wait is short if others are busy too.
    pub(super) fn rest(&self, idle: Nanos, limit: Nanos) {
        let mut busy = self.0.iter().filter(|channel| channel.outstanding > 0);
        match (busy.next().unwrap_or(&self.0[0]), busy.next()) {
            (only, None) => only.rest(idle, limit),
            (_, Some(_)) if idle < YIELD => std::thread::yield_now(),
            (first, Some(_)) => first.rest(idle, limit.min(SPIN + NAP)),
        }
    }

    /// Keeps an engine's poller turning for the jobs that still run.
    pub(super) fn attend(&mut self, until: &AtomicBool, now: impl Fn() -> Nanos) {
        let mut done = Vec::new();
        while self.0[0].target.is_engine() && !until.load(Ordering::Acquire) {
            self.exchange(now(), &mut done);
            done.clear();
            self.rest(SPIN, MILLISECOND);
        }
    }
}

impl Drop for Channel<'_> {
    fn drop(&mut self) {
        if let Some(queue) = self.queue.take().filter(|_| self.outstanding == 0 && !self.lost) {
            self.target.give_back(queue, self.generation);
        }
    }
}
