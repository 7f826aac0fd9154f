//! Background work on whole regions: resync, rebuild and scrub. The pollers do the I/O.
//!
//! The stale map is the checkpoint, so an interrupted resync repeats at most one batch.

use std::cell::Cell;
use std::ops::Range;

use super::state::margin_of;
use super::{Offline, Scrub, State, Volume};
use crate::control::runtime::join_all;
use crate::health::DriveState;
use crate::layout::{
    Band, MemberIndex, MemberOffset, MemberSet, Piece, RegionIndex, RegionState, UNIT,
};
use crate::raid::channel::JobKind;
use crate::raid::scrub_len;
use crate::time::MILLISECOND;
use crate::units::Size;

/// Member bytes between two checkpoints.
const BATCH_BYTES: u32 = 16 << 20;
const REPAIR_BYTES: u32 = 128 << 10;
/// Member bytes in flight.
const WINDOW_BYTES: u32 = 1 << 20;
/// Jobs in flight while the gates hold rebuild back for hosts.
const HELD_JOBS: u32 = 2;

impl State {
    /// The regions to repair next: those that writes wait for, or else the least protected.
    fn next_batch(&self) -> Vec<RegionIndex> {
        let map = &self.record.map;
        let limit = (BATCH_BYTES / self.record.description.geometry.region).max(1) as usize;
        let urgent =
            self.requests.urgent.iter().copied().filter(|&region| self.can_reconcile(region));
        let urgent: Vec<RegionIndex> = urgent.take(limit).collect();
        if !urgent.is_empty() {
            return urgent;
        }
        let protection = |marks: RegionState| {
            margin_of(&self.record.description, self.writers & !marks.stale())
                .filter(|_| !marks.needs_resync())
        };
        let repairable =
            || map.states().map(|(marks, _)| marks).filter(|&marks| self.can_repair(marks));
        let worst = repairable().map(protection).min();
        let wanted: Vec<RegionState> =
            repairable().filter(|&marks| Some(protection(marks)) == worst).collect();
        RegionIndex::first(map.regions())
            .filter(|&region| wanted.contains(&map.get(region)))
            .take(limit)
            .collect()
    }

    fn can_reconcile(&self, region: RegionIndex) -> bool {
        let marks = self.record.map.get(region);
        marks.needs_resync() && self.can_repair(marks)
    }

    fn has_urgent(&self) -> bool {
        self.requests.urgent.iter().any(|&region| self.can_reconcile(region))
    }
}

impl Volume {
    pub(super) async fn resync(&self) -> Result<(), Offline> {
        loop {
            let may_run = |state: &State| {
                state.has_urgent() || (self.is_rebuilding() && self.node.may_rebuild(self.uuid))
            };
            self.until(|state| !self.committing.get() && may_run(state)).await?;
            if self.state().readers[1] != self.state().readers[2] {
                // Latencies change, and with them what is worth copying.
                self.publish_to_all().await?;
            }
            let batch = self.state().next_batch();
            if !self.repair_regions(&batch).await? {
                self.during(self.node.runtime.sleep(20 * MILLISECOND)).await?;
            } else if !self.is_rebuilding() {
                self.node.tell(
                    "resync-finished",
                    &self.ballot(),
                    "every member that is present is up to date".into(),
                );
            }
        }
    }

    /// A reconstruction takes k reads, so a soft-failed member is worth one that is k times slower.
    pub(super) fn worth_copying(&self, state: &State) -> MemberSet {
        let [healthy, stalled, reachable] = state.readers;
        let latency = |slot: MemberIndex| {
            self.node
                .monitor
                .borrow()
                .report(state.seats[slot].port.drive.into())
                .gate
                .read_latency
                .p99_us
        };
        let k = u64::from(state.record.description.geometry.k);
        let is_cheap = |slot: MemberIndex| {
            k > 1 && Some(latency(slot)) <= healthy.iter().map(|peer| k * latency(peer)).max()
        };
        (reachable & !stalled).filter(is_cheap)
    }

