//! The operator's `drive fail`, which follows the drive to whatever path it turns up at.
//!
//! `Records::failures` is the truth. `Records::failed_drives` lists the names at which those drives
//! were last seen, which is all that the first release reads and writes.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::drive::DriveSlot;
use super::node::Node;
use super::records::Records;
use super::survey::AreaRecords;
use crate::format::label::Label;
use crate::format::record::Description;
use crate::health::Move;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure {
    /// `None` for a blank drive, and until a drive that was failed by name alone is read.
    drive: Option<Uuid>,
    /// Where it was last seen. A drive that has two paths has an entry for each.
    name: String,
    soft: bool,
    /// Another drive has been seen under `name` since.
    displaced: bool,
}

impl Failure {
    fn is_at(&self, name: &str) -> bool {
        self.name == name && !self.displaced
    }

    fn is_of(&self, drive: Option<Uuid>) -> bool {
        drive.is_some() && self.drive == drive
    }
}

impl Records {
    pub fn has_failed(&self, drive: Uuid) -> bool {
        self.failures.iter().any(|failure| failure.drive == Some(drive))
    }

    /// Whether the drive is failed under some name other than `name`.
    pub fn has_failed_elsewhere(&self, drive: Uuid, name: &str) -> bool {
        let mut in_place = self.failures.iter().filter(|failure| !failure.displaced);
        in_place.any(|failure| failure.drive == Some(drive) && failure.name != name)
    }

    /// Notes that the operator has failed the drive at `name`, or with `None` restored it.
    pub fn set_failure(&mut self, name: &str, drive: Option<Uuid>, soft: Option<bool>) {
        let mut failures = self.all_failures();
        let listed = failures.iter().find(|failure| failure.is_at(name));
        let drive = drive.or(listed.and_then(|failure| failure.drive));
        failures.retain(|failure| !failure.is_at(name) && !failure.is_of(drive));
        let name = name.into();
        failures.extend(soft.map(|soft| Failure { drive, name, soft, displaced: false }));
        self.store_failures(failures);
    }

    /// Notes that there is no drive `name` any more. Its verdict stays, in case paths change.
    pub fn forget_failure_at(&mut self, name: &str) {
        let mut failures = self.all_failures();
        failures.retain(|failure| failure.name != name || failure.drive.is_some());
        failures.iter_mut().for_each(|failure| failure.displaced |= failure.name == name);
        self.store_failures(failures);
    }

    /// With those that the first release recorded.
    fn all_failures(&self) -> Vec<Failure> {
        let by_name_alone = (self.failed_drives.iter())
            .filter(|(name, _)| !self.failures.iter().any(|failure| failure.is_at(name)))
            .map(|(name, &soft)| Failure {
                drive: None,
                name: name.clone(),
                soft,
                displaced: false,
            });
        self.failures.iter().cloned().chain(by_name_alone).collect()
    }

    fn store_failures(&mut self, failures: Vec<Failure>) {
        let in_place = failures.iter().filter(|failure| !failure.displaced);
        self.failed_drives = in_place.map(|failure| (failure.name.clone(), failure.soft)).collect();
        self.failures = failures;
    }

    /// Whether the record is of a generation that was voted for after these records were saved.
    fn is_older_than(&self, record: &Description) -> bool {
        self.volumes.get(&record.uuid).is_none_or(|known| {
            known.vote.as_ref().is_some_and(|vote| vote.generation < record.stamp.generation)
        })
    }
}

impl Node {
    /// Whether the operator has failed the drive here, which only reading it once can show.
    pub(super) fn stays_closed(&self, slot: &DriveSlot) -> bool {
        self.records.borrow().failed_drives.get(&slot.spec.name) == Some(&false)
            && (slot.info.borrow().is_some() || slot.is_for_drive_export.get())
    }

    /// Gives `slot` the verdict of the drive that has just been read there, and no other's.
    pub(super) fn match_failures(
        &self,
        slot: &DriveSlot,
        label: Option<&Label>,
        areas: &AreaRecords,
    ) {
        let (name, drive) = (&slot.spec.name, label.map(|label| label.drive));
        let last_name = label.map_or(name.as_str(), |label| last_name(label, areas));
        let mut failures = self.records.borrow().all_failures();
        let before = failures.iter().find(|failure| failure.is_at(name)).map(|found| found.soft);
        let by_name = |failure: &Failure| failure.drive.is_none() && failure.name == last_name;
        let is_its = |failure: &Failure| failure.is_of(drive) || by_name(failure);
        // Nothing is written to a failed drive, so a newer record shows that it was restored.
        let was_restored = areas.values().any(|area| self.records.borrow().is_older_than(area));
        let soft = failures.iter().find(|failure| is_its(failure)).map(|found| found.soft);
        let soft = soft.filter(|&soft| soft || !was_restored);

        let is_other_path = |failure: &Failure| {
            soft.is_some() && failure.is_of(drive) && failure.name != *name && !failure.displaced
        };
        failures.retain(|failure| !is_its(failure) || is_other_path(failure));
        for failure in failures.iter_mut().filter(|failure| failure.name == *name) {
            failure.displaced = true;
        }
        let entry = |soft| Failure { drive, name: name.clone(), soft, displaced: false };
        failures.extend(soft.map(entry));
        if failures != self.records.borrow().failures || before != soft {
            self.record_soon(|records| records.store_failures(failures));
        }
        self.enforce_failure(slot, before, soft);
    }

    /// A drive whose label cannot be used may be the failed one, so the verdict on its name stands.
    pub(super) fn keep_failure(&self, slot: &DriveSlot) {
        let soft = self.records.borrow().failed_drives.get(&slot.spec.name).copied();
        self.enforce_failure(slot, soft, soft);
    }

    fn enforce_failure(&self, slot: &DriveSlot, before: Option<bool>, soft: Option<bool>) {
        let moves: &[Move] = match soft {
            Some(false) => &[Move::Up, Move::Down],
            Some(true) => &[Move::SoftFail],
            None if before.is_some() => &[Move::Up],
            None => &[],
        };
        for &step in moves {
            // Each of these moves is open to a drive that has just been read.
            let _ = self.monitor.borrow_mut().command(slot.index, step, self.runtime.now());
        }
    }

    /// A name stands for the drive that had it only until the drives take their present names.
    pub(super) fn drop_unmatched_failures(&self) {
        let is_lost = |failure: &Failure| failure.displaced && failure.drive.is_none();
        if self.records.borrow().failures.iter().any(is_lost) {
            self.record_soon(|records| records.failures.retain(|failure| !is_lost(failure)));
        }
    }
}

/// The name under which the drive was last used.
fn last_name<'a>(label: &'a Label, areas: &'a AreaRecords) -> &'a str {
    let own_member = |(&area, record): (&u64, &'a Description)| {
        record.members().map(|(_, member)| member).find(|member| member.area == area)
    };
    areas.iter().find_map(own_member).map_or(&label.name, |member| &member.drive_name)
}
