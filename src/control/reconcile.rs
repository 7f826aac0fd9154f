//! Correcting a `state_dir` that is old, lost or another appliance's, by what the drives prove.

use std::collections::BTreeMap;
use std::rc::Rc;

use uuid::Uuid;

use super::drive::DriveSlot;
use super::labels::Content;
use super::node::Node;
use super::volume::Volume;
use crate::api::{CallError, DriveSpec, ErrorKind, VolumeSpec};
use crate::format::group_record::{Existence, KnownVolume, Vote};
use crate::format::label::Label;
use crate::format::record::Description;
use crate::health::Move;

impl Volume {
    /// Whether this area is a member's, or no record has been read that could say.
    pub fn may_have(&self, area: u64) -> bool {
        self.known().is_none_or(|state| {
            !state.record.description.select(|member| member.area == area).is_empty()
        })
    }

    /// Records its deletion, with a vote for nobody that says how far it had come.
    pub fn note_deletion(&self) {
        let seen = self.known().map_or(0, |state| state.record.description.stamp.generation);
        self.node.note_volume(self.uuid, |known| {
            let generation = known.vote.as_ref().map_or(0, |vote| vote.generation).max(seen);
            known.existence = Existence::Deleted;
            known.vote = Some(Vote { generation, floor: 0, current: Vec::new() });
        });
    }

    fn lacks_a_drive(&self) -> bool {
        let drives = self.node.drives();
        self.known().is_none_or(|state| {
            let mut members = state.record.description.members();
            members.any(|(_, member)| !drives.iter().any(|slot| slot.carries(self.uuid, member)))
        })
    }
}

impl Node {
    /// Takes back the word that a volume is gone, if `record` shows that it was served afterwards.
    pub(super) fn revive_if_served(&self, record: &Description, label: &Label) {
        let generation = record.stamp.generation;
        let is_disproved = |known: &KnownVolume| match (known.existence, &known.vote) {
            // A volume leaves its first generation only once its creation has committed.
            (Existence::RolledBack, _) => generation > 1,
            (Existence::Deleted, Some(vote)) => generation > vote.generation,
            // The first release did not say how far a volume had come when it was deleted.
            (Existence::Deleted, None) => !self.is_home(label.node),
            (Existence::Creating | Existence::Exists, _) => false,
        };
        if self.records.borrow().volumes.get(&record.uuid).is_some_and(is_disproved) {
            self.note_volume(record.uuid, |known| {
                (known.existence, known.vote) = (Existence::Exists, None);
            });
            let what = "is gone according to state_dir, but its drives show that it was served \
                        since, so it is kept";
            self.warn("records-outdated", &record.name, what.into());
        }
    }

    /// Whether a label says that the volume was deleted, and none has an area of it.
    pub(super) fn was_deleted_since(&self, volume: Uuid) -> bool {
        let has_area = |slot: &Rc<DriveSlot>| slot.areas().iter().any(|area| area.1 == volume);
        !self.traces(|trace| trace.volume == volume && trace.deleted).is_empty()
            && !self.drives().iter().any(has_area)
    }

    /// Outside a cluster, takes the identity that most labels show if the records have none, or
    /// are plainly another appliance's.
    pub(super) fn settle_identity(&self) {
        let known = self.records.borrow().node;
        if self.config.cluster.is_some() || (known.is_some() && !self.has_no_drive_of_its_own()) {
            return;
        }
        let mut counts = BTreeMap::<Uuid, (usize, usize)>::new();
        for slot in self.drives() {
            slot.label(|label| {
                let (in_place, all) = counts.entry(label.node).or_default();
                let is_in_place = label.name == slot.spec.name && self.is_named_by_volume(&slot);
                (*in_place, *all) = (*in_place + usize::from(is_in_place), *all + 1);
            });
        }
        let Some((node, _)) = counts.into_iter().max_by_key(|&(_, count)| count) else { return };
        self.record_soon(|records| {
            records.node = Some(node);
            records.volumes.values_mut().for_each(|volume| volume.native = false);
        });
        if let Some(other) = known {
            let what = format!(
                "is that of appliance {other}, none of whose drives is here; this appliance goes \
                 on as {node}, which labelled them"
            );
            self.warn("records-outdated", "state_dir", what);
        }
    }

