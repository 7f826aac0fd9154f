//! Holding the shards in a task's slot against the band's sums.
//!
//! The band is locked, so a data shard that does not match is its drive's fault. Parity has no sum,
//! and is judged by the data that it gives back.

use crate::layout::{Band, MemberIndex, MemberSet, ShardSet, Sum, UNIT};
use crate::raid::channel::Report;
use crate::raid::slot::Slot;
use crate::raid::task::Task;
use crate::raid::view::View;

/// Whether a shard's unit counts as zeros. Parity does where all the data beside it is blank.
#[inline]
pub fn is_blank(view: &View, slot: &Slot, shard: usize, unit: usize) -> bool {
    let k = usize::from(view.geometry.k);
    let shards = if shard < k { shard..shard + 1 } else { 0..k };
    shards.into_iter().all(|shard| slot.sums(shard)[unit] == Sum::BLANK)
}

/// Those of `shards` that are blank throughout the band.
#[inline]
pub fn blank_shards(view: &View, slot: &Slot, band: Band, shards: ShardSet) -> ShardSet {
    shards.filter(|shard| (0..band.units().len()).all(|unit| is_blank(view, slot, shard, unit)))
}

/// Zeroes what is blank in the shards that have arrived, and treats a member whose data is wrong
/// like one that has a bad block.
#[inline]
pub fn check_read_shards(task: &Task, view: &View, slot: &mut Slot, band: Band) {
    for shard in std::mem::take(&mut slot.unchecked).iter() {
        let Some(mut buf) = slot.shards[shard].take() else { continue };
        let mut wrong = 0;
        for (unit, block) in buf.chunks_exact_mut(UNIT as usize).enumerate() {
            if is_blank(view, slot, shard, unit) {
                block.fill(0);
            } else if shard < view.geometry.k.into() && !slot.sums(shard)[unit].passes(block) {
                wrong += 1;
            }
        }
        if wrong == 0 {
            slot.shards[shard] = Some(buf);
            continue;
        }
        let source = slot.sources & view.holders(band.at, ShardSet::of(shard));
        slot.discard(ShardSet::of(shard), source);
        slot.failed |= source;
        slot.media |= source;
        if !slot.sums(shard).contains(&Sum::LOST) {
            source.iter().for_each(|member| blame(task, view, band, member, wrong));
        }
    }
}

/// In a region that needs resync, it may have been the crash.
pub fn blame(task: &Task, view: &View, band: Band, member: MemberIndex, blocks: u32) {
    if !view.state(band.at).needs_resync() {
        task.report(Report::Wrong { member, number: view.number, blocks });
    }
}

/// Whether these data shards, which were reconstructed, are right.
pub fn are_right(task: &Task, band: Band, shards: ShardSet) -> bool {
    let (slot, trusts_parity) = (task.slot(), !task.view().state(band.at).needs_resync());
    shards.iter().all(|shard| {
        let blocks = slot.shards[shard].iter().flat_map(|buf| buf.chunks_exact(UNIT as usize));
        let passes = |sum: Sum, block| sum.passes(block) && (trusts_parity || sum != Sum::UNKNOWN);
        blocks.zip(slot.sums(shard)).all(|(block, &sum)| passes(sum, block))
    })
}

/// Every choice of `count` of `members`.
pub fn choices(members: MemberSet, count: usize) -> impl Iterator<Item = MemberSet> {
    let next = move |&bits: &u64| Some(bits.checked_sub(1)? & members.bits());
    let subsets = std::iter::successors(Some(members.bits()), next).map(MemberSet::from_bits);
    subsets.filter(move |subset| subset.len() == count)
}
