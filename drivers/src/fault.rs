//! Faults injected below the engine, on any kind of drive. Time is the caller's, so that runs
//! of the simulator repeat.

use std::collections::VecDeque;
use std::fmt;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use crate::corruption::{Confined, Corrupter, Corruption};
use crate::lock::lock;
use crate::{
    Command, Completion, Drive, DriveError, DriveHealth, DriveInfo, IoError, Nanos, Queue, Quirk,
};

/// A fault lasts until it is cleared or replaced, through any number of resets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Fault {
    /// Each command reaches the drive this much later.
    Delay { nanos: Nanos },
    /// Commands are held, and aborts ignored. They run once the fault is cleared, unless a reset
    /// has ended them.
    Hang,
    /// Every command fails.
    Errors,
    /// The queues die, and the drive cannot be reset or opened.
    Unplug,
    /// The drive takes no commands for the first `nanos` of each `period`.
    Pause { nanos: Nanos, period: Nanos },
    /// Data moves at this rate over all queues together, first in, first out.
    Rate { bytes_per_second: u64 },
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let span = Duration::from_nanos;
        match *self {
            Self::Delay { nanos } => write!(f, "delay of {:?}", span(nanos)),
            Self::Hang => f.write_str("hang"),
            Self::Errors => f.write_str("errors"),
            Self::Unplug => f.write_str("unplugged"),
            Self::Pause { nanos, period } => {
                write!(f, "pause of {:?} every {:?}", span(nanos), span(period))
            }
            Self::Rate { bytes_per_second } => write!(f, "limit of {bytes_per_second} bytes/s"),
        }
    }
}

/// Sets the fault of the drives that it has wrapped, from any thread.
#[derive(Clone, Default)]
pub struct Faults(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// Tells queues to look at `setting`, and at their drive's resets, again.
    changes: AtomicU64,
    setting: Mutex<Setting>,
    /// When a rate-limited drive will have moved all that it has been given.
    busy_until: AtomicU64,
    /// Counts the queues opened, so that each corrupts in a way of its own that repeats.
    queues: AtomicU64,
}

#[derive(Clone, Default)]
struct Setting {
    fault: Option<Fault>,
    /// Never set beside `fault`.
    corruption: Option<Confined>,
    /// Counted, so that a queue that slept through an unplug still dies of it.
    unplugs: u64,
}

impl Faults {
    pub fn set(&self, fault: Fault) {
        self.replace(Some(fault), None);
    }

    /// Replaces the fault with a corruption. It strikes only commands that lie wholly within one
    /// of `ranges`, which are in bytes, and changes nothing outside that range.
    pub fn corrupt(&self, corruption: Corruption, ranges: impl IntoIterator<Item = Range<u64>>) {
        self.replace(None, Some(Confined { corruption, ranges: ranges.into_iter().collect() }));
    }

    pub fn clear(&self) {
        self.replace(None, None);
    }

    pub fn current(&self) -> Option<Fault> {
        self.setting().fault
    }

    pub fn corruption(&self) -> Option<Corruption> {
        self.setting().corruption.as_ref().map(|confined| confined.corruption)
    }

    pub fn wrap(&self, drive: Arc<dyn Drive>) -> Arc<dyn Drive> {
        Arc::new(FaultyDrive { drive, faults: self.clone(), resets: Arc::default() })
    }

    fn replace(&self, fault: Option<Fault>, corruption: Option<Confined>) {
        let mut setting = self.setting();
        if setting.fault != fault || setting.corruption != corruption {
            (setting.fault, setting.corruption) = (fault, corruption);
            setting.unplugs += u64::from(fault == Some(Fault::Unplug));
            self.0.busy_until.store(0, Ordering::Relaxed);
            self.0.changes.fetch_add(1, Ordering::Relaxed);
        }
    }

    fn setting(&self) -> MutexGuard<'_, Setting> {
        lock(&self.0.setting)
    }

    fn plugged(&self) -> Result<Setting, DriveError> {
        let setting = self.setting().clone();
        if setting.fault == Some(Fault::Unplug) {
            return Err(DriveError("unplugged by an injected fault; clear the fault".into()));
        }
        Ok(setting)
    }
}

struct FaultyDrive {
    drive: Arc<dyn Drive>,
    faults: Faults,
    resets: Arc<AtomicU64>,
}

impl FaultyDrive {
    fn wrap_queue(
        &self,
        open: impl FnOnce() -> Result<Box<dyn Queue>, DriveError>,
    ) -> Result<Box<dyn Queue>, DriveError> {
        let seen = self.faults.0.changes.load(Ordering::Acquire);
        let setting = self.faults.plugged()?;
        let resets_at_open = self.resets.load(Ordering::Relaxed);
        let queue = open()?;
        let seed = self.faults.0.queues.fetch_add(1, Ordering::Relaxed);
        Ok(Box::new(FaultyQueue {
            corrupter: Corrupter::new(seed, queue.depth()),
            held: VecDeque::with_capacity(queue.depth()),
            queue,
            faults: self.faults.clone(),
            seen,
            setting,
            resets: self.resets.clone(),
            resets_at_open,
            dead: false,
        }))
    }
}

impl Drive for FaultyDrive {
    fn info(&self) -> DriveInfo {
        self.drive.info()
    }

    fn open_queue(&self) -> Result<Box<dyn Queue>, DriveError> {
        self.wrap_queue(|| self.drive.open_queue())
    }

    fn open_metadata_queue(&self) -> Result<Box<dyn Queue>, DriveError> {
        self.wrap_queue(|| self.drive.open_metadata_queue())
    }

