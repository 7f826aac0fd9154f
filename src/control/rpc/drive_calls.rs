//! The operator's calls about drives that depend on which volumes use them.

use std::rc::Rc;

use super::owners::Rpc;
use crate::api::{CallError, ErrorKind};
use crate::control::base::{Answer, ask, refuse};
use crate::control::rebuild::Initiator;
use crate::control::volumes::{Placed, Volume, cancel_replacement, former, volatile_warning};
use crate::health::{DriveState, Move};

impl Rpc {
    /// The volumes that have a member on the drive, with that member's area.
    fn users_of(&self, name: &str) -> Vec<(Rc<Volume>, u64)> {
        let inventory = self.volumes.inventory();
        let is_it = |drive: usize| inventory.topology.drives[drive].name == name;
        let on_it = |(volume, members): &(Rc<_>, Placed)| {
            members
                .iter()
                .filter(|(_, drive)| is_it(*drive))
                .map(|(member, _)| (Rc::clone(volume), member.area))
                .collect::<Vec<_>>()
        };
        inventory.volumes.iter().flat_map(on_it).collect()
    }

    fn check_dispensable(&self, name: &str) -> Result<(), CallError> {
        let topology = self.volumes.inventory().topology;
        let index = topology.drives.iter().position(|drive| drive.name == name);
        index
            .map_or(Ok(()), |index| topology.check_dispensable(index))
            .map_err(|why| ErrorKind::Refused.because(why.to_string()))
    }

    fn check_unused(&self, name: &str) -> Result<(), CallError> {
        match self.users_of(name).first() {
            Some((volume, _)) => Err(ErrorKind::Refused.because(format!(
                "volume {} uses drive {name}; move it off with `ballast drive replace {name}`, \
                 or delete it",
                volume.display_name()
            ))),
            None => Ok(()),
        }
    }

    pub(super) async fn fail_drive(&self, name: &str, soft: bool, confirmed: bool) -> Answer {
        let slot = self.drives.named(name)?;
        if !soft {
            self.check_dispensable(name)?;
        }
        ask(confirmed || self.users_of(name).is_empty(), || {
            format!("the volumes on {name} lose its redundancy until they are rebuilt")
        })?;
        if !soft && self.drives.state(slot.index).is_open() {
            self.drives.command(&slot, Move::Down)?;
        }
        let wanted = if soft {
            (DriveState::SoftFailed, Move::SoftFail)
        } else {
            (DriveState::Dead, Move::Dead)
        };
        if self.drives.state(slot.index) != wanted.0 {
            self.drives.command(&slot, wanted.1)?;
        }
        self.store
            .save_change(|records| records.set_failure(name, slot.identity(), Some(soft)))
            .await?;
        Ok(format!(
            "{name} is {}; `ballast drive online {name}` undoes that",
            self.drives.state(slot.index)
        ))
    }

    /// What volumes call the drive of this name, or the missing one whose name it has taken.
    fn name_in_use(&self, name: &str) -> Result<String, CallError> {
        let found =
            [former(name), name.into()].into_iter().find(|it| !self.users_of(it).is_empty());
        found.ok_or_else(|| {
            self.drives.named(name).err().unwrap_or_else(|| {
                ErrorKind::Refused
                    .because(format!("no volume uses drive {name}, so there is nothing to replace"))
            })
        })
    }

    pub(super) async fn cancel_replacing(&self, name: &str) -> Answer {
        let _guard = self.volumes.lock_changes().await;
        let name = self.name_in_use(name)?;
        let drives = self.volumes.inventory().topology.drives;
        if drives.iter().any(|drive| drive.name == name && self.rebuild.replaces_unasked(drive)) {
            return refuse(format!(
                "drive {name} has failed, so its replacement would start again at once; bring it \
                 back, or first run `ballast policy set rebuild.automatic false`"
            ));
        }
        let mut volumes = Vec::new();
        for (volume, area) in self.users_of(&name) {
            if cancel_replacement(&volume, area).await? {
                volumes.push(volume.display_name());
            }
        }
        if volumes.is_empty() {
            return refuse(format!(
                "drive {name} is not being replaced; name the drive that is being moved off"
            ));
        }
        Ok(format!("{name} stays in {}", volumes.join(", ")))
    }

    pub(super) async fn replace_drive(&self, name: &str, with: Option<&str>) -> Answer {
        let _guard = self.volumes.lock_changes().await;
        let with = with.map(|name| self.drives.named(name)).transpose()?;
        // A blank drive may have taken the name of the one to replace.
        let successor = self.drives.named(name).ok().filter(|slot| slot.is_blank());
        let name = self.name_in_use(name)?;
        self.check_dispensable(&name)?;
        let users = self.users_of(&name);
        for (volume, area) in &users {
            let started =
                self.rebuild.replace(volume, *area, Initiator::Operator(with.clone())).await;
            match (started, &with, &successor) {
                // Placement passes over a file that a mistyped path may have created.
                (Err(_), None, Some(slot)) if !self.drives.is_outlasted(&slot.spec) => {
                    self.rebuild
                        .replace(volume, *area, Initiator::Operator(successor.clone()))
                        .await?;
                }
                (started, ..) => started?,
            }
        }
        let volumes: Vec<String> = users.iter().map(|(volume, _)| volume.display_name()).collect();
        let started = format!(
            "{name} is being replaced in {}; `ballast status` shows the progress",
            volumes.join(", ")
        );
        let warnings =
            users.iter().filter_map(|(volume, _)| volatile_warning(&self.drives, volume));
        Ok(warnings.fold(started, |message, warning| format!("{message}\nwarning: {warning}")))
    }

    pub(super) async fn remove_drive(&self, name: &str) -> Answer {
        self.volumes.free_areas().await;
        let _guard = self.volumes.lock_changes().await;
        let slot = self.drives.named(name)?;
        self.check_unused(name)?;
        self.drives.close_for_good(&slot);
        self.store
            .save_change(|records| {
                records.forget_added_drive(name);
                records.forget_failure_at(name);
                records.removed_drives.extend(
                    self.cx
                        .config
                        .drives
                        .iter()
                        .map(|spec| spec.name.clone())
                        .filter(|listed| listed == name),
                );
            })
            .await?;
        Ok(format!("removed {name}"))
    }

    pub(super) async fn wipe_drive(&self, name: &str, confirmed: bool) -> Answer {
        let _guard = self.volumes.lock_changes().await;
        let slot = self.drives.named(name)?;
        self.check_unused(name)?;
        self.drives.wipe(&slot, confirmed).await
    }
}
