//! Reading and writing the pages of a volume's sums, on the members that hold them.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use drivers::IoError;

use super::super::shared::{Offline, Volume};
use super::super::state::State;
use super::store::Writer;
use crate::control::base::join_all;
use crate::format::sums::{tree_page, words};
use crate::layout::{
    Band, MemberIndex, MemberSet, PAGE_WORDS, Page, Pointer, Sum, UNIT, drive_offset,
};
use crate::raid::ports::PortId;

/// How many pages are read or written side by side.
pub const BATCH: usize = 64;

pub struct Content {
    pub page: Page,
    pub pointer: Pointer,
    pub bytes: Vec<u8>,
}

pub fn holders(state: &State, page: Page) -> MemberSet {
    let description = &state.record.description;
    let (copies, layout) = (description.columns(), state.sums().shared.layout);
    let columns = layout.columns(&description.geometry, page);
    columns.fold(MemberSet::EMPTY, |all, column| all | copies[column])
}

/// Where a page lies on the drive of one of its holders, unless that has been removed.
fn offset(state: &State, slot: MemberIndex, page: Page, pointer: Pointer) -> Option<u64> {
    let description = &state.record.description;
    let member = description.members[slot].as_ref()?;
    let (layout, column) = (state.sums().shared.layout, member.column.into());
    let at = layout.offset(&description.geometry, page, pointer.slot(), column);
    Some(drive_offset(&member.sums, at))
}

/// Who may be read, at each access level. Only a volume that is served keeps that up to date.
pub fn readers(volume: &Volume) -> [MemberSet; 3] {
    if volume.state().online { volume.state().readers } else { volume.readers() }
}

/// Reads `count` pages that follow one another from one member, and checks nothing.
pub async fn read_copy(
    volume: &Volume,
    slot: MemberIndex,
    (page, pointer): (Page, Pointer),
    count: u64,
) -> Result<Vec<u8>, IoError> {
    let port = volume.state().open_members[slot].port;
    let offset = offset(&volume.state(), slot, page, pointer).ok_or(IoError::Gone)?;
    volume.drives.io.read(port, offset, count * u64::from(UNIT)).await
}

/// Reads a page from any member that has it right. `None` if no member that is present does.
pub async fn read(
    volume: &Volume,
    page: Page,
    pointer: Pointer,
) -> Result<Option<Vec<u8>>, Offline> {
    let (mut left, mut broken) = (holders(&volume.state(), page), MemberSet::EMPTY);
    loop {
        let ([healthy, _, reachable], lacking) =
            (readers(volume), volume.description().lacking_sums());
        let classes = [healthy & !lacking, healthy, reachable].map(|class| class & left);
        let Some(class) = classes.into_iter().find(|class| !class.is_empty()) else { break };
        // The pages are shared out among the members that hold them.
        let Some(slot) = class.iter().nth(pointer.0 as usize / 2 % class.len()) else { break };
        let is_not_worth_waiting_for = || {
            let [healthy, _, reachable] = readers(volume);
            !reachable.contains(slot) || (!healthy.contains(slot) && healthy.intersects(left))
        };
        let copy = read_copy(volume, slot, (page, pointer), 1);
        match volume.during(volume.cx.runtime.unless(is_not_worth_waiting_for, copy)).await? {
            Some(Ok(bytes)) if pointer.matches(&bytes) => return Ok(Some(bytes)),
            Some(Ok(_) | Err(IoError::Media)) => volume.state_mut().sums_mut().suspect(page),
            Some(Err(_)) => broken.insert(slot),
            None => continue,
        }
        left.remove(slot);
    }
    // A drive that has failed is dropped before anything counts as lost. If it cannot be spared,
    // the volume goes offline instead.
    volume.fail(broken);
    let missing = (left | broken) & volume.description().current();
    if !missing.is_empty() && !volume.state().online {
        return Err(Offline);
    }
    let drops = volume.state().open_members.map(|member| member.drops);
    let is_back_or_gone = |state: &State, slot: MemberIndex| {
        state.open_members[slot].drops != drops[slot] || !state.writers.contains(slot)
    };
    let is_over = |state: &State| missing.iter().all(|slot| is_back_or_gone(state, slot));
    volume.until(|state| state.settled && is_over(state)).await?;
    Ok(None)
}

/// The sums in a leaf, and whether the cache had them. `None` if no member can give them.
pub async fn read_leaf(volume: &Volume, leaf: u64) -> Result<Option<(Vec<u32>, bool)>, Offline> {
    let (pointer, count, cached) = {
        let state = volume.state();
        let (sums, mut copy) = (&state.sums().shared, Vec::<u32>::new());
        let (pointer, count) = (sums.leaves.get(leaf).pointer(), sums.layout.leaf_sums as usize);
        if let Some(word) = pointer.uniform() {
            return Ok(Some((vec![word; count], true)));
        }
        let take =
            |words: &[AtomicU32]| copy.extend(words[..count].iter().map(|w| w.load(Relaxed)));
        (pointer, count, sums.cache.read(sums.key(leaf), pointer, take).then_some(copy))
    };
    Ok(match cached {
        Some(sums) => Some((sums, true)),
        None => {
            let page = read(volume, Page::leaf(leaf), pointer).await?;
            page.map(|page| (words(&page).take(count).collect(), false))
        }
    })
}

