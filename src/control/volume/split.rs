//! Making a plex a volume of its own, as a crash at that moment would have left it.
//!
//! The plex is first dropped like any that fails, so a split that ends there is undone by its
//! rejoining. Then one commit takes it out and names the volume that it becomes. From that commit
//! on, each of its areas is handed over whenever it is seen, also after a restart.

use std::collections::BTreeMap;

use uuid::Uuid;

use super::history::Found;
use super::state::margin_of;
use super::{State, Volume};
use crate::api::{CallError, ErrorKind};
use crate::control::calls::refuse;
use crate::format::record::{Description, Outcasts, Record, Stamp};
use crate::layout::MemberSet;

/// How many splits a record remembers, for areas that were away at the time.
const SPLITS_KEPT: usize = 4;

impl State {
    fn give_away(&mut self, members: MemberSet, volume: Uuid, name: &str) {
        let description = &self.record.description;
        let (areas, retired) = (description.areas(members), description.retired.clone());
        self.remove_members(members);
        let description = self.describe();
        // Retired areas are freed, and these are not to be.
        description.retired = retired;
        description.stamp.generation += 1;
        let outcasts = &mut description.outcasts;
        outcasts.push(Outcasts { volume, areas, name: Some(name.into()) });
        let splits: Vec<_> = (0..outcasts.len()).filter(|&i| outcasts[i].name.is_some()).collect();
        if splits.len() > SPLITS_KEPT {
            outcasts.remove(splits[0]);
        }
    }
}

impl Volume {
    /// An offline volume gives up whatever members of `plex` are present. The caller holds the
    /// node's `changing` lock.
    pub async fn split(&self, plex: usize, new_name: &str) -> Result<(), CallError> {
        let name = self.ballot();
        let found = self.find_areas().await;
        let Some(description) = self.known().map(|state| state.record.description.clone()) else {
            return refuse(format!("none of the drives of volume {name} is present"));
        };
        let is_found = |area: u64| {
            found.iter().any(|found| found.area.id == area && found.description().is_some())
        };
        let members = description.select(|member| usize::from(member.plex) == plex);
        let present = members & description.select(|member| is_found(member.area));
        let usable = if self.is_online() { present & description.current() } else { present };
        if self.state().margin(usable).is_none() {
            return refuse(format!(
                "plex {plex} of volume {name} is missing or does not hold all the data; \
                 `ballast status` shows the plexes"
            ));
        }
        let uuid = if self.is_online() {
            self.split_online(&self.online()?, plex, new_name).await?
        } else {
            self.split_offline(&found, &description.areas(present), new_name).await
        };
        self.await_split_volume(uuid).await
    }

    async fn split_online(
        &self,
        before: &Description,
        plex: usize,
        new_name: &str,
    ) -> Result<Uuid, CallError> {
        let members = before.select(|member| usize::from(member.plex) == plex);
        if margin_of(before, !members).is_none()
            || self.state().margin(before.current() & !members).is_none()
        {
            return refuse(format!(
                "volume {} cannot do without plex {plex}; add a plex, or let its resync end",
                self.ballot()
            ));
        }
        let ports: Vec<_> =
            (members & before.current()).iter().map(|slot| self.state().seats[slot].port).collect();
        let are_open = || ports.iter().all(|&port| self.node.is_open(port));
        let dropped = self.commit(|state| {
            state.held_out |= members;
            state.dismissed |= members;
            state.record.description.current() & members == before.current() & members
        });
        let was_whole = dropped.await?;
        self.checkpoint().await?;
        let are_quiet = || ports.iter().all(|&port| !self.node.drive(port).has_orphans());
        self.until(|_| are_quiet() || !are_open()).await?;
        if !was_whole || !are_open() {
            self.state_mut().held_out &= !members;
            return refuse(format!(
                "a drive of plex {plex} failed meanwhile; try again when it is back"
            ));
        }
        let uuid = self.node.random_uuid();
        self.commit(|state| {
            state.give_away(members & state.record.description.all(), uuid, new_name)
        })
        .await?;
        self.hand_over_splits().await;
        Ok(uuid)
    }

    async fn split_offline(&self, found: &[Found], areas: &[u64], name: &str) -> Uuid {
        let leaving: Vec<&Found> =
            found.iter().filter(|found| areas.contains(&found.area.id)).collect();
        let mut record = self.state().record.clone();
        let description = &mut record.description;
        (description.name, description.home, description.restricted) =
            (name.into(), self.node.identity(), false);
        description.stamp = (leaving.iter().filter_map(|found| found.description()))
            .map(|theirs| theirs.stamp)
            .fold(description.stamp, Ord::max);
        self.secede(record, leaving).await
    }

    async fn await_split_volume(&self, uuid: Uuid) -> Result<(), CallError> {
        let volume = self.node.volume(uuid).ok_or_else(|| {
            ErrorKind::Failed
                .because("the drives of that plex failed; see `ballast status` when they are back")
        })?;
        self.node.runtime.until(|| volume.is_retired() || !volume.name.borrow().is_empty()).await;
        self.node.drive_changes.set(self.node.drive_changes.get() + 1);
        Ok(())
    }

    /// Gives the areas that were split off, and are present, to their new volumes.
    pub async fn hand_over_splits(&self) {
        let found = self.find_areas().await;
        // Areas with the same record change together, so that their volume starts with them all.
        let mut groups: BTreeMap<(Uuid, Stamp), (Record, Vec<&Found>)> = BTreeMap::new();
        for (found, record) in found.iter().filter_map(|one| Some((one, self.record_after(one)?))) {
            let key = (record.description.uuid, record.description.stamp);
            groups.entry(key).or_insert((record, Vec::new())).1.push(found);
        }
        for (record, areas) in groups.into_values().rev() {
            self.rehome(record, areas).await;
            self.node.drive_changes.set(self.node.drive_changes.get() + 1);
        }
    }

    /// The record that an area has once it is handed over, if it was split off. Each area's own
    /// record is changed alike, so they agree with each other as they did before.
    fn record_after(&self, found: &Found) -> Option<Record> {
        let outcasts = self.known()?.record.description.outcasts_with(found.area.id)?.clone();
        let mut record = found.record.clone().ok()?;
        record.keep_only(record.description.select(|member| outcasts.areas.contains(&member.area)));
        let description = &mut record.description;
        (description.uuid, description.name) = (outcasts.volume, outcasts.name?);
        (description.home, description.restricted) = (self.node.identity(), false);
        description.stamp.generation += 1;
        description.export.reservations.clear();
        description.export.identity = None;
        description.outcasts.clear();
        Some(record)
    }
}
