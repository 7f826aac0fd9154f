//! Having the pollers run background jobs over a range of each member.
//!
//! Each poller is given lists of the bands that it owns, several at a time, so that it never waits
//! for the control core between two jobs.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::shared::{Offline, Volume};
use crate::control::base::join_all;
use crate::layout::{Band, MemberOffset, RegionIndex};
use crate::raid::channel::{JobKind, JobList, Order};

/// The lists that a poller has at once.
const LISTS: u32 = 4;
/// About how many jobs a list has at most, and how many bytes of each member.
const LIST_JOBS: usize = 128;
const LIST_BYTES: usize = 2 << 20;
/// The same while the gates hold rebuild back for hosts, when a long list would take minutes.
const HELD_BYTES: usize = 256 << 10;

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

/// Has the pollers run a job on each of `bands`. Returns the regions in which one may have failed.
pub async fn run_jobs(
    volume: &Volume,
    bands: impl Iterator<Item = Band>,
    kind: JobKind,
) -> Result<BTreeSet<RegionIndex>, Offline> {
    let (bands, failed) = (RefCell::new(bands.fuse()), RefCell::new(BTreeSet::new()));
    let geometry = volume.description().geometry;
    let run = async |(poller, bands): (usize, Vec<Band>)| {
        let regions = || bands.iter().map(|band| geometry.region_of(band.at));
        let needs_resync = |region| volume.state().record.map.get(region).needs_resync();
        let is_urgent = match kind {
            JobKind::Repair { bad } => !bad.is_empty() || regions().any(needs_resync),
            _ => false,
        };
        let (shared, ticket) = (Arc::<[Band]>::from(&bands[..]), volume.cx.ticket());
        let list =
            JobList { volume: volume.handle, kind, bands: shared.clone(), is_urgent, ticket };
        let result =
            volume.cx.pollers.run_job(&volume.cx.runtime, poller, ticket, Order::Jobs(list));
        if result.await.is_err() {
            failed.borrow_mut().extend(regions());
        }
    };
    let worker = async |_| {
        loop {
            let lists = next_lists(volume, &mut *bands.borrow_mut());
            if lists.is_empty() {
                break;
            }
            join_all(lists.into_iter().map(&run)).await;
        }
    };
    volume.during(join_all((0..LISTS).map(&worker))).await?;
    Ok(failed.into_inner())
}

/// Takes the next of `bands`, and sorts them by the pollers that own them.
fn next_lists(volume: &Volume, bands: impl Iterator<Item = Band>) -> Vec<(usize, Vec<Band>)> {
    let geometry = volume.description().geometry;
    let pollers = volume.cx.pollers.count().min(geometry.max_pollers());
    let is_held = {
        let state = volume.state();
        state.writers.iter().any(|slot| volume.drives.holds_rebuild(state.open_members[slot].port))
    };
    let most_bytes = pollers * if is_held { HELD_BYTES } else { LIST_BYTES };
    let (mut lists, mut bytes) = (vec![Vec::new(); pollers], 0);
    for band in bands.take(pollers * LIST_JOBS) {
        lists[geometry.owner(band.at, pollers)].push(band);
        bytes += band.len as usize;
        if bytes >= most_bytes {
            break;
        }
    }
    lists.into_iter().enumerate().filter(|(_, list)| !list.is_empty()).collect()
}
