//! What others may want to know of a volume: its condition, its backlog and its counters.

use super::shared::Volume;
use super::state::margin_of;
use crate::api::{Latency, VolumeState, VolumeTotals};
use crate::layout::{MemberSet, RegionState};
use crate::raid::VolumeCounters;
use crate::stats::Counter;

impl Volume {
    pub fn totals(&self) -> VolumeTotals {
        let sum = |counter: fn(&VolumeCounters) -> &Counter| {
            self.counters.iter().map(|poller| counter(poller).get()).sum()
        };
        VolumeTotals {
            reads: sum(|poller| &poller.reads),
            read_bytes: sum(|poller| &poller.read_bytes),
            writes: sum(|poller| &poller.writes),
            written_bytes: sum(|poller| &poller.written_bytes),
            errors: sum(|poller| &poller.errors),
            hedges: sum(|poller| &poller.hedges),
            hedges_won: sum(|poller| &poller.hedges_won),
            rebuilt_bytes: sum(|poller| &poller.rebuilt_bytes),
            repaired_bytes: sum(|poller| &poller.repaired_bytes),
            mismatches: sum(|poller| &poller.mismatches),
        }
    }

    /// Its state and its margin.
    pub fn condition(&self) -> (VolumeState, i32) {
        let Some(state) = self.known().filter(|_| self.is_online()) else {
            return (VolumeState::Offline, -1);
        };
        let description = &state.record.description;
        // A replacement adds nothing until it has caught up, and takes nothing away meanwhile.
        let proper = description.select(|member| member.replaces.is_none());
        let (margin, full) =
            (state.margin(state.writers & state.readers[2]), margin_of(description, proper));
        let whole = proper.is_subset(state.writers & !description.lacking_sums())
            && state.record.map.count(RegionState::stale_on(proper)) == 0;
        let condition = match margin {
            None => VolumeState::Offline,
            Some(0) if full > Some(0) => VolumeState::Critical,
            _ if whole => VolumeState::Online,
            _ => VolumeState::Degraded,
        };
        (condition, margin.min(full).map_or(-1, |margin| margin as i32))
    }

    /// The drive of a stalled member that writes wait for, because only `write_around` keeps them
    /// from going on without it.
    pub fn slow_writer(&self) -> Option<String> {
        let state = self.known().filter(|_| self.is_online())?;
        let stalled = state.writers & state.readers[1] & !state.readers[0];
        let slot = stalled.iter().find(|&slot| state.margin(state.writers.without(slot)).is_some());
        slot.map(|slot| self.drive_names(MemberSet::of(slot)))
    }

    /// The latencies of reads and of writes, since the start.
    pub fn latencies(&self) -> [Latency; 2] {
        let [reads, writes] = &mut *self.latency.borrow_mut();
        for poller in &self.counters {
            poller.read_latency.drain_into(reads);
            poller.write_latency.drain_into(writes);
        }
        [(&*reads).into(), (&*writes).into()]
    }

    /// See [`super::State::stale_bytes`].
    pub fn stale_bytes(&self, members: MemberSet) -> u64 {
        self.state().stale_bytes(members)
    }

    /// Whether a resync has work that it can do.
    pub fn is_rebuilding(&self) -> bool {
        self.is_online()
            && self.state().record.map.states().any(|(marks, _)| {
                self.state().can_repair(marks)
                    && marks.has_any(RegionState::NEEDS_RESYNC | RegionState::STALE)
            })
    }

    /// If members are out that could serve alone, a generation that they lack, and their last.
    pub fn lead(&self) -> Option<(u64, u64)> {
        let state = self.known()?;
        let description = &state.record.description;
        let out = description.members().filter(|(_, member)| !member.current);
        let theirs = out.map(|(_, member)| member.held.generation).max()?;
        margin_of(description, description.all() & !description.current())?;
        (state.committed_generation > theirs).then_some((state.committed_generation, theirs))
    }

    /// Whether this area is a member's, or no record has been read that could say.
    pub fn may_have(&self, area: u64) -> bool {
        self.known().is_none_or(|state| {
            !state.record.description.select(|member| member.area == area).is_empty()
        })
    }

    pub fn lacks_a_drive(&self) -> bool {
        let drives = self.drives.usable();
        self.known().is_none_or(|state| {
            let mut members = state.record.description.members();
            members.any(|(_, member)| !drives.iter().any(|slot| slot.carries(self.uuid, member)))
        })
    }
}