    fn reset(&self) -> Result<(), DriveError> {
        self.resets.fetch_add(1, Ordering::Relaxed);
        // Under the lock, so that a queue that notices the change also sees the reset.
        let setting = self.faults.setting();
        self.faults.0.changes.fetch_add(1, Ordering::Release);
        drop(setting);
        // Even when unplugged: commands stuck in the real drive must end too.
        let result = self.drive.reset();
        self.faults.plugged().and(result)
    }

    fn check(&self) -> Result<(), DriveError> {
        self.faults.plugged().and_then(|_| self.drive.check())
    }

    fn check_may_block(&self) -> bool {
        self.drive.check_may_block()
    }

    fn health(&self) -> Option<DriveHealth> {
        self.faults.plugged().ok().and_then(|_| self.drive.health())
    }

    fn quirks(&self) -> Vec<Quirk> {
        self.drive.quirks()
    }

    fn last_failure(&self) -> Option<String> {
        self.drive.last_failure()
    }

    fn offloads_zeroing(&self) -> bool {
        self.drive.offloads_zeroing()
    }

    fn distrust_zeroing(&self) {
        self.drive.distrust_zeroing();
    }
}

struct Held {
    command: Command,
    due: Nanos,
    /// How it ends when it is due, if it is not to reach the drive.
    result: Option<Result<(), IoError>>,
}

struct FaultyQueue {
    queue: Box<dyn Queue>,
    faults: Faults,
    seen: u64,
    setting: Setting,
    resets: Arc<AtomicU64>,
    resets_at_open: u64,
    dead: bool,
    /// In the order in which they fall due.
    held: VecDeque<Held>,
    corrupter: Corrupter,
}

impl FaultyQueue {
    #[inline]
    fn refresh(&mut self, now: Nanos) {
        let changes = self.faults.0.changes.load(Ordering::Relaxed);
        if changes != self.seen {
            self.adopt(changes, now);
        }
    }

    #[cold]
    fn adopt(&mut self, changes: u64, now: Nanos) {
        let setting = self.faults.setting().clone();
        self.dead |= setting.unplugs != self.setting.unplugs
            || self.resets.load(Ordering::Relaxed) != self.resets_at_open;
        (self.seen, self.setting) = (changes, setting);
        for _ in 0..self.held.len() {
            match self.held.pop_front() {
                Some(Held { command, result: None, .. }) => self.hold(command, now),
                doomed => self.held.extend(doomed),
            }
        }
    }

    fn hold(&mut self, command: Command, now: Nanos) {
        let (due, error) = match self.setting.fault {
            _ if self.dead => (0, Some(IoError::Gone)),
            Some(Fault::Unplug) => (0, Some(IoError::Gone)),
            Some(Fault::Errors) => (0, Some(IoError::Failed)),
            Some(Fault::Hang) => (Nanos::MAX, None),
            Some(Fault::Delay { nanos }) => (now.saturating_add(nanos), None),
            Some(Fault::Pause { nanos, period }) => {
                ((now - now % period.max(1)).saturating_add(nanos), None)
            }
            Some(Fault::Rate { bytes_per_second }) => {
                let bytes = if command.buf.is_some() { u64::from(command.len) } else { 0 };
                let cost = bytes * 1_000_000_000 / bytes_per_second.max(1);
                let after = |busy: Nanos| busy.max(now).saturating_add(cost);
                let busy = &self.faults.0.busy_until;
                (after(busy.update(Ordering::Relaxed, Ordering::Relaxed, after)), None)
            }
            None => (0, None),
        };
        self.held.push_back(Held { command, due, result: error.map(Err) });
    }

    #[cold]
    fn release(&mut self, now: Nanos, done: &mut Vec<Completion>) {
        let mut submitted = false;
        while let Some(Held { command, result, .. }) = self.held.pop_front_if(|h| h.due <= now) {
            match result {
                Some(result) => done.push(command.complete(result)),
                None => {
                    self.queue.submit(command, now);
                    submitted = true;
                }
            }
        }
        if submitted {
            self.queue.kick();
        }
    }
}

impl Queue for FaultyQueue {
    fn depth(&self) -> usize {
        self.queue.depth()
    }

    fn submit(&mut self, mut command: Command, now: Nanos) {
        self.refresh(now);
        if self.setting.fault.is_some() || self.dead {
            self.hold(command, now);
        } else if let Some(confined) = &self.setting.corruption
            && !self.corrupter.passes(confined, &mut command)
        {
            self.held.push_front(Held { command, due: 0, result: Some(Ok(())) });
        } else {
            self.queue.submit(command, now);
        }
    }

    fn kick(&mut self) {
        self.queue.kick();
    }

    fn poll(&mut self, now: Nanos, done: &mut Vec<Completion>) {
        if !self.held.is_empty() {
            self.refresh(now);
            self.release(now, done);
        }
        let earlier = done.len();
        self.queue.poll(now, done);
        if self.corrupter.awaits_reads() {
            self.corrupter.flip_bits(&mut done[earlier..]);
        }
    }

    fn abort(&mut self, tag: u64) {
        match self.held.iter().position(|held| held.command.tag == tag) {
            None => self.queue.abort(tag),
            Some(_) if self.setting.fault == Some(Fault::Hang) => {}
            Some(at) => {
                if let Some(Held { command, result, .. }) = self.held.remove(at) {
                    let result = result.or(Some(Err(IoError::Aborted)));
                    self.held.push_front(Held { command, due: 0, result });
                }
            }
        }
    }

    fn take_retries(&mut self) -> u32 {
        self.queue.take_retries()
    }

    fn wait_fd(&self) -> Option<BorrowedFd<'_>> {
        // Nothing would wake the caller when a held command falls due.
        self.queue.wait_fd().filter(|_| self.held.is_empty())
    }
}
