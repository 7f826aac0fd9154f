//! Writing a table of changes into the tree.

use std::ops::Range;
use std::sync::Arc;

use super::super::discard;
use super::super::shared::{Offline, Volume};
use super::super::state::State;
use super::pages::{self, BATCH, Content};
use super::store::{Discards, Merge, Progress, Writer};
use crate::control::base::join_all;
use crate::format::sums::tree_page;
use crate::layout::{Geometry, MemberSet, Page, Pointer, ROOT_LEVEL, RegionIndex, Sum, UNIT};
use crate::raid::sums::Changes;
use crate::time::Span;

/// Pages that are not stored need no wait, and a merge of many must not keep the control core.
const BATCHES_PER_TURN: usize = 64;

/// What a merge changes: single blocks in order, and then whole runs that all get one sum.
pub struct Edits {
    changes: Vec<(u64, Sum)>,
    runs: Vec<Range<u64>>,
    sum: Sum,
    /// Every page above the leaves is written anew, as some could not be read.
    pub renews_upper_pages: bool,
}

impl Edits {
    /// Gives `sum` to every block of `regions`.
    pub fn of_regions(geometry: &Geometry, regions: &[RegionIndex], sum: Sum) -> Self {
        let mut runs: Vec<_> = regions.iter().map(|&region| geometry.blocks_in(region)).collect();
        runs.sort_unstable_by_key(|run| run.start);
        runs.dedup_by(|next, last| {
            let follows = next.start == last.end;
            last.end = if follows { next.end } else { last.end };
            follows
        });
        Self { changes: Vec::new(), runs, sum, renews_upper_pages: false }
    }

    /// Adds the changes of a table that takes no more.
    pub async fn after(
        self,
        volume: &Volume,
        table: Option<Arc<Changes>>,
    ) -> Result<Self, Offline> {
        let Some(table) = table else { return Ok(self) };
        let sorted = pages::compute(volume, table.used(), move || {
            let all = (0..table.used()).filter_map(|place| table.get(place));
            let mut changes: Vec<_> = all.map(|change| (change.block, change.sum)).collect();
            // The sort is stable, so each block's newest change stays its last.
            changes.sort_by_key(|&(block, _)| block);
            changes
        });
        Ok(Self { changes: sorted.await?, ..self })
    }

    fn runs_in(&self, blocks: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let Range { start, end } = *blocks;
        let runs = &self.runs[self.runs.partition_point(|run| run.end <= start)..];
        let runs = runs.iter().take_while(move |run| run.start < end);
        runs.map(move |run| run.start.max(start)..run.end.min(end))
    }

    fn apply(&self, blocks: Range<u64>, sums: &mut [u32]) {
        let place = |block: u64| (block - blocks.start) as usize;
        let first = self.changes.partition_point(|&(block, _)| block < blocks.start);
        for &(block, sum) in self.changes[first..].iter().take_while(|it| it.0 < blocks.end) {
            sums[place(block)] = sum.0;
        }
        for run in self.runs_in(&blocks) {
            sums[place(run.start)..place(run.end)].fill(self.sum.0);
        }
    }
}

/// The pages of a new tree, which is durable, and which the next commit is to name.
pub struct Merged(Vec<Page>);

impl Merged {
    /// The log is no longer needed up to `log_end`.
    pub fn name_in(self, state: &mut State, log_end: u64) {
        let root = state.sums().pointer(Page::ROOT);
        if let Some(sums) = &mut state.record.description.sums {
            (sums.head.root, sums.head.log_start) = (root, log_end);
        }
        state.sums_mut().log.retain(|&position, _| position >= log_end);
        pages::end_writing(state, Writer::Merge, &self.0);
    }
}

/// Merges the older table if that is due, and completes the discards that waited for it.
pub async fn merge_if_due(volume: &Volume) -> Result<(), Offline> {
    if !matches!(volume.state().sums().merge, Merge::Due { .. }) {
        return Ok(());
    }
    let due = std::mem::replace(&mut volume.state_mut().sums_mut().merge, Merge::Busy);
    let Merge::Due { log_end, discards: Discards { requests, regions } } = due else {
        return Ok(());
    };
    let table = volume.state().sums().shared.older.clone();
    let edits = Edits::of_regions(&volume.description().geometry, &regions, Sum::BLANK);
    let edits = edits.after(volume, table.clone()).await?;
    let has_log = volume.description().sums.is_some_and(|sums| sums.head.log_start < log_end);
    if has_log || !regions.is_empty() {
        let merged = write_tree(volume, &edits).await?;
        // A region's sums are blank from the commit in which it stops being written.
        let commit = volume.commit(|state| {
            merged.name_in(state, log_end);
            regions.iter().for_each(|&region| discard::forget(state, region));
        });
        commit.await?;
    }
    volume.state_mut().sums_mut().shared.older = None;
    volume.publish_to_all().await?;
    // The table is freed here, and not by the last poller to let go of it.
    drop((table, edits));
    volume.state_mut().sums_mut().older = Progress::default();
    discard::finish(volume, Discards { requests, regions }).await?;
    volume.state_mut().sums_mut().merge = Merge::Idle;
    Ok(())
}

