//! Writing the records to `state_dir`, and what goes on while that fails.
//!
//! The records in memory are always the newest, and saving them is tried until it works. A volume
//! waits for that only where the records on disk could mislead the next start: while they do not
//! say that it exists, or while their vote names a member that it has gone on without.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use uuid::Uuid;

use super::node::Node;
use super::records::Records;
use super::volume::margin_of;
use crate::api::{CallError, ErrorKind, Trouble};
use crate::format::group_record::KnownVolume;
use crate::format::record::Description;
use crate::layout::MemberSet;
use crate::time::{SECOND, Span, Time};
use crate::troubles::Resource;

/// A save that takes this long is a trouble, and what can do without it goes on.
const SLOW: Span = Span::secs(5);
/// After this long, the calls that wait for it fail.
const HUNG: Span = Span::secs(15);
const RETRY_PERIOD: Span = SECOND;

/// How much depends on a vote's being durable.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum VoteNeed {
    /// Any two sets of members that can serve the volume share a member.
    None,
    /// The members that are out could not serve alone. The vote only spares the operator a
    /// `force-online` if more are lost.
    Useful,
    /// The members that are out could serve alone, so no vote on disk may name them.
    Vital,
}

impl VoteNeed {
    /// For a volume that goes on with the members in `current`.
    pub fn of(volume: &Description, current: MemberSet) -> Self {
        let geometry = volume.geometry;
        if geometry.k > geometry.m && volume.members().count() == geometry.width() {
            Self::None
        } else if margin_of(volume, volume.all() & !current).is_none() {
            Self::Useful
        } else {
            Self::Vital
        }
    }
}

/// Versions are those of [`Node::records_changed`].
#[derive(Default)]
pub struct Saving {
    /// When the save that is running began.
    began: Cell<Option<Time>>,
    /// The version and the error of the last save, if it failed.
    failure: RefCell<Option<(u64, String)>>,
    /// By volume, the unsaved version that created or deleted it.
    existence: RefCell<BTreeMap<Uuid, u64>>,
    /// By volume, the last unsaved version that took a member out of its vote.
    exclusion: RefCell<BTreeMap<Uuid, u64>>,
    /// The volumes that cannot go on before the next save.
    waiting: RefCell<BTreeSet<Uuid>>,
}

impl Saving {
    /// Notes what of a change, made in `version`, the volume cannot go on without.
    pub fn note_change(&self, uuid: Uuid, before: &KnownVolume, after: &KnownVolume, version: u64) {
        if before.existence != after.existence {
            self.existence.borrow_mut().insert(uuid, version);
        }
        let keeps_all = (before.vote.as_ref().zip(after.vote.as_ref()))
            .is_some_and(|(old, new)| old.current.iter().all(|area| new.current.contains(area)));
        if !keeps_all && before.vote != after.vote {
            self.exclusion.borrow_mut().insert(uuid, version);
        }
    }

    /// Whether the volume's creation or deletion, if there was one, is durable.
    pub fn is_existence_saved(&self, uuid: Uuid) -> bool {
        !self.existence.borrow().contains_key(&uuid)
    }

    fn is_in_the_way(&self, uuid: Uuid, need: VoteNeed) -> bool {
        !self.is_existence_saved(uuid)
            || (need == VoteNeed::Vital && self.exclusion.borrow().contains_key(&uuid))
    }

    fn note_saved(&self, version: u64) {
        self.existence.borrow_mut().retain(|_, changed| *changed > version);
        self.exclusion.borrow_mut().retain(|_, changed| *changed > version);
        self.waiting.take();
    }
}

impl Node {
    pub(super) async fn keep_records(self: Rc<Self>) {
        let (runtime, saving) = (&self.runtime, &self.saving);
        loop {
            runtime.until(|| self.records_changed.get() > self.records_saved.get()).await;
            let version = self.records_changed.get();
            let bytes = serde_json::to_vec_pretty(&*self.records.borrow())
                .expect("the records are plain data");
            saving.began.set(Some(runtime.now()));
            let saved = self.offload(move |platform| platform.save(&bytes)).await;
            let was_failing = self.is_saving_broken();
            saving.began.set(None);
            let failure = saved.as_ref().err().map(|error| (version, error.to_string()));
            let failed_before = saving.failure.replace(failure).is_some();
            match saved {
                Ok(()) => self.finish_save(version, was_failing),
                Err(error) => {
                    if !failed_before {
                        let why = format!(
                            "cannot write to state_dir ({error}); until that is fixed, a mirror \
                             cannot go on without a plex"
                        );
                        self.warn("records-failed", "state_dir", why);
                    }
                    let retry = runtime.now() + RETRY_PERIOD;
                    let is_due = || self.records_changed.get() > version || runtime.reached(retry);
                    runtime.until(is_due).await;
                }
            }
        }
    }

