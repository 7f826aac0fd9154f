//! The control core as its thread sees it: how it starts, turns, is called and stops.

use std::cell::{Cell, RefCell};
use std::os::fd::BorrowedFd;
use std::rc::Rc;
use std::sync::Arc;

use hugepages::Pool;
use serde_json::Value;

use super::cluster::Cluster;
use super::discovery::Phase;
use super::io::Io;
use super::node::{Node, Surroundings};
use super::platform::Platform;
use super::records::Records;
use super::runtime::{Runtime, Task};
use super::volume::Sizing;
use crate::api::{Call, CallError, Event, Status};
use crate::cluster::{Reply, Request};
use crate::config::Config;
use crate::health::Monitor;
use crate::raid::channel::Wake;
use crate::raid::{Limits, PollerLink, VolumeHandle};
use crate::time::{MILLISECOND, Span, Time};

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

/// Owns the tasks, which own the node.
pub struct Control {
    node: Rc<Node>,
    tasks: Vec<Task<'static>>,
    stopped: Rc<Cell<bool>>,
    unsent: bool,
}

impl Control {
    pub fn new(setup: Setup, now: Time) -> Result<Self, String> {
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
            saving: Default::default(),
            wall_offset: Cell::new(0),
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
        node.start_wall_clock();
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
                node.runtime.spawn(async move { alone.discover("").await });
            }
        }
        node.runtime.spawn(node.clone().scheduler());
        node.runtime.spawn(node.clone().store_reservations());
        Ok(Self { node, tasks: Vec::new(), stopped: Rc::default(), unsent: false })
    }

    /// Does all that can be done now, and says whether there was anything.
    pub fn turn(&mut self, now: Time) -> bool {
        let node = &self.node;
        node.runtime.set_time(now);
        node.follow_wall_clock();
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
    pub fn next_turn(&self) -> Time {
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

    pub fn last_command(&self) -> Time {
        self.node.io.submitted.get()
    }

    /// Tells the stall timers of time in which this core did not run.
    pub fn discount(&self, gap: Span) {
        self.node.io.ports.borrow_mut().discount(gap);
    }

    pub fn call(&self, call: Call, answer: impl FnOnce(Result<Value, CallError>) + 'static) {
        let node = self.node.clone();
        self.node.runtime.spawn(async move {
            let result = match node.prepare_for(&call).await {
                Ok(()) => node.call(call).await,
                Err(error) => Err(error),
            };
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
