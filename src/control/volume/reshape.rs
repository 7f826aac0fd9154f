//! The operator's changes to a volume. The caller holds the node's `changing` lock.

use std::rc::Rc;

use super::history::Found;
use super::state::margin_of;
use super::{Offline, Volume};
use crate::api::{CallError, ErrorKind};
use crate::control::calls::refuse;
use crate::control::drive::DriveSlot;
use crate::format::map::MAX_REGIONS;
use crate::format::record::{Description, Export, Record, max_members};
use crate::units::Size;
use crate::volume::regions::WRITTEN;
use crate::volume::{Members, bits};

impl From<Offline> for CallError {
    fn from(Offline: Offline) -> Self {
        ErrorKind::Failed.because("the volume went offline; `ballast status` says why")
    }
}

/// Where a new member goes, and the area that it replaces.
pub struct NewMember {
    pub drive: Rc<DriveSlot>,
    pub plex: usize,
    pub column: usize,
    pub replaces: Option<u64>,
}

impl Volume {
    /// The description, if the volume is online.
    pub fn online(&self) -> Result<Description, CallError> {
        if !self.is_online() {
            return refuse(format!(
                "volume {} is offline: {}",
                self.title(),
                self.problem.borrow().as_deref().unwrap_or_default()
            ));
        }
        Ok(self.description().clone())
    }

    pub async fn claim_name(&self) {
        if self.is_online() {
            let _ = self.commit(|state| state.describe().claim = self.node.wall_clock()).await;
        }
    }

    pub async fn change_export(&self, change: impl FnOnce(&mut Export)) -> Result<(), CallError> {
        self.online()?;
        Ok(self.commit(|state| change(&mut state.describe().export)).await?)
    }

    /// Adds members that are stale everywhere. They join and catch up like any that returns.
    pub async fn add_members(&self, new: Vec<NewMember>) -> Result<(), CallError> {
        let description = self.online()?;
        if description.members().count() + new.len() > max_members(description.geometry.width()) {
            return refuse(format!(
                "volume {} has as many members as it can; let its rebuilds end first",
                self.title()
            ));
        }
        for (index, NewMember { drive, .. }) in new.iter().enumerate() {
            self.node.check_drive_takes(drive, &description, &self.estate)?;
            if description.members().any(|(_, member)| drive.carries(self.uuid, member))
                || new[..index].iter().any(|other| other.drive.index == drive.index)
            {
                return refuse(format!(
                    "drive {} already has a member of volume {}; name another",
                    drive.spec.name,
                    self.title()
                ));
            }
        }
        let mut members = Vec::new();
        for NewMember { drive, plex, column, replaces } in new {
            members.push(crate::format::record::Member {
                replaces,
                ..self.node.provision(&drive, &description, plex, column).await?
            });
        }
        // Afterwards no journal record and no write in flight names a slot that is free now.
        let free = !self.description().all();
        self.sweep().await?;
        self.commit(|state| {
            let mut added: Members = 0;
            let description = state.describe();
            for (slot, member) in bits(free & !description.all()).zip(members) {
                description.members.resize(description.members.len().max(slot + 1), None);
                description.members[slot] = Some(member);
                added |= 1 << slot;
            }
            description.stamp.generation += 1;
            state
                .record
                .map
                .find(WRITTEN)
                .into_iter()
                .for_each(|region| state.mark(region, added, 0));
        })
        .await?;
        Ok(())
    }

    /// Forgets members that are not current and that the rest can do without.
    pub async fn discard_members(&self, members: Members) -> Result<(), Offline> {
        self.commit(|state| {
            state.remove_members(
                members & state.record.description.all() & !state.record.description.current(),
            );
            state.record.description.stamp.generation += 1;
        })
        .await
    }

