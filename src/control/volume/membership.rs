//! The session's tasks that pollers wait for: marking regions, and letting members go and come.

use std::collections::BTreeSet;

use drivers::Op;

use super::history::{Standing, read_record};
use super::state::Seat;
use super::{Offline, State, Volume};
use crate::control::runtime::join_all;
use crate::health::DriveState;
use crate::layout::{MemberIndex, MemberSet, RegionIndex, RegionState, drive_offset};
use crate::raid::channel::{Order, Report};
use crate::raid::ports::PortId;

/// How many regions are zeroed ahead of a sequential first write.
const ZERO_AHEAD: u32 = 4;
const RETIRED_KEPT: usize = 64;

impl State {
    /// What a write to any region needs on the drives.
    fn write_marks(&self) -> RegionState {
        let description = &self.record.description;
        let intent =
            if description.geometry.journal == 0 { RegionState::INTENT } else { RegionState::NONE };
        intent | RegionState::stale_on(description.all() & !description.current())
    }

    /// The replacements that have caught up.
    fn finished_replacements(&self) -> MemberSet {
        let replacing =
            self.record.description.select(|member| member.replaces.is_some()) & self.writers;
        self.record.map.states().fold(replacing, |finished, (marks, _)| finished & !marks.stale())
    }

    /// Frees the slots of `members`, which are not current.
    pub(super) fn remove_members(&mut self, members: MemberSet) {
        for region in self.record.map.find(RegionState::stale_on(members)) {
            self.mark(region, RegionState::NONE, RegionState::stale_on(members));
        }
        let description = self.describe();
        let areas = description.areas(members);
        members.iter().for_each(|slot| description.members[slot] = None);
        for member in description.members.iter_mut().flatten() {
            member.replaces = member.replaces.filter(|area| !areas.contains(area));
        }
        description.retired.extend(areas);
        description.retired.drain(..description.retired.len().saturating_sub(RETIRED_KEPT));
        members.iter().for_each(|slot| self.seats[slot].port = PortId::default());
        self.held_out &= !members;
        self.removed |= members;
        self.revision += 1;
    }
}

impl Volume {
    pub(super) async fn keep(&self) -> Result<(), Offline> {
        let tasks: [crate::control::runtime::Task<_>; 3] = [
            Box::pin(self.serve_pollers()),
            Box::pin(self.follow_drives()),
            Box::pin(self.admit_members()),
        ];
        join_all(tasks).await.into_iter().collect()
    }

    /// Tells the pollers at once whom to read, even while a commit waits for a drive.
    async fn follow_drives(&self) -> Result<(), Offline> {
        loop {
            self.until(|state| self.readers() != state.readers).await?;
            self.publish();
        }
    }

    async fn serve_pollers(&self) -> Result<(), Offline> {
        loop {
            self.until(|state| {
                !state.requests.prepare.is_empty()
                    || !state.requests.lost.is_empty()
                    || !self.unfit().is_empty()
            })
            .await?;
            let marks = self.triage();
            if marks.is_empty() && self.state().requests.lost.is_empty() && self.unfit().is_empty()
            {
                continue;
            }
            let answers = self.commit(|state| {
                for region in marks {
                    state.mark(region, state.write_marks(), RegionState::NONE);
                }
                record_lost(state)
            });
            let answers = answers.await?;
            let asked: Vec<_> = self.state_mut().requests.lost.drain(..answers.len()).collect();
            for ((poller, report), done) in asked.into_iter().zip(answers) {
                let Report::Lost { task, lost, .. } = report else { continue };
                self.node.order(poller, Order::Recorded { task, done });
                if lost {
                    let what = "has blocks that no drive can give back; they fail to read until they are written again";
                    self.node.warn("data-lost", &self.ballot(), what.into());
                }
            }
        }
    }

