//! Checking that the copies and the parity of a band agree.

use drivers::{Command, Op};
use hugepages::{MAX_BUF, SplitBuf};

use super::resync::{repair_locked, salvage};
use crate::layout::{Band, Geometry, MAX_DATA, MAX_WIDTH, MemberIndex, MemberSet, ShardSet, UNIT};
use crate::raid::task::{Stop, Task};

/// The longest band that a scrub can hold for `members` at once.
pub fn scrub_len(geometry: &Geometry, members: MemberSet) -> u32 {
    let room = (MAX_BUF as u32).min(geometry.chunk * geometry.width() as u32);
    1 << (room / members.len().max(1) as u32).clamp(UNIT, geometry.chunk).ilog2()
}

/// One band as read from each of `members`.
struct Sample {
    band: Band,
    members: MemberSet,
    bytes: SplitBuf,
}

impl Sample {
    fn range(&self, member: MemberIndex, part: Band) -> std::ops::Range<usize> {
        let start = self.members.rank(member) * self.band.len as usize;
        let within = part.within(self.band);
        start + within.start..start + within.end
    }
}

pub async fn scrub(task: &Task, band: Band) -> Result<(), Stop> {
    let _lock = task.lock(band).await?;
    let state = task.view().state(band.at);
    let members = task.view().readers[0] & task.view().writers & !state.stale();
    if !state.is_written()
        || state.needs_resync()
        || band.len > scrub_len(&task.volume.geometry, members)
    {
        return Ok(());
    }
    let (sample, abandoned) = read_sample(task, band, members).await?;
    let failed = task.slot().failed;
    let mut spare = task.alloc(UNIT).await?;
    for unit in band.units() {
        let read = members & !failed & !abandoned;
        let mut wrong = failed;
        if agree(task, &sample, unit, read, &mut spare) == Some(false) {
            // A member is to blame only if the rest agree, with redundancy left to show it.
            let rest_agrees =
                |member| agree(task, &sample, unit, read.without(member), &mut spare) == Some(true);
            let suspects = read.filter(rest_agrees);
            if suspects.len() != 1 {
                task.volume.counters.mismatches.add(1);
                continue;
            }
            wrong |= suspects;
        }
        if !wrong.is_empty() {
            task.slot().clear();
            match repair_locked(task, unit, wrong).await {
                Err(Stop::Short) => salvage(task, unit, wrong).await?,
                result => result?,
            }
        }
    }
    Ok(())
}

/// Reads `band` from each of `members`, and says which of them it did not wait for.
async fn read_sample(
    task: &Task,
    band: Band,
    members: MemberSet,
) -> Result<(Sample, MemberSet), Stop> {
    let bytes = SplitBuf::new(task.alloc(band.len * members.len() as u32).await?);
    let mut sample = Sample { band, members, bytes };
    task.until(|_| task.has_room(members)).await?;
    task.check_revision(&task.view())?;
    for member in members.iter() {
        let buf = sample.bytes.lend(sample.range(member, band));
        let offset = task.view().members[member].offset(band.at);
        let read = Command { buf, ..Command::range(Op::Read, offset, band.len) };
        task.submit(&task.view(), &mut task.slot(), member, None, read);
    }
    task.slot().sample = Some(sample.bytes);
    let ended =
        task.until(|view| (!task.slot().pending.intersects(view.writers)).then_some(())).await;
    sample.bytes = task.slot().sample.take().expect("only this task takes its sample");
    ended?;
    Ok((sample, task.abandon(MemberSet::ALL)))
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
        let bytes = sample.bytes.get(sample.range(member, unit))?;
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