/// Writes the pages that `edits` change, from the leaves up, and flushes.
pub async fn write_tree(volume: &Volume, edits: &Edits) -> Result<Merged, Offline> {
    let layout = volume.state().sums().shared.layout;
    let in_runs =
        edits.runs.iter().flat_map(|it| layout.leaf_of(it.start)..=layout.leaf_of(it.end - 1));
    let changed = edits.changes.chunk_by(|a, b| layout.leaf_of(a.0) == layout.leaf_of(b.0));
    let mut indexes: Vec<u64> =
        changed.map(|run| layout.leaf_of(run[0].0)).chain(in_runs).collect();
    indexes.sort();
    pages::begin_writing(volume, Writer::Merge).await?;
    let mut written = Vec::new();
    for level in 0..=ROOT_LEVEL {
        indexes.dedup();
        if level > 0 && edits.renews_upper_pages {
            indexes = (0..volume.state().sums().pages_at(level)).collect();
        }
        for (number, batch) in (1..).zip(indexes.chunks(BATCH)) {
            if number % BATCHES_PER_TURN == 0 {
                volume.during(volume.cx.runtime.sleep(Span(1))).await?;
            }
            let new = join_all(batch.iter().map(|&index| new_words(volume, edits, level, index)));
            let new = new.await.into_iter().collect::<Result<Vec<_>, _>>()?;
            written.extend(replace(volume, level, batch, new).await?);
        }
        indexes.iter_mut().for_each(|index| *index /= u64::from(layout.fan_out));
    }
    pages::write(volume, &[], MemberSet::ALL, true).await?;
    Ok(Merged(written))
}

/// The new content of a page, and whether it is a leaf that the cache is to have.
async fn new_words(
    volume: &Volume,
    edits: &Edits,
    level: u8,
    index: u64,
) -> Result<(Vec<u32>, bool), Offline> {
    if level > 0 {
        return Ok((volume.state().sums().children(level, index), false));
    }
    let blocks = volume.state().sums().shared.layout.blocks_of(index);
    let count = (blocks.end - blocks.start) as usize;
    if edits.runs_in(&blocks).next() == Some(blocks.clone()) {
        // One word stands for a page that is not stored.
        return Ok((vec![edits.sum.0], false));
    }
    let (mut sums, was_cached) = pages::read_leaf(volume, index).await?.unwrap_or_else(|| {
        let (start, end) = (blocks.start * u64::from(UNIT), blocks.end * u64::from(UNIT));
        let what = format!(
            "no drive can give the checksums of bytes {start} to {end}; they fail to read until \
             they are written again"
        );
        volume.cx.warn("data-lost", &volume.display_name(), what);
        (vec![Sum::LOST.0; count], false)
    });
    edits.apply(blocks, &mut sums);
    Ok((sums, was_cached))
}

/// Writes each page into the slot that is not the live one, and then points to it. Returns those
/// that had to be stored.
async fn replace(
    volume: &Volume,
    level: u8,
    indexes: &[u64],
    new: Vec<(Vec<u32>, bool)>,
) -> Result<Vec<Page>, Offline> {
    let (mut contents, mut pointers) = (Vec::new(), Vec::new());
    for (&index, (words, _)) in indexes.iter().zip(&new) {
        let page = Page::Tree { level, index };
        let old = volume.state().sums().pointer(page);
        pointers.push(Pointer::of_uniform(words).unwrap_or_else(|| {
            let bytes = tree_page(words);
            let pointer = Pointer::to(&bytes, old.slot() ^ 1);
            contents.push(Content { page, pointer, bytes });
            pointer
        }));
    }
    if !contents.is_empty() {
        pages::write(volume, &contents, MemberSet::ALL, false).await?;
    }
    let mut state = volume.state_mut();
    let store = state.sums_mut();
    for ((&index, pointer), (words, is_cached)) in indexes.iter().zip(pointers).zip(new) {
        if is_cached && pointer.uniform().is_none() {
            store.shared.cache.put(store.shared.key(index), pointer, words.into_iter());
        }
        store.point(Page::Tree { level, index }, pointer);
    }
    Ok(contents.into_iter().map(|content| content.page).collect())
}
