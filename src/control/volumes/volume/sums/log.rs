//! A checkpoint's part in the sums: logging those of its epoch, and starting the next table.
//!
//! The log is a ring. A table is opened with an *allowance* of its pages, enough for all the
//! changes that it can take, so a poller never has to ask for room. Each checkpoint may leave part
//! of a page unused, and a table is closed early before that could use up its allowance.

use std::sync::Arc;

use super::super::shared::{Offline, Volume};
use super::super::state::State;
use super::pages::{self, Content};
use super::store::{Discards, Merge, Progress, SumStore, Writer};
use crate::format::sums::{CHANGES_PER_PAGE, log_page};
use crate::layout::{Epoch, MemberSet, Page, Pointer, Sum, SumsLayout};
use crate::raid::sums::Changes;
use crate::time::Span;

/// A table that fills sooner is followed by as large a one as can be had, as a merge costs less for
/// each change when it has more.
const QUICK: Span = Span::secs(10);
/// A table that holds shared memory is closed after this long, so an idle volume gives that back.
const LONGEST: Span = Span::secs(60);

pub fn pages_for(changes: usize) -> u64 {
    changes.div_ceil(CHANGES_PER_PAGE) as u64
}

/// The least allowance. Two tables have twice this each, and the rest lets a recovery start a
/// third.
pub fn least_allowance(layout: &SumsLayout) -> u64 {
    u64::from(layout.log_pages) / 5
}

/// No update fills more than a quarter of this, so one that finds no room finds it nearly full.
fn least_capacity(layout: &SumsLayout) -> usize {
    4 * layout.leaf_sums as usize
}

/// Whether a checkpoint can close the table now. Discards wait for that, as they need a merge.
pub fn can_close(store: &SumStore) -> bool {
    matches!(store.merge, Merge::Idle)
}

pub fn wants_to_close(volume: &Volume, store: &SumStore) -> bool {
    let table = &store.shared.newer;
    let is_large = table.capacity() > least_capacity(&store.shared.layout);
    can_close(store)
        && (table.used() >= table.nearly_full()
            || (is_large && volume.cx.runtime.reached(store.newer.opened + LONGEST)))
}

fn must_close(store: &SumStore) -> bool {
    let Progress { logged, pages, allowance, .. } = store.newer;
    pages + pages_for(store.shared.newer.capacity() - logged) + 2 > allowance
}

/// Makes a table for the writes from `first_epoch` on, as large as `wanted` if it can be.
pub async fn open_table(
    volume: &Volume,
    first_epoch: Epoch,
    wanted: usize,
    allowance: u64,
) -> Result<(Arc<Changes>, Progress), Offline> {
    let (layout, number) = {
        let state = volume.state();
        (state.sums().shared.layout, state.sums().shared.newer.number + 1)
    };
    let least = least_capacity(&layout);
    let most = wanted.min((allowance as usize * 3 / 4 - 2) * CHANGES_PER_PAGE);
    // Half of what is left stays for the other volumes.
    let budget = &volume.common.sums.tables;
    let sizes = std::iter::successors(Some(most), |size| Some(size / 2));
    let charge = |size| {
        let bytes = Some(Changes::bytes(size)).filter(|&bytes| bytes <= budget.left() / 2)?;
        Some((size, budget.charge(bytes)?))
    };
    let (capacity, _charge) = sizes.take_while(|&size| size > least).find_map(charge).unzip();
    let capacity = capacity.unwrap_or(least);
    let table =
        pages::compute(volume, capacity, move || Changes::new(number, first_epoch, capacity));
    let progress =
        Progress { allowance, opened: volume.cx.runtime.now(), _charge, ..Progress::default() };
    Ok((Arc::new(table.await?), progress))
}

