//! Working out the new content of the data and parity shards that a write changes.

use hugepages::Buf;

use crate::layout::{Band, Geometry, MAX_PARITY, MemberSet, Piece, ShardSet, UNIT};
use crate::raid::channel::{Job, JobKind};
use crate::raid::request::RequestError;
use crate::raid::task::{Stop, Task};

/// Leaves in the slot the new content of every shard to be written, and says which those are.
/// A shard without a buffer is zeros.
#[inline]
pub async fn compute(task: &Task, job: &Job, band: Band, was_lost: bool) -> Result<ShardSet, Stop> {
    let geometry = task.volume.geometry;
    let (piece, data) = (job.piece, geometry.data_shards());
    let touched = piece.shards();
    let parity = if geometry.m == 0 {
        ShardSet::EMPTY
    } else {
        let view = task.view();
        view.shards_on(band.at, view.targets(view.state(band.at))) & geometry.parity_shards()
    };
    let comparing = matches!(job.kind, JobKind::CompareAndWrite { .. });
    let aligned = job.buf.as_ref().is_none_or(|buf| buf.as_ptr().addr() % UNIT as usize == 0);
    let whole = aligned && piece.band == band && !comparing;
    if whole && (parity.is_empty() || (touched == data && job.buf.is_none())) {
        take_new_data(task, job);
    } else if whole && job.buf.is_some() && prefers_delta(task, band, touched, parity) {
        task.gather(band, touched | parity, MemberSet::EMPTY).await?;
        apply_delta(task, job);
    } else {
        let in_place = whole && job.buf.is_some();
        let needed = if parity.is_empty() { touched } else { data };
        task.gather(band, if in_place { needed & !touched } else { needed }, MemberSet::EMPTY)
            .await?;
        if comparing {
            compare(task, job, band, was_lost).await?;
        }
        if in_place {
            take_new_data(task, job)
        } else {
            overlay(task, job, band)
        }
        if !parity.is_empty() {
            task.encode(band).await?;
        }
    }
    Ok(touched | parity)
}

/// Whether updating the old parity takes no more reads than encoding it afresh.
fn prefers_delta(task: &Task, band: Band, touched: ShardSet, parity: ShardSet) -> bool {
    let view = task.view();
    let at_hand = view.shards_on(band.at, view.readers[0] & view.trusted(band.at));
    let reads = |want: ShardSet| {
        if want.is_subset(at_hand) { want.len() } else { usize::from(view.geometry.k) + 1 }
    };
    // Old parity has no sum, so with checksums it may go back only to the member that it came from.
    let copies = view.holders(band.at, parity) & view.targets(view.state(band.at));
    (view.sums.is_none() || copies.len() == parity.len())
        && reads(touched | parity) <= reads(view.geometry.data_shards() & !touched)
}

#[inline]
fn take_new_data(task: &Task, job: &Job) {
    let mut slot = task.slot();
    for (shard, new) in new_data(job, &task.volume.geometry) {
        if let Some(new) = new {
            slot.put(shard, new);
        }
    }
}

fn apply_delta(task: &Task, job: &Job) {
    let geometry = &task.volume.geometry;
    let mut slot = task.slot();
    let (data, parity) = slot.shards[..geometry.width()].split_at_mut(geometry.k.into());
    for (shard, new) in new_data(job, geometry) {
        let (Some(old), Some(new)) = (&mut data[shard], new) else { continue };
        let mut rows: [Option<&mut [u8]>; MAX_PARITY] = Default::default();
        rows.iter_mut().zip(parity.iter_mut()).for_each(|(row, buf)| *row = buf.as_deref_mut());
        task.volume.code.update(shard, old, &new, &mut rows);
        *old = new;
    }
}

/// Copies the new bytes over the old units that contain them.
fn overlay(task: &Task, job: &Job, band: Band) {
    let mut slot = task.slot();
    for (shard, new) in new_data(job, &task.volume.geometry) {
        let Some(old) = &mut slot.shards[shard] else { continue };
        let old = &mut old[job.piece.band.within(band)];
        match new {
            Some(new) => old.copy_from_slice(&new),
            None => old.fill(0),
        }
    }
}

async fn compare(task: &Task, job: &Job, band: Band, was_lost: bool) -> Result<(), Stop> {
    let Piece { band: block, first, .. } = job.piece;
    if was_lost {
        return Err(Stop::Short);
    } else if task.view().state(band.at).needs_resync() && task.view().sums.is_none() {
        task.make_copies_agree(band, job.piece.shards()).await?;
        unshare(task, band, first.into()).await?;
    }
    let slot = task.slot();
    let found = slot.shards[usize::from(first)].as_ref().map(|buf| &buf[block.within(band)]);
    let expected = job.buf.as_ref().map(|buf| &buf[..block.len as usize]);
    if found == expected { Ok(()) } else { Err(Stop::Fail(RequestError::Miscompare)) }
}

/// Copies `shard` if a write that was abandoned still reads it, so that it can be changed.
async fn unshare(task: &Task, band: Band, shard: usize) -> Result<(), Stop> {
    if task.slot().shards[shard].as_ref().is_none_or(Buf::is_writable) {
        return Ok(());
    }
    let mut copy = task.alloc(band.len).await?;
    if let Some(shared) = &mut task.slot().shards[shard] {
        copy.copy_from_slice(shared);
        *shared = copy;
    }
    Ok(())
}

/// The new bytes of each shard of a piece, or `None` for zeros.
fn new_data<'a>(
    job: &'a Job,
    geometry: &Geometry,
) -> impl Iterator<Item = (usize, Option<Buf>)> + use<'a> {
    let (len, chunk) = (job.piece.band.len as usize, geometry.chunk as usize);
    let skip = if matches!(job.kind, JobKind::CompareAndWrite { .. }) { len } else { 0 };
    job.piece.shards().iter().enumerate().map(move |(index, shard)| {
        let start = skip + index * chunk;
        (shard, job.buf.as_ref().map(|buf| buf.slice(start..start + len).into()))
    })
}
