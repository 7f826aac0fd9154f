//! The control core's state, and its ways to the pollers and to threads that may block.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};

use uuid::Uuid;

use super::cluster::Cluster;
use super::discovery::Phase;
use super::drive::DriveSlot;
use super::io::Io;
use super::platform::Platform;
use super::records::Records;
use super::runtime::Runtime;
use super::saving::Saving;
use super::scheduler::Findings;
use super::volume::{Sizing, Volume};
use crate::api::{CallError, Event, VolumeSpec};
use crate::cluster::Network;
use crate::config::{Config, Policy};
use crate::health::{Monitor, WriteAround};
use crate::nvmf::Fabric;
use crate::poller::PollerCounters;
use crate::raid::channel::{JobResult, Message, Order, Report, Wake};
use crate::raid::{Limits, PollerLink, RequestError};

/// What runs beside the control core, for the catalog and for status.
#[derive(Default)]
pub struct Surroundings {
    pub fabric: Option<Arc<Fabric>>,
    /// Needed if the config has a cluster.
    pub network: Option<Arc<dyn Network>>,
    pub pollers: Vec<Arc<PollerCounters>>,
    pub notes: Vec<String>,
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
    pub(super) saving: Saving,
    /// The wall clock less the control core's.
    pub(super) wall_offset: Cell<u64>,
    /// In the monitor's order. A removed drive keeps its place.
    pub drives: RefCell<Vec<Rc<DriveSlot>>>,
    /// Counts what may let an offline volume start.
    pub drive_changes: Cell<u64>,
    /// By the index of their handles.
    pub volumes: RefCell<Vec<Option<Rc<Volume>>>>,
    /// Listed in the config but not created, and why.
    pub uncreated: RefCell<Vec<(VolumeSpec, CallError)>>,
    /// By failover group. Outside a cluster there is one, with no name.
    pub phases: RefCell<BTreeMap<String, Phase>>,
    pub(super) cluster: RefCell<Option<Rc<Cluster>>>,
    /// Every volume has been assembled or created, or has a reason why not.
    pub ready: Cell<bool>,
    pub stopping: Cell<bool>,
    /// Held while space or names are handed out.
    pub changing: Cell<bool>,
    pub findings: RefCell<Findings>,
    pub events: RefCell<VecDeque<Event>>,
    pub(super) links: RefCell<Vec<PollerLink>>,
    pub(super) tickets: Cell<u64>,
    /// By ticket, for as long as somebody waits.
    pub(super) jobs: RefCell<BTreeMap<u64, Option<JobResult>>>,
    pub(super) wake: Wake,
}

impl Node {
    pub fn cluster(&self) -> Option<Rc<Cluster>> {
        self.cluster.borrow().clone()
    }

    pub(super) async fn stop(&self) {
        self.stopping.set(true);
        super::runtime::join_all(self.volumes().iter().map(|volume| volume.retire(true))).await;
        // The next start can do without what is not saved, and the failure has had its event.
        let _ = self.runtime.unless(|| self.is_saving_broken(), self.record(|_| {})).await;
    }

    pub(super) fn take_messages(&self) -> bool {
        let mut any = false;
        for poller in 0..self.pollers {
            while let Ok(message) = { self.links.borrow_mut()[poller].messages.pop() } {
                any = true;
                match message {
                    Message::Volume(handle, report) => {
                        let volume = self.volumes.borrow().get(handle.index()).cloned().flatten();
                        match volume.filter(|volume| volume.handle == handle) {
                            Some(volume) => volume.hear(poller, report),
                            None => self.refuse(poller, &report),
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
    pub fn refuse(&self, poller: usize, report: &Report) {
        match *report {
            Report::Lost { task, .. } => self.order(poller, Order::Recorded { task, done: false }),
            Report::Discard { part, .. } => {
                self.order(poller, Order::Discarded { part, result: Err(RequestError::Offline) })
            }
            _ => {}
        }
    }

    pub fn order(&self, poller: usize, order: Order) {
        self.links.borrow_mut()[poller].orders.send(order);
    }

    pub fn broadcast(&self, mut order: impl FnMut(usize) -> Order) {
        (0..self.pollers).for_each(|poller| self.order(poller, order(poller)));
    }

    /// A number that has not been given out before.
    pub fn ticket(&self) -> u64 {
        self.tickets.replace(self.tickets.get() + 1)
    }

    pub async fn run_job(&self, poller: usize, ticket: u64, job: Order) -> JobResult {
        struct Waiting<'a>(&'a Node, u64);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.0.jobs.borrow_mut().remove(&self.1);
            }
        }
        self.jobs.borrow_mut().insert(ticket, None);
        let _waiting = Waiting(self, ticket);
        self.order(poller, job);
        self.runtime.until_some(|| self.jobs.borrow_mut().get_mut(&ticket)?.take()).await
    }

    /// Runs `work` off the control core, where it may block.
    pub async fn offload<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Platform) -> T + Send + 'static,
    ) -> T {
        let (platform, (fulfil, result)) = (self.platform.clone(), self.oneshot());
        self.platform.offload(Box::new(move || fulfil(work(&*platform))));
        result.await
    }

    /// A value that another thread will supply.
    pub fn oneshot<T: Send + 'static>(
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

    pub fn write_around(&self) -> WriteAround {
        self.policy.borrow().health.write_around
    }
}
