//! What the control core tells the pollers about one volume. A view never changes.

use serde::{Deserialize, Serialize};

use super::geometry::{Geometry, MAX_WIDTH, Members, Shards, bits};
use super::lost::LostRanges;
use super::ports::PortId;
use super::regions::{INTENT, NEEDS_RESYNC, RegionMap, RegionState, SYNCING, WRITTEN};

/// A range of a drive, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Extent {
    pub start: u64,
    pub len: u64,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.start + self.len
    }
}

#[derive(Clone, Debug, Default)]
pub struct MemberView {
    pub port: PortId,
    pub column: usize,
    /// Where the journal starts on the drive.
    pub journal: u64,
    /// Whole regions each, so no band crosses two.
    pub data: Vec<Extent>,
}

impl MemberView {
    #[inline]
    pub fn offset(&self, at: u64) -> u64 {
        drive_offset(&self.data, at)
    }
}

/// Where member address `at` lies on the drive of a member with these extents.
#[inline]
pub fn drive_offset(extents: &[Extent], mut at: u64) -> u64 {
    for extent in extents {
        if at < extent.len {
            return extent.start + at;
        }
        at -= extent.len;
    }
    unreachable!("a member's extents hold every region of its volume")
}

#[derive(Clone)]
pub struct View {
    pub number: u64,
    /// Changes when data that was read before may have become something else: after a discard, a
    /// change of the lost ranges, or time offline. Reads that span a change are done again.
    pub revision: u64,
    pub online: bool,
    pub read_only: bool,
    pub geometry: Geometry,
    pub size: u64,
    /// How many pollers own stripes.
    pub pollers: usize,
    /// Unknown to hosts, so that their data never passes for a journal record.
    pub journal_salt: u64,
    /// By slot.
    pub members: Vec<MemberView>,
    /// The copies of each column.
    pub columns: [Members; MAX_WIDTH],
    /// Every slot that is in use, or that a crash could bring back.
    pub all: Members,
    /// Take every write. The others are skipped, under a stale mark.
    pub writers: Members,
    /// The drives record every member that is not a writer as dropped.
    pub settled: bool,
    /// Who may be read at each access level: healthy, then stalled, then soft-failed drives too.
    pub readers: [Members; 3],
    /// Soft-failed, yet cheaper for a rebuild to copy than their data is to reconstruct.
    pub worth_copying: Members,
    /// Across a network, and so read only where no nearer copy will do.
    pub distant: Members,
    /// The other node of a cluster could take the volume over.
    pub shared: bool,
    /// One writer at each other site that has any. A takeover passes the fence of one of them.
    pub confirmers: Members,
    pub regions: RegionMap,
    pub lost: LostRanges,
}

impl View {
    #[inline]
    pub fn state(&self, at: u64) -> RegionState {
        self.regions.state(self.geometry.region_of(at))
    }

    #[inline]
    pub fn needs_confirmation(&self) -> bool {
        self.shared && (self.confirmers != 0 || !self.settled)
    }

    /// The members that hold any of `shards` of the stripe at `at`.
    #[inline]
    pub fn holders(&self, at: u64, shards: Shards) -> Members {
        let columns = self.geometry.columns(at).enumerate();
        columns.fold(
            0,
            |all, (shard, column)| {
                if shards >> shard & 1 == 1 { all | self.columns[column] } else { all }
            },
        )
    }

    /// The shards of the stripe at `at` that any of `members` holds.
    pub fn shards_on(&self, at: u64, members: Members) -> Shards {
        let columns = self.geometry.columns(at).enumerate();
        columns.fold(0, |all, (shard, column)| {
            all | u32::from(self.columns[column] & members != 0) << shard
        })
    }

    /// Whether `members` can give or rebuild all of `want`.
    pub fn can_give(&self, at: u64, members: Members, want: Shards) -> bool {
        let shards = self.shards_on(at, members);
        want & !shards == 0 || shards.count_ones() >= self.geometry.k.into()
    }

    /// The members whose content at `at` may be believed.
    pub fn trusted(&self, at: u64) -> Members {
        let state = self.state(at);
        let fresh = self.all & !state;
        if state & NEEDS_RESYNC == 0 {
            fresh
        } else {
            fresh & self.holders(at, self.geometry.data_shards())
        }
    }

    /// The members that a write to a region in `state` must reach.
    #[inline]
    pub fn targets(&self, state: RegionState) -> Members {
        if state & SYNCING == 0 { self.writers & !state } else { self.writers }
    }

    /// Whether the drives already record all that a write to a region in `state` depends on.
    #[inline]
    pub fn is_prepared(&self, state: RegionState) -> bool {
        let intent = if self.geometry.journal == 0 { INTENT } else { 0 };
        let needed = WRITTEN | intent | self.all & !self.writers;
        state & needed == needed
    }

    #[inline]
    pub fn any_lost(&self, band: super::Band, shards: Shards) -> bool {
        !self.lost.is_empty()
            && bits(shards)
                .any(|shard| self.lost.touches(self.geometry.column(band.at, shard), band.range()))
    }
}
