//! Building a volume from its members' records, and bringing it online.

use uuid::Uuid;

use super::history::{Found, Proof, Standing, is_superseded, prove, read_record};
use super::state::{Seat, margin_of};
use super::{Offline, State, Volume};
use crate::control::runtime::join_all;
use crate::format::frame::{self, FormatError, Kind};
use crate::format::group_record::{Existence, KnownVolume, Vote};
use crate::format::record::Record;
use crate::layout::{MemberSet, RegionState};

impl Volume {
    /// The areas of this volume on the drives that can be used now.
    pub(super) async fn find_areas(&self) -> Vec<Found> {
        let reads =
            self.node.areas_of(self.uuid, &self.group).into_iter().map(async |(port, area)| {
                let read = self
                    .node
                    .runtime
                    .unless(|| !self.node.is_open(port), read_record(&self.node, port, area, true));
                read.await?
                    .inspect_err(|_| self.node.fail_port(port, "a volume's record cannot be read"))
                    .ok()
            });
        join_all(reads).await.into_iter().flatten().collect()
    }

    /// On failure, says why and what to do.
    pub(super) async fn assemble(&self) -> Result<(), String> {
        let found = self.find_areas().await;
        let (vote, traced) = (self.standing_vote(&found), self.node.traced_generation(self.uuid));
        let ours = found
            .iter()
            .filter(|found| found.description().is_some_and(|theirs| theirs.uuid == self.uuid));
        let rank = |found: &&Found| {
            (
                vote.as_ref().is_some_and(|vote| found.is_voted(vote)),
                found.description().map(|theirs| theirs.stamp),
            )
        };
        let Some(Ok(newest)) = ours.max_by_key(rank).map(|found| found.record.clone()) else {
            return Err(self.explain_no_record(&found));
        };
        self.node.check_fits(&newest.description.geometry)?;
        let previous = self.state.take();
        let mut state =
            State::new(newest, previous.as_ref().map_or(0, |previous| previous.revision + 1));
        let (faithful, diverged) = self.seat_members(&mut state, &found);
        self.state.replace(Some(state));
        if !diverged.is_empty() {
            self.secede_diverged(diverged).await;
        }
        let disaster = self.disaster();
        let accepts_stale = disaster.is_some_and(|disaster| disaster.accept_stale);
        self.force.set(self.force.get() || accepts_stale);
        let proof = match prove(&self.description(), faithful, &found, vote.as_ref(), traced) {
            Proof::Unproven if disaster.is_some() => Proof::Current,
            Proof::OutOfDate if accepts_stale => Proof::Current,
            proof => proof,
        };
        self.check_can_start(faithful, proof)?;
        if proof == Proof::Unproven && self.node.config.cluster.is_none() {
            // The saved vote guards nothing, so the next must be durable even if it is alike.
            self.node.note_volume(self.uuid, |known| known.vote = None);
        }

        self.active.set(true);
        self.enter_generation(
            faithful,
            vote.map_or(0, |vote| vote.generation).max(traced),
            previous,
        );
        let interrupted = |Offline| {
            self.node.vote_obstacle(self.uuid).unwrap_or_else(|| {
                "a drive failed while the volume was being recovered; that starts again".into()
            })
        };
        let recovery = self.read_journal(faithful).await.map_err(interrupted)?;
        if self.force.get() {
            self.accept_losses(faithful);
        }
        self.check_can_start(faithful, Proof::Current)?;
        let started = async {
            // A generation of its own for each step means that an attempt which reached only
            // some drives can never outrank one that was served.
            self.commit(|state| state.describe().stamp.generation += 1).await?;
            self.replay(recovery).await?;
            self.open_journal().await
        };
        started.await.map_err(interrupted)?;
        self.announce(faithful);
        Ok(())
    }

    /// The vote, unless the drives show that it is not the last, or no record could follow it.
    fn standing_vote(&self, found: &[Found]) -> Option<Vote> {
        let vote = self.node.records.borrow().volumes.get(&self.uuid)?.vote.clone();
        vote.filter(|vote| vote.generation < 1 << 61 && !is_superseded(vote, found))
    }

    fn explain_no_record(&self, found: &[Found]) -> String {
        let name = self.ballot();
        match found.iter().filter_map(|found| found.record.as_ref().err()).max() {
            Some(error @ FormatError::Newer(_)) => format!("its record cannot be used: {error}"),
            Some(_) => format!(
                "its record is damaged on every drive that is present; attach its other drives, \
                 or give it up with `ballast volume delete {name}`"
            ),
            None => format!(
                "none of its drives is present, and blank drives never stand in for them; attach \
                 them, or give it up with `ballast volume delete {name}`"
            ),
        }
    }

