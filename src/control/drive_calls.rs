//! The operator's calls about drives.

use std::rc::Rc;

use drivers::Fault;
use uuid::Uuid;

use super::calls::{Answer, ask};
use super::drive::DriveSlot;
use super::labels::Content;
use super::node::Node;
use super::picture::{Placed, former};
use super::volume::Volume;
use crate::api::{CallError, DriveSpec, ErrorKind};
use crate::health::{DriveState, Move};

/// Counting those that were removed since the start.
const MAX_DRIVES: usize = 4096;

impl Node {
    pub fn drive_named(&self, name: &str) -> Result<Rc<DriveSlot>, CallError> {
        let found = self.drives().into_iter().find(|slot| slot.spec.name == name);
        found.ok_or_else(|| {
            let listed = self.config.drives.iter().find(|drive| drive.name == name);
            ErrorKind::NotFound.because(match listed.and_then(|drive| drive.owner.as_ref()) {
                Some(owner) => format!(
                    "drive {name} is not in use here; run that on the node that serves the \
                     volumes of {owner}"
                ),
                None => format!("there is no drive {name:?}; `ballast drive list` shows them"),
            })
        })
    }

    pub(super) fn set_fault(&self, name: &str, fault: Option<Fault>) -> Answer {
        if !self.config.allow_faults {
            return Err(ErrorKind::Refused.because(
                "faults are not allowed; set `allow_faults = true` in the config and restart",
            ));
        }
        let lent = self.visible_drives().into_iter().find(|slot| slot.spec.name == name);
        let slot = lent.map_or_else(|| self.drive_named(name), Ok)?;
        match fault {
            Some(fault) => slot.faults.set(fault),
            None => {
                slot.faults.clear();
                slot.hurry.set(slot.port().is_none());
            }
        }
        let what =
            fault.map_or("the fault is cleared".into(), |fault| format!("injected: {fault}"));
        self.tell("fault", name, what.clone());
        Ok(format!("{name}: {what}"))
    }

    pub(super) async fn add_drive(self: &Rc<Self>, spec: DriveSpec) -> Answer {
        spec.check()?;
        let name = spec.name.clone();
        for other in self.drives() {
            spec.check_against(&other.spec)
                .map_err(|twin| ErrorKind::Refused.because(twin.message))?;
        }
        if self.drives.borrow().len() >= MAX_DRIVES {
            return Err(ErrorKind::Refused
                .because(format!("at most {MAX_DRIVES} drives can be added between restarts")));
        }
        let slot = self.start_drive(spec.clone());
        self.runtime.until(|| slot.tried.get()).await;
        if slot.identity().is_some_and(|drive| self.is_added_back(drive, &name)) {
            self.move_drive(&slot, Move::Up)?;
            self.record_soon(|records| records.set_failure(&name, slot.identity(), None));
            slot.tried.set(slot.port().is_some());
            slot.hurry.set(!slot.tried.get());
            self.runtime.until(|| slot.tried.get()).await;
        }
        let is_failed = slot.identity().is_some_and(|id| self.records.borrow().has_failed(id));
        if slot.port().is_none() && !is_failed {
            slot.removed.set(true);
            return Err(ErrorKind::Failed.because(format!(
                "drive {name} cannot be opened: {}",
                slot.error.take().unwrap_or_default()
            )));
        }
        self.save_change(|records| records.added_drives.push(spec)).await?;
        self.tell("drive-added", &name, format!("is {}", slot.spec.uri));
        Ok(match &*slot.content.borrow() {
            Content::Untouchable(why) => format!("added {name}, but it cannot be used yet: {why}"),
            _ if is_failed => format!(
                "added {name}, but it has the label of a drive that was failed; `ballast drive \
                 online {name}` undoes that"
            ),
            _ => format!("added {name}"),
        })
    }

    /// Whether it was failed and has no other name now. Adding such a drive restores it.
    fn is_added_back(&self, drive: Uuid, name: &str) -> bool {
        let records = self.records.borrow();
        records.has_failed(drive) && !records.has_failed_elsewhere(drive, name)
    }

    /// The volumes that have a member on the drive, with that member's area.
    fn users_of(&self, name: &str) -> Vec<(Rc<Volume>, u64)> {
        let picture = self.picture();
        let is_it = |drive: usize| picture.topology.drives[drive].name == name;
        let on_it = |(volume, members): &(Rc<_>, Placed)| {
            members
                .iter()
                .filter(|(_, drive)| is_it(*drive))
                .map(|(member, _)| (Rc::clone(volume), member.area))
                .collect::<Vec<_>>()
        };
        picture.volumes.iter().flat_map(on_it).collect()
    }

    fn check_dispensable(&self, name: &str) -> Result<(), CallError> {
        let topology = self.picture().topology;
        let index = topology.drives.iter().position(|drive| drive.name == name);
        index
            .map_or(Ok(()), |index| topology.check_dispensable(index))
            .map_err(|why| ErrorKind::Refused.because(why))
    }

    fn check_unused(&self, name: &str) -> Result<(), CallError> {
        match self.users_of(name).first() {
            Some((volume, _)) => Err(ErrorKind::Refused.because(format!(
                "volume {} uses drive {name}; move it off with `ballast drive replace {name}`, \
                 or delete it",
                volume.ballot()
            ))),
            None => Ok(()),
        }
    }

    fn move_drive(&self, slot: &DriveSlot, step: Move) -> Result<(), CallError> {
        self.monitor
            .borrow_mut()
            .command(slot.index, step, self.runtime.now())
            .map_err(|why| ErrorKind::Refused.because(why))
    }

