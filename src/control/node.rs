//! The control core's state, and its turn.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::os::fd::BorrowedFd;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};

use drivers::Nanos;
use hugepages::Pool;
use serde_json::Value;
use uuid::Uuid;

use super::census::Phase;
use super::cluster::Cluster;
use super::drive::DriveSlot;
use super::io::Io;
use super::platform::Platform;
use super::records::Records;
use super::runtime::{Runtime, Task};
use super::steward::Findings;
use super::volume::{Sizing, Volume};
use crate::api::{Call, CallError, Event, Severity, Status, VolumeSpec};
use crate::cluster::{Network, Reply, Request};
use crate::config::{Config, Policy};
use crate::health::{Monitor, WriteAround};
use crate::poller::PollerCounters;
use crate::target::Fabric;
use crate::units::MILLISECOND;
use crate::volume::mailbox::{JobResult, Message, Order, Report, Wake};
use crate::volume::{Limits, PollerLink, RequestError, VolumeHandle};

const EVENTS_KEPT: usize = 2048;

/// What runs beside the control core, for the catalog and for status.
#[derive(Default)]
pub struct Surroundings {
    pub fabric: Option<Arc<Fabric>>,
    /// Needed if the config has a cluster.
    pub network: Option<Arc<dyn Network>>,
    pub pollers: Vec<Arc<PollerCounters>>,
    pub notes: Vec<String>,
}

pub struct Setup {
    pub config: Config,
    pub platform: Arc<dyn Platform>,
    pub links: Vec<PollerLink>,
    pub limits: Limits,
    pub sizing: Sizing,
    /// For the control core's own I/O.
    pub pool: Pool,
    pub wake: Wake,
    pub surroundings: Surroundings,
}

pub struct Node {
    pub config: Config,
    pub platform: Arc<dyn Platform>,
    pub runtime: Runtime,
    pub io: Io,
    pub monitor: RefCell<Monitor>,
    pub policy: RefCell<Policy>,
    pub limits: Limits,
    pub sizing: Sizing,
    pub surroundings: Surroundings,
    pub pollers: usize,
    pub records: RefCell<Records>,
    pub records_changed: Cell<u64>,
    pub records_saved: Cell<u64>,
    /// In the monitor's order. A removed drive keeps its place.
    pub drives: RefCell<Vec<Rc<DriveSlot>>>,
    /// Counts what may let an offline volume start.
    pub drive_changes: Cell<u64>,
    /// By the index of their handles.
    pub volumes: RefCell<Vec<Option<Rc<Volume>>>>,
    /// Listed in the config but not created, and why.
    pub uncreated: RefCell<Vec<(VolumeSpec, CallError)>>,
    /// By estate. Outside a cluster there is one, with no name.
    pub phases: RefCell<BTreeMap<String, Phase>>,
    cluster: RefCell<Option<Rc<Cluster>>>,
    /// Every volume has been assembled or created, or has a reason why not.
    pub ready: Cell<bool>,
    pub stopping: Cell<bool>,
    /// Held while space or names are handed out.
    pub changing: Cell<bool>,
    pub findings: RefCell<Findings>,
    pub events: RefCell<VecDeque<Event>>,
    links: RefCell<Vec<PollerLink>>,
    tickets: Cell<u64>,
    /// By ticket, for as long as somebody waits.
    jobs: RefCell<BTreeMap<u64, Option<JobResult>>>,
    wake: Wake,
}

/// Owns the tasks, which own the node.
pub struct Control {
    node: Rc<Node>,
    tasks: Vec<Task<'static>>,
    stopped: Rc<Cell<bool>>,
    unsent: bool,
}

impl Control {
    pub fn new(setup: Setup, now: Nanos) -> Result<Self, String> {
        let Setup { config, platform, links, limits, sizing, pool, wake, surroundings } = setup;
        let stored = platform
            .load()
            .map_err(|error| format!("cannot read node.json in state_dir: {error}"))?;
        let records = Records::parse(stored.as_deref(), &config)?;
        let mut policy = config.policy();
        // A setting may be valid only beside one that was changed after it.
        let refused = |(key, value): &&(String, String)| policy.set(key, value).is_err();
        for (key, value) in records.policies.iter().filter(refused).collect::<Vec<_>>() {
            if let Err(error) = policy.set(key, value) {
                tracing::warn!("a policy that was set at run time no longer applies: {error}");
            }
        }
        let monitor =
            Monitor::new(policy.health.clone(), links.len() + 1, limits.commands, wake.clone());
        let node = Rc::new(Node {
            config,
            platform,
            runtime: Runtime::default(),
            io: Io::new(limits.commands, pool),
            monitor: RefCell::new(monitor),
            policy: RefCell::new(policy),
            limits,
            sizing,
            surroundings,
            pollers: links.len(),
            records: RefCell::new(records),
            records_changed: Cell::new(0),
            records_saved: Cell::new(0),
            drives: RefCell::default(),
            drive_changes: Cell::new(0),
            volumes: RefCell::default(),
            uncreated: RefCell::default(),
            phases: RefCell::default(),
            cluster: RefCell::default(),
            ready: Cell::new(false),
            stopping: Cell::new(false),
            changing: Cell::new(false),
            findings: RefCell::default(),
            events: RefCell::default(),
            links: RefCell::new(links),
            tickets: Cell::new(0),
            jobs: RefCell::default(),
            wake,
        });
        node.runtime.set_time(now);
        node.start_drives();
        node.runtime.spawn(node.clone().keep_records());
        match node.config.cluster.as_ref().zip(node.surroundings.network.clone()) {
            Some((config, network)) => {
                drop(node.cluster.replace(Some(Cluster::new(&node, config, network))))
            }
            None if node.config.cluster.is_some() => {
                return Err("a member of a cluster runs only under `ballast serve`".into());
            }
            None => {
                node.set_phase("", Phase::Surveying);
                let alone = node.clone();
                node.runtime.spawn(async move { alone.take_census("").await });
            }
        }
        node.runtime.spawn(node.clone().steward());
        node.runtime.spawn(node.clone().store_reservations());
        Ok(Self { node, tasks: Vec::new(), stopped: Rc::default(), unsent: false })
    }

