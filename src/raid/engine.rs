//! One poller's engine: takes orders and jobs from other cores, and turns the drives' queues.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::os::fd::BorrowedFd;
use std::rc::Rc;
use std::sync::Arc;

use hugepages::{Arena, Pool};

use super::channel::{
    Job, JobResult, Message, Order, Origin, PeerMessage, Receiver, Sender, Wake, channel,
};
use super::drive_exports::DriveExports;
use super::executor::Executor;
use super::local::{Core, Schedule, Volume, Waiter};
use super::locks::Locks;
use super::ports::{Outcome, Ports};
use super::requests::Requests;
use super::{RequestError, VolumeHandle, fifo};
use crate::time::{Span, Time};

/// The sizes of one poller's tables and pools.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub requests: usize,
    /// At least 8.
    pub tasks: usize,
    pub commands: usize,
    pub buffer_bytes: usize,
}

impl Limits {
    pub fn new(buffer_bytes: usize) -> Self {
        Self { requests: 4096, tasks: 1024, commands: 8192, buffer_bytes }
    }

    /// For parity and reconstruction. Hosts get half of the buffers, and the journal the rest.
    pub fn scratch_bytes(&self) -> usize {
        self.buffer_bytes / 8 * 3
    }
}

/// The control core's end of its rings to one poller.
pub struct PollerLink {
    pub orders: Sender<Order>,
    pub messages: Receiver<Message>,
}

pub struct Engine {
    pub(super) core: Rc<Core>,
    pub(super) requests: Requests,
    pub(super) drive_exports: Option<DriveExports>,
    /// By the low half of their handles.
    volumes: Vec<Option<Rc<Volume>>>,
    executor: Executor,
    journal_pool: Pool,
    orders: Receiver<Order>,
    /// By poller; `None` for this poller itself.
    to_peers: Vec<Option<Sender<PeerMessage>>>,
    from_peers: Vec<Receiver<PeerMessage>>,
    outcomes: Vec<(Waiter, Outcome)>,
    unsent: bool,
}

// SAFETY: every `Rc` and `RefCell` is reachable only through the engine, and no method lets one
// out, so they all change threads together.
unsafe impl Send for Engine {}

/// A turn goes round again while commands end at once, as they do on RAM drives.
const ROUNDS: usize = 4;

impl Engine {
    /// Builds one engine for each of `wake_pollers`, joined to each other and to the control core.
    /// `None` if the arena is too small.
    pub fn build(
        arena: &Arc<Arena>,
        limits: Limits,
        wake_pollers: &[Wake],
        wake_control: &Wake,
    ) -> Option<(Vec<Self>, Vec<PollerLink>)> {
        let (mut engines, mut links) = (Vec::new(), Vec::new());
        for (poller, wake) in wake_pollers.iter().enumerate() {
            let (orders, order_receiver) = channel(limits.tasks, wake.clone());
            let (control, messages) = channel(4 * limits.tasks, wake_control.clone());
            links.push(PollerLink { orders, messages });
            let core = Core {
                poller,
                now: Cell::new(Time::ZERO),
                ports: RefCell::new(Ports::new(limits.commands)),
                scratch: RefCell::new(arena.pool(limits.scratch_bytes())?),
                slots: (0..limits.tasks).map(|_| RefCell::default()).collect(),
                locks: RefCell::new(Locks::new(limits.tasks)),
                schedule: RefCell::new(Schedule::new(limits.tasks)),
                control: RefCell::new(control),
                changes: Cell::new(0),
                answers: RefCell::new(VecDeque::with_capacity(limits.requests)),
                logs_due: RefCell::default(),
            };
            engines.push(Self {
                core: Rc::new(core),
                requests: Requests::new(limits.requests, arena.pool(limits.buffer_bytes / 2)?),
                drive_exports: None,
                volumes: Vec::new(),
                executor: Executor::new(
                    limits.tasks,
                    limits.scratch_bytes(),
                    limits.requests * wake_pollers.len(),
                ),
                journal_pool: arena.pool(limits.buffer_bytes / 8)?,
                orders: order_receiver,
                to_peers: Vec::new(),
                from_peers: Vec::new(),
                outcomes: Vec::with_capacity(2 * limits.commands),
                unsent: false,
            });
        }
        for from in 0..engines.len() {
            for (to, wake) in wake_pollers.iter().enumerate() {
                let (sender, receiver) =
                    (from != to).then(|| channel(2 * limits.requests, wake.clone())).unzip();
                engines[from].to_peers.push(sender);
                engines[to].from_peers.extend(receiver);
            }
        }
        Some((engines, links))
    }

