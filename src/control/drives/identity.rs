//! What the labels prove of this appliance and of volumes elsewhere, whatever `state_dir` says.

use std::collections::BTreeMap;
use std::rc::Rc;

use uuid::Uuid;

use super::slot::{Content, DriveSlot};
use super::table::Drives;
use crate::format::label::Trace;
use crate::format::mailbox;

impl Drives {
    pub fn is_home(&self, appliance: Uuid) -> bool {
        [self.cluster_identity(), self.store.records().node].contains(&Some(appliance))
    }

    fn cluster_identity(&self) -> Option<Uuid> {
        Some(Uuid::from_u64_pair(mailbox::addressee(&self.cx.config.cluster.as_ref()?.name, ""), 1))
    }

    /// This appliance's identity, which the members of a cluster share.
    pub fn identity(&self) -> Uuid {
        let known = self.cluster_identity().or(self.store.records().node);
        known.unwrap_or_else(|| {
            let node = self.cx.random_uuid();
            self.store.record_soon(|records| records.node = Some(node));
            node
        })
    }

    /// Outside a cluster, takes the identity that most labels show if the records have none, or
    /// are plainly another appliance's.
    pub fn settle_identity(&self) {
        let known = self.store.records().node;
        if self.cx.config.cluster.is_some() || (known.is_some() && !self.has_no_drive_of_its_own())
        {
            return;
        }
        let mut counts = BTreeMap::<Uuid, (usize, usize)>::new();
        for slot in self.usable() {
            slot.label(|label| {
                let (in_place, all) = counts.entry(label.node).or_default();
                let is_in_place = label.name == slot.spec.name && self.is_named_by_volume(&slot);
                (*in_place, *all) = (*in_place + usize::from(is_in_place), *all + 1);
            });
        }
        let Some((node, _)) = counts.into_iter().max_by_key(|&(_, count)| count) else { return };
        self.store.record_soon(|records| {
            records.node = Some(node);
            records.volumes.values_mut().for_each(|volume| volume.native = false);
        });
        if let Some(other) = known {
            let what = format!(
                "is that of appliance {other}, none of whose drives is here; this appliance goes \
                 on as {node}, which labelled them"
            );
            self.cx.warn("records-outdated", "state_dir", what);
        }
    }

    /// Whether every drive of the config is accounted for, and none has this appliance's label.
    fn has_no_drive_of_its_own(&self) -> bool {
        self.usable().iter().all(|slot| match &*slot.content.borrow() {
            Content::Labelled(label, _) => !self.is_home(label.node),
            Content::Blank | Content::Untouchable(_) => !self.is_named_by_volume(slot),
            Content::Unknown => !self.cx.listed().drives.contains(&slot.spec),
        })
    }

    fn is_named_by_volume(&self, slot: &DriveSlot) -> bool {
        self.cx.listed().volumes.iter().any(|volume| volume.drives.contains(&slot.spec.name))
    }

    /// The traces on every drive that has been read, each with the name of its drive.
    pub fn traces(&self, wanted: impl Fn(&Trace) -> bool) -> Vec<(String, Trace)> {
        let on_drive = |slot: &Rc<DriveSlot>| {
            slot.label(|label| {
                let traces = label.traces.iter().filter(|trace| wanted(trace));
                traces.map(|trace| (slot.spec.name.clone(), trace.clone())).collect::<Vec<_>>()
            })
        };
        self.usable().iter().filter_map(on_drive).flatten().collect()
    }

    /// The latest generation that any label knows the volume to have reached.
    pub fn traced_generation(&self, volume: Uuid) -> u64 {
        let traces = self.traces(|trace| trace.volume == volume);
        traces.iter().map(|(_, trace)| trace.generation).max().unwrap_or(0)
    }

    /// Whether a label says that the volume was deleted, and none has an area of it.
    pub fn was_deleted_since(&self, volume: Uuid) -> bool {
        let has_area = |slot: &Rc<DriveSlot>| slot.areas().iter().any(|area| area.1 == volume);
        !self.traces(|trace| trace.volume == volume && trace.deleted).is_empty()
            && !self.usable().iter().any(has_area)
    }
}