    /// Returns whether all of `regions` were repaired.
    async fn repair_regions(&self, regions: &[RegionIndex]) -> Result<bool, Offline> {
        let (geometry, writers, drops) = (
            self.description().geometry,
            self.state().writers,
            self.state().seats.map(|seat| seat.drops),
        );
        let before: Vec<RegionState> =
            regions.iter().map(|&region| self.state().record.map.get(region)).collect();
        self.give_up_blind_columns(regions).await?;
        regions.iter().for_each(|&region| {
            self.state().regions.change(region, RegionState::SYNCING, RegionState::NONE)
        });
        let mut repaired = Vec::new();
        for (&region, before) in regions.iter().zip(before) {
            if self
                .run_jobs(
                    geometry.span(region),
                    geometry.chunk.min(REPAIR_BYTES),
                    JobKind::Repair { bad: MemberSet::EMPTY },
                )
                .await?
            {
                repaired.push((region, before));
            }
            if !before.needs_resync() && self.state().has_urgent() {
                break;
            }
        }
        self.checkpoint().await?;
        self.commit(|state| {
            // A member that was dropped meanwhile may have missed a part, or lost it from its cache.
            let stayed =
                (writers & state.writers).filter(|slot| state.seats[slot].drops == drops[slot]);
            let settled =
                if stayed == writers { RegionState::NEEDS_RESYNC } else { RegionState::NONE };
            for &(region, before) in &repaired {
                // A discard ends the syncing, and what was written afterwards has its own marks.
                if state.regions.state(region).is_syncing()
                    && (!before.needs_resync() || stayed == writers)
                {
                    state.mark(
                        region,
                        RegionState::NONE,
                        before & (RegionState::stale_on(stayed) | settled),
                    );
                }
            }
            regions.iter().for_each(|&region| {
                state.regions.change(region, RegionState::NONE, RegionState::SYNCING)
            });
            let State { requests, record, .. } = state;
            requests.urgent.retain(|&region| record.map.get(region).needs_resync());
        })
        .await?;
        Ok(repaired.len() == regions.len())
    }

    /// Gives up on the missing members of in need of resync regions. Parity cannot be trusted there, so a
    /// column that is left with no fresh copy is lost.
    async fn give_up_blind_columns(&self, regions: &[RegionIndex]) -> Result<(), Offline> {
        let geometry = self.description().geometry;
        let missing = |state: &State| state.record.description.all() & !state.writers;
        let blind = |state: &State, region: RegionIndex| {
            let fresh = state.writers & !state.record.map.get(region).stale();
            let is_new = |&column: &usize| {
                !state.record.description.lost.covers(column, geometry.span(region))
            };
            state.columns_without(fresh).filter(is_new).collect::<Vec<_>>()
        };
        let has_work = |state: &State, region: RegionIndex| {
            let unmarked = missing(state) & !state.record.map.get(region).stale();
            state.can_reconcile(region)
                && (!unmarked.is_empty() || !blind(state, region).is_empty())
        };
        if !regions.iter().any(|&region| has_work(&self.state(), region)) {
            return Ok(());
        }
        let lost = self.commit(|state| {
            let mut any = false;
            for &region in regions {
                if has_work(state, region) {
                    state.mark(region, RegionState::stale_on(missing(state)), RegionState::NONE);
                    for column in blind(state, region) {
                        state.describe().lost.add(column, geometry.span(region));
                        any = true;
                    }
                }
            }
            any
        });
        if lost.await? {
            let what = "lost a drive and crashed while regions were being written without a journal; \
                        part of those fails to read until it is written again";
            self.node.warn("data-lost", &self.ballot(), what.into());
        }
        Ok(())
    }

    /// Has the pollers run a job on every `step` of `span`, and says whether all went well.
    async fn run_jobs(
        &self,
        span: Range<MemberOffset>,
        step: u32,
        kind: JobKind,
    ) -> Result<bool, Offline> {
        let (next, good) = (Cell::new(span.start), Cell::new(true));
        let is_over = || next.get() >= span.end || !good.get();
        let is_held = || {
            let (state, monitor) = (self.state(), self.node.monitor.borrow());
            state
                .writers
                .iter()
                .any(|slot| monitor.holds_rebuild(state.seats[slot].port.drive.into()))
        };
        let worker = async |number: u32| {
            loop {
                // Jobs that wait at the gates would only keep their stripes locked.
                self.node.runtime.until(|| number < HELD_JOBS || is_over() || !is_held()).await;
                if is_over() {
                    break;
                }
                let band = Band { at: next.replace(next.get() + u64::from(step)), len: step };
                let result = self.run_job(kind, Piece { band, ..Piece::default() }).await;
                good.set(good.get() && result.is_ok());
            }
        };
        self.during(join_all((0..(WINDOW_BYTES / step).min(32)).map(&worker))).await?;
        Ok(good.get())
    }

