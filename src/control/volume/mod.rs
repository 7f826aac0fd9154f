//! One volume, as the control core runs it.
//!
//! A volume's life is a loop: it is assembled from its members' records, runs a *session* of a few
//! tasks, and goes offline when too few members are left. Every wait of a session ends in
//! [`Offline`] at that moment.

mod assembly;
mod checkpoint;
mod commit;
mod create;
mod diff;
mod disaster;
mod history;
mod membership;
mod pollers;
mod recovery;
mod replay;
mod reshape;
mod resync;
mod split;
mod state;

use std::cell::{Cell, Ref, RefCell, RefMut};
use std::rc::Rc;
use std::sync::Arc;

use hdrhistogram::Histogram;
use uuid::Uuid;

pub use create::{MAX_VOLUMES, Sizing, area_bytes};
pub use history::read_record;
pub use reshape::NewMember;
pub use state::{Scrub, State, margin_of};

use super::node::Node;
use super::runtime::{Task, join_all};
use crate::format::group_record::KnownVolume;
use crate::format::record::Description;
use crate::layout::{Epoch, MemberSet, RegionState};
use crate::raid::channel::Order;
use crate::raid::{VolumeCounters, VolumeHandle};
use crate::stats::histogram;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offline;

/// What one poller has confirmed.
#[derive(Default)]
struct Confirmed {
    view: Cell<u64>,
    epoch: Cell<Epoch>,
}

pub struct Volume {
    pub node: Rc<Node>,
    pub uuid: Uuid,
    pub handle: VolumeHandle,
    /// The owner of its drives, in a cluster.
    pub group: String,
    /// The name on its drives, which other volumes may share.
    pub base_name: String,
    /// With an ordinal, if it lost a conflict. Empty until all volumes have been looked at.
    pub name: RefCell<String>,
    pub counters: Vec<Arc<VolumeCounters>>,
    state: RefCell<Option<State>>,
    /// Why it is not being served, and what to do about it.
    pub problem: RefCell<Option<String>>,
    /// A session, or the recovery before it, is running.
    active: Cell<bool>,
    /// Counts sessions.
    session: Cell<u64>,
    /// How many times assembly has ended, well or badly.
    pub attempts: Cell<u64>,
    /// The operator accepts the risk of the next assembly.
    force: Cell<bool>,
    /// Being deleted, or the appliance is stopping.
    retiring: Cell<bool>,
    retired: Cell<bool>,
    committing: Cell<bool>,
    /// Reads and writes since the start.
    pub latency: RefCell<[Histogram<u64>; 2]>,
    view_number: Cell<u64>,
    epoch: Cell<Epoch>,
    confirmed: Vec<Confirmed>,
}

impl Volume {
    pub fn start(
        node: &Rc<Node>,
        uuid: Uuid,
        handle: VolumeHandle,
        known: KnownVolume,
    ) -> Rc<Self> {
        let volume = Rc::new(Self {
            node: node.clone(),
            uuid,
            handle,
            group: known.group,
            base_name: known.name,
            name: RefCell::default(),
            counters: (0..node.pollers).map(|_| Arc::default()).collect(),
            state: RefCell::default(),
            problem: RefCell::new(Some("it is being assembled".into())),
            active: Cell::new(false),
            session: Cell::new(0),
            attempts: Cell::new(0),
            force: Cell::new(false),
            retiring: Cell::new(false),
            retired: Cell::new(false),
            committing: Cell::new(false),
            latency: RefCell::new([histogram(), histogram()]),
            view_number: Cell::new(0),
            epoch: Cell::new(Epoch::ZERO),
            confirmed: (0..node.pollers).map(|_| Confirmed::default()).collect(),
        });
        node.runtime.spawn(volume.clone().live());
        volume
    }

    async fn live(self: Rc<Self>) {
        let node = &self.node;
        while !self.retiring.get() {
            let drives_seen = node.drive_changes.get();
            let assembled = node.runtime.unless(|| self.retiring.get(), self.assemble()).await;
            let served = assembled == Some(Ok(()));
            self.force.set(false);
            self.attempts.set(self.attempts.get() + 1);
            if served {
                let tasks: [Task<Result<(), Offline>>; 5] = [
                    Box::pin(self.keep()),
                    Box::pin(self.initialise()),
                    Box::pin(self.checkpoint_forever()),
                    Box::pin(self.resync()),
                    Box::pin(self.scrub()),
                ];
                node.runtime.unless(|| !self.active.get(), join_all(tasks)).await;
            } else if let Some(Err(problem)) = assembled {
                self.set_problem(problem);
            }
            self.wind_down().await;
            node.runtime
                .until(|| {
                    served
                        || node.drive_changes.get() != drives_seen
                        || self.force.get()
                        || self.retiring.get()
                })
                .await;
        }
        node.broadcast(|_| Order::Forget(self.handle));
        self.retired.set(true);
    }

