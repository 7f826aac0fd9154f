//! Admits jobs to a fixed table of tasks, and runs the tasks that can go on.
//!
//! Reads, writes and background work each have their own share of the table and of the scratch
//! memory, set aside before a job starts. So no job waits for memory that only a waiting job can
//! free, and writes held up by a drive leave room for reads.

use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Waker};

use hugepages::Pool;

use super::channel::{Job, JobKind};
use super::fifo;
use super::local::Core;
use super::volume::Volume;

/// Hides the type of the tasks' future, which has no name.
trait Futures {
    fn start(&mut self, core: &Rc<Core>, volume: Rc<Volume>, task: u16, job: Job);
    /// Returns whether the task has ended.
    fn poll(&mut self, task: u16) -> bool;
}

struct Table<F> {
    /// Each box is made once, and reused in place.
    futures: Vec<Pin<Box<Option<F>>>>,
    start: fn(Rc<Core>, Rc<Volume>, u16, Job) -> F,
}

impl<F: Future<Output = ()>> Futures for Table<F> {
    fn start(&mut self, core: &Rc<Core>, volume: Rc<Volume>, task: u16, job: Job) {
        self.futures[usize::from(task)].set(Some((self.start)(core.clone(), volume, task, job)));
    }

    fn poll(&mut self, task: u16) -> bool {
        let future = &mut self.futures[usize::from(task)];
        let context = &mut Context::from_waker(Waker::noop());
        let ended =
            future.as_mut().as_pin_mut().is_some_and(|future| future.poll(context).is_ready());
        if ended {
            future.set(None);
        }
        ended
    }
}

struct Share {
    backlog: VecDeque<(Rc<Volume>, Job)>,
    tasks: usize,
    max_tasks: usize,
    bytes: usize,
    max_bytes: usize,
}

impl Share {
    /// A job larger than the whole share runs alone.
    #[inline]
    fn admits(&self, bytes: usize) -> bool {
        self.tasks == 0 || (self.tasks < self.max_tasks && self.bytes + bytes <= self.max_bytes)
    }
}

#[inline]
fn scratch_needed(volume: &Volume, job: &Job) -> usize {
    let bands = if matches!(job.kind, JobKind::Scrub) { 4 } else { 1 };
    bands * volume.geometry.width() * Pool::footprint(job.piece.band.aligned().len as usize)
}

pub struct Executor {
    futures: Box<dyn Futures>,
    /// The share and the bytes that each running task holds.
    running: Vec<Option<(usize, usize)>>,
    free: Vec<u16>,
    shares: [Share; 3],
}

impl Executor {
    /// `start` makes the future that runs a job.
    pub fn new<F: Future<Output = ()> + 'static>(
        tasks: usize,
        scratch_bytes: usize,
        backlog: usize,
        start: fn(Rc<Core>, Rc<Volume>, u16, Job) -> F,
    ) -> Self {
        let share = |task_eighths: usize, byte_eighths: usize| Share {
            backlog: VecDeque::with_capacity(backlog),
            tasks: 0,
            max_tasks: tasks * task_eighths / 8,
            bytes: 0,
            max_bytes: scratch_bytes * byte_eighths / 8,
        };
        let futures = (0..tasks).map(|_| Box::pin(None)).collect();
        Self {
            futures: Box::new(Table { futures, start }),
            running: vec![None; tasks],
            free: (0..tasks as u16).rev().collect(),
            shares: [share(3, 2), share(4, 3), share(1, 1)],
        }
    }

    pub fn is_idle(&self) -> bool {
        self.free.len() == self.running.len()
    }

    #[inline]
    pub fn spawn(&mut self, core: &Rc<Core>, volume: Rc<Volume>, job: Job) {
        let share = match job.kind {
            JobKind::Fetch { .. } | JobKind::Confirm => 0,
            JobKind::Write { .. } | JobKind::CompareAndWrite { .. } | JobKind::Flush => 1,
            JobKind::Repair { .. } | JobKind::Scrub => 2,
        };
        self.shares[share].backlog.push_back((volume, job));
        self.admit(core, share);
    }

    #[inline]
    fn admit(&mut self, core: &Rc<Core>, index: usize) {
        let share = &mut self.shares[index];
        while let Some((volume, job)) = share.backlog.front()
            && let bytes = scratch_needed(volume, job)
            && share.admits(bytes)
            && let Some(task) = self.free.pop()
            && let Some((volume, job)) = fifo::pop(&mut share.backlog)
        {
            share.tasks += 1;
            share.bytes += bytes;
            self.running[usize::from(task)] = Some((index, bytes));
            self.futures.start(core, volume, task, job);
            core.wake(task);
        }
    }

    pub fn wake_all(&self, core: &Core) {
        let running = self.running.iter().zip(0..).filter(|(held, _)| held.is_some());
        running.for_each(|(_, task)| core.wake(task));
    }

    #[inline]
    pub fn run(&mut self, core: &Rc<Core>) {
        loop {
            let Some(task) = core.schedule.borrow_mut().next() else { return };
            if self.futures.poll(task)
                && let Some((share, bytes)) = self.running[usize::from(task)].take()
            {
                self.shares[share].tasks -= 1;
                self.shares[share].bytes -= bytes;
                self.free.push(task);
                self.admit(core, share);
            }
        }
    }
}