/// The sums of a band, for each data shard in turn. It is for recovery, when no leaf changes.
pub async fn sums_of(volume: &Volume, band: Band) -> Result<Vec<Vec<Sum>>, Offline> {
    let (geometry, sums) = (volume.description().geometry, volume.state().sums().shared.clone());
    let leaf = sums.layout.leaf_of(geometry.block_at(band.at, 0));
    let (mut page, mut shards) = (None, Vec::new());
    for shard in geometry.data_shards().iter() {
        let (first, mut run) =
            (geometry.block_at(band.at, shard), vec![Sum::LOST; band.units().len()]);
        if let (Err(pointer), None) = (sums.look_up(first, &mut run, None), &page) {
            let read = read(volume, Page::leaf(leaf), pointer).await?;
            read.iter().for_each(|bytes| sums.keep_in_cache(leaf, pointer, bytes));
            let lost = || tree_page(&[Sum::LOST.0; PAGE_WORDS]);
            page = Some((pointer, read.unwrap_or_else(lost)));
        }
        if let Some((pointer, bytes)) = &page {
            let found = sums.look_up(first, &mut run, Some((*pointer, bytes)));
            assert!(found.is_ok(), "a leaf changed during recovery");
        }
        shards.push(run);
    }
    Ok(shards)
}

/// Runs `work` on every writer, and returns those on which it succeeded. During recovery nothing
/// would drop the others, so that starts over.
async fn on_members(
    volume: &Volume,
    work: impl AsyncFn(MemberIndex, PortId) -> Result<(), IoError>,
) -> Result<MemberSet, Offline> {
    if volume.state().online {
        return volume.on_writers(work).await;
    }
    let (writers, open_members) = (volume.state().writers, volume.state().open_members);
    let work = async |slot: MemberIndex| work(slot, open_members[slot].port).await;
    let missed = volume.on_members(writers, |slot| volume.unfit().contains(slot), work);
    volume.during(missed).await?.is_empty().then_some(writers).ok_or(Offline)
}

/// Writes pages to those of `members` that hold them, and returns the members that took theirs.
pub async fn write(
    volume: &Volume,
    pages: &[Content],
    members: MemberSet,
    flush: bool,
) -> Result<MemberSet, Offline> {
    let holders: Vec<_> = pages.iter().map(|it| holders(&volume.state(), it.page)).collect();
    let write_to = async |slot: MemberIndex, port| {
        if !members.contains(slot) {
            return Ok(());
        }
        let write = async |(content, _): &(&Content, _)| {
            let offset = offset(&volume.state(), slot, content.page, content.pointer);
            volume.drives.io.write(port, offset.ok_or(IoError::Gone)?, &content.bytes, false).await
        };
        let ours: Vec<_> = pages.iter().zip(&holders).filter(|it| it.1.contains(slot)).collect();
        for batch in ours.chunks(BATCH) {
            join_all(batch.iter().map(&write)).await.into_iter().try_for_each(|result| result)?;
        }
        if flush { volume.drives.io.flush(port).await } else { Ok(()) }
    };
    Ok(members & on_members(volume, write_to).await?)
}

/// Starts on pages that a commit is to name. From here on, a member that does not get one of them
/// counts as lacking sums, so that the volume never comes to depend on it for them.
pub async fn begin_writing(volume: &Volume, writer: Writer) -> Result<(), Offline> {
    // Within a commit, a member may be current and not yet be a writer.
    let _guard = volume.during(volume.cx.runtime.lock(&volume.committing)).await?;
    let state = &mut *volume.state_mut();
    let writers = state.writers;
    state.sums_mut().receiving[writer as usize] = Some(writers);
    state.set_lacking_sums(!writers, true);
    Ok(())
}

/// For the commit that names `pages`: notes who is owed them.
pub fn end_writing(state: &mut State, writer: Writer, pages: &[Page]) {
    let Some(received) = state.sums_mut().receiving[writer as usize].take() else { return };
    for slot in (state.record.description.all() & !received).iter() {
        let theirs = pages.iter().copied().filter(|&page| holders(state, page).contains(slot));
        let theirs: Vec<Page> = theirs.collect();
        state.sums_mut().owed.entry(slot).or_default().add(theirs);
    }
}

/// Runs work on so many changes that the control core must not wait for it.
pub async fn compute<T: Send + 'static>(
    volume: &Volume,
    changes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Offline> {
    if changes < 1 << 15 { Ok(work()) } else { volume.during(volume.cx.offload(|_| work())).await }
}