    pub(super) async fn fail_drive(&self, name: &str, soft: bool, confirmed: bool) -> Answer {
        let slot = self.drive_named(name)?;
        if !soft {
            self.check_dispensable(name)?;
        }
        ask(confirmed || self.users_of(name).is_empty(), || {
            format!("the volumes on {name} lose its redundancy until they are rebuilt")
        })?;
        if !soft && self.drive_state(slot.index).is_open() {
            self.move_drive(&slot, Move::Down)?;
        }
        let wanted = if soft {
            (DriveState::SoftFailed, Move::SoftFail)
        } else {
            (DriveState::Dead, Move::Dead)
        };
        if self.drive_state(slot.index) != wanted.0 {
            self.move_drive(&slot, wanted.1)?;
        }
        self.save_change(|records| records.set_failure(name, slot.identity(), Some(soft))).await?;
        Ok(format!(
            "{name} is {}; `ballast drive online {name}` undoes that",
            self.drive_state(slot.index)
        ))
    }

    pub(super) fn stall_drive(&self, name: &str) -> Answer {
        self.move_drive(&*self.drive_named(name)?, Move::Stall)?;
        Ok(format!("{name} is stalled; `ballast drive online {name}` undoes that"))
    }

    pub(super) async fn online_drive(&self, name: &str) -> Answer {
        let slot = self.drive_named(name)?;
        if self.drive_state(slot.index) != DriveState::Up {
            self.move_drive(&slot, Move::Up)?;
        }
        self.save_change(|records| records.set_failure(name, slot.identity(), None)).await?;
        if slot.port().is_some() {
            return Ok(format!("{name} is {}", self.drive_state(slot.index)));
        }
        slot.hurry.set(true);
        Ok(format!("{name} is being opened; `ballast status` shows how that goes"))
    }

    pub(super) async fn replace_drive(&self, name: &str, with: Option<&str>) -> Answer {
        let _turn = self.runtime.lock(&self.changing).await;
        let with = with.map(|name| self.drive_named(name)).transpose()?;
        // A blank drive may have taken the name of the one to replace.
        let successor = self.drive_named(name).ok().filter(|slot| slot.is_blank());
        let name = [former(name), name.into()]
            .into_iter()
            .find(|name| !self.users_of(name).is_empty())
            .ok_or_else(|| {
                self.drive_named(name).err().unwrap_or_else(|| {
                    ErrorKind::Refused.because(format!(
                        "no volume uses drive {name}, so there is nothing to replace"
                    ))
                })
            })?;
        self.check_dispensable(&name)?;
        let users = self.users_of(&name);
        for (volume, area) in &users {
            let started = self.replace(volume, *area, with.clone()).await;
            match (started, &with, &successor) {
                // Placement passes over a file that a mistyped path may have created.
                (Err(_), None, Some(slot)) if !self.is_outlasted(&slot.spec) => {
                    self.replace(volume, *area, successor.clone()).await?;
                }
                (started, ..) => started?,
            }
        }
        let volumes: Vec<String> = users.iter().map(|(volume, _)| volume.ballot()).collect();
        let started = format!(
            "{name} is being replaced in {}; `ballast status` shows the progress",
            volumes.join(", ")
        );
        let warnings = users.iter().filter_map(|(volume, _)| self.volatile_warning(volume));
        Ok(warnings.fold(started, |message, warning| format!("{message}\nwarning: {warning}")))
    }

    pub(super) async fn remove_drive(&self, name: &str) -> Answer {
        self.free_areas().await;
        let _turn = self.runtime.lock(&self.changing).await;
        let slot = self.drive_named(name)?;
        self.check_unused(name)?;
        self.close_for_good(&slot);
        self.save_change(|records| {
            records.added_drives.retain(|spec| spec.name != name);
            records.forget_failure_at(name);
            records.removed_drives.extend(
                self.config
                    .drives
                    .iter()
                    .map(|spec| spec.name.clone())
                    .filter(|listed| listed == name),
            );
        })
        .await?;
        Ok(format!("removed {name}"))
    }

    pub(super) async fn wipe_drive(self: &Rc<Self>, name: &str, confirmed: bool) -> Answer {
        let _turn = self.runtime.lock(&self.changing).await;
        let slot = self.drive_named(name)?;
        self.check_unused(name)?;
        let port = slot.port().ok_or_else(|| {
            ErrorKind::Refused.because(format!("drive {name} is {}", self.drive_state(slot.index)))
        })?;
        let failed = || ErrorKind::Failed.because(format!("drive {name} failed"));
        let checked = self.check_wipe_is_safe(&slot, port);
        self.runtime.unless(|| !self.is_open(port), checked).await.ok_or_else(failed)??;
        ask(confirmed, || format!("whatever is on {name} ({}) will be lost", slot.spec.uri))?;
        let _label = self.runtime.lock(&slot.labelling).await;
        let erased =
            self.runtime.unless(|| !self.is_open(port), self.erase_ends(&slot, port)).await;
        erased.and_then(Result::ok).ok_or_else(failed)?;
        slot.content.replace(Content::Blank);
        self.findings.borrow_mut().exchanged.insert(slot.index);
        self.drive_changes.set(self.drive_changes.get() + 1);
        self.tell("drive-wiped", name, "was wiped by the operator".into());
        Ok(format!("wiped {name}"))
    }
}
