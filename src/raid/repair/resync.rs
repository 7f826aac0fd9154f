//! Making every member of a band agree: for a rebuild, after a crash, or over a bad block.

use crate::gate::Class;
use crate::layout::{Band, MemberSet, RegionState, ShardSet};
use crate::raid::stripe::leaf::load_sums;
use crate::raid::stripe::verify::blank_shards;
use crate::raid::task::{Stop, Task};
use crate::raid::view::View;

pub async fn repair(task: &Task, band: Band, bad: MemberSet) -> Result<(), Stop> {
    // Writes wait for a region that needs a resync, and a stalled drive for the repair of its bad
    // blocks, so neither may be held back as rebuild is.
    if !bad.is_empty() || task.view().state(band.at).needs_resync() {
        task.slot().class = Class::Host;
    }
    let _lock = task.lock(band).await?;
    match repair_locked(task, band, bad).await {
        Err(Stop::Short) => salvage(task, band, bad).await,
        result => result,
    }
}

/// Rewrites the members that are `bad`, that fail to read, or that are being resynced. In a region
/// that needs a resync, that is every member but the ones read.
pub async fn repair_locked(task: &Task, band: Band, bad: MemberSet) -> Result<(), Stop> {
    let geometry = task.volume.geometry;
    let state = task.view().state(band.at);
    if !state.is_written() {
        return Ok(());
    }
    let stale = task.view().targets(state) & state.stale();
    let mut targets =
        (if !state.needs_resync() { stale | bad } else { MemberSet::ALL }) & task.view().all;
    if task.view().sums.is_some() {
        // A member needs no copy of what is blank, unless it has a bad block there.
        load_sums(task, band).await?;
        let (view, all) = (task.view(), geometry.data_shards() | geometry.parity_shards());
        targets &= bad | !view.holders(band.at, blank_shards(&view, &task.slot(), band, all));
    }
    loop {
        let want = task.view().shards_on(band.at, targets & task.view().writers);
        let want = if !state.needs_resync() { want } else { want | geometry.data_shards() };
        task.gather_to_copy(band, want, bad).await?;
        let failed = task.slot().failed & !targets;
        if failed.is_empty() {
            break;
        }
        targets |= failed;
    }
    let (sources, failed) = {
        let slot = task.slot();
        (slot.sources, slot.failed)
    };
    let have = task.view().holders(band.at, task.slot().have);
    let written = task.rewrite(band, targets & have & !sources, false).await?;
    let bytes = |members: MemberSet| members.len() as u64 * u64::from(band.len);
    task.volume.counters.rebuilt_bytes.add(bytes(written & stale));
    task.volume.counters.repaired_bytes.add(bytes(written & (failed | bad) & !stale));
    Ok(())
}

/// Repairs a band that cannot be read whole, unit by unit. The data that no member can give is
/// recorded as lost and replaced by zeros, so that the rest has its redundancy back.
pub async fn salvage(task: &Task, band: Band, bad: MemberSet) -> Result<(), Stop> {
    let data = task.volume.geometry.data_shards();
    for unit in band.units() {
        task.slot().clear();
        let mut missing = ShardSet::EMPTY;
        for shard in data.iter() {
            match task.gather(unit, ShardSet::of(shard), bad).await {
                Err(Stop::Short) => missing.insert(shard),
                result => result?,
            }
        }
        if missing.is_empty() {
            repair_locked(task, unit, bad).await?;
        } else {
            give_up(task, unit, missing).await?;
        }
    }
    Ok(())
}

async fn give_up(task: &Task, unit: Band, missing: ShardSet) -> Result<(), Stop> {
    let geometry = task.volume.geometry;
    let recorded = |shard| task.view().lost.covers(geometry.column(unit.at, shard), unit.range());
    if !missing.iter().all(recorded) {
        task.record_lost(unit, missing, true).await?;
        return Err(Stop::Retry);
    }
    for shard in missing.iter() {
        let mut zeros = task.alloc(unit.len).await?;
        zeros.fill(0);
        task.slot().put(shard, zeros);
    }
    task.encode(unit).await?;
    let ready = |view: &View, state: RegionState| !state.is_written() || view.is_prepared(state);
    task.prepare(unit.at, ready).await?;
    let data = geometry.data_shards();
    task.store(unit, data | geometry.parity_shards(), data, false).await
}
