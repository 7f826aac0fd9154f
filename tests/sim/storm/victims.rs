//! Which drives a storm has harmed since its volume was last whole, and which more it may.

use std::collections::BTreeSet;

use ballast::format::frame::{self, Kind};
use ballast::format::label::{self, Area, Label};
use ballast::format::record::Record;

use super::plan::Plan;
use crate::drive::{PAGE, SIZE};
use crate::world::World;

/// A member's plex and column, which its replacement shares.
type Position = (u8, u8);

#[derive(Default)]
pub struct Victims {
    pub drives: BTreeSet<usize>,
    /// The members that were on drives which have been swapped for new ones. A new drive may be
    /// given another member, so it is harmed at no cost only while it stands in for one of these.
    swapped_out: BTreeSet<Position>,
}

/// The areas of `vol` on a drive, newest first.
fn areas(world: &World, drive: usize) -> Vec<Area> {
    // The cut that this drive goes with may have torn any one copy.
    let copy =
        |offset: u64| Label::decode(&world.drives[drive].state().page(offset / PAGE as u64)[..]);
    let copies = label::copies(SIZE).concat().into_iter().filter_map(|offset| copy(offset).ok());
    let label = copies.max_by_key(|label| label.transaction);
    let areas = label.into_iter().flat_map(|label| label.areas);
    areas.filter(|area| area.name == "vol").rev().collect()
}

fn records(world: &World, drive: usize) -> impl Iterator<Item = Record> {
    let in_superblock = move |area: &Area, index: u64| {
        let first = (area.head.start + index * area.superblock_bytes) / PAGE as u64;
        let state = world.drives[drive].state();
        let bytes: Vec<u8> = (first..first + 4).flat_map(|page| **state.page(page)).collect();
        Record::from_superblock(frame::open(Kind::Superblock, area.id, &bytes).ok()?).ok()
    };
    let of_area = move |area: Area| (0..2).filter_map(move |index| in_superblock(&area, index));
    areas(world, drive).into_iter().flat_map(of_area)
}

/// Of the member of `vol` on a drive. If the drive has damaged its record, the others say.
fn position(world: &World, drive: usize) -> Option<Position> {
    areas(world, drive).iter().find_map(|area| {
        let drives = [drive].into_iter().chain(0..world.drives.len());
        drives.flat_map(|drive| records(world, drive)).find_map(|record| {
            let mut members = record.description.members().map(|(_, member)| member);
            members.find(|member| member.area == area.id).map(|it| (it.plex, it.column))
        })
    })
}

impl Victims {
    pub fn is_empty(&self) -> bool {
        self.drives.is_empty() && self.swapped_out.is_empty()
    }

    /// Whether one left with a drive that was swapped, and so will never be back.
    pub fn has_lost_a_member(&self) -> bool {
        !self.swapped_out.is_empty()
    }

    /// How much of the margin they would use up, with `drive` among them.
    fn cost_with(&self, world: &World, drive: usize) -> usize {
        let drives: BTreeSet<usize> = self.drives.iter().copied().chain([drive]).collect();
        let mut gone = self.swapped_out.clone();
        for &drive in drives.iter().filter(|_| !self.swapped_out.is_empty()) {
            position(world, drive).inspect(|position| _ = gone.remove(position));
        }
        drives.len() + gone.len()
    }

    /// Any drive if the margin allows that, and otherwise one that is harmed already.
    pub fn choose(&mut self, world: &mut World, plan: &Plan) -> Option<usize> {
        let (any, margin) = (world.rng.usize(..plan.exposed_drives()), plan.margin);
        let harmed = world.rng.choice(&self.drives).copied();
        let is_allowed =
            |&drive: &usize| margin.is_none_or(|most| self.cost_with(world, drive) <= most);
        let drive = Some(any).filter(is_allowed).or_else(|| harmed.filter(is_allowed))?;
        self.drives.insert(drive);
        Some(drive)
    }

    /// The drive is about to be swapped for a new one.
    pub fn note_swap(&mut self, world: &World, drive: usize) {
        self.drives.remove(&drive);
        self.swapped_out.extend(position(world, drive));
    }
}