    fn finish_save(self: &Rc<Self>, version: u64, was_failing: bool) {
        self.records_saved.set(version);
        self.saving.note_saved(version);
        if was_failing {
            self.tell("records-saved", "state_dir", "can be written again".into());
            self.discover_volumes();
            self.drive_changes.set(self.drive_changes.get() + 1);
        }
    }

    fn has_save_lasted(&self, span: Span) -> bool {
        self.saving.began.get().is_some_and(|began| self.runtime.reached(began + span))
    }

    /// The last save failed, or the present one is overdue.
    pub fn is_saving_broken(&self) -> bool {
        self.saving.failure.borrow().is_some() || self.has_save_lasted(SLOW)
    }

    /// Whether a member that needs a vote to leave would leave its volume waiting. In a cluster
    /// the other voters may be enough.
    pub fn cannot_vote(&self) -> bool {
        self.config.cluster.is_none() && self.is_saving_broken()
    }

    pub fn saving_trouble(&self) -> Option<Trouble> {
        let reason = match &*self.saving.failure.borrow() {
            _ if self.has_save_lasted(SLOW) => "a write to it does not end".into(),
            Some((_, error)) => format!("cannot be written: {error}"),
            None => return None,
        };
        Some(Resource::StateDir.trouble(reason))
    }

    /// Why the volume waits for `state_dir`, if it does, and what to do.
    pub fn vote_obstacle(&self, uuid: Uuid) -> Option<String> {
        let waits = self.saving.waiting.borrow().contains(&uuid);
        let Trouble { reason, next_step, .. } = self.saving_trouble().filter(|_| waits)?;
        Some(format!("it takes no writes until its vote is in state_dir ({reason}); {next_step}"))
    }

    fn has_given_up_on(&self, version: u64) -> bool {
        self.saving.failure.borrow().as_ref().is_some_and(|(failed, _)| *failed >= version)
            || self.has_save_lasted(HUNG)
    }

    /// Waits for every change so far to be durable, or for an attempt at that to fail.
    async fn await_save(&self) -> Result<(), Trouble> {
        let version = self.records_changed.get();
        let outcome = || match self.records_saved.get() >= version {
            true => Some(Ok(())),
            false => self.saving_trouble().filter(|_| self.has_given_up_on(version)).map(Err),
        };
        self.runtime.until_some(outcome).await
    }

    /// As [`Self::await_save`], for an operator whose change is already in force.
    pub async fn confirm_saved(&self) -> Result<(), CallError> {
        self.await_save().await.map_err(|Trouble { reason, next_step, .. }| {
            ErrorKind::Failed.because(format!(
                "the change is made, but a restart may undo it until it is in state_dir \
                 ({reason}); {next_step}"
            ))
        })
    }

    /// Makes an operator's change, and fails rather than wait for a `state_dir` that is broken.
    pub async fn save_change(&self, change: impl FnOnce(&mut Records)) -> Result<(), CallError> {
        self.record_soon(change);
        self.confirm_saved().await
    }

    /// Tries a save, so that a call which cannot do without one is refused before it has begun.
    pub async fn check_can_save(&self) -> Result<(), CallError> {
        if self.config.cluster.is_some() {
            return Ok(());
        }
        self.record_soon(|_| {});
        self.await_save().await.map_err(|Trouble { reason, next_step, .. }| {
            ErrorKind::Refused.because(format!("that needs state_dir ({reason}); {next_step}"))
        })
    }

    /// Waits until a volume outside a cluster may act on the vote that it has just noted. One that
    /// is `serving` waits as long as it takes, as it can still be read. One that is starting gives
    /// up with the reason, so that the appliance's start ends.
    pub async fn await_vote(
        &self,
        uuid: Uuid,
        need: VoteNeed,
        serving: bool,
    ) -> Result<(), String> {
        let (saving, version) = (&self.saving, self.records_changed.get());
        let outcome = || {
            if self.records_saved.get() < version && saving.is_in_the_way(uuid, need) {
                saving.waiting.borrow_mut().insert(uuid);
                let gives_up = !serving && self.has_given_up_on(version);
                return gives_up.then(|| self.vote_obstacle(uuid))?.map(Err);
            }
            saving.waiting.borrow_mut().remove(&uuid);
            let is_saved = self.records_saved.get() >= version;
            (is_saved || need == VoteNeed::None || self.is_saving_broken()).then_some(Ok(()))
        };
        self.runtime.until_some(outcome).await
    }
}