    /// Rewrites from redundancy what lies in `range` of the drive with this port.
    pub async fn repair(
        &self,
        port: crate::raid::ports::PortId,
        range: Range<u64>,
    ) -> Result<(), Offline> {
        let Some(slot) =
            self.known().and_then(|state| state.seated(|seat| seat.port == port).iter().next())
        else {
            return Ok(());
        };
        let (extents, limit) =
            (self.description().member(slot).data.clone(), self.description().member_bytes());
        let mut base = 0;
        for extent in extents {
            let (start, end) = (range.start.max(extent.start), range.end.min(extent.end()));
            if start < end {
                // A bad block stalls its drive, which is then not written until it has recovered.
                self.until(|state| state.writers.contains(slot) || !self.node.is_open(port))
                    .await?;
                let first = base + (start - extent.start) / u64::from(UNIT) * u64::from(UNIT);
                self.run_jobs(
                    MemberOffset::new(first)
                        ..MemberOffset::new((base + end - extent.start).min(limit)),
                    UNIT,
                    JobKind::Repair { bad: MemberSet::of(slot) },
                )
                .await?;
            }
            base += extent.len;
        }
        Ok(())
    }

    pub fn set_scrubbing(&self, running: bool) {
        let mut state = self.state_mut();
        if running && !state.scrub.running {
            let (started, regions) =
                (self.node.runtime.now(), state.record.map.count(RegionState::WRITTEN));
            state.scrub = Scrub { started, regions, ..Scrub::default() };
        }
        state.scrub.running = running;
    }

    /// No member is stalled, about to rejoin or catching up.
    fn can_scrub(&self, state: &State) -> bool {
        let expected = state.record.description.select(|member| {
            let port = self.node.port_of(self.uuid, member);
            let drive = port.map(|port| self.node.drive_state(port.drive.into()));
            matches!(drive, Some(DriveState::Up | DriveState::Stalled))
        });
        expected.is_subset(state.readers[0] & state.writers) && !self.is_rebuilding()
    }

    pub(super) async fn scrub(&self) -> Result<(), Offline> {
        let totals = || {
            self.counters.iter().fold((0, 0), |sum, poller| {
                (sum.0 + poller.repaired_bytes.get(), sum.1 + poller.mismatches.get())
            })
        };
        loop {
            self.until(|state| state.scrub.running).await?;
            let (geometry, started, (repaired, mismatches)) =
                (self.description().geometry, self.state().scrub.started, totals());
            let cancelled = |state: &State| !state.scrub.running || state.scrub.started != started;
            let regions = self.state().record.map.find(RegionState::WRITTEN);
            let mut skipped = MemberSet::EMPTY;
            'regions: for region in regions {
                // Pollers leave out a member that stalls, so its region is checked again.
                let mut checked_at = None;
                while checked_at != Some(self.state().reader_changes) {
                    self.until(|state| self.can_scrub(state) || cancelled(state)).await?;
                    if cancelled(&self.state()) {
                        break 'regions;
                    }
                    let all = self.description().all();
                    checked_at = Some(self.state().reader_changes);
                    skipped |= all & !self.state().readers[0];
                    let step = scrub_len(&geometry, all);
                    self.run_jobs(geometry.span(region), step, JobKind::Scrub).await?;
                }
                let scrub = &mut self.state_mut().scrub;
                scrub.regions_done += 1;
                (scrub.repaired_bytes, scrub.mismatches) =
                    (totals().0 - repaired, totals().1 - mismatches);
            }
            self.checkpoint().await?;
            if !cancelled(&self.state()) {
                self.set_scrubbing(false);
                let Scrub { repaired_bytes, mismatches, .. } = self.state().scrub;
                let mut what = format!(
                    "repaired {:#}, and left {mismatches} blocks whose members disagree with no sign of which is right",
                    Size(repaired_bytes)
                );
                if !skipped.is_empty() {
                    what += &format!("; {} members were absent and not checked", skipped.len());
                }
                if mismatches == 0 && skipped.is_empty() {
                    self.node.tell("scrub-finished", &self.ballot(), what)
                } else {
                    self.node.warn("scrub-finished", &self.ballot(), what)
                }
            }
        }
    }
}
