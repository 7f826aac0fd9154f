//! Reading a volume's sums when it is assembled, and recording what recovery has added to them.

use std::sync::Arc;

use super::super::shared::{Offline, Volume};
use super::super::state::State;
use super::log::{self, Appended};
use super::merge::{self, Edits, Merged};
use super::pages::{self, BATCH};
use super::store::{Discards, Merge, Progress, SumStore};
use crate::control::base::join_all;
use crate::format::sums::{Head, parse_log_page, words};
use crate::layout::{Epoch, PAGE_WORDS, Page, Pointer, ROOT_LEVEL, Sum, UNIT};
use crate::raid::sums::{Change, Changes};

/// How many of the log's pages are read from one member at once.
const LOG_RUN: u64 = 256;

/// Reads the pages above the leaves and the log, and leaves room for `recovered` more changes. Says
/// whether all of that could be read.
pub async fn load(volume: &Volume, recovered: usize) -> Result<bool, Offline> {
    let Some(record) = volume.description().sums else { return Ok(true) };
    let leaves =
        record.layout.leaves(&volume.description().geometry, volume.description().regions());
    let mut store = SumStore::new(&volume.common.sums, record.layout, leaves);
    store.point(Page::ROOT, record.head.root);
    store.owe_everything(volume.description().lacking_sums());
    volume.state_mut().sums = Some(store);
    let has_tree = load_tree(volume).await?;
    let (mut changes, has_log) = load_log(volume, record.head).await?;
    changes.retain(|&(block, _)| record.layout.leaf_of(block) < leaves);
    let table = Changes::new(1, Epoch::ZERO, changes.len() + recovered);
    let mut state = volume.state_mut();
    let store = state.sums_mut();
    (store.shared.older, store.older.place) = (Some(Arc::new(table)), changes.len());
    changes.into_iter().for_each(|(block, sum)| enter(store, block, sum));
    Ok(has_tree && has_log)
}

/// Gives a block the sum that recovery has found for it.
pub fn enter(store: &SumStore, block: u64, sum: Sum) {
    let table = store.shared.older.as_ref().expect("the sums have been loaded");
    let place = table.reserve(1).expect("the table has room for all that is recovered").start;
    table.fill(place, Change { block, sum, epoch: Epoch::ZERO, is_first: false });
    store.shared.leaves.get(store.shared.layout.leaf_of(block)).note_change(table.number);
}

async fn load_tree(volume: &Volume) -> Result<bool, Offline> {
    let (fan_out, mut is_whole) = (u64::from(volume.state().sums().shared.layout.fan_out), true);
    for level in (1..=ROOT_LEVEL).rev() {
        let read = async |&index: &u64| {
            let page = Page::Tree { level, index };
            let pointer = volume.state().sums().pointer(page);
            Ok(match pointer.uniform() {
                Some(word) => Some(vec![word; PAGE_WORDS]),
                None => pages::read(volume, page, pointer).await?.map(|it| words(&it).collect()),
            })
        };
        let indexes: Vec<u64> = (0..volume.state().sums().pages_at(level)).collect();
        for batch in indexes.chunks(BATCH) {
            for (index, children) in batch.iter().zip(join_all(batch.iter().map(&read)).await) {
                let children = children?;
                is_whole &= children.is_some();
                let mut state = volume.state_mut();
                let store = state.sums_mut();
                if children.is_none() {
                    store.point(Page::Tree { level, index: *index }, Pointer::LOST);
                }
                let children = children.unwrap_or_else(|| vec![Pointer::LOST.0; PAGE_WORDS]);
                let end = store.pages_at(level - 1).min((index + 1) * fan_out);
                for (index, word) in (index * fan_out..end).zip(children) {
                    store.point(Page::Tree { level: level - 1, index }, Pointer(word));
                }
            }
        }
    }
    Ok(is_whole)
}