    pub async fn grow(&self, size: u64) -> Result<(), CallError> {
        let (before, name) = (self.online()?, self.title());
        let geometry = before.geometry;
        let size = size / u64::from(geometry.block) * u64::from(geometry.block);
        let most = geometry.region_bytes() * MAX_REGIONS as u64;
        if size <= before.size || size > most {
            let why = format!(
                "volume {name} holds {}, and can grow to {} but not shrink; give the new total size",
                Size(before.size),
                Size(most)
            );
            return Err(ErrorKind::Invalid.because(why));
        } else if before.current() != before.all() {
            return refuse(format!(
                "volume {name} can only grow while all its drives are present; bring them back or replace them"
            ));
        }
        let member_bytes = geometry.regions_for(size) * u64::from(geometry.region);
        let ports: Vec<_> = before
            .members()
            .map(|(slot, member)| (self.state().seats[slot].port, member.area))
            .collect();
        let short = ports
            .iter()
            .map(|&(port, _)| self.node.drive(port))
            .find(|drive| drive.free_bytes() < member_bytes - before.member_bytes());
        if let Some(drive) = short {
            let (free, needed) =
                (Size(drive.free_bytes()), Size(member_bytes - before.member_bytes()));
            return refuse(format!(
                "drive {} has {free:#} free, and needs {needed:#}; replace it with a larger one, or grow less",
                drive.spec.name
            ));
        }
        let mut extents = Vec::new();
        for (port, id) in ports {
            let drive = self.node.drive(port);
            let grown = self.node.relabel(port, |label| {
                let mut free = label.free(drive.size());
                let area = label
                    .areas
                    .iter_mut()
                    .find(|area| area.id == id)
                    .ok_or("a member has vanished")?;
                // A growth that was interrupted has left its space in the label.
                let needed =
                    member_bytes.saturating_sub(area.data.iter().map(|extent| extent.len).sum());
                let more = free
                    .take(needed, geometry.region.into())
                    .filter(|more| area.data.len() + more.len() <= 64);
                area.data.extend(more.ok_or_else(|| {
                    format!("the free space of drive {} is too scattered", drive.spec.name)
                })?);
                Ok((id, area.data.clone()))
            });
            extents.push(grown.await.map_err(|error| ErrorKind::Failed.because(error))?);
        }
        self.commit(|state| {
            let description = state.describe();
            for member in description.members.iter_mut().flatten() {
                extents
                    .iter()
                    .filter(|(id, _)| *id == member.area)
                    .for_each(|(_, data)| member.data.clone_from(data));
            }
            description.size = size;
            let regions = description.regions();
            state.record.map.grow(regions);
            state.regions.grow(regions);
        })
        .await?;
        // Only now does every poller know the new regions, whose stripes any of them may own.
        self.state_mut().size = size;
        Ok(self.publish_to_all().await?)
    }

    /// Makes `plex` a volume of its own, as a crash at this moment would have left it. An offline
    /// volume gives up whatever members are present.
    pub async fn split(&self, plex: usize, new_name: &str) -> Result<(), CallError> {
        let name = self.title();
        let found = self.find_areas().await;
        let Some(description) = self.known().map(|state| state.record.description.clone()) else {
            return refuse(format!("none of the drives of volume {name} is present"));
        };
        let is_found = |area: u64| {
            found.iter().any(|found| found.area.id == area && found.description().is_some())
        };
        let members = description.select(|member| usize::from(member.plex) == plex);
        let present = members & description.select(|member| is_found(member.area));
        if self
            .state()
            .margin(if self.is_online() { present & description.current() } else { present })
            .is_none()
        {
            return refuse(format!(
                "plex {plex} of volume {name} is missing or does not hold all the data; `ballast status` shows the plexes"
            ));
        } else if !self.is_online() {
            let record = self.state().record.clone();
            return self.hand_over(record, &description.areas(present), new_name).await;
        } else if margin_of(&description, !members).is_none()
            || self.state().margin(description.current() & !members).is_none()
        {
            return refuse(format!(
                "volume {name} cannot do without plex {plex}; add a plex, or let its resync end"
            ));
        }
        let leaving = members & description.current();
        let copy = self.commit(|state| {
            state.held_out |= members;
            state.dismissed |= members;
            state.keep_copy = true;
        });
        copy.await?;
        let record = self.state_mut().copy.take();
        self.sweep().await?;
        let drives: Vec<_> =
            bits(leaving).map(|slot| self.node.drive(self.state().seats[slot].port)).collect();
        self.until(|_| drives.iter().all(|drive| !drive.has_orphans() || drive.port().is_none()))
            .await?;
        let handed = match record.filter(|record| record.description.current() & leaving == leaving)
        {
            Some(record) => self.hand_over(record, &description.areas(leaving), new_name).await,
            None => refuse(format!(
                "a drive of plex {plex} failed meanwhile; try again when it is back"
            )),
        };
        if handed.is_ok() {
            self.discard_members(members).await?;
        } else {
            self.state_mut().held_out &= !members;
        }
        handed
    }

    async fn hand_over(
        &self,
        mut record: Record,
        areas: &[u64],
        name: &str,
    ) -> Result<(), CallError> {
        let found = self.find_areas().await;
        let leaving: Vec<&Found> =
            found.iter().filter(|found| areas.contains(&found.area.id)).collect();
        if leaving.len() < areas.len() {
            return refuse(
                "a drive of that plex went down meanwhile; try again when it is back".into(),
            );
        }
        let description = &mut record.description;
        (description.name, description.home, description.restricted) =
            (name.into(), self.node.identity(), false);
        description.stamp = leaving
            .iter()
            .filter_map(|found| found.description())
            .map(|theirs| theirs.stamp)
            .fold(description.stamp, Ord::max);
        let uuid = self.secede(record, leaving).await;
        let volume = self
            .node
            .volume(uuid)
            .ok_or_else(|| ErrorKind::Failed.because("the drives of that plex failed"))?;
        self.node.runtime.until(|| volume.is_retired() || !volume.name.borrow().is_empty()).await;
        self.node.drive_changes.set(self.node.drive_changes.get() + 1);
        Ok(())
    }
}
