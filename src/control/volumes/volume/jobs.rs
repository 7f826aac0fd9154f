//! Having the pollers run background jobs over a range of each member.

use std::cell::Cell;
use std::ops::Range;

use super::shared::{Offline, Volume};
use crate::control::base::join_all;
use crate::layout::{Band, MemberOffset, Piece};
use crate::raid::channel::JobKind;

/// Member bytes in flight.
const WINDOW_BYTES: u32 = 1 << 20;
/// Jobs in flight while the gates hold rebuild back for hosts.
const HELD_JOBS: u32 = 2;

/// Has the pollers run a job on every `step` of `span`, and says whether all went well.
pub async fn run_jobs(
    volume: &Volume,
    span: Range<MemberOffset>,
    step: u32,
    kind: JobKind,
) -> Result<bool, Offline> {
    let (next, good) = (Cell::new(span.start), Cell::new(true));
    let is_over = || next.get() >= span.end || !good.get();
    let is_held = || {
        let state = volume.state();
        state.writers.iter().any(|slot| volume.drives.holds_rebuild(state.open_members[slot].port))
    };
    let worker = async |number: u32| {
        loop {
            // Jobs that wait at the gates would only keep their stripes locked.
            volume.cx.runtime.until(|| number < HELD_JOBS || is_over() || !is_held()).await;
            if is_over() {
                break;
            }
            let band = Band { at: next.replace(next.get() + u64::from(step)), len: step };
            let result = volume.run_job(kind, Piece { band, ..Piece::default() }).await;
            good.set(good.get() && result.is_ok());
        }
    };
    volume.during(join_all((0..(WINDOW_BYTES / step).min(32)).map(&worker))).await?;
    Ok(good.get())
}