/// The log's changes in order, and whether they are all. It is read from its end, as each page has
/// the pointer to the one before.
async fn load_log(volume: &Volume, head: Head) -> Result<(Vec<(u64, Sum)>, bool), Offline> {
    let (mut pointer, mut changes, mut run) = (head.log_last, Vec::new(), Vec::new());
    let mut is_whole = true;
    for position in (head.log_start..head.log_end).rev() {
        if run.is_empty() {
            run = read_run(volume, head.log_start, position).await?;
        }
        let mut bytes = Some(run.split_off(run.len() - UNIT as usize));
        if !bytes.iter().any(|bytes| pointer.matches(bytes)) {
            volume.state_mut().sums_mut().suspect(Page::Log { position });
            bytes = pages::read(volume, Page::Log { position }, pointer).await?;
        }
        let Some((previous, found)) = bytes.as_deref().and_then(parse_log_page) else {
            is_whole = false;
            break;
        };
        volume.state_mut().sums_mut().point(Page::Log { position }, pointer);
        changes.push(found.collect::<Vec<_>>());
        pointer = previous;
    }
    Ok((changes.into_iter().rev().flatten().collect(), is_whole))
}

/// Some pages of the log that end with `last`, as one member has them, or else zeros.
async fn read_run(volume: &Volume, start: u64, last: u64) -> Result<Vec<u8>, Offline> {
    let ring = u64::from(volume.state().sums().shared.layout.log_pages);
    let count = (last - start + 1).min(last % ring + 1).min(LOG_RUN);
    let first = (Page::Log { position: last + 1 - count }, Pointer::BLANK);
    let whole = volume.readers()[0] & !volume.description().lacking_sums();
    let mut run = None;
    if let Some(slot) = whole.iter().next() {
        let is_unwell = || !volume.readers()[0].contains(slot);
        let read =
            volume.cx.runtime.unless(is_unwell, pages::read_copy(volume, slot, first, count));
        run = volume.during(read).await?.and_then(Result::ok);
    }
    Ok(run.unwrap_or_else(|| vec![0; (count * u64::from(UNIT)) as usize]))
}

/// What recovery has added to the sums, durable on the members but not yet in the record.
pub enum Recovered {
    Logged(Appended),
    /// The log had too little room left, or could not be read whole.
    Merged(Merged),
}

/// Stores the recovered sums, and makes the table for the writes from `first_epoch` on.
pub async fn store_recovered(
    volume: &Volume,
    first_epoch: Epoch,
    was_whole: bool,
) -> Result<Option<Recovered>, Offline> {
    let Some(record) = volume.description().sums else { return Ok(None) };
    let (table, first) =
        (volume.state().sums().shared.older.clone(), volume.state().sums().older.place);
    let added = table.iter().flat_map(|table| (first..table.used()).filter_map(|it| table.get(it)));
    let added: Vec<_> = added.map(|change| (change.block, change.sum)).collect();
    let live = record.head.log_end - record.head.log_start + log::pages_for(added.len());
    let (free, least) = (
        u64::from(record.layout.log_pages).saturating_sub(live),
        log::least_allowance(&record.layout),
    );
    let (recovered, allowance) = if free >= least && was_whole {
        (Recovered::Logged(log::append(volume, &added).await?), free.min(2 * least))
    } else {
        let mut edits = Edits::of_regions(&volume.description().geometry, &[], Sum::BLANK);
        edits.renews_upper_pages = !was_whole;
        let edits = edits.after(volume, table).await?;
        (Recovered::Merged(merge::write_tree(volume, &edits).await?), 2 * least)
    };
    // The first table is as large as the last were, as the hosts may go on where they left off.
    let wanted = volume.state().sums().shared.older.as_ref().map_or(0, |older| older.used());
    let (newer, progress) = log::open_table(volume, first_epoch, wanted, allowance).await?;
    let mut state = volume.state_mut();
    (state.sums_mut().shared.newer, state.sums_mut().newer) = (newer, progress);
    Ok(Some(recovered))
}

impl Recovered {
    /// For the commit that retires the journal.
    pub fn name_in(self, state: &mut State) {
        let log_end = state.record.description.sums.map_or(0, |sums| sums.head.log_end);
        match self {
            Self::Logged(appended) => appended.name_in(state),
            Self::Merged(merged) => merged.name_in(state, log_end),
        }
        if state.sums().log.is_empty() {
            let store = state.sums_mut();
            (store.shared.older, store.older, store.merge) =
                (None, Progress::default(), Merge::Idle);
        } else {
            log::hand_to_merge(state, Discards::default());
        }
    }
}
