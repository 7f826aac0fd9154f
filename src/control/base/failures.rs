//! A drive's failure, by the operator or automatic, which follows it to whatever path it is at.
//!
//! `Records::failures` is the truth. `Records::failed_drives` lists the names at which those drives
//! were last seen, which is all that the first release reads and writes.

use std::collections::BTreeMap;

use uuid::Uuid;

use super::records::{Failure, Records};
use super::store::Store;
use crate::format::label::Label;
use crate::format::record::Description;

/// By area, the record in it, for those that can be read.
pub type AreaRecords = BTreeMap<u64, Description>;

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
        failures.extend(soft.map(|soft| Failure {
            drive,
            name,
            soft,
            displaced: false,
            why: None,
        }));
        self.store_failures(failures);
    }

    /// Notes that the appliance has soft-failed the drive at `name` by itself.
    pub fn set_verdict(&mut self, name: &str, drive: Uuid, why: String) {
        self.set_failure(name, Some(drive), Some(true));
        if let Some(failure) = self.failures.iter_mut().find(|failure| failure.is_at(name)) {
            failure.why = Some(why);
        }
    }

    /// Why the drive at `name` was failed, if it was.
    pub fn failure_reason(&self, name: &str) -> Option<String> {
        let why = self.failures.iter().find(|failure| failure.is_at(name));
        let why = why.and_then(|failure| failure.why.as_deref());
        self.failed_drives
            .contains_key(name)
            .then(|| why.unwrap_or("the operator failed it").into())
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
                why: None,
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

impl Store {
    /// Gives `name` the verdict of the drive that has just been read there, and no other's. Returns
    /// the verdicts before and after, each `Some(true)` if the drive is only soft-failed.
    pub fn match_failures(
        &self,
        name: &str,
        label: Option<&Label>,
        areas: &AreaRecords,
    ) -> [Option<bool>; 2] {
        let drive = label.map(|label| label.drive);
        let last_name = label.map_or(name, |label| last_name(label, areas));
        let mut failures = self.records().all_failures();
        let before = failures.iter().find(|failure| failure.is_at(name)).map(|found| found.soft);
        let by_name = |failure: &Failure| failure.drive.is_none() && failure.name == last_name;
        let is_its = |failure: &Failure| failure.is_of(drive) || by_name(failure);
        // Nothing is written to a failed drive, so a newer record shows that it was restored.
        let was_restored = areas.values().any(|area| self.records().is_older_than(area));
        let found = failures.iter().find(|failure| is_its(failure));
        let why = found.and_then(|found| found.why.clone());
        let soft = found.map(|found| found.soft).filter(|&soft| soft || !was_restored);

        let is_other_path = |failure: &Failure| {
            soft.is_some() && failure.is_of(drive) && failure.name != *name && !failure.displaced
        };
        failures.retain(|failure| !is_its(failure) || is_other_path(failure));
        for failure in failures.iter_mut().filter(|failure| failure.name == *name) {
            failure.displaced = true;
        }
        let entry = |soft| Failure { drive, name: name.into(), soft, displaced: false, why };
        failures.extend(soft.map(entry));
        if failures != self.records().failures || before != soft {
            self.record_soon(|records| records.store_failures(failures));
        }
        [before, soft]
    }

    /// A name stands for the drive that had it only until the drives take their present names.
    pub fn drop_unmatched_failures(&self) {
        let is_lost = |failure: &Failure| failure.displaced && failure.drive.is_none();
        if self.records().failures.iter().any(is_lost) {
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
