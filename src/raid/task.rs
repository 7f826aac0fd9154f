//! One running job, and the steps that all kinds of job are made of.
//!
//! A job is an `async fn` in a slot of a fixed table. The poller's loop runs it again when one of
//! its commands ends, its lock is granted, or the control core changes anything.

use std::cell::{Cell, Ref, RefMut};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use drivers::Command;
use hugepages::Buf;

use super::RequestError;
use super::channel::{Job, JobKind, JobResult, Origin, Report};
use super::local::{Core, Slot, Volume, Waiter};
use super::view::View;
use crate::gate::Class;
use crate::layout::{Band, MemberIndex, MemberOffset, MemberSet, RegionState, ShardSet};

/// Why a step ended early.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The view has changed under the job, which starts over.
    Retry,
    /// Too few members can be read.
    Short,
    Fail(RequestError),
}

pub const OFFLINE: Stop = Stop::Fail(RequestError::Offline);

pub struct Task {
    pub core: Rc<Core>,
    pub volume: Rc<Volume>,
    pub id: u16,
    /// Of the view under which this attempt began.
    revision: Cell<u64>,
    /// Taken by the answer.
    origin: Cell<Option<Origin>>,
}

pub async fn run(core: Rc<Core>, volume: Rc<Volume>, id: u16, job: Job) {
    core.slot(id).borrow_mut().class = match job.kind {
        JobKind::Repair { .. } | JobKind::Scrub => Class::Rebuild,
        // A ping must not queue behind the commands of a slow drive.
        JobKind::Confirm => Class::Meta,
        _ => Class::Host,
    };
    let task =
        Task { core, volume, id, revision: Cell::new(0), origin: Cell::new(Some(job.origin)) };
    let result = loop {
        let attempt = match job.kind {
            JobKind::Fetch { slow, bad } => task.fetch(job.piece, slow, bad).await,
            JobKind::Write { .. } | JobKind::CompareAndWrite { .. } => task.write(&job).await,
            JobKind::Flush => task.flush().await,
            JobKind::Confirm => task.confirm().await,
            JobKind::Repair { bad } => task.repair(job.piece.band, bad).await,
            JobKind::Scrub => task.scrub(job.piece.band).await,
        };
        task.abandon(MemberSet::ALL);
        task.slot().clear();
        match attempt {
            Ok(()) => break Ok(None),
            Err(Stop::Retry) => {}
            Err(Stop::Short) => break Err(RequestError::Unreadable),
            Err(Stop::Fail(error)) => break Err(error),
        }
    };
    task.answer(result);
}

pub struct LockGuard<'a>(&'a Task);

impl Drop for LockGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        let core = &self.0.core;
        core.locks.borrow_mut().release(self.0.id, |granted| core.wake(granted));
    }
}

