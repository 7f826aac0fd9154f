//! Getting a member that has returned ready to be given only what it missed.

use drivers::Op;

use super::shared::{Offline, Volume};
use crate::control::base::join_all;
use crate::layout::{MemberSet, RegionIndex, RegionState, drive_offset};

/// How many bytes of a member are zeroed side by side, while first writes wait.
const ZERO_BYTES: u32 = 256 << 20;

/// Stops `writers` from missing anything more in the regions whose missed ranges are known, and
/// waits until those ranges are complete. Says whether there are any such regions.
pub async fn prepare(volume: &Volume, writers: MemberSet) -> Result<bool, Offline> {
    let regions = volume.state().missed.regions(writers);
    if regions.is_empty() {
        return Ok(false);
    }
    for &region in &regions {
        volume.state().regions.change(region, RegionState::SYNCING, RegionState::NONE);
    }
    let drops = volume.state().open_members.map(|member| member.drops);
    let unzeroed: Vec<_> = regions
        .into_iter()
        .filter(|&region| volume.state().missed.unzeroed(region).intersects(writers))
        .collect();
    let mut zeroed = Vec::new();
    let batch_len = (ZERO_BYTES / volume.description().geometry.region).clamp(1, 64);
    for batch in unzeroed.chunks(batch_len as usize) {
        if volume.state().has_urgent() {
            break;
        }
        zeroed.extend(zero(volume, batch, writers).await?);
    }
    // Every write that skipped a member, or that a zeroing may have wiped out, is known after this.
    volume.checkpoint().await?;
    let state = &mut *volume.state_mut();
    let stayed = state.writers.filter(|slot| state.open_members[slot].drops == drops[slot]);
    for (region, members) in zeroed {
        state.missed.note_zeroed(members & stayed, region);
    }
    Ok(true)
}

/// Zeroes these regions on each of `members` that was away when they came into use. Returns each
/// region with the members on which that was done.
async fn zero(
    volume: &Volume,
    regions: &[RegionIndex],
    members: MemberSet,
) -> Result<Vec<(RegionIndex, MemberSet)>, Offline> {
    let _guard = volume.during(volume.cx.runtime.lock_in_turn(&volume.zeroing)).await?;
    let geometry = volume.description().geometry;
    let due = |&region: &RegionIndex| (region, volume.state().missed.unzeroed(region) & members);
    let due: Vec<_> = regions.iter().map(due).collect();
    let done = volume.on_writers(async |slot, port| {
        let extents = volume.description().member(slot).data.clone();
        let ours = due.iter().filter(|(_, members)| members.contains(slot));
        let zero = |&(region, _): &(RegionIndex, MemberSet)| {
            let offset = drive_offset(&extents, geometry.span(region).start);
            volume.drives.io.range(port, Op::Zero, offset, geometry.region)
        };
        join_all(ours.map(zero)).await.into_iter().collect()
    });
    let done = done.await?;
    Ok(due.into_iter().map(|(region, members)| (region, members & done)).collect())
}
