//! Getting the sums of a locked band into a task's slot, with a read of their leaf if need be.

use drivers::{Command, IoError};

use super::steering::{best_copy, lagging};
use crate::gate::Class;
use crate::layout::{Band, MemberIndex, MemberSet, Page, Pointer, Sum, UNIT, drive_offset};
use crate::raid::channel::Report;
use crate::raid::local::Waiter;
use crate::raid::slot::{LeafRead, Slot};
use crate::raid::sums::Sums;
use crate::raid::task::{Stop, Task};
use crate::raid::view::View;

/// Does nothing on a volume with no checksums.
pub async fn load_sums(task: &Task, band: Band) -> Result<(), Stop> {
    let loaded = task.until(|view| match task.check_revision(view) {
        Ok(()) => poll_sums(task, view, &mut task.slot(), band).then_some(Ok(())),
        Err(stop) => Some(Err(stop)),
    });
    loaded.await?
}

/// Says whether the slot has the sums, and otherwise sees to it that the task is run again. Sums
/// that no member can give are [`Sum::LOST`].
#[inline]
pub fn poll_sums(task: &Task, view: &View, slot: &mut Slot, band: Band) -> bool {
    let Some(sums) = view.sums.as_ref().filter(|_| slot.sums_of != Some(band)) else { return true };
    let leaf = sums.layout.leaf_of(view.geometry.block_at(band.at, 0));
    let read_with = slot.leaf.pointer;
    let page = slot.leaf.ended.take().and_then(|(member, page)| {
        match page {
            Ok(page) if read_with.matches(&page) => return Some(page),
            Ok(_) | Err(IoError::Media) => slot.leaf.bad.insert(member),
            Err(_) => slot.leaf.broken.insert(member),
        }
        // The control core reads every copy again before it blames any.
        task.report(Report::DamagedLeaf { leaf });
        None
    });
    page.iter().for_each(|page| sums.keep_in_cache(leaf, read_with, page));
    let (units, mut missing) = (band.units().len(), None);
    slot.sums_of = None;
    slot.sums.sums.resize(usize::from(view.geometry.k) * units, Sum::LOST);
    for (shard, run) in slot.sums.sums.chunks_mut(units).enumerate() {
        let (first, at_hand) = (view.geometry.block_at(band.at, shard), page.as_deref());
        if let Err(pointer) = sums.look_up(first, run, at_hand.map(|page| (read_with, page))) {
            let change = |block| sums.change_of(leaf, block).map_or(Sum::LOST, |it| it.sum);
            run.iter_mut().zip(first..).for_each(|(sum, block)| *sum = change(block));
            missing = Some(pointer);
        }
    }
    drop(page);
    if missing.is_some_and(|pointer| read_leaf(task, view, sums, &mut slot.leaf, leaf, pointer)) {
        return false;
    }
    abandon_leaf(task, &mut slot.leaf);
    slot.sums_of = Some(band);
    true
}

pub fn abandon_leaf(task: &Task, read: &mut LeafRead) {
    if let Some((command, _)) = std::mem::take(read).in_flight {
        task.core.ports.borrow_mut().abandon(command);
    }
}

/// Keeps a read of the leaf going. Returns false once every copy has turned out to be bad.
#[cold]
fn read_leaf(
    task: &Task,
    view: &View,
    sums: &Sums,
    read: &mut LeafRead,
    leaf: u64,
    pointer: Pointer,
) -> bool {
    if read.pointer != pointer {
        abandon_leaf(task, read);
        read.pointer = pointer;
    }
    let holders = view.page_holders(sums, Page::leaf(leaf));
    let copies = best_copies(task, view, read, holders & !read.bad & !read.broken);
    if read.in_flight.is_some_and(|(_, member)| copies.is_empty() || copies.contains(member)) {
        return true;
    }
    let Some(member) = best_copy(view, &task.core.ports.borrow(), copies) else {
        // As with shards, a drive that has failed is dropped before anything counts as lost.
        let broken = holders & view.writers & (read.broken | !view.readers[2]);
        if !broken.is_empty() {
            task.report(Report::Failed { members: broken, number: view.number });
        }
        return !broken.is_empty();
    };
    submit(task, view, sums, read, leaf, member);
    true
}

/// Those of `usable` in the best class that has any.
fn best_copies(task: &Task, view: &View, read: &LeafRead, usable: MemberSet) -> MemberSet {
    let (ports, whole) = (task.core.ports.borrow(), !view.lacking_sums);
    let prompt = view.readers[0] & !read.late & !view.clogged(&ports);
    let quick = prompt & !lagging(view, &ports, prompt);
    let classes = [quick & whole, prompt & whole, prompt, view.readers[1], view.readers[2]];
    classes.into_iter().map(|class| class & usable).find(|it| !it.is_empty()).unwrap_or_default()
}

fn submit(
    task: &Task,
    view: &View,
    sums: &Sums,
    read: &mut LeafRead,
    leaf: u64,
    member: MemberIndex,
) -> Option<()> {
    task.has_room(MemberSet::of(member))?;
    let buf = task.core.scratch.borrow_mut().alloc(UNIT as usize).or_else(|| task.starve())?;
    let (source, page) = (&view.members[member], Page::leaf(leaf));
    let at = sums.layout.offset(&view.geometry, page, read.pointer.slot(), source.column);
    let command = Command::read(drive_offset(&source.sums, at), buf);
    let (mut ports, waiter) = (task.core.ports.borrow_mut(), Waiter::Leaf { task: task.id });
    let number = ports.submit(source.port, command, Class::Host, waiter, task.core.now.get());
    if let Some((late, _)) = read.in_flight.replace((number, member)) {
        ports.abandon(late);
    }
    Some(())
}
