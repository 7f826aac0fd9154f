//! Writing one piece of a stripe, with its parity and on every copy, on the stripe's owner.

use super::compute::compute;
use crate::layout::{MemberSet, RegionState};
use crate::raid::channel::{Job, JobKind, Report};
use crate::raid::repair::resync::salvage;
use crate::raid::task::{Stop, Task};
use crate::raid::view::View;

/// Parity that is not to be trusted cannot be updated, so such a region is resynced first.
#[inline]
fn is_writable(view: &View, state: RegionState) -> bool {
    view.is_prepared(state) && (view.geometry.m == 0 || !state.needs_resync())
}

pub async fn write(task: &Task, job: &Job) -> Result<(), Stop> {
    let (piece, band) = (job.piece, job.piece.band.aligned());
    let needless = |state: RegionState| job.buf.is_none() && state.is_blank();
    task.prepare(band.at, |view, state| needless(state) || is_writable(view, state)).await?;
    let _lock = task.lock(band).await?;
    let state = task.view().state(band.at);
    if needless(state) {
        return Ok(());
    } else if !is_writable(&task.view(), state) {
        return Err(Stop::Retry);
    }
    let was_lost = task.view().any_lost(piece.band, piece.shards());
    let shards = match compute(task, job, band, was_lost).await {
        Err(Stop::Short) if !(was_lost && matches!(job.kind, JobKind::CompareAndWrite { .. })) => {
            salvage(task, band, MemberSet::EMPTY).await?;
            return Err(Stop::Retry);
        }
        shards => shards?,
    };
    let bad = task.slot().media & !task.view().holders(band.at, shards);
    if !bad.is_empty() && task.view().sums.is_some() {
        task.report(Report::Damaged { band, kind: JobKind::Repair { bad } });
    }
    let fua =
        matches!(job.kind, JobKind::Write { fua: true } | JobKind::CompareAndWrite { fua: true });
    task.store(band, shards, piece.shards(), fua || was_lost).await?;
    if was_lost {
        task.record_lost(piece.band, piece.shards(), false).await?;
    }
    Ok(())
}
