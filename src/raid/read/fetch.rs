//! A read that no single healthy drive can answer, run by the stripe's owner under its lock.

use crate::layout::{Band, MemberSet, Piece, UNIT};
use crate::raid::channel::{JobKind, Report};
use crate::raid::task::{Stop, Task};

/// Answers a host's read, and rewrites what failed to read on the way.
pub async fn fetch(task: &Task, piece: Piece, slow: MemberSet, bad: MemberSet) -> Result<(), Stop> {
    let (band, shard) = (piece.band.aligned(), usize::from(piece.first));
    let _lock = task.lock(band).await?;
    let state = task.view().state(band.at);
    if !state.is_written() {
        let mut zeros = task.alloc(piece.band.len).await?;
        zeros.fill(0);
        task.answer(Ok(Some(zeros.freeze())));
        return Ok(());
    }
    if task.view().any_lost(piece.band, piece.shards()) {
        return Err(Stop::Short);
    }
    task.slot().late = slow;
    match task.gather(band, piece.shards(), bad).await {
        Err(Stop::Short) if task.view().sums.is_some() => return fetch_by_unit(task, piece).await,
        gathered => gathered?,
    }
    let failed = task.slot().failed | bad;
    if state.needs_resync() && task.view().sums.is_none() {
        task.make_copies_agree(band, piece.shards()).await?;
    }
    let data = task.slot().shards[shard].as_mut().map(|buf| buf.share(piece.band.within(band)));
    task.answer(Ok(data));
    rewrite_failed(task, band, failed).await
}

/// No choice of members is right throughout the band, but one may be for each of its units.
#[cold]
async fn fetch_by_unit(task: &Task, piece: Piece) -> Result<(), Stop> {
    let (band, shard) = (piece.band.aligned(), usize::from(piece.first));
    let unverified = |stop: &Stop| {
        if *stop == Stop::Short {
            task.report(Report::Unverified { piece });
        }
    };
    if band.len == UNIT {
        return Err(Stop::Short).inspect_err(unverified);
    }
    task.slot().clear();
    let mut data = task.alloc(band.len).await?;
    for unit in band.units() {
        task.slot().clear();
        task.gather(unit, piece.shards(), MemberSet::EMPTY).await.inspect_err(unverified)?;
        if let Some(block) = &task.slot().shards[shard] {
            data[unit.within(band)].copy_from_slice(block);
        }
        let bad = task.slot().failed;
        if !bad.is_empty() {
            task.report(Report::Damaged { band: unit, kind: JobKind::Repair { bad } });
        }
    }
    task.answer(Ok(Some(data.share(piece.band.within(band)))));
    Ok(())
}

async fn rewrite_failed(task: &Task, band: Band, failed: MemberSet) -> Result<(), Stop> {
    let failed = failed & task.view().writers & !task.slot().sources;
    if !failed.is_empty() {
        let shards = task.view().shards_on(band.at, failed);
        task.gather_to_copy(band, shards, failed).await?;
        let written = task.rewrite(band, failed, false).await?;
        task.volume.counters.repaired_bytes.add(written.len() as u64 * u64::from(band.len));
    }
    Ok(())
}