    /// Fails what the pollers wait for, and waits until none of them is writing.
    async fn wind_down(&self) {
        self.active.set(false);
        self.problem.borrow_mut().get_or_insert_with(|| "it is stopping".into());
        self.session.set(self.session.get() + 1);
        if self.view_number.get() == 0 {
            return;
        }
        let requests = {
            let mut state = self.state_mut();
            (state.online, state.writers) = (false, MemberSet::EMPTY);
            state.revision += 1;
            std::mem::take(&mut state.requests)
        };
        self.publish();
        for (poller, report) in requests.waiting() {
            self.node.refuse(poller, &report);
        }
        let epoch = self.next_epoch();
        self.node.runtime.until(|| self.is_swept(epoch)).await;
    }

    /// Stops serving for good. A clean stop leaves nothing to recover.
    pub async fn retire(&self, cleanly: bool) {
        if cleanly && self.is_online() {
            self.state_mut().clean_now = true;
            let _ = self.checkpoint().await;
        }
        self.retiring.set(true);
        self.active.set(false);
        self.node.runtime.until(|| self.retired.get()).await;
    }

    pub fn is_retired(&self) -> bool {
        self.retired.get()
    }

    /// Assembles it if that can be done at all, at the operator's risk.
    pub async fn force_assembly(&self) {
        // An attempt that is under way has not seen the flag.
        for _ in 0..2 {
            let attempts = self.attempts.get();
            self.force.set(!self.is_online());
            self.node
                .runtime
                .until(|| self.is_online() || self.is_retired() || self.attempts.get() > attempts)
                .await;
        }
        self.force.set(false);
    }

    fn set_problem(&self, problem: String) {
        if self.problem.replace(Some(problem.clone())).as_ref() != Some(&problem) {
            self.node.warn("volume-offline", &self.ballot(), problem);
        }
    }

    fn go_offline(&self, problem: String) -> Offline {
        self.active.set(false);
        self.set_problem(problem);
        Offline
    }

    /// Its name in messages.
    pub fn ballot(&self) -> String {
        let name = self.name.borrow();
        if name.is_empty() { self.base_name.clone() } else { name.clone() }
    }

    /// Every poller serves it.
    pub fn is_online(&self) -> bool {
        self.active.get() && self.problem.borrow().is_none()
    }

    /// `None` until a member's record has been read.
    pub fn known(&self) -> Option<Ref<'_, State>> {
        Ref::filter_map(self.state.borrow(), Option::as_ref).ok()
    }

    fn state(&self) -> Ref<'_, State> {
        self.known().expect("the volume has been assembled")
    }

    fn state_mut(&self) -> RefMut<'_, State> {
        RefMut::map(self.state.borrow_mut(), |state| {
            state.as_mut().expect("the volume has been assembled")
        })
    }

    fn description(&self) -> Ref<'_, Description> {
        Ref::map(self.state(), |state| &state.record.description)
    }

    /// Runs `work` for as long as the present session lasts.
    async fn during<T>(&self, work: impl Future<Output = T>) -> Result<T, Offline> {
        let session = self.session.get();
        self.node
            .runtime
            .unless(|| !self.active.get() || self.session.get() != session, work)
            .await
            .ok_or(Offline)
    }

    async fn until(&self, mut check: impl FnMut(&State) -> bool) -> Result<(), Offline> {
        self.during(self.node.runtime.until(|| check(&self.state()))).await
    }

    /// Bytes of members that wait for a resync.
    pub fn stale_bytes(&self, members: MemberSet) -> u64 {
        let state = self.state();
        let copies = |(marks, count): (RegionState, u32)| {
            (marks.stale() & members).len() as u64 * u64::from(count)
        };
        state.record.map.states().map(copies).sum::<u64>()
            * u64::from(state.record.description.geometry.region)
    }

    /// Whether a resync has work that it can do.
    pub fn is_rebuilding(&self) -> bool {
        self.is_online()
            && self.state().record.map.states().any(|(marks, _)| {
                self.state().can_repair(marks)
                    && marks.has_any(RegionState::NEEDS_RESYNC | RegionState::STALE)
            })
    }
}
