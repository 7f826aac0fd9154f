//! Having the pollers run background jobs over a range of each member.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use super::shared::{Offline, Volume};
use crate::control::base::join_all;
use crate::layout::{Band, MemberOffset, Piece};
use crate::raid::channel::JobKind;

/// The most jobs in flight, and the most bytes of each member.
const WINDOW_JOBS: u32 = 32;
const WINDOW_BYTES: u32 = 1 << 20;
/// Jobs in flight while the gates hold rebuild back for hosts.
const HELD_JOBS: u32 = 2;

/// Cuts `span` at each multiple of `step`.
pub fn bands(span: Range<MemberOffset>, step: u32) -> impl Iterator<Item = Band> {
    let mut at = span.start;
    std::iter::from_fn(move || {
        let left = (at < span.end).then(|| span.end - at)?;
        let band = Band { at, len: left.min(u64::from(step) - at.get() % u64::from(step)) as u32 };
        at += u64::from(band.len);
        Some(band)
    })
}

/// Has the pollers run a job on each of `bands`, and says whether all went well.
pub async fn run_jobs(
    volume: &Volume,
    bands: impl Iterator<Item = Band>,
    kind: JobKind,
) -> Result<bool, Offline> {
    let (bands, good, in_flight) = (RefCell::new(bands.peekable()), Cell::new(true), Cell::new(0));
    let is_over = || bands.borrow_mut().peek().is_none() || !good.get();
    let is_held = || {
        let state = volume.state();
        state.writers.iter().any(|slot| volume.drives.holds_rebuild(state.open_members[slot].port))
    };
    let worker = async |number: u32| {
        loop {
            // Jobs that wait at the gates would only keep their stripes locked.
            let may_start = || (number < HELD_JOBS || !is_held()) && in_flight.get() < WINDOW_BYTES;
            volume.cx.runtime.until(|| is_over() || may_start()).await;
            let Some(band) = bands.borrow_mut().next().filter(|_| good.get()) else { break };
            in_flight.set(in_flight.get() + band.len);
            let result = volume.run_job(kind, Piece { band, ..Piece::default() }).await;
            in_flight.set(in_flight.get() - band.len);
            good.set(good.get() && result.is_ok());
        }
    };
    volume.during(join_all((0..WINDOW_JOBS).map(&worker))).await?;
    Ok(good.get())
}