    /// Passes each region that a write waits for to the task that can help, and returns those
    /// that need a commit.
    fn triage(&self) -> Vec<RegionIndex> {
        let state = &mut *self.state_mut();
        let needed = state.write_marks() | RegionState::stale_on(state.removed);
        let (mut marks, mut recheck) = (Vec::new(), false);
        for region in std::mem::take(&mut state.requests.prepare) {
            let (durable, published) = (state.record.map.get(region), state.regions.state(region));
            if published.is_discarding() {
                continue;
            } else if !durable.is_written() {
                state.requests.initialise.insert(region);
                continue;
            }
            let blocked = durable.needs_resync() && state.record.description.geometry.m > 0;
            if blocked {
                state.requests.urgent.insert(region);
            }
            if !published.has_all(needed) {
                marks.push(region);
            } else {
                recheck |= !blocked && published.is_written();
            }
        }
        if recheck {
            self.node.broadcast(|_| Order::Recheck);
        }
        marks
    }

    /// Zeroes regions on their first write, which makes their parity and their copies right.
    pub(super) async fn initialise(&self) -> Result<(), Offline> {
        loop {
            self.until(|state| !state.requests.initialise.is_empty()).await?;
            let regions = self.regions_to_zero();
            let geometry = self.description().geometry;
            let drops = self.state().seats.map(|seat| seat.drops);
            let zeroed = self.on_writers(async |slot, port| {
                let extents = self.description().member(slot).data.clone();
                let zero = |&region: &RegionIndex| {
                    self.node.range(
                        port,
                        Op::Zero,
                        drive_offset(&extents, geometry.span(region).start),
                        geometry.region,
                    )
                };
                join_all(regions.iter().map(zero))
                    .await
                    .into_iter()
                    .try_for_each(|result| result)?;
                self.node.flush(port).await
            });
            let zeroed = zeroed.await?;
            self.commit(|state| {
                let kept = zeroed.filter(|slot| state.seats[slot].drops == drops[slot]);
                let marks = RegionState::WRITTEN
                    | state.write_marks()
                    | RegionState::stale_on(state.record.description.all() & !kept);
                for region in regions
                    .into_iter()
                    .filter(|_| super::state::margin_of(&state.record.description, kept).is_some())
                    .collect::<Vec<_>>()
                {
                    state.mark(region, marks, RegionState::NONE);
                }
            })
            .await?;
        }
    }

    fn regions_to_zero(&self) -> BTreeSet<RegionIndex> {
        let state = &mut *self.state_mut();
        let asked = std::mem::take(&mut state.requests.initialise);
        let map = &state.record.map;
        let written = |region: RegionIndex| map.get(region).is_written();
        let sequential =
            |region: RegionIndex| region.get() >= 2 && written(region - 1) && written(region - 2);
        let wanted = asked.into_iter().flat_map(|region| {
            RegionIndex::each(region..region + if sequential(region) { ZERO_AHEAD } else { 1 })
        });
        wanted
            .filter(|&region| {
                region.get() < map.regions()
                    && !written(region)
                    && !state.regions.state(region).is_discarding()
            })
            .collect()
    }

    /// A member whose drive is back, with nothing of its earlier life still in flight.
    fn returning(&self, state: &State) -> Option<(MemberIndex, PortId)> {
        let description = &state.record.description;
        (description.all() & !description.current() & !state.held_out).iter().find_map(|slot| {
            let port = self.node.port_of(self.uuid, description.member(slot))?;
            let quiet = state.checkpoints_ended >= state.seats[slot].rejoin_after
                && !self.node.drive(port).has_orphans();
            (quiet && self.node.drive_state(port.drive.into()) == DriveState::Up)
                .then_some((slot, port))
        })
    }

    async fn admit_members(&self) -> Result<(), Offline> {
        loop {
            self.until(|state| {
                // Dropping the member that was replaced may need a vote, and writes would wait.
                self.returning(state).is_some()
                    || (!state.finished_replacements().is_empty() && !self.node.cannot_vote())
            })
            .await?;
            let returning = self.returning(&self.state());
            match returning {
                Some((slot, port)) => self.admit(slot, port).await?,
                None => self.retire_replaced().await?,
            }
        }
    }