    /// Does all that can be done now, and says whether there was anything.
    pub fn turn(&mut self, now: Nanos) -> bool {
        let node = &self.node;
        node.runtime.set_time(now);
        let mut worked = node.take_messages() | node.io.poll(now);
        node.tick_monitor();
        worked |= node.runtime.run(&mut self.tasks);
        let mut ports = node.io.ports.borrow_mut();
        ports.kick();
        while let Some(port) = ports.take_closed() {
            node.platform.offload(Box::new(move || drop(port)));
        }
        self.unsent = node
            .links
            .borrow_mut()
            .iter_mut()
            .fold(false, |unsent, link| link.orders.flush() | unsent);
        worked
    }

    /// The latest time for the next turn, unless something wakes the core.
    pub fn next_turn(&self) -> Nanos {
        let now = self.node.runtime.now();
        let tick = if self.unsent { MILLISECOND / 10 } else { 50 * MILLISECOND };
        self.node.runtime.alarm().map_or(now + tick, |alarm| alarm.min(now + tick))
    }

    /// Calls `sleep` with what each drive that has commands can be waited on by.
    pub fn with_waits<T>(
        &self,
        sleep: impl FnOnce(&mut dyn Iterator<Item = Option<BorrowedFd<'_>>>) -> T,
    ) -> T {
        sleep(&mut self.node.io.ports.borrow().wait_fds())
    }

    /// Tells the stall timers of time in which this core did not run.
    pub fn discount(&self, gap: Nanos) {
        self.node.io.ports.borrow_mut().discount(gap);
    }

    pub fn call(&self, call: Call, answer: impl FnOnce(Result<Value, CallError>) + 'static) {
        let node = self.node.clone();
        self.node.runtime.spawn(async move {
            let result = node.call(call).await;
            node.publish_catalog();
            answer(result);
        });
    }

    /// Answers the member of the cluster that is called `from`.
    pub fn answer(&self, from: String, request: Request, reply: impl FnOnce(Reply) + 'static) {
        let Some(cluster) = self.node.cluster() else { return };
        self.node.runtime.spawn(async move { reply(cluster.answer(&from, request).await) });
    }

    /// Hands the volumes to the other node of a cluster, if it can take them.
    pub fn leave(&self, done: impl FnOnce() + 'static) {
        let Some(cluster) = self.node.cluster() else { return done() };
        self.node.runtime.spawn(async move {
            cluster.leave().await;
            done();
        });
    }

    pub fn status(&self) -> Status {
        self.node.status()
    }

    pub fn events_after(&self, sequence: u64) -> Vec<Event> {
        self.node.events_after(sequence)
    }

    pub fn warn(&self, kind: &str, subject: &str, message: String) {
        self.node.warn(kind, subject, message);
    }

    /// `None` while starting. An error means that there is nothing to serve, and will not be.
    pub fn readiness(&self) -> Option<Result<(), String>> {
        self.node.ready.get().then(|| self.node.hopeless().map_or(Ok(()), Err))
    }

    /// The handle of the volume served under `name`.
    pub fn handle_of(&self, name: &str) -> Option<VolumeHandle> {
        self.node.volume_named(name).ok().map(|volume| volume.handle)
    }

    /// Flushes the volumes and closes the drives. The pollers must keep turning meanwhile.
    pub fn begin_stop(&self) {
        let (node, stopped) = (self.node.clone(), self.stopped.clone());
        self.node.runtime.spawn(async move {
            node.stop().await;
            stopped.set(true);
        });
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped.get()
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        self.tasks.clear();
        self.node.runtime.clear();
        self.node.volumes.take();
        self.node.cluster.take();
    }
}

impl Node {
    pub fn cluster(&self) -> Option<Rc<Cluster>> {
        self.cluster.borrow().clone()
    }

