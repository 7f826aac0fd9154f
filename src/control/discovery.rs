//! Which volumes there are, and what each is called.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::rc::Rc;

use uuid::Uuid;

use super::drive::DriveSlot;
use super::node::Node;
use super::runtime::join_all;
use super::volume::Volume;
use crate::api::{CallError, ErrorKind, VolumeSpec};
use crate::format::group_record::{Existence, KnownVolume};
use crate::raid::VolumeHandle;
use crate::time::Span;

/// How long a slow drive may hold up the start. It joins its volumes later.
pub(super) const SURVEY_PATIENCE: Span = Span::secs(10);
/// The same for a takeover, during which hosts are waiting.
const TAKEOVER_PATIENCE: Span = Span::secs(3);

/// What this node is doing with a failover group.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Phase {
    /// Its drives here may be lent.
    #[default]
    Standby,
    /// Its drives are having their chance to show their labels.
    Surveying,
    Assembling,
    /// Every volume has been assembled or created, or has a reason why not.
    Serving,
    Ending,
}

impl Phase {
    pub fn is_held(self) -> bool {
        !matches!(self, Self::Standby | Self::Ending)
    }
}

impl Node {
    pub fn phase(&self, group: &str) -> Phase {
        self.phases.borrow().get(group).copied().unwrap_or_default()
    }

    pub fn set_phase(&self, group: &str, phase: Phase) {
        self.phases.borrow_mut().insert(group.into(), phase);
    }

    pub fn volumes_of(&self, group: &str) -> Vec<Rc<Volume>> {
        self.volumes
            .borrow()
            .iter()
            .flatten()
            .filter(|volume| volume.group == group)
            .cloned()
            .collect()
    }

    pub fn volumes(&self) -> Vec<Rc<Volume>> {
        self.volumes.borrow().iter().flatten().cloned().collect()
    }

    pub fn volume(&self, uuid: Uuid) -> Option<Rc<Volume>> {
        self.volumes.borrow().iter().flatten().find(|volume| volume.uuid == uuid).cloned()
    }

    pub fn volume_named(&self, name: &str) -> Result<Rc<Volume>, CallError> {
        let found = self
            .volumes()
            .into_iter()
            .find(|volume| !name.is_empty() && *volume.name.borrow() == name);
        found.ok_or_else(|| {
            let fix = if self.config.cluster.is_some() {
                "run that on the node that serves it"
            } else {
                "`ballast volume list` shows them"
            };
            ErrorKind::NotFound.because(format!("there is no volume {name:?} here; {fix}"))
        })
    }

    pub async fn await_first_tries(&self, drives: &[Rc<DriveSlot>], span: Span) {
        let patience = self.runtime.now() + span;
        self.runtime
            .until(|| drives.iter().all(|slot| slot.tried.get()) || self.runtime.reached(patience))
            .await;
    }

    /// Starts a failover group's volumes, and creates those that are listed. It never ends.
    pub async fn discover(self: &Rc<Self>, group: &str) {
        let span = if self.config.cluster.is_some() { TAKEOVER_PATIENCE } else { SURVEY_PATIENCE };
        self.await_first_tries(&self.drives_of(group), span).await;
        self.settle_identity();
        self.drop_unmatched_failures();
        self.set_phase(group, Phase::Assembling);
        self.discover_volumes();
        loop {
            let drives_seen = self.drive_changes.get();
            self.create_listed(group).await;
            let has_begun =
                |volume: &Rc<Volume>| volume.attempts.get() > 0 && !volume.name.borrow().is_empty();
            self.runtime.until(|| self.volumes_of(group).iter().all(has_begun)).await;
            self.set_phase(group, Phase::Serving);
            self.publish_catalog();
            if self.cluster().is_none() && !self.ready.replace(true) {
                self.search_removed_drives();
            }
            self.runtime
                .until(|| {
                    !self.uncreated.borrow().is_empty() && self.drive_changes.get() != drives_seen
                })
                .await;
        }
    }

    /// Stops serving a failover group's volumes at once, and forgets them.
    pub async fn dismiss_volumes(&self, group: &str) {
        let volumes = self.volumes_of(group);
        join_all(volumes.iter().map(|volume| volume.retire(false))).await;
        volumes.iter().for_each(|volume| self.forget_volume(volume));
        self.uncreated.borrow_mut().retain(|(spec, _)| self.group_of(spec) != group);
    }

    pub fn forget_volume(&self, volume: &Volume) {
        self.volumes.borrow_mut()[volume.handle.index()]
            .take_if(|listed| listed.handle == volume.handle);
    }

    /// The owner of the drives that it names. If it names none, this node.
    pub fn group_of(&self, spec: &VolumeSpec) -> &str {
        let named = self.config.drives.iter().find(|drive| spec.drives.contains(&drive.name));
        let Some(cluster) = &self.config.cluster else { return "" };
        named.map_or(&cluster.node, |drive| drive.owner())
    }