/// Before a checkpoint starts its epoch: gives that a new table if one is due, and says whether.
pub async fn close_table_if_due(volume: &Volume, for_discards: bool) -> Result<bool, Offline> {
    volume.until(|state| can_close(state.sums()) || !must_close(state.sums())).await?;
    let (wanted, allowance) = {
        let mut state = volume.state_mut();
        let store = state.sums_mut();
        if !can_close(store)
            || !(for_discards || must_close(store) || wants_to_close(volume, store))
        {
            return Ok(false);
        }
        store.merge = Merge::Busy;
        let (table, age) = (&store.shared.newer, volume.cx.runtime.now() - store.newer.opened);
        let is_quick = table.used() >= table.nearly_full() && age < QUICK;
        (
            if is_quick { usize::MAX } else { 2 * table.used() },
            2 * least_allowance(&store.shared.layout),
        )
    };
    let (table, progress) =
        open_table(volume, volume.epoch.get().next(), wanted, allowance).await?;
    {
        let mut state = volume.state_mut();
        let store = state.sums_mut();
        store.shared.older = Some(std::mem::replace(&mut store.shared.newer, table));
        store.older = std::mem::replace(&mut store.newer, progress);
    }
    // Every poller looks in the new table before any of them enters a change there.
    volume.publish_to_all().await?;
    Ok(true)
}

/// The changes of `epoch` and before that are not in the log yet.
fn take_changes(table: &Changes, progress: &mut Progress, epoch: Epoch) -> Vec<(u64, Sum)> {
    let (mut changes, mut first_left) = (Vec::new(), None);
    let used = table.used();
    for place in progress.place..used {
        // A change that is being filled in belongs to the epoch that has just begun.
        match table.get(place).filter(|change| change.epoch <= epoch) {
            Some(change) if change.epoch == epoch => changes.push((change.block, change.sum)),
            Some(_) => {}
            None => first_left = first_left.or(Some(place)),
        }
    }
    progress.place = first_left.unwrap_or(used);
    progress.logged += changes.len();
    progress.pages += pages_for(changes.len());
    assert!(progress.pages <= progress.allowance, "a table has outgrown its part of the log");
    changes
}

/// Pages that are on the members, and that the next commit is to name.
pub struct Appended(Vec<(u64, Pointer)>);

/// Logs the sums of `epoch`, whose writes have all ended, and flushes the members.
pub async fn log_epoch(volume: &Volume, epoch: Epoch, closed: bool) -> Result<Appended, Offline> {
    let changes = {
        let mut state = volume.state_mut();
        let SumStore { shared, older, newer, .. } = state.sums_mut();
        take_changes(shared.table(epoch), if closed { older } else { newer }, epoch)
    };
    append(volume, &changes).await
}

/// Writes `changes` after the end of the log, and flushes the members.
pub async fn append(volume: &Volume, changes: &[(u64, Sum)]) -> Result<Appended, Offline> {
    if !changes.is_empty() {
        pages::begin_writing(volume, Writer::Log).await?;
    }
    let head = volume.description().sums.map(|sums| sums.head).unwrap_or_default();
    let (mut last, mut contents, mut appended) = (head.log_last, Vec::new(), Vec::new());
    for (position, changes) in (head.log_end..).zip(changes.chunks(CHANGES_PER_PAGE)) {
        let bytes = log_page(last, changes);
        last = Pointer::to(&bytes, 0);
        contents.push(Content { page: Page::Log { position }, pointer: last, bytes });
        appended.push((position, last));
    }
    pages::write(volume, &contents, MemberSet::ALL, true).await?;
    Ok(Appended(appended))
}

impl Appended {
    /// For the commit that also moves the watermark.
    pub fn name_in(self, state: &mut State) {
        let Some((sums, &(last, pointer))) =
            state.record.description.sums.as_mut().zip(self.0.last())
        else {
            return;
        };
        (sums.head.log_end, sums.head.log_last) = (last + 1, pointer);
        assert!(sums.head.log_end - sums.head.log_start <= sums.layout.log_pages.into());
        let pages: Vec<Page> = self.0.iter().map(|&(position, _)| Page::Log { position }).collect();
        state.sums_mut().log.extend(self.0);
        pages::end_writing(state, Writer::Log, &pages);
    }
}

/// After the commit that has the last of the older table in the log.
pub fn hand_to_merge(state: &mut State, discards: Discards) {
    let log_end = state.record.description.sums.map_or(0, |sums| sums.head.log_end);
    state.sums_mut().merge = Merge::Due { log_end, discards };
}
