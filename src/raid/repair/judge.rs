//! Telling which members have one unit of a scrub's sample wrong.

use super::sample::Sample;
use crate::layout::{Band, MAX_DATA, MAX_WIDTH, MemberSet, ShardSet, UNIT};
use crate::raid::stripe::verify::is_blank;
use crate::raid::task::{Stop, Task};

static ZEROS: [u8; UNIT as usize] = [0; UNIT as usize];

/// Those of `members` whose data does not match its sum.
pub fn wrong_data(task: &Task, sample: &Sample, unit: Band, members: MemberSet) -> MemberSet {
    let (view, slot) = (task.view(), task.slot());
    members.filter(|member| {
        let shard = view.geometry.shard(unit.at, view.members[member].column);
        view.sums.is_some()
            && shard < view.geometry.k.into()
            && !is_blank(&view, &slot, shard, 0)
            && !sample.get(member, unit).is_some_and(|block| slot.sums(shard)[0].passes(block))
    })
}

/// Those of `members` whose parity is not that of the right data. The data of those that are not
/// `wrong` has been checked.
pub async fn wrong_parity(
    task: &Task,
    sample: &Sample,
    unit: Band,
    members: MemberSet,
    wrong: MemberSet,
    spare: &mut [u8],
) -> Result<MemberSet, Stop> {
    let (geometry, k) = (task.volume.geometry, usize::from(task.volume.geometry.k));
    let parity = members & task.view().holders(unit.at, geometry.parity_shards());
    if parity.is_empty() || is_blank(&task.view(), &task.slot(), k, 0) {
        return Ok(MemberSet::EMPTY);
    }
    let sampled = |shard| {
        let is_blank = is_blank(&task.view(), &task.slot(), shard, 0);
        let copies = members & !wrong & task.view().holders(unit.at, ShardSet::of(shard));
        if is_blank { Some(&ZEROS[..]) } else { sample.get(copies.iter().next()?, unit) }
    };
    let mut sources: [Option<&[u8]>; MAX_DATA] =
        std::array::from_fn(|shard| (shard < k).then(|| sampled(shard)).flatten());
    let missing = geometry.data_shards().filter(|shard| sources[shard].is_none());
    // Members that are known to be wrong are not read, and so not blamed, a second time.
    task.slot().failed = wrong;
    task.slot().media = wrong;
    match task.gather(unit, missing, wrong).await {
        Err(Stop::Short) => return Ok(MemberSet::EMPTY),
        gathered => gathered?,
    }
    let (view, slot) = (task.view(), task.slot());
    missing.iter().for_each(|shard| sources[shard] = slot.shards[shard].as_deref());
    let sources = sources.map(Option::unwrap_or_default);
    Ok(parity.filter(|member| {
        let shard = geometry.shard(unit.at, view.members[member].column);
        task.volume.code.reconstruct(geometry.data_shards().bits(), &sources[..k], shard, spare);
        sample.get(member, unit) != Some(spare)
    }))
}

/// Without sums, a member is to blame only if the rest agree, with redundancy left to show it.
/// `None` if they disagree and that does not tell.
pub fn outvoted(
    task: &Task,
    sample: &Sample,
    unit: Band,
    members: MemberSet,
    spare: &mut [u8],
) -> Option<MemberSet> {
    if agree(task, sample, unit, members, spare) != Some(false) {
        return Some(MemberSet::EMPTY);
    }
    let rest_agrees = |one| agree(task, sample, unit, members.without(one), spare) == Some(true);
    Some(members.filter(rest_agrees)).filter(|suspects| suspects.len() == 1)
}

/// Whether `members` agree on `unit`, or `None` if none of them repeats what another holds.
fn agree(
    task: &Task,
    sample: &Sample,
    unit: Band,
    members: MemberSet,
    spare: &mut [u8],
) -> Option<bool> {
    let view = task.view();
    let k = usize::from(view.geometry.k);
    let (mut shards, mut have): ([&[u8]; MAX_WIDTH], ShardSet) = Default::default();
    let mut checked = false;
    for member in members.iter() {
        let shard = view.geometry.shard(unit.at, view.members[member].column);
        let is_blank = view.sums.is_some() && is_blank(&view, &task.slot(), shard, 0);
        let bytes = if is_blank { &ZEROS } else { sample.get(member, unit)? };
        if !have.contains(shard) {
            (shards[shard], have) = (bytes, have | ShardSet::of(shard));
        } else if shards[shard] == bytes {
            checked = true;
        } else {
            return Some(false);
        }
    }
    let (mut sources, mut used): ([&[u8]; MAX_DATA], ShardSet) = Default::default();
    for (source, shard) in sources.iter_mut().zip(have.iter().take(k)) {
        (*source, used) = (shards[shard], used | ShardSet::of(shard));
    }
    for shard in (have & !used).iter() {
        task.volume.code.reconstruct(used.bits(), &sources[..k], shard, spare);
        if shards[shard] != spare {
            return Some(false);
        }
        checked = true;
    }
    checked.then_some(true)
}