    /// Creates each volume of the config that no label and no record knows.
    async fn create_listed(self: &Rc<Self>, group: &str) {
        let mut uncreated = Vec::new();
        for spec in self.config.volumes.iter().filter(|spec| self.group_of(spec) == group) {
            let knows_it = |(_, known): (_, &KnownVolume)| {
                known.name == spec.name && known.existence != Existence::RolledBack
            };
            if self.records.borrow().volumes_of(group).any(knows_it) {
                continue;
            }
            // An earlier try that was cut short may hold the space.
            self.free_areas().await;
            if let Err(error) = self.create_volume(spec, true).await {
                if !self
                    .uncreated
                    .borrow()
                    .iter()
                    .any(|(listed, before)| listed.name == spec.name && *before == error)
                {
                    self.warn("volume-offline", &spec.name, format!("cannot be created: {error}"));
                }
                uncreated.push((spec.clone(), error));
            }
        }
        let mut all = self.uncreated.borrow_mut();
        all.retain(|(spec, _)| self.group_of(spec) != group);
        all.extend(uncreated);
    }

    /// Why nothing can be served until the operator changes something.
    pub fn hopeless(&self) -> Option<String> {
        let uncreated = self.uncreated.borrow();
        let (spec, error) = uncreated.iter().find(|(_, error)| error.kind == ErrorKind::Invalid)?;
        self.volumes()
            .is_empty()
            .then(|| format!("volume {} cannot be created: {error}", spec.name))
    }

    /// Starts each volume that a label or a record names, and that is not running yet.
    pub fn discover_volumes(self: &Rc<Self>) {
        let is_due = |group: &str| {
            matches!(self.phase(group), Phase::Assembling | Phase::Serving) && !self.stopping.get()
        };
        let mut found = BTreeMap::new();
        for slot in self.drives() {
            let known = |name| KnownVolume::new(name, slot.spec.owner(), Existence::Exists);
            found.extend(
                slot.areas().iter().map(|(area, volume, _)| (*volume, known(area.name.clone()))),
            );
        }
        found.extend(self.records.borrow().volumes.clone());
        found.retain(|&uuid, known| {
            known.existence == Existence::Exists
                && is_due(&known.group)
                && self.volume(uuid).is_none()
                && !self.was_deleted_since(uuid)
        });
        for (uuid, known) in found {
            if !self.records.borrow().volumes.contains_key(&uuid) {
                self.record_soon(|records| drop(records.volumes.insert(uuid, known.clone())));
            }
            self.uncreated.borrow_mut().retain(|(spec, _)| spec.name != known.name);
            let index = self
                .volumes
                .borrow()
                .iter()
                .position(Option::is_none)
                .unwrap_or(self.volumes.borrow().len());
            let volume =
                Volume::start(self, uuid, VolumeHandle::new(index, self.ticket() as u16), known);
            let mut volumes = self.volumes.borrow_mut();
            let len = volumes.len().max(index + 1);
            volumes.resize(len, None);
            volumes[index] = Some(volume.clone());
            self.runtime.spawn(self.clone().name_volume(volume));
        }
    }

    /// Waits until all its namesakes have been looked at, and gives each without one a name.
    async fn name_volume(self: Rc<Self>, volume: Rc<Volume>) {
        let namesakes = || {
            self.volumes()
                .into_iter()
                .filter(|other| other.base_name == volume.base_name)
                .collect::<Vec<_>>()
        };
        self.runtime
            .until(|| {
                volume.is_retired()
                    || (volume.attempts.get() > 0
                        && namesakes().iter().all(|other| other.attempts.get() > 0))
            })
            .await;
        let mut namesakes = namesakes();
        namesakes.sort_by_key(|other| {
            let native =
                self.records.borrow().volumes.get(&other.uuid).is_some_and(|known| known.native);
            let (at_home, active, claim) = other.known().map_or((false, false, 0), |state| {
                let description = &state.record.description;
                (self.is_home(description.home), !description.restricted, description.claim)
            });
            (Reverse((native || at_home, other.is_online(), active, claim)), other.uuid)
        });
        for unnamed in namesakes.iter().filter(|other| other.name.borrow().is_empty()) {
            let base = &volume.base_name;
            let mut names = std::iter::once(base.clone())
                .chain((1..).map(|ordinal| format!("{base}({ordinal})")));
            let name = names.find(|name| self.volume_named(name).is_err()).unwrap_or_default();
            if name != *base {
                self.warn(
                    "name-conflict",
                    &name,
                    format!(
                        "another volume has the name {base}, so this one ({}) is served as {name}",
                        unnamed.uuid
                    ),
                );
            }
            unnamed.name.replace(name);
        }
        if *volume.name.borrow() == volume.base_name {
            volume.claim_name().await;
        }
    }
}
