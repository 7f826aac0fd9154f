//! The state that one poller's tasks share.

use std::cell::{Cell, Ref, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use drivers::IoError;
use hugepages::{Buf, Pool};

use super::VolumeHandle;
use super::channel::{JobResult, Message, Origin, Report, Sender};
use super::counters::VolumeCounters;
use super::journal::Poller;
use super::locks::Locks;
use super::ports::Ports;
use super::view::View;
use crate::format::journal::Entry;
use crate::gate::Class;
use crate::layout::{
    Epoch, Geometry, MAX_MEMBERS, MAX_WIDTH, MemberIndex, MemberOffset, MemberSet, ShardSet,
};
use crate::parity::Code;
use crate::stats::Recorder;
use crate::time::Time;

/// Who hears of a command's end.
#[derive(Clone, Copy)]
pub enum Waiter {
    Part(u16),
    DriveExport(u16),
    /// A read is kept as `shard`, if one is named.
    Task {
        task: u16,
        member: MemberIndex,
        shard: Option<u8>,
    },
    Log {
        volume: VolumeHandle,
        member: MemberIndex,
    },
}

/// What the poller's loop and a task tell each other.
pub struct Slot {
    pub class: Class,
    /// The members on which a command or a journal entry of the task is in flight.
    pub pending: MemberSet,
    pub failed: MemberSet,
    /// Those of `failed` that reported bad blocks.
    pub media: MemberSet,
    pub late: MemberSet,
    /// The members from which `shards` were read.
    pub sources: MemberSet,
    pub commands: [u16; MAX_MEMBERS],
    pub shards: [Option<Buf>; MAX_WIDTH],
    pub have: ShardSet,
    /// What the journal is to record.
    pub entry: Entry,
    /// The control core's answer.
    pub recorded: Option<bool>,
}

impl Default for Slot {
    fn default() -> Self {
        Self {
            class: Class::Host,
            pending: MemberSet::EMPTY,
            failed: MemberSet::EMPTY,
            media: MemberSet::EMPTY,
            late: MemberSet::EMPTY,
            sources: MemberSet::EMPTY,
            commands: [0; MAX_MEMBERS],
            shards: Default::default(),
            have: ShardSet::EMPTY,
            entry: Entry::default(),
            recorded: None,
        }
    }
}

impl Slot {
    #[inline]
    pub fn put(&mut self, shard: usize, buf: Buf) {
        self.shards[shard] = Some(buf);
        self.have.insert(shard);
    }

    #[inline]
    pub fn clear(&mut self) {
        for shard in std::mem::take(&mut self.have).iter() {
            self.shards[shard] = None;
        }
        [self.failed, self.media, self.late, self.sources] = [MemberSet::EMPTY; 4];
    }

    #[inline]
    pub fn finish(&mut self, member: MemberIndex, result: Result<(), IoError>) {
        self.pending.remove(member);
        if let Err(error) = result {
            self.failed.insert(member);
            if error == IoError::Media {
                self.media.insert(member);
            }
        }
    }
}

/// The tasks to run next.
pub struct Schedule {
    ready: VecDeque<u16>,
    queued: Vec<bool>,
    /// Wait for a buffer or for room for commands, and try again each turn.
    pub starved: Vec<u16>,
}

impl Schedule {
    pub fn new(tasks: usize) -> Self {
        Self {
            ready: VecDeque::with_capacity(tasks),
            queued: vec![false; tasks],
            starved: Vec::with_capacity(tasks),
        }
    }

    #[inline]
    pub fn wake(&mut self, task: u16) {
        if !std::mem::replace(&mut self.queued[usize::from(task)], true) {
            self.ready.push_back(task);
        }
    }

    pub fn wake_starved(&mut self) {
        while let Some(task) = self.starved.pop() {
            self.wake(task);
        }
    }

    #[inline]
    pub fn next(&mut self) -> Option<u16> {
        let task = self.ready.pop_front()?;
        self.queued[usize::from(task)] = false;
        Some(task)
    }
}

pub struct Core {
    pub poller: usize,
    pub now: Cell<Time>,
    pub ports: RefCell<Ports<Waiter>>,
    pub scratch: RefCell<Pool>,
    pub slots: Box<[RefCell<Slot>]>,
    pub locks: RefCell<Locks>,
    pub schedule: RefCell<Schedule>,
    pub control: RefCell<Sender<Message>>,
    /// Counts the times that the control core has changed something.
    pub changes: Cell<u64>,
    pub answers: RefCell<VecDeque<(Origin, JobResult)>>,
    /// The volumes with journal entries to write.
    pub logs_due: RefCell<Vec<Rc<Volume>>>,
}

impl Core {
    #[inline]
    pub fn slot(&self, task: u16) -> &RefCell<Slot> {
        &self.slots[usize::from(task)]
    }

    #[inline]
    pub fn wake(&self, task: u16) {
        self.schedule.borrow_mut().wake(task);
    }

    pub fn report(&self, volume: &Volume, report: Report) {
        self.control.borrow_mut().send(Message::Volume(volume.handle, report));
    }
}

/// One volume on one poller.
pub struct Volume {
    pub handle: VolumeHandle,
    pub geometry: Geometry,
    pub code: &'static Code,
    view: RefCell<Arc<View>>,
    pub counters: Arc<VolumeCounters>,
    pub read_latency: RefCell<Recorder>,
    pub write_latency: RefCell<Recorder>,
    pub journal: RefCell<Poller>,
    pub epoch: Cell<Epoch>,
    /// Tasks that are writing: those that began in this epoch, and those that began before.
    current: Cell<u32>,
    older: Cell<u32>,
    dirty: Cell<bool>,
}

impl Volume {
    pub fn new(handle: VolumeHandle, view: Arc<View>, counters: Arc<VolumeCounters>) -> Self {
        Self {
            handle,
            geometry: view.geometry,
            code: Code::shared(view.geometry.k.into(), view.geometry.m.into()),
            view: RefCell::new(view),
            counters,
            read_latency: RefCell::default(),
            write_latency: RefCell::default(),
            journal: RefCell::default(),
            epoch: Cell::new(Epoch::ZERO),
            current: Cell::new(0),
            older: Cell::new(0),
            dirty: Cell::new(false),
        }
    }

    /// The view may be replaced whenever a task waits.
    #[inline]
    pub fn view(&self) -> Ref<'_, View> {
        Ref::map(self.view.borrow(), |view| &**view)
    }

    pub fn take_view(&self, core: &Core, view: Arc<View>) {
        self.journal.borrow_mut().take_view(core, &view);
        core.report(self, Report::Taken { number: view.number });
        self.view.replace(view);
    }

    pub fn start_epoch(&self, core: &Core, epoch: Epoch) {
        self.epoch.set(epoch);
        self.dirty.set(false);
        self.older.set(self.older.get() + self.current.take());
        if self.older.get() == 0 {
            core.report(self, Report::Swept { epoch });
        }
    }

    /// Holds back the next checkpoint until the guard is dropped.
    #[inline]
    pub fn enter_epoch<'a>(&'a self, core: &'a Core) -> EpochGuard<'a> {
        self.current.set(self.current.get() + 1);
        EpochGuard { core, volume: self, epoch: self.epoch.get() }
    }

    /// Notes that the region at `at` is about to get data that only a flush makes durable.
    #[inline]
    pub fn touch(&self, core: &Core, at: MemberOffset) {
        self.view().regions.touch(self.geometry.region_of(at), self.epoch.get());
        if !self.dirty.replace(true) {
            core.report(self, Report::Dirty);
        }
    }
}

pub struct EpochGuard<'a> {
    core: &'a Core,
    volume: &'a Volume,
    epoch: Epoch,
}

impl Drop for EpochGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        let Volume { epoch, current, older, .. } = self.volume;
        if self.epoch == epoch.get() {
            current.set(current.get() - 1);
        } else if older.replace(older.get() - 1) == 1 {
            self.core.report(self.volume, Report::Swept { epoch: epoch.get() });
        }
    }
}
