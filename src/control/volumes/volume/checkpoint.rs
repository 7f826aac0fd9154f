//! The checkpoint: wait for the writes of an epoch, flush them, and retire what guarded them.
//!
//! One checkpoint frees half of each journal, clears the intent of idle regions, completes
//! discards, and narrows what a member that vanishes could have lost from its cache.

use std::ops::Range;

use drivers::Op;

use super::marking;
use super::shared::{Offline, Volume};
use super::state::State;
use crate::control::base::join_all;
use crate::layout::{Epoch, MemberSet, RegionIndex, RegionState, drive_offset};
use crate::raid::channel::{Order, Report};
use crate::time::{Span, Time};

/// While a volume is being written.
const CHECKPOINT_PERIOD: Span = Span::millis(250);
/// A region's intent is cleared after one to two of these without a write.
const CLEAN_PERIOD: Span = Span::secs(3);

pub async fn run(volume: &Volume) -> Result<(), Offline> {
    let runtime = &volume.cx.runtime;
    let (mut next_checkpoint, mut next_clean) = (Time::ZERO, runtime.now() + CLEAN_PERIOD);
    let mut idle_since_epoch = volume.state().flushed_epoch;
    loop {
        let clean_due = |state: &State| {
            state.clean_now
                || (state.record.map.count(RegionState::INTENT) > 0 && runtime.reached(next_clean))
        };
        let wanted = |state: &State| state.checkpoint_wanted || !state.requests.discards.is_empty();
        volume
            .until(|state| {
                wanted(state)
                    || clean_due(state)
                    || (state.dirty && runtime.reached(next_checkpoint))
            })
            .await?;
        let (mut idle, is_last) = (None, volume.state().clean_now);
        if clean_due(&volume.state()) {
            volume.state_mut().clean_now = false;
            idle = Some(if is_last { volume.epoch.get() } else { idle_since_epoch });
            (idle_since_epoch, next_clean) = (volume.epoch.get(), runtime.now() + CLEAN_PERIOD);
        }
        checkpoint_once(volume, idle, is_last).await?;
        next_checkpoint = runtime.now() + CHECKPOINT_PERIOD;
    }
}

/// Also clears the intent of regions not written after epoch `idle`, unless writes are scattered
/// so widely that they would soon set it again.
async fn checkpoint_once(
    volume: &Volume,
    idle: Option<Epoch>,
    is_last: bool,
) -> Result<(), Offline> {
    let is_idle = |state: &State, region: RegionIndex| {
        Some(state.regions.last_write(region)) <= idle
            && !state.record.map.get(region).needs_resync()
    };
    let (cleaned, discards, discarded) = {
        let mut state = volume.state_mut();
        (state.checkpoint_wanted, state.dirty) = (false, false);
        state.checkpoints_started += 1;
        let mut cleaned =
            if idle.is_some() { state.record.map.find(RegionState::INTENT) } else { Vec::new() };
        let marked = cleaned.len();
        cleaned.retain(|&region| is_idle(&state, region));
        let (busy, is_mirror) = (marked - cleaned.len(), state.record.description.geometry.m == 0);
        if is_mirror && !is_last && marking::is_scattered(volume, &state, 2 * busy as u32) {
            cleaned.clear();
        }
        // Pollers stop relying on these bits now, and the drives lose them after the flush.
        cleaned.iter().for_each(|&region| {
            state.regions.change(region, RegionState::NONE, RegionState::INTENT)
        });
        let discarded = hide_discards(&mut state);
        (cleaned, state.requests.discards.len(), discarded)
    };
    if !discarded.is_empty() {
        volume.state_mut().revision += 1;
        volume.publish_to_all().await?;
    }
    let epoch = volume.next_epoch();
    volume.until(|_| volume.is_drained(epoch)).await?;
    volume.on_writers(async |_, port| volume.drives.io.flush(port).await).await?;
    let journalled = volume.description().geometry.journal != 0;
    // Even with no intent to clear, a commit lets an old image of a member be told from the member.
    if journalled || idle.is_some() || !discarded.is_empty() {
        volume
            .commit(|state| {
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
    volume.until(|state| state.settled).await?;
    note_flushed(volume, epoch.previous());
    finish_discards(volume, discards, &discarded).await?;
    volume.state_mut().checkpoints_ended += 1;
    Ok(())
}

/// Every write up to `epoch` is durable on the writers, so what other members missed is now known.
fn note_flushed(volume: &Volume, epoch: Epoch) {
    let state = &mut *volume.state_mut();
    let before = std::mem::replace(&mut state.flushed_epoch, epoch);
    assert!(before <= epoch, "the flushed epoch went back");
    let unlogged = volume.counters.iter().map(|poller| Epoch::new(poller.unlogged_epoch.get()));
    if unlogged.fold(state.missed.unlogged_epoch, Epoch::max) > before {
        for region in state.missed.regions(MemberSet::ALL) {
            if state.regions.last_write(region) > before {
                state.missed.forget(MemberSet::ALL, region);
            }
        }
    }
    state.missed.retire(epoch);
}

async fn finish_discards(
    volume: &Volume,
    count: usize,
    regions: &[RegionIndex],
) -> Result<(), Offline> {
    if !regions.is_empty() {
        let geometry = volume.description().geometry;
        let release = volume.on_writers(async |slot, port| {
            let extents = volume.description().member(slot).data.clone();
            for batch in regions.chunks(16) {
                let release = |&region: &RegionIndex| {
                    volume.drives.io.range(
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
            volume.state().regions.change(region, RegionState::NONE, RegionState::DISCARDING)
        });
        volume.cx.pollers.broadcast(|_| Order::Recheck(volume.handle));
    }
    for (poller, report) in volume.state_mut().requests.discards.drain(..count) {
        if let Report::Discard { part, .. } = report {
            volume.cx.pollers.order(poller, Order::Discarded { part, result: Ok(()) });
        }
    }
    Ok(())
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