    /// Sets the time for what is submitted before the next turn.
    #[inline]
    pub fn set_time(&mut self, now: Time) {
        self.core.now.set(now);
    }

    /// Does all that can be done now, and says whether there was anything.
    pub fn turn(&mut self, now: Time) -> bool {
        self.set_time(now);
        let mut worked = self.take_messages();
        self.core.schedule.borrow_mut().wake_starved();
        for round in 0.. {
            worked |= self.start_work();
            let mut ports = self.core.ports.borrow_mut();
            ports.kick();
            if round == ROUNDS {
                break;
            }
            ports.poll(now, &mut self.outcomes);
            drop(ports);
            if self.outcomes.is_empty() {
                break;
            }
            worked = true;
            self.take_outcomes();
        }
        let mut control = self.core.control.borrow_mut();
        while let Some(port) = self.core.ports.borrow_mut().take_closed() {
            control.send(Message::Closed(port));
        }
        self.unsent = self
            .to_peers
            .iter_mut()
            .flatten()
            .fold(control.flush(), |unsent, peer| peer.flush() | unsent);
        worked
    }

    /// Whether only a message or a request can give this poller work.
    pub fn is_idle(&self) -> bool {
        self.core.ports.borrow().is_idle() && !self.must_poll()
    }

    /// Whether work waits for something that nobody will announce.
    pub fn must_poll(&self) -> bool {
        let starved = !self.core.schedule.borrow().starved.is_empty();
        starved
            || self.unsent
            || self.requests.any_waiting()
            || !self.core.logs_due.borrow().is_empty()
    }

    /// Whether no request or job is under way.
    pub fn is_drained(&self) -> bool {
        self.requests.is_empty() && self.executor.is_idle()
    }

    /// Tells the stall timers of time in which this poller did not run.
    pub fn discount(&mut self, gap: Span) {
        self.core.ports.borrow_mut().discount(gap);
    }

