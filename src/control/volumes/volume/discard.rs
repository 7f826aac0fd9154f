//! The steps by which whole regions go back to being unwritten. A checkpoint takes them, or with
//! checksums the merge that follows one.

use std::ops::Range;

use drivers::Op;

use super::shared::{Offline, Volume};
use super::state::State;
use super::sums::store::Discards;
use crate::control::base::join_all;
use crate::layout::{RegionIndex, RegionState, drive_offset};
use crate::raid::channel::{Order, Report};

/// Gives the drives their space back, and answers the hosts.
pub async fn finish(volume: &Volume, discards: Discards) -> Result<(), Offline> {
    let Discards { requests: count, regions } = discards;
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
pub fn hide(state: &mut State) -> Discards {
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
    Discards { requests: state.requests.discards.len(), regions: hidden }
}

/// For the commit after which the region is unwritten on the drives too.
pub fn forget(state: &mut State, region: RegionIndex) {
    state.mark(region, RegionState::NONE, RegionState::ALL.without(RegionState::DISCARDING));
    let geometry = state.record.description.geometry;
    for column in 0..geometry.width() {
        if state.record.description.lost.touches(column, geometry.span(region)) {
            state.describe().lost.remove(&geometry, column, geometry.span(region));
        }
    }
}