    /// Seats the members that can be believed, and returns them and the areas of another history.
    fn seat_members<'a>(
        &self,
        state: &mut State,
        found: &'a [Found],
    ) -> (MemberSet, Vec<&'a Found>) {
        let (mut faithful, mut diverged) = (MemberSet::EMPTY, Vec::new());
        for (slot, member) in state.record.description.members() {
            let Some(found) = found.iter().find(|found| found.area.id == member.area) else {
                continue;
            };
            match found.standing(&state.record.description, member) {
                Standing::Faithful
                    if self.node.holds(
                        found.port,
                        &found.area,
                        member,
                        &state.record.description,
                    ) =>
                {
                    let since_view = self.view_number.get() + 1;
                    state.seats[slot] = Seat {
                        port: found.port,
                        next_superblock: found.next_superblock,
                        since_view,
                        ..Seat::default()
                    };
                    faithful.insert(slot);
                }
                Standing::Diverged => diverged.push(found),
                // A blank member joins later, like a new one.
                _ => {}
            }
        }
        (faithful, diverged)
    }

    fn check_can_start(&self, present: MemberSet, proof: Proof) -> Result<(), String> {
        let (name, state) = (self.ballot(), self.state());
        let missing = self.drive_names(state.record.description.all() & !present);
        let forced = self.force.get();
        if margin_of(&state.record.description, present).is_none() {
            Err(format!(
                "too many of its drives are missing ({missing}); it comes back by itself when \
                 enough of them do"
            ))
        } else if proof == Proof::OutOfDate {
            Err(format!(
                "the plex that is present is out of date, and the newer one ({missing}) is \
                 missing; bring that back, or keep the old data as a volume of its own with \
                 `ballast volume split {name}`"
            ))
        } else if proof == Proof::Unproven && !forced {
            Err(format!(
                "it may have been written on {missing} alone, and no vote says whether it was; \
                 bring that back, or accept data that may be old with \
                 `ballast volume force-online {name}`"
            ))
        } else if state.margin(present).is_none() && !forced {
            Err(format!(
                "some of its data is only on drives that are missing or damaged ({missing}); \
                 bring them back, or give that data up with `ballast volume force-online {name}`"
            ))
        } else {
            Ok(())
        }
    }

    /// Makes `present` the current members, and marks what a crash has left in doubt.
    fn enter_generation(&self, present: MemberSet, voted_generation: u64, previous: Option<State>) {
        let state = &mut *self.state_mut();
        let description = &mut state.record.description;
        let (absent, survivors) = (description.all() & !present, description.areas(present));
        state.unvoted = present & !description.current();
        state.committed_generation =
            present.iter().map(|slot| description.member(slot).held.generation).min().unwrap_or(0);
        // If the volume was only offline, this process knows which writes were not flushed.
        let witness = previous.filter(|previous| {
            previous.checkpoints_ended > 0
                && previous.record.description.journal_salt == description.journal_salt
        });
        description.stamp.generation = description.stamp.generation.max(voted_generation);
        for slot in description.all().iter() {
            let member = description.member_mut(slot);
            if present.contains(slot) {
                member.drive_name = self.node.drive(state.seats[slot].port).spec.name.clone();
            } else if member.current {
                member.survivors.clone_from(&survivors);
            }
            member.current = present.contains(slot);
        }
        for region in state.record.map.find(RegionState::INTENT) {
            let flushed = witness
                .as_ref()
                .is_some_and(|witness| witness.regions.last_write(region) <= witness.flushed_epoch);
            state.mark(
                region,
                if flushed { RegionState::NONE } else { RegionState::NEEDS_RESYNC },
                RegionState::NONE,
            );
        }
        state.outvote_in_regions_to_resync(absent, present);
    }

    /// Records as lost what `present` cannot give, and takes their content for the rest.
    fn accept_losses(&self, present: MemberSet) {
        let state = &mut *self.state_mut();
        let (geometry, all) = (state.record.description.geometry, state.record.description.all());
        for region in state.record.map.find(RegionState::STALE) {
            let fresh = present & !state.record.map.get(region).stale();
            if margin_of(&state.record.description, fresh).is_none() {
                let columns = state.record.description.columns();
                for column in state.columns_without(fresh) {
                    state.describe().lost.add(column, geometry.span(region));
                    state.mark(
                        region,
                        RegionState::NONE,
                        RegionState::stale_on(columns[column] & present),
                    );
                }
                state.mark(
                    region,
                    RegionState::NEEDS_RESYNC | RegionState::stale_on(all & !present),
                    RegionState::NONE,
                );
            }
        }
    }

    /// Retires the old journal, and lets the pollers in.
    async fn open_journal(&self) -> Result<(), Offline> {
        self.epoch.set(self.epoch.get().max(self.description().watermark));
        let (salt, flushed) = (self.node.platform.random(), self.epoch.get());
        self.commit(|state| {
            state.flushed_epoch = flushed;
            self.disaster()
                .into_iter()
                .for_each(|disaster| self.part_from_lost_plexes(state, disaster));
            let description = state.describe();
            description.stamp.generation += 1;
            description.journal_pollers = self.node.pollers.min(description.geometry.max_pollers());
            (description.journal_salt, description.watermark) = (salt, flushed);
        })
        .await?;
        {
            let state = self.state();
            state.record.map.find(RegionState::WRITTEN).into_iter().for_each(|region| {
                state.regions.change(region, state.record.map.get(region), RegionState::NONE)
            });
        }
        // Each poller has the volume and its epoch before any of them sends another a job.
        self.publish();
        let epoch = self.next_epoch();
        self.until(|_| self.is_swept(epoch)).await?;
        self.state_mut().online = true;
        self.publish_to_all().await
    }

    fn announce(&self, present: MemberSet) {
        self.problem.take();
        let missing = self.drive_names(self.description().all() & !present);
        let how = if missing.is_empty() {
            "is online".into()
        } else {
            format!("is online without {missing}")
        };
        self.node.tell("volume-online", &self.ballot(), how);
        let native = self.node.is_home(self.description().home);
        self.node.note_volume(self.uuid, |known| (known.native, known.disaster) = (native, None));
    }

    /// Two histories are never merged: the other one becomes a read-only volume of its own.
    pub(super) async fn secede_diverged(&self, areas: Vec<&Found>) {
        let newest = areas
            .iter()
            .filter_map(|found| found.record.as_ref().ok())
            .max_by_key(|record| record.description.stamp);
        let Some(mut record) = newest.cloned() else { return };
        record.description.restricted = true;
        let names: Vec<_> =
            areas.iter().map(|found| self.node.drive(found.port).spec.name.clone()).collect();
        let why = format!(
            "{} went on apart from it, and will never be merged with it; that history becomes a \
             read-only volume",
            names.join(", ")
        );
        self.node.warn("volume-diverged", &self.ballot(), why);
        self.secede(record, areas).await;
    }

    /// Gives `areas` a new identity, as a volume with this `record`. Repeating it after a crash
    /// gives the same identity.
    pub(super) async fn secede(&self, mut record: Record, areas: Vec<&Found>) -> Uuid {
        let description = &mut record.description;
        let leaving =
            description.select(|member| areas.iter().any(|found| found.area.id == member.area));
        let mixed = description.uuid.as_u128()
            ^ u128::from(description.journal_salt) << 64
            ^ u128::from(description.areas(leaving).into_iter().fold(1, |all, area| all ^ area));
        let uuid = uuid::Builder::from_random_bytes(mixed.to_le_bytes()).into_uuid();
        // A column with no copy here keeps one missing member, for a rebuild to replace.
        let kept = description
            .columns()
            .iter()
            .map(|&copies| {
                if !copies.intersects(leaving) {
                    copies.iter().take(1).collect()
                } else {
                    copies & leaving
                }
            })
            .fold(MemberSet::EMPTY, |all, kept| all | kept);
        let survivors = description.areas(leaving);

        description.uuid = uuid;
        description.stamp.generation += 1;
        description.export.reservations.clear();
        description.export.identity = None;
        description.outcasts.clear();
        for slot in kept.iter() {
            let member = description.member_mut(slot);
            (member.current, member.replaces) = (leaving.contains(slot), None);
            member.survivors.clone_from(&survivors);
        }
        record.keep_only(kept);
        self.rehome(record, areas).await;
        uuid
    }

    /// Writes the `record` of another volume to `areas`, and starts that volume.
    pub(super) async fn rehome(&self, record: Record, areas: Vec<&Found>) {
        let (node, uuid, name) = (&self.node, record.description.uuid, &record.description.name);
        let Some(superblock) = record.superblock() else { return };
        let writes = areas.into_iter().map(async |found| {
            let offset =
                found.area.head.start + found.next_superblock * found.area.superblock_bytes;
            let frame = frame::seal(Kind::Superblock, found.area.id, &superblock);
            self.node.write(found.port, offset, &frame, true).await.map(|()| found)
        });

        for found in join_all(writes).await.into_iter().flatten() {
            // Until its label is rewritten, which may fail, the area has its old volume's name.
            let known = KnownVolume::new(name.clone(), &self.group, Existence::Exists);
            node.record_soon(|records| _ = records.volumes.entry(uuid).or_insert(known));
            node.reassign_area(found.port, found.area.id, uuid, name).await;
        }
        node.discover_volumes();
    }
}