    /// Calls `sleep` with what each busy drive can be waited on by, and the next stall deadline.
    pub fn with_waits<T>(
        &self,
        sleep: impl FnOnce(&mut dyn Iterator<Item = Option<BorrowedFd<'_>>>, Option<Time>) -> T,
    ) -> T {
        let ports = self.core.ports.borrow();
        sleep(&mut ports.wait_fds(), ports.next_deadline())
    }

    #[inline]
    pub(super) fn volume(&self, handle: VolumeHandle) -> Option<&Rc<Volume>> {
        self.volumes.get(handle.index())?.as_ref().filter(|volume| volume.handle == handle)
    }

    fn take_messages(&mut self) -> bool {
        let mut any = false;
        while let Ok(order) = self.orders.pop() {
            self.obey(order);
            any = true;
        }
        if any {
            self.core.changes.set(self.core.changes.get() + 1);
            self.executor.wake_all(&self.core);
        }
        for peer in 0..self.from_peers.len() {
            while let Ok(message) = self.from_peers[peer].pop() {
                match message {
                    PeerMessage::Job(job) => self.spawn(job),
                    PeerMessage::Finished { part, result } => self.job_finished(part, result),
                }
                any = true;
            }
        }
        any
    }

    fn obey(&mut self, order: Order) {
        match order {
            Order::View { volume: handle, view, counters } => {
                if self.volume(handle).is_none() {
                    self.volumes.resize(self.volumes.len().max(handle.index() + 1), None);
                    self.volumes[handle.index()] =
                        Some(Rc::new(Volume::new(handle, view.clone(), counters)));
                    self.core.logs_due.borrow_mut().reserve(self.volumes.len());
                }
                if let Some(volume) = self.volume(handle) {
                    volume.take_view(&self.core, view);
                }
            }
            Order::Forget(handle) if self.volume(handle).is_some() => {
                self.volumes[handle.index()] = None
            }
            Order::Checkpoint { volume, epoch } => {
                if let Some(volume) = self.volume(volume) {
                    volume.start_epoch(&self.core, epoch);
                }
            }
            Order::Forget(_) | Order::Recheck => {}
            Order::Open(port) => self.core.ports.borrow_mut().open(port),
            Order::Lend(lent) => self
                .drive_exports
                .iter_mut()
                .for_each(|drive_exports| drive_exports.begin(lent.clone())),
            Order::Close { drive } => self.core.ports.borrow_mut().close(drive),
            Order::Job(job) => self.spawn(job),
            Order::Recorded { task, done } => {
                self.core.slot(task).borrow_mut().recorded = Some(done)
            }
            Order::Discarded { part, result } => self.job_finished(part, result.map(|()| None)),
        }
    }

    /// Runs `job` on poller `poller`.
    #[inline]
    pub(super) fn dispatch(&mut self, poller: usize, job: Job) {
        match &mut self.to_peers[poller] {
            Some(peer) => peer.send(PeerMessage::Job(job)),
            None => self.spawn(job),
        }
    }

    #[inline]
    fn spawn(&mut self, job: Job) {
        match self.volume(job.volume).cloned() {
            Some(volume) => self.executor.spawn(&self.core, volume, job),
            None => {
                self.core.answers.borrow_mut().push_back((job.origin, Err(RequestError::Offline)))
            }
        }
    }

    /// Runs requests and tasks until each waits for a drive or for another core.
    #[inline]
    fn start_work(&mut self) -> bool {
        let mut worked = false;
        loop {
            worked |= self.split_waiting();
            self.requests.boarding = None;
            self.executor.run(&self.core);
            if self.core.answers.borrow().is_empty() {
                break;
            }
            worked = true;
            while let Some((origin, result)) = { fifo::pop(&mut self.core.answers.borrow_mut()) } {
                self.route(origin, result);
            }
        }
        let Self { core, journal_pool, .. } = self;
        core.logs_due
            .borrow_mut()
            .retain(|volume| volume.journal.borrow_mut().write(core, volume, journal_pool));
        worked
    }

    #[inline]
    fn route(&mut self, origin: Origin, result: JobResult) {
        match origin {
            Origin::Poller { poller, part } => match &mut self.to_peers[usize::from(poller)] {
                Some(peer) => peer.send(PeerMessage::Finished { part, result }),
                None => self.job_finished(part, result),
            },
            Origin::Control { ticket } => {
                self.core.control.borrow_mut().send(Message::Finished { ticket, result });
            }
        }
    }

    #[inline]
    fn take_outcomes(&mut self) {
        let mut outcomes = std::mem::take(&mut self.outcomes);
        for (waiter, outcome) in outcomes.drain(..) {
            match (waiter, outcome) {
                (Waiter::Part(part), Outcome::Done(result, _)) => {
                    self.read_finished(part, result.is_ok())
                }
                (Waiter::Part(part), Outcome::Late) => self.hedge(part),
                (Waiter::Task { task, member, shard }, outcome) => {
                    let mut slot = self.core.slot(task).borrow_mut();
                    self.core.wake(task);
                    let Outcome::Done(result, buf) = outcome else {
                        slot.late.insert(member);
                        continue;
                    };
                    slot.finish(member, result);
                    if let (Ok(()), Some(shard), Some(buf)) = (result, shard, buf)
                        && !slot.have.contains(shard.into())
                    {
                        slot.put(shard.into(), buf);
                        slot.sources.insert(member);
                    }
                }
                (Waiter::Log { volume, member }, Outcome::Done(result, _)) => {
                    if let Some(volume) = self.volume(volume)
                        && volume.journal.borrow_mut().written(&self.core, member, result)
                    {
                        self.core.logs_due.borrow_mut().push(volume.clone());
                    }
                }
                (Waiter::DriveExport(key), Outcome::Done(result, buf)) => {
                    if let Some(drive_exports) = &mut self.drive_exports {
                        drive_exports.finish(key, result, buf);
                    }
                }
                (Waiter::Log { .. } | Waiter::DriveExport(_), Outcome::Late) => {}
            }
        }
        self.outcomes = outcomes;
    }
}