impl Task {
    #[inline]
    pub fn slot(&self) -> RefMut<'_, Slot> {
        self.core.slot(self.id).borrow_mut()
    }

    #[inline]
    pub fn view(&self) -> Ref<'_, View> {
        self.volume.view()
    }

    /// Only the first answer counts, so a job may give it before it tidies up.
    #[inline]
    pub fn answer(&self, result: JobResult) {
        if let Some(origin) = self.origin.take() {
            self.core.answers.borrow_mut().push_back((origin, result));
        }
    }

    pub fn report(&self, report: Report) {
        self.core.report(&self.volume, report);
    }

    /// Waits until `check` gives a value, or the volume goes offline.
    #[inline]
    pub fn until<T>(
        &self,
        mut check: impl FnMut(&View) -> Option<T>,
    ) -> impl Future<Output = Result<T, Stop>> {
        poll_fn(move |_| {
            let view = self.view();
            if !view.online {
                return Poll::Ready(Err(OFFLINE));
            }
            check(&view).map_or(Poll::Pending, |value| Poll::Ready(Ok(value)))
        })
    }

    /// Asks to be run again next turn, as nothing announces that buffers or commands are free.
    pub fn starve<T>(&self) -> Option<T> {
        let starved = &mut self.core.schedule.borrow_mut().starved;
        if !starved.contains(&self.id) {
            starved.push(self.id);
        }
        None
    }

    /// Whether a command for each of `members` can be submitted now.
    #[inline]
    pub fn has_room(&self, members: MemberSet) -> Option<()> {
        self.has_room_for(members.len())
    }

    #[inline]
    pub fn has_room_for(&self, commands: usize) -> Option<()> {
        if self.core.ports.borrow().room() >= commands { Some(()) } else { self.starve() }
    }

    /// Admission has set this memory aside, so the wait is only for commands that were given up on.
    pub async fn alloc(&self, len: u32) -> Result<Buf, Stop> {
        self.until(|_| self.core.scratch.borrow_mut().alloc(len as usize).or_else(|| self.starve()))
            .await
    }

    /// Starts an attempt: takes the lock on `band`, and notes the view's revision.
    #[inline]
    pub async fn lock(&self, band: Band) -> Result<LockGuard<'_>, Stop> {
        let stripe = self.volume.geometry.stripe(band.at);
        self.core.locks.borrow_mut().claim(self.id, self.volume.handle, stripe, band);
        let guard = LockGuard(self);
        if !self.core.locks.borrow().is_held(self.id) && self.slot().class == Class::Host {
            self.promote_blockers();
        }
        let revision =
            self.until(|view| self.core.locks.borrow().is_held(self.id).then_some(view.revision));
        self.revision.set(revision.await?);
        Ok(guard)
    }

    /// Rebuild may be held back at the gates for long, so a host that waits for it lends it its class.
    #[cold]
    fn promote_blockers(&self) {
        for task in self.core.locks.borrow().blockers(self.id) {
            let mut slot = self.core.slot(task).borrow_mut();
            if std::mem::replace(&mut slot.class, Class::Host) == Class::Rebuild {
                for member in slot.pending.iter() {
                    self.core.ports.borrow_mut().promote(slot.commands[member]);
                }
            }
        }
    }

    /// Fails if what this attempt has read may no longer hold.
    #[inline]
    pub fn check_revision(&self, view: &View) -> Result<(), Stop> {
        if view.revision == self.revision.get() { Ok(()) } else { Err(Stop::Retry) }
    }

    #[inline]
    pub fn submit(
        &self,
        view: &View,
        slot: &mut Slot,
        member: MemberIndex,
        shard: Option<u8>,
        command: Command,
    ) {
        let waiter = Waiter::Task { task: self.id, member, shard };
        let (port, now) = (view.members[member].port, self.core.now.get());
        slot.commands[member] =
            self.core.ports.borrow_mut().submit(port, command, slot.class, waiter, now);
        slot.pending.insert(member);
    }

    /// Gives up on the commands in flight on `members`, and says which those were.
    #[inline]
    pub fn abandon(&self, members: MemberSet) -> MemberSet {
        let mut slot = self.slot();
        let abandoned = slot.pending & members;
        for member in abandoned.iter() {
            self.core.ports.borrow_mut().abandon(slot.commands[member]);
        }
        slot.pending &= !abandoned;
        abandoned
    }

    /// Waits for the commands in flight, but not for a member that stops being a writer. Returns
    /// the members that failed or were not waited for; none of them is a writer any more.
    #[inline]
    pub async fn wait_for_writers(&self) -> Result<MemberSet, Stop> {
        let mut reported = MemberSet::EMPTY;
        self.until(|view| {
            let abandoned = self.abandon(!view.writers);
            let mut slot = self.slot();
            slot.failed |= abandoned;
            let to_drop = slot.failed & view.writers;
            if !to_drop.is_subset(reported) {
                reported |= to_drop;
                self.report(Report::Failed { members: to_drop, number: view.number });
            }
            (slot.pending | to_drop).is_empty().then(|| std::mem::take(&mut slot.failed))
        })
        .await
    }

    /// Waits until `ready` holds for the state of the region at `at`, asking the control core for it.
    #[inline]
    pub async fn prepare(
        &self,
        at: MemberOffset,
        ready: impl Fn(&View, RegionState) -> bool,
    ) -> Result<(), Stop> {
        let mut asked = None;
        self.until(|view| {
            if ready(view, view.state(at)) {
                return Some(());
            }
            let changes = Some(self.core.changes.get());
            if std::mem::replace(&mut asked, changes) != changes {
                self.report(Report::Prepare { region: view.geometry.region_of(at) });
            }
            None
        })
        .await
    }

    /// Has the control core record `shards` as lost, or as whole again, and every poller know it.
    pub async fn record_lost(&self, band: Band, shards: ShardSet, lost: bool) -> Result<(), Stop> {
        self.slot().recorded = None;
        self.report(Report::Lost { task: self.id, band, shards, lost });
        // The answer always comes, and must find this task in its slot.
        let done = poll_fn(|_| self.slot().recorded.map_or(Poll::Pending, Poll::Ready)).await;
        if done { Ok(()) } else { Err(if self.view().online { Stop::Short } else { OFFLINE }) }
    }

    /// A journalled write is durable when it is acknowledged, so only the others need this.
    async fn flush(&self) -> Result<(), Stop> {
        self.until(|view| self.has_room(view.writers)).await?;
        let _epoch = self.volume.enter_epoch(&self.core);
        for member in self.view().writers.iter() {
            self.submit(&self.view(), &mut self.slot(), member, None, Command::flush());
        }
        self.wait_for_writers().await?;
        self.until_settled().await
    }

    /// Dropping a member marks as stale whatever its cache may hold.
    pub async fn until_settled(&self) -> Result<(), Stop> {
        self.until(|view| view.settled.then_some(())).await
    }
}
