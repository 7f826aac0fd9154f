//! Which drives a storm has harmed since its volume was last whole, and which more it may.

use std::collections::BTreeSet;

use ballast::format::frame::{self, Kind};
use ballast::format::label::{self, Label};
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

/// Of the member of `vol` on a drive, as the drive itself says.
fn position(world: &World, drive: usize) -> Option<Position> {
    let in_superblock = |area: u64, offset: u64| {
        let (state, first) = (world.drives[drive].state(), offset / PAGE as u64);
        let bytes: Vec<u8> = (first..first + 4).flat_map(|page| **state.page(page)).collect();
        let record =
            Record::from_superblock(frame::open(Kind::Superblock, area, &bytes).ok()?).ok()?;
        let (_, member) = record.description.members().find(|(_, member)| member.area == area)?;
        Some((member.plex, member.column))
    };
    // The cut that this drive goes with may have torn any one copy.
    let copy =
        |offset: u64| Label::decode(&world.drives[drive].state().page(offset / PAGE as u64)[..]);
    let copies = label::copies(SIZE).concat().into_iter().filter_map(|offset| copy(offset).ok());
    let label = copies.max_by_key(|label| label.transaction)?;
    label.areas.iter().filter(|area| area.name == "vol").rev().find_map(|area| {
        (0..2).find_map(|index| {
            in_superblock(area.id, area.head.start + index * area.superblock_bytes)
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
