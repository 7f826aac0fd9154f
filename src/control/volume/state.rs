//! What the control core knows of an assembled volume.

use std::collections::BTreeSet;

use crate::format::record::{Description, Record};
use crate::raid::channel::Report;
use crate::raid::ports::PortId;
use crate::raid::regions::{NEEDS_RESYNC, RegionMap, RegionState, STALE};
use crate::raid::{LostRanges, MAX_MEMBERS, Members, bits};
use crate::rebuild;

/// How a member was reached when it last joined.
#[derive(Clone, Copy, Default)]
pub struct Seat {
    /// The default if it has not joined in this session.
    pub port: PortId,
    /// The first view with this port.
    pub since_view: u64,
    /// The superblock to write next, 0 or 1.
    pub next_superblock: u64,
    /// It may join again after this checkpoint, when nothing is waiting for it any more.
    pub rejoin_after: u64,
    /// Counts the times that it was dropped.
    pub drops: u64,
}

/// What pollers wait for.
#[derive(Default)]
pub struct Requests {
    pub prepare: BTreeSet<u32>,
    pub initialise: BTreeSet<u32>,
    /// In need of resync regions that a write waits for.
    pub urgent: BTreeSet<u32>,
    /// With the poller that asked. Each stays here until it has been answered.
    pub lost: Vec<(usize, Report)>,
    pub discards: Vec<(usize, Report)>,
}

impl Requests {
    pub fn waiting(self) -> impl Iterator<Item = (usize, Report)> {
        self.lost.into_iter().chain(self.discards)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Scrub {
    pub running: bool,
    pub started: u64,
    pub regions_done: u32,
    pub regions: u32,
    pub repaired_bytes: u64,
    pub mismatches: u64,
}

pub struct State {
    /// As it is on the drives, or is about to be.
    pub record: Record,
    /// Changes since the last commit: each region, with the bits to publish afterwards.
    pub changes: Vec<(u32, RegionState)>,
    pub needs_superblock: bool,
    /// The next place in the members' logs.
    pub log_index: u64,
    /// The last generation that reached all its members.
    pub committed_generation: u64,
    /// Rejoining at assembly, with records that do not show what they missed. A vote that named
    /// them before those are rewritten would let one start alone with old data.
    pub unvoted: Members,
    pub seats: [Seat; MAX_MEMBERS],

    // As the pollers see it; see `View`.
    pub online: bool,
    pub size: u64,
    pub regions: RegionMap,
    pub lost: LostRanges,
    pub writers: Members,
    /// Removed by the commit in progress. If that is cut short they are members again, so a write
    /// that skips them must still wait for a stale mark.
    pub removed: Members,
    pub readers: [Members; 3],
    pub settled: bool,
    pub revision: u64,

    pub requests: Requests,
    /// Written since the last checkpoint began.
    pub dirty: bool,
    pub checkpoint_wanted: bool,
    /// The next checkpoint clears every intent that it can.
    pub clean_now: bool,
    pub checkpoints_started: u64,
    pub checkpoints_ended: u64,
    /// Every write of this epoch and earlier is durable on every writer.
    pub flushed_epoch: u64,
    /// To be dropped by the next commit, though nothing is wrong with them.
    pub dismissed: Members,
    /// Present, but not to be admitted in this session.
    pub held_out: Members,
    pub reader_changes: u64,
    pub scrub: Scrub,
}

impl State {
    pub fn new(record: Record, revision: u64) -> Self {
        let mut regions = RegionMap::default();
        regions.grow(record.description.regions());
        Self {
            changes: Vec::new(),
            needs_superblock: true,
            log_index: 0,
            committed_generation: 0,
            unvoted: 0,
            seats: [Seat::default(); MAX_MEMBERS],
            online: false,
            size: record.description.size,
            regions,
            lost: record.description.lost.clone(),
            writers: 0,
            removed: 0,
            readers: [0; 3],
            settled: true,
            revision,
            requests: Requests::default(),
            dirty: false,
            checkpoint_wanted: false,
            clean_now: false,
            checkpoints_started: 0,
            checkpoints_ended: 0,
            flushed_epoch: 0,
            dismissed: 0,
            held_out: 0,
            reader_changes: 0,
            scrub: Scrub::default(),
            record,
        }
    }

    /// For changes that only a superblock can carry.
    pub fn describe(&mut self) -> &mut Description {
        self.needs_superblock = true;
        &mut self.record.description
    }

    /// Changes a region for the next commit. Pollers lose the bits in `clear` now, and get those
    /// in `set` when the commit is durable.
    pub fn mark(&mut self, region: u32, set: RegionState, clear: RegionState) {
        self.regions.change(region, 0, clear);
        let old = self.record.map.get(region);
        self.record.map.set(region, old & !clear | set);
        let new = self.record.map.get(region);
        if new != old || self.regions.state(region) & set & new != set & new {
            self.changes.push((region, set & new));
        }
    }

    /// The members with a seat that passes `test`.
    pub fn seated(&self, test: impl Fn(&Seat) -> bool) -> Members {
        let passes =
            |&slot: &usize| self.seats[slot].port != PortId::default() && test(&self.seats[slot]);
        bits(self.record.description.all()).filter(passes).fold(0, |all, slot| all | 1 << slot)
    }

    /// How many more of `members` could be lost; `None` if they do not hold all the data.
    pub fn margin(&self, members: Members) -> Option<u32> {
        let stale = self.record.map.states().map(|(bits, _)| bits & STALE).chain([0]);
        stale.map(|stale| margin_of(&self.record.description, members & !stale)).min()?
    }

    /// The columns of which no member in `members` has a copy.
    pub fn columns_without(&self, members: Members) -> impl Iterator<Item = usize> + use<> {
        let (columns, width) =
            (self.record.description.columns(), self.record.description.geometry.width());
        (0..width).filter(move |&column| columns[column] & members == 0)
    }

    /// Whether a region in this state has something to repair, and may be repaired now. An in need of resync
    /// region waits for a missing member that may hold the only copy of its data, until that is being replaced.
    pub fn can_repair(&self, bits: RegionState) -> bool {
        let unmarked = self.record.description.all() & !self.writers & !bits;
        if bits & NEEDS_RESYNC == 0 {
            bits & self.writers != 0
        } else {
            unmarked & !self.being_replaced() == 0
        }
    }

    fn being_replaced(&self) -> Members {
        let description = &self.record.description;
        description.select(|old| {
            description.members().any(|(_, new)| new.current && new.replaces == Some(old.area))
        })
    }

    /// After a crash copies may differ, so those of `absent` members yield to any that stays.
    pub fn outvote_in_regions_to_resync(&mut self, absent: Members, staying: Members) {
        let columns = self.record.description.columns();
        for region in self.record.map.find(NEEDS_RESYNC) {
            let fresh = staying & !self.record.map.get(region);
            let outvoted = columns
                .iter()
                .filter(|&copies| copies & fresh != 0)
                .fold(0, |all, copies| all | copies & absent);
            self.mark(region, outvoted, 0);
        }
    }
}

/// The margin of `members`, if none of them is stale.
pub fn margin_of(description: &Description, members: Members) -> Option<u32> {
    let copies = description.columns().map(|copies| (copies & members).count_ones() as u8);
    rebuild::margin(description.geometry.k.into(), &copies[..description.geometry.width()])
}
