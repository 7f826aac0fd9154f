//! Checking that the copies and the parity of a band agree, with each other and with its sums.

use hugepages::MAX_BUF;

use super::judge::{outvoted, wrong_data, wrong_parity};
use super::resync::{repair_locked, salvage};
use super::sample::{Sample, read_sample};
use crate::layout::{Band, Geometry, MAX_DATA, MemberSet, ShardSet, Sum, UNIT};
use crate::raid::stripe::leaf::load_sums;
use crate::raid::stripe::learn_sums;
use crate::raid::stripe::verify::{blame, blank_shards};
use crate::raid::task::{Stop, Task};

/// The longest band that a scrub can hold for `members` at once.
pub fn scrub_len(geometry: &Geometry, members: MemberSet) -> u32 {
    let room = (MAX_BUF as u32).min(geometry.chunk * geometry.width() as u32);
    1 << (room / members.len().max(1) as u32).clamp(UNIT, geometry.chunk).ilog2()
}

pub async fn scrub(task: &Task, band: Band) -> Result<(), Stop> {
    let _lock = task.lock(band).await?;
    let step = scrub_len(&task.volume.geometry, task.view().all);
    for start in (0..band.len).step_by(step as usize) {
        let part = Band { at: band.at + u64::from(start), len: step.min(band.len - start) };
        scrub_locked(task, part).await?;
    }
    Ok(())
}

async fn scrub_locked(task: &Task, band: Band) -> Result<(), Stop> {
    let (state, data) = (task.view().state(band.at), task.volume.geometry.data_shards());
    if !state.is_written() || state.needs_resync() {
        return Ok(());
    }
    task.slot().clear();
    load_sums(task, band).await?;
    let has_sums = task.view().sums.is_some();
    if has_sums && blank_shards(&task.view(), &task.slot(), band, data) == data {
        return Ok(());
    }
    let members = task.view().readers[0] & task.view().writers & !state.stale();
    if band.len > scrub_len(&task.volume.geometry, members) {
        return Ok(());
    }
    let (sample, abandoned) = read_sample(task, band, members).await?;
    let failed = task.slot().failed;
    let mut spare = task.alloc(UNIT).await?;
    for unit in band.units() {
        task.slot().clear();
        load_sums(task, unit).await?;
        let read = members & !failed & !abandoned;
        let mut wrong = wrong_data(task, &sample, unit, read);
        let unknown = data.filter(|shard| !has_sums || task.slot().sums(shard)[0] == Sum::UNKNOWN);
        if unknown.is_empty() {
            wrong |= wrong_parity(task, &sample, unit, read, wrong, &mut spare).await?;
        } else if let Some(outvoted) = outvoted(task, &sample, unit, read & !wrong, &mut spare) {
            wrong |= outvoted;
        } else {
            task.volume.counters.mismatches.add(1);
            continue;
        }
        if has_sums && !data.iter().any(|shard| task.slot().sums(shard)[0] == Sum::LOST) {
            wrong.iter().for_each(|member| blame(task, &task.view(), unit, member, 1));
        }
        if !(wrong | failed).is_empty() {
            task.slot().clear();
            match repair_locked(task, unit, wrong | failed).await {
                Err(Stop::Short) => salvage(task, unit, wrong | failed).await?,
                result => result?,
            }
        }
        // A sum that is taken while a member is away could be that of a damaged copy.
        if has_sums && !unknown.is_empty() && task.view().all.is_subset(members & !abandoned) {
            learn(task, &sample, unit, read & !wrong).await?;
        }
    }
    Ok(())
}

/// Gives sums to the blocks of `unit` that have none. `members` agree on it.
async fn learn(task: &Task, sample: &Sample, unit: Band, members: MemberSet) -> Result<(), Stop> {
    let (mut learned, mut count) = ([(0, Sum::UNKNOWN); MAX_DATA], 0);
    task.slot().clear();
    load_sums(task, unit).await?;
    let data = task.volume.geometry.data_shards();
    for shard in data.filter(|shard| task.slot().sums(shard)[0] == Sum::UNKNOWN).iter() {
        let copies = members & task.view().holders(unit.at, ShardSet::of(shard));
        let mut sum = copies.iter().find_map(|member| sample.get(member, unit)).map(Sum::of);
        if sum.is_none() {
            task.gather(unit, ShardSet::of(shard), MemberSet::EMPTY).await?;
            sum = task.slot().shards[shard].as_deref().map(Sum::of);
        }
        (learned[count], count) = ((shard, sum.unwrap_or(Sum::UNKNOWN)), count + 1);
    }
    learn_sums(task, unit, &learned[..count]).await
}
