//! Entering the sums of an update in the volume's table of changes.

use crate::format::journal::NewSums;
use crate::layout::{Band, ShardSet, Sum, UNIT};
use crate::raid::channel::Report;
use crate::raid::slot::Slot;
use crate::raid::sums::{Change, MAX_RUN, Sums};
use crate::raid::task::{Stop, Task};
use crate::raid::view::View;

/// Leaves in the slot the sums of the `changed` shards there, or none if the volume keeps none.
#[inline]
pub fn sum_shards(view: &View, slot: &mut Slot, changed: ShardSet) {
    let Slot { sums: NewSums { shards, sums }, shards: buffers, sums_of, .. } = slot;
    (*shards, *sums_of) = (if view.sums.is_some() { changed } else { ShardSet::EMPTY }, None);
    sums.clear();
    for buf in shards.iter().filter_map(|shard| buffers[shard].as_ref()) {
        sums.extend(buf.chunks_exact(UNIT as usize).map(Sum::of));
    }
}

/// Whether a block can be torn, with nothing in the journal but its sums to put it right.
#[inline]
fn can_tear(view: &View) -> bool {
    view.geometry.journal == 0 && !view.tearable.is_empty()
}

/// Whether the update would overwrite a block's first write before that is known to be durable.
///
/// Recovery adopts a block that was torn between two versions. That is safe only if every sector
/// holds one of them, and not what the drive held while the block was blank.
#[inline]
pub fn overwrites_first_write(task: &Task, band: Band) -> bool {
    let (view, slot) = (task.view(), task.slot());
    let Some(sums) = view.sums.as_ref().filter(|_| can_tear(&view)) else { return false };
    let leaf = sums.layout.leaf_of(view.geometry.block_at(band.at, 0));
    slot.sums.blocks(band).any(|(shard, at, _)| {
        let change = sums.change_of(leaf, view.geometry.block_at(at, shard));
        change.is_some_and(|it| it.is_first && it.epoch.next() >= task.volume.epoch.get())
    })
}

/// Makes the slot's new sums the ones that every core finds, unless the table is full.
#[inline]
pub fn enter_sums(task: &Task, view: &View, band: Band) -> Option<()> {
    let Some(sums) = &view.sums else { return Some(()) };
    let (slot, epoch) = (task.slot(), task.volume.epoch.get());
    let (table, units) = (sums.table(epoch), band.units().len());
    let places = table.reserve(slot.sums.shards.len() * units)?;
    if places.start < table.nearly_full() && table.nearly_full() <= places.end {
        task.report(Report::Dirty);
    }
    let leaf = sums.layout.leaf_of(view.geometry.block_at(band.at, 0));
    let mut blank = 0;
    for (place, (shard, at, sum)) in places.zip(slot.sums.blocks(band)) {
        let block = view.geometry.block_at(at, shard);
        if at == band.at && can_tear(view) {
            blank = maybe_blank(sums, block, units);
        }
        let is_first = blank & 1 == 1 && sum != Sum::BLANK;
        blank >>= 1;
        table.fill(place, Change { block, sum, epoch, is_first });
        sums.leaves.get(leaf).note_change(table.number);
    }
    Some(())
}

/// A bit for each of these blocks that is blank, or whose sum is not in memory.
#[inline]
fn maybe_blank(sums: &Sums, first: u64, count: usize) -> u64 {
    let mut old = [Sum::BLANK; MAX_RUN];
    if sums.look_up(first, &mut old[..count], None).is_err() {
        let change = |block| sums.change_of(sums.layout.leaf_of(first), block);
        for (old, block) in old[..count].iter_mut().zip(first..) {
            *old = change(block).map_or(Sum::BLANK, |change| change.sum);
        }
    }
    old[..count].iter().rev().fold(0, |bits, &sum| bits << 1 | u64::from(sum == Sum::BLANK))
}

/// Gives sums to blocks of `unit` that were written before the volume had any. Their content does
/// not change, so nothing is journalled: after a crash they are simply unknown again.
pub async fn learn_sums(task: &Task, unit: Band, learned: &[(usize, Sum)]) -> Result<(), Stop> {
    {
        let Slot { sums: NewSums { shards, sums }, sums_of, .. } = &mut *task.slot();
        (*shards, *sums_of) = (learned.iter().map(|&(shard, _)| shard).collect(), None);
        sums.clear();
        sums.extend(learned.iter().map(|&(_, sum)| sum));
    }
    let entered = task.until(|view| match task.check_revision(view) {
        Ok(()) => enter_sums(task, view, unit).map(Ok),
        Err(stop) => Some(Err(stop)),
    });
    entered.await??;
    task.volume.note_dirty(&task.core);
    Ok(())
}
