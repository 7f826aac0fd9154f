//! The checkpoint: wait for the writes of an epoch, flush them, and retire what guarded them.
//!
//! One checkpoint frees half of each journal, clears the intent of idle regions, completes discards,
//! and narrows what a member that vanishes could have lost from its cache.

use std::ops::Range;

use drivers::Op;

use super::{Offline, State, Volume};
use crate::control::runtime::join_all;
use crate::layout::{Epoch, RegionIndex, RegionState, drive_offset};
use crate::raid::channel::{Order, Report};
use crate::time::{Span, Time};

/// While a volume is being written.
const CHECKPOINT_PERIOD: Span = Span::millis(250);
/// A region's intent is cleared after one to two of these without a write.
const CLEAN_PERIOD: Span = Span::secs(3);

impl Volume {
    /// Ends when every write that has begun is durable in place.
    pub async fn checkpoint(&self) -> Result<(), Offline> {
        let number = self.state().checkpoints_started + 1;
        self.state_mut().checkpoint_wanted = true;
        self.until(|state| state.checkpoints_ended >= number).await
    }

    pub(super) async fn checkpoint_forever(&self) -> Result<(), Offline> {
        let runtime = &self.node.runtime;
        let (mut next_checkpoint, mut next_clean) = (Time::ZERO, runtime.now() + CLEAN_PERIOD);
        let mut idle_since_epoch = self.state().flushed_epoch;
        loop {
            let clean_due = |state: &State| {
                state.clean_now
                    || (state.record.map.count(RegionState::INTENT) > 0
                        && runtime.reached(next_clean))
            };
            let wanted =
                |state: &State| state.checkpoint_wanted || !state.requests.discards.is_empty();
            self.until(|state| {
                wanted(state)
                    || clean_due(state)
                    || (state.dirty && runtime.reached(next_checkpoint))
            })
            .await?;
            let mut idle = None;
            if clean_due(&self.state()) {
                let now = std::mem::take(&mut self.state_mut().clean_now);
                idle = Some(if now { self.epoch.get() } else { idle_since_epoch });
                (idle_since_epoch, next_clean) = (self.epoch.get(), runtime.now() + CLEAN_PERIOD);
            }
            self.checkpoint_once(idle).await?;
            next_checkpoint = runtime.now() + CHECKPOINT_PERIOD;
        }
    }

    /// Also clears the intent of regions not written after epoch `idle`.
    async fn checkpoint_once(&self, idle: Option<Epoch>) -> Result<(), Offline> {
        let is_idle = |state: &State, region: RegionIndex| {
            Some(state.regions.last_write(region)) <= idle
                && !state.record.map.get(region).needs_resync()
        };
        let (cleaned, discards, discarded) = {
            let mut state = self.state_mut();
            (state.checkpoint_wanted, state.dirty) = (false, false);
            state.checkpoints_started += 1;
            let mut cleaned = if idle.is_some() {
                state.record.map.find(RegionState::INTENT)
            } else {
                Vec::new()
            };
            cleaned.retain(|&region| is_idle(&state, region));
            // Pollers stop relying on these bits now, and the drives lose them after the flush.
            cleaned.iter().for_each(|&region| {
                state.regions.change(region, RegionState::NONE, RegionState::INTENT)
            });
            let discarded = hide_discards(&mut state);
            (cleaned, state.requests.discards.len(), discarded)
        };
        if !discarded.is_empty() {
            self.state_mut().revision += 1;
            self.publish_to_all().await?;
        }
        let epoch = self.next_epoch();
        self.until(|_| self.is_swept(epoch)).await?;
        self.on_writers(async |_, port| self.node.flush(port).await).await?;
        let journalled = self.description().geometry.journal != 0;
        if journalled || !cleaned.is_empty() || !discarded.is_empty() {
            self.commit(|state| {
                state.record.description.watermark = epoch.previous();
                for region in cleaned {
                    if !state.regions.state(region).has_intent() && is_idle(state, region) {
                        state.mark(region, RegionState::NONE, RegionState::INTENT);
                    }
                }
                discarded.iter().for_each(|&region| forget(state, region));
            })
            .await?;
        }
        // A member on its way out is marked by what was flushed before this checkpoint.
        self.until(|state| state.settled).await?;
        self.state_mut().flushed_epoch = epoch.previous();
        self.finish_discards(discards, &discarded).await?;
        self.state_mut().checkpoints_ended += 1;
        Ok(())
    }

    async fn finish_discards(&self, count: usize, regions: &[RegionIndex]) -> Result<(), Offline> {
        if !regions.is_empty() {
            let geometry = self.description().geometry;
            let release = self.on_writers(async |slot, port| {
                let extents = self.description().member(slot).data.clone();
                for batch in regions.chunks(16) {
                    let release = |&region: &RegionIndex| {
                        self.node.range(
                            port,
                            Op::Deallocate,
                            drive_offset(&extents, geometry.span(region).start),
                            geometry.region,
                        )
                    };
                    // Only a hint, so a drive may refuse it.
                    join_all(batch.iter().map(release)).await;
                }
                Ok(())
            });
            release.await?;
            regions.iter().for_each(|&region| {
                self.state().regions.change(region, RegionState::NONE, RegionState::DISCARDING)
            });
            self.node.broadcast(|_| Order::Recheck);
        }
        for (poller, report) in self.state_mut().requests.discards.drain(..count) {
            if let Report::Discard { part, .. } = report {
                self.node.order(poller, Order::Discarded { part, result: Ok(()) });
            }
        }
        Ok(())
    }
}

/// Makes the written regions that hosts have discarded read as zeros, and returns them.
fn hide_discards(state: &mut State) -> Vec<RegionIndex> {
    let range = |(_, report): &(usize, Report)| match report {
        Report::Discard { regions, .. } => RegionIndex::each(regions.clone()),
        _ => RegionIndex::each(Range::default()),
    };
    let mut hidden = Vec::new();
    for region in state.requests.discards.iter().flat_map(range) {
        if state.regions.state(region).is_written() {
            state.regions.change(region, RegionState::DISCARDING, RegionState::WRITTEN);
            hidden.push(region);
        }
    }
    hidden
}

fn forget(state: &mut State, region: RegionIndex) {
    state.mark(region, RegionState::NONE, RegionState::ALL.without(RegionState::DISCARDING));
    let geometry = state.record.description.geometry;
    for column in 0..geometry.width() {
        if state.record.description.lost.touches(column, geometry.span(region)) {
            state.describe().lost.remove(&geometry, column, geometry.span(region));
        }
    }
}