    /// Whether every drive of the config is accounted for, and none has this appliance's label.
    fn has_no_drive_of_its_own(&self) -> bool {
        self.drives().iter().all(|slot| match &*slot.content.borrow() {
            Content::Labelled(label, _) => !self.is_home(label.node),
            Content::Blank | Content::Untouchable(_) => !self.is_named_by_volume(slot),
            Content::Unknown => !self.config.drives.contains(&slot.spec),
        })
    }

    fn is_named_by_volume(&self, slot: &DriveSlot) -> bool {
        self.config.volumes.iter().any(|volume| volume.drives.contains(&slot.spec.name))
    }

    /// Refuses to create a listed volume that the drives show to have existed, or may be hiding.
    pub(super) fn check_never_existed(&self, spec: &VolumeSpec) -> Result<(), CallError> {
        let anew = format!("start an empty one with `ballast volume create {}`", spec.name);
        let mut traces = self.traces(|trace| trace.name == spec.name);
        // Only the drives that had its members are told of a deletion.
        traces.retain(|(_, trace)| trace.deleted || !self.was_deleted_since(trace.volume));
        traces.sort_by_key(|(_, trace)| trace.deleted);
        let unread: Vec<_> = (self.drives_of(self.group_of(spec)).iter())
            .filter(|slot| matches!(*slot.content.borrow(), Content::Unknown))
            .map(|slot| slot.spec.name.clone())
            .collect();
        // Records that know of other volumes would know of this one too.
        let is_new_state = self.records.borrow().volumes.values().all(|known| known.vote.is_none());
        let why = match traces.first() {
            Some((drive, trace)) if trace.deleted => format!(
                "drive {drive} shows that it was deleted; take it out of the config, or {anew}"
            ),
            Some((drive, _)) => format!(
                "drive {drive} shows that it has existed, and none of its members is here; attach \
                 its drives with `ballast drive add`, or {anew}"
            ),
            None if is_new_state && spec.drives.is_empty() && unread.len() >= spec.columns().0 => {
                let unread = unread.join(", ");
                format!("it may already be on {unread}; bring that back, or {anew}")
            }
            None => return Ok(()),
        };
        Err(ErrorKind::Refused.because(why))
    }

    /// If a volume lacks a drive, looks for it at the paths of the config's removed drives, since
    /// `drive remove` remembers only a name, and paths change.
    pub(super) fn search_removed_drives(self: &Rc<Self>) {
        if !self.volumes().iter().any(|volume| volume.lacks_a_drive()) {
            return;
        }
        let is_taken = |spec: &DriveSpec| {
            self.drives().iter().any(|slot| spec.check_against(&slot.spec).is_err())
        };
        for spec in self.config.drives.iter().filter(|spec| !is_taken(spec)) {
            // Without a size, no file is created.
            let slot = self.start_drive(DriveSpec { size: None, ..spec.clone() });
            self.findings.borrow_mut().searched.insert(slot.index);
            self.runtime.spawn(self.clone().end_search(slot));
        }
    }

    /// Keeps a removed drive from being written or its volumes started, unless it is needed here.
    pub(super) fn reason_to_stay_removed(&self, slot: &DriveSlot, label: &Label) -> Option<String> {
        let is_needed = label
            .areas
            .iter()
            .any(|area| self.volume(area.volume).is_some_and(|volume| volume.may_have(area.id)));
        (self.findings.borrow().searched.contains(&slot.index) && !is_needed)
            .then(|| "it was removed, and holds no missing member; it is closed again".into())
    }

    async fn end_search(self: Rc<Self>, slot: Rc<DriveSlot>) {
        self.runtime.until(|| slot.tried.get()).await;
        self.findings.borrow_mut().searched.remove(&slot.index);
        let name = &slot.spec.name;
        if slot.identity().is_none() {
            return self.close_for_good(&slot);
        }
        self.record_soon(|records| _ = records.removed_drives.remove(name));
        let what = "was removed, but a missing member has turned up at its path, so it is used";
        self.warn("records-outdated", name, what.into());
    }

    pub(super) fn close_for_good(&self, slot: &DriveSlot) {
        for step in [Move::Down, Move::Gone] {
            // A drive that is soft-failed or dead goes without being taken down first.
            let _ = self.monitor.borrow_mut().command(slot.index, step, self.runtime.now());
        }
        slot.removed.set(true);
        self.close(slot);
    }
}