    async fn stop(&self) {
        self.stopping.set(true);
        super::runtime::join_all(self.volumes().iter().map(|volume| volume.retire(true))).await;
        self.record(|_| {}).await;
    }

    fn take_messages(&self) -> bool {
        let mut any = false;
        for lane in 0..self.pollers {
            while let Ok(message) = { self.links.borrow_mut()[lane].messages.pop() } {
                any = true;
                match message {
                    Message::Volume(handle, report) => {
                        let volume = self.volumes.borrow().get(handle.index()).cloned().flatten();
                        match volume.filter(|volume| volume.handle == handle) {
                            Some(volume) => volume.hear(lane, report),
                            None => self.refuse(lane, &report),
                        }
                    }
                    Message::Finished { ticket, result } => {
                        self.jobs
                            .borrow_mut()
                            .entry(ticket)
                            .and_modify(|waiting| *waiting = Some(result));
                    }
                    Message::Closed(port) => self.platform.offload(Box::new(move || drop(port))),
                }
            }
        }
        any
    }

    /// Answers what a poller asks about a volume that is offline.
    pub fn refuse(&self, lane: usize, report: &Report) {
        match *report {
            Report::Lost { task, .. } => self.order(lane, Order::Recorded { task, done: false }),
            Report::Discard { part, .. } => {
                self.order(lane, Order::Discarded { part, result: Err(RequestError::Offline) })
            }
            _ => {}
        }
    }

    pub fn order(&self, lane: usize, order: Order) {
        self.links.borrow_mut()[lane].orders.send(order);
    }

    pub fn broadcast(&self, mut order: impl FnMut(usize) -> Order) {
        (0..self.pollers).for_each(|lane| self.order(lane, order(lane)));
    }

    /// A number that has not been given out before.
    pub fn ticket(&self) -> u64 {
        self.tickets.replace(self.tickets.get() + 1)
    }

    pub async fn run_job(&self, lane: usize, ticket: u64, job: Order) -> JobResult {
        struct Waiting<'a>(&'a Node, u64);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.0.jobs.borrow_mut().remove(&self.1);
            }
        }
        self.jobs.borrow_mut().insert(ticket, None);
        let _waiting = Waiting(self, ticket);
        self.order(lane, job);
        self.runtime.until_some(|| self.jobs.borrow_mut().get_mut(&ticket)?.take()).await
    }

    /// Runs `work` off the control core, where it may block.
    pub async fn offload<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Platform) -> T + Send + 'static,
    ) -> T {
        let (platform, (fulfil, result)) = (self.platform.clone(), self.promise());
        self.platform.offload(Box::new(move || fulfil(work(&*platform))));
        result.await
    }

    /// A value that another thread will supply.
    pub fn promise<T: Send + 'static>(
        &self,
    ) -> (impl FnOnce(T) + Send + use<T>, impl Future<Output = T>) {
        let (value, wake) = (Arc::new(Mutex::new(None)), self.wake.clone());
        let slot = value.clone();
        let fulfil = move |given| {
            *slot.lock().unwrap_or_else(PoisonError::into_inner) = Some(given);
            wake();
        };
        (
            fulfil,
            self.runtime
                .until_some(move || value.lock().unwrap_or_else(PoisonError::into_inner).take()),
        )
    }

    pub fn random_uuid(&self) -> Uuid {
        let bits = u128::from(self.platform.random()) << 64 | u128::from(self.platform.random());
        uuid::Builder::from_random_bytes(bits.to_le_bytes()).into_uuid()
    }

    pub fn wall_clock(&self) -> u64 {
        self.platform.wall_clock(self.runtime.now())
    }

    pub fn write_around(&self) -> WriteAround {
        self.policy.borrow().health.write_around
    }

    pub fn tell(&self, kind: &str, subject: &str, message: String) {
        tracing::info!(kind, subject, "{message}");
        self.note_event(Severity::Info, kind, subject, message);
    }

    pub fn warn(&self, kind: &str, subject: &str, message: String) {
        tracing::warn!(kind, subject, "{message}");
        let grave = matches!(kind, "volume-offline" | "data-lost" | "records-failed");
        self.note_event(
            if grave { Severity::Error } else { Severity::Warning },
            kind,
            subject,
            message,
        );
    }

    pub fn events_after(&self, sequence: u64) -> Vec<Event> {
        let events = self.events.borrow();
        events
            .range(events.partition_point(|event| event.sequence <= sequence)..)
            .cloned()
            .collect()
    }

    fn note_event(&self, severity: Severity, kind: &str, subject: &str, message: String) {
        let mut events = self.events.borrow_mut();
        let sequence = events.back().map_or(1, |last| last.sequence + 1);
        if events.len() == EVENTS_KEPT {
            events.pop_front();
        }
        let unix_ms = self.wall_clock() / MILLISECOND;
        events.push_back(Event {
            sequence,
            unix_ms,
            severity,
            kind: kind.into(),
            subject: subject.into(),
            message,
        });
    }
}