    async fn admit(&self, slot: MemberIndex, port: PortId) -> Result<(), Offline> {
        let member = self.description().member(slot).clone();
        let Some(area) = self.node.area(port, member.area) else { return Ok(()) };
        let is_up = || {
            self.node.is_open(port) && self.node.drive_state(port.drive.into()) == DriveState::Up
        };
        let found = match self
            .during(
                self.node.runtime.unless(|| !is_up(), read_record(&self.node, port, area, true)),
            )
            .await?
        {
            Some(Ok(found)) => found,
            Some(Err(_)) => {
                self.node.fail_port(port, "a volume's record cannot be read");
                return Ok(());
            }
            None => return Ok(()),
        };
        let standing = found.standing(&self.description(), &member);
        if standing == Standing::Diverged {
            let all = self.during(self.find_areas()).await?;
            let description = self.description().clone();
            let is_diverged = |found: &&super::history::Found| {
                description.members().any(|(_, member)| {
                    member.area == found.area.id
                        && found.standing(&description, member) == Standing::Diverged
                })
            };
            self.during(self.secede_diverged(all.iter().filter(is_diverged).collect())).await?;
        }
        if matches!(standing, Standing::Diverged | Standing::Foreign)
            || !self.node.holds(port, &found.area, &member, &self.description())
        {
            self.state_mut().held_out.insert(slot);
            return Ok(());
        }
        let name = self.node.drive(port).spec.name.clone();
        let joined = self.commit(|state| {
            if state.record.description.members[slot]
                .as_ref()
                .is_none_or(|now| now.area != member.area)
                || state.held_out.contains(slot)
            {
                return false;
            }
            if standing == Standing::Blank {
                for region in state.record.map.find(RegionState::WRITTEN) {
                    state.mark(
                        region,
                        RegionState::stale_on(MemberSet::of(slot)),
                        RegionState::NONE,
                    );
                    // It is about to be readable, and a mark that forbids is safe to show early.
                    state.regions.change(
                        region,
                        RegionState::stale_on(MemberSet::of(slot)),
                        RegionState::NONE,
                    );
                }
            }
            let since_view = self.view_number.get() + 1;
            state.seats[slot] = Seat {
                port,
                next_superblock: found.next_superblock,
                since_view,
                ..state.seats[slot]
            };
            let member = state.describe().member_mut(slot);
            (member.current, member.drive_name) = (true, name.clone());
            true
        });
        if joined.await? {
            let bytes = crate::units::Size(self.stale_bytes(MemberSet::of(slot)));
            self.node.tell(
                "member-joined",
                &self.ballot(),
                format!("{name} has joined, with {bytes:#} to catch up on"),
            );
        }
        Ok(())
    }

    async fn retire_replaced(&self) -> Result<(), Offline> {
        let Some(new) = self.state().finished_replacements().iter().next() else { return Ok(()) };
        let replaces = self.description().member(new).replaces;
        let old = self.description().select(|member| Some(member.area) == replaces);
        let (old_name, new_name) = (self.drive_names(old), self.drive_names(MemberSet::of(new)));
        let is_whole = |state: &State| state.finished_replacements().contains(new);
        self.commit(|state| {
            state.dismissed |= if is_whole(state) { old } else { MemberSet::EMPTY }
        })
        .await?;
        let removed = self.commit(|state| {
            let removable = is_whole(state) && !state.record.description.current().intersects(old);
            if removable {
                state.describe().member_mut(new).replaces = None;
                state.remove_members(old);
                state.record.description.stamp.generation += 1;
            }
            removable
        });
        if removed.await? {
            self.node.tell(
                "rebuild-finished",
                &self.ballot(),
                format!("{new_name} has replaced {old_name}"),
            );
        }
        Ok(())
    }
}

/// Applies the pollers' changes of the lost ranges, and says for each whether there was room.
fn record_lost(state: &mut State) -> Vec<bool> {
    let geometry = state.record.description.geometry;
    state.needs_superblock |= !state.requests.lost.is_empty();
    let ranges = &mut state.record.description.lost;
    let apply = |(_, report): &(usize, Report)| {
        let &Report::Lost { band, shards, lost, .. } = report else { return false };
        shards.iter().map(|shard| geometry.column(band.at, shard)).all(|column| {
            if lost {
                ranges.add(column, band.range());
            }
            lost || ranges.remove(&geometry, column, band.range())
        })
    };
    state.requests.lost.iter().map(apply).collect()
}
