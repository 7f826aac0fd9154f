//! What the control core keeps in memory of a volume's sums.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::super::budget::{Budget, Charge};
use crate::layout::{
    Epoch, MemberIndex, MemberSet, Page, Pointer, ROOT_LEVEL, RegionIndex, SumsLayout,
};
use crate::raid::sums::{Changes, LeafCache, Leaves, Sums};
use crate::time::Time;

/// The most pages that are listed one by one, for a member or as suspects.
const MOST_LISTED: usize = 4096;
pub const FIRST_PAGE: Page = Page::Log { position: 0 };

/// The memory of `checksum_cache`, which all volumes share.
pub struct SumsMemory {
    cache: Arc<LeafCache>,
    /// For tables of changes that are larger than the least.
    pub(super) tables: Budget,
    /// How many volumes have been given keys in the cache, and how many leaves those had.
    keyed: Cell<(u32, u32)>,
}

impl SumsMemory {
    /// `None` if the system cannot give that much.
    pub fn new(bytes: usize) -> Option<Self> {
        let cache = Arc::new(LeafCache::new(bytes / 4 * 3)?);
        Some(Self { cache, tables: Budget::new(bytes / 4), keyed: Cell::default() })
    }
}

/// The pages that a member is still to be given.
#[derive(Default)]
pub(super) struct Owed {
    pub pages: BTreeSet<Page>,
    /// And all from this one on.
    pub from: Option<Page>,
}

impl Owed {
    pub fn add(&mut self, pages: impl IntoIterator<Item = Page>) {
        for page in pages {
            if self.from.is_none_or(|from| page < from) {
                self.pages.insert(page);
            }
            if self.pages.len() > MOST_LISTED {
                self.from = std::mem::take(&mut self.pages).first().copied();
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.pages.is_empty() && self.from.is_none()
    }
}

/// A table of changes, and how far checkpoints have come with it.
#[derive(Default)]
pub struct Progress {
    /// Every change before this place is in the log.
    pub place: usize,
    pub logged: usize,
    /// The log's pages that it has taken, and that it may take.
    pub pages: u64,
    pub allowance: u64,
    pub opened: Time,
    pub _charge: Option<Charge>,
}

/// The discards that a checkpoint has hidden: how many requests, and their written regions.
#[derive(Default)]
pub struct Discards {
    pub requests: usize,
    pub regions: Vec<RegionIndex>,
}

#[derive(Default)]
pub(super) enum Merge {
    #[default]
    Idle,
    /// The older table is in the log up to `log_end`, and can be merged.
    Due { log_end: u64, discards: Discards },
    /// A checkpoint is closing the older table, or that is being merged.
    Busy,
}

/// Which of the two writers of pages is meant.
#[derive(Clone, Copy)]
pub enum Writer {
    Log,
    Merge,
}

pub struct SumStore {
    pub shared: Sums,
    leaves: u64,
    /// The pointers to the pages of each level above the leaves.
    upper: [Vec<Pointer>; ROOT_LEVEL as usize],
    /// Those to the log's live pages, by position.
    pub(super) log: BTreeMap<u64, Pointer>,
    pub(super) newer: Progress,
    pub(super) older: Progress,
    pub(super) merge: Merge,
    /// By writer, while it writes: the members that have got all its pages so far.
    pub(super) receiving: [Option<MemberSet>; 2],
    pub(super) owed: BTreeMap<MemberIndex, Owed>,
    /// Pages of which every copy is to be checked.
    pub(super) suspects: Owed,
    /// Some have been taken off a list, and are still being checked or copied.
    pub(super) is_checking: bool,
}

impl SumStore {
    /// With a blank tree, and tables that have no room.
    pub(super) fn new(memory: &SumsMemory, layout: SumsLayout, leaves: u64) -> Self {
        let (volumes, first_frame) = memory.keyed.get();
        memory.keyed.set((volumes.wrapping_add(2), (first_frame + leaves as u32) % (1 << 30)));
        let mut store = Self {
            shared: Sums {
                layout,
                leaves: Leaves::default(),
                older: None,
                newer: Arc::new(Changes::new(2, Epoch::ZERO, 0)),
                cache: memory.cache.clone(),
                first_key: u64::from(volumes) << 32 | u64::from(first_frame),
            },
            leaves: 0,
            upper: Default::default(),
            log: BTreeMap::new(),
            newer: Progress::default(),
            older: Progress::default(),
            merge: Merge::Busy,
            receiving: [None; 2],
            owed: BTreeMap::new(),
            suspects: Owed::default(),
            is_checking: false,
        };
        store.grow(leaves);
        store
    }

    pub fn grow(&mut self, leaves: u64) {
        self.leaves = leaves;
        self.shared.leaves.grow(leaves);
        for (level, pointers) in (1..).zip(&mut self.upper) {
            pointers.resize(self.shared.layout.pages_at(level, leaves) as usize, Pointer::BLANK);
        }
    }

    pub(super) fn pages_at(&self, level: u8) -> u64 {
        self.shared.layout.pages_at(level, self.leaves)
    }

    /// It is blank for a page that does not exist.
    pub(super) fn pointer(&self, page: Page) -> Pointer {
        match page {
            Page::Log { position } => self.log.get(&position).copied().unwrap_or_default(),
            Page::Tree { level: 0, index } if index < self.leaves => {
                self.shared.leaves.get(index).pointer()
            }
            Page::Tree { level: 0, .. } => Pointer::BLANK,
            Page::Tree { level, index } => {
                let pointers = &self.upper[usize::from(level) - 1];
                pointers.get(index as usize).copied().unwrap_or_default()
            }
        }
    }

    pub(super) fn point(&mut self, page: Page, pointer: Pointer) {
        match page {
            Page::Log { position } => drop(self.log.insert(position, pointer)),
            Page::Tree { level: 0, index } => self.shared.leaves.get(index).point_to(pointer),
            Page::Tree { level, index } => {
                self.upper[usize::from(level) - 1][index as usize] = pointer
            }
        }
    }

    /// The words of a page above the leaves.
    pub(super) fn children(&self, level: u8, index: u64) -> Vec<u32> {
        let fan_out = u64::from(self.shared.layout.fan_out);
        let child = |index| self.pointer(Page::Tree { level: level - 1, index }).0;
        (index * fan_out..(index + 1) * fan_out).map(child).collect()
    }

    /// The pages that are stored, in order, from `first` on.
    pub(super) fn pages_from(&self, first: Page) -> impl Iterator<Item = Page> {
        let (position, level, index) = match first {
            Page::Log { position } => (position, ROOT_LEVEL, 0),
            Page::Tree { level, index } => (u64::MAX, level, index),
        };
        let log = self.log.range(position..).map(|(&position, _)| Page::Log { position });
        let tree = (0..=level).rev().flat_map(move |at| {
            let start = if at == level { index } else { 0 };
            (start..self.pages_at(at)).map(move |index| Page::Tree { level: at, index })
        });
        log.chain(tree).filter(|&page| self.pointer(page).uniform().is_none())
    }

    /// Notes that `members` hold no page that can be relied on.
    pub fn owe_everything(&mut self, members: MemberSet) {
        for member in members.iter() {
            self.owed.insert(member, Owed { pages: BTreeSet::new(), from: Some(FIRST_PAGE) });
        }
    }

    /// Notes that `members` have been dropped, and says whether pages are being written.
    pub fn stop_writing_to(&mut self, members: MemberSet) -> bool {
        self.receiving.iter_mut().flatten().for_each(|receiving| *receiving &= !members);
        self.receiving.iter().any(Option::is_some)
    }

    pub fn suspect(&mut self, page: Page) {
        self.suspects.add([page]);
    }

    /// Has every copy of every page checked.
    pub fn start_scrub(&mut self) {
        self.suspects = Owed { pages: BTreeSet::new(), from: Some(FIRST_PAGE) };
    }

    /// Whether every page that was to be checked has been, and has been repaired on `writers`.
    pub fn is_scrubbed(&self, writers: MemberSet) -> bool {
        !self.is_checking && self.suspects.is_empty() && self.first_owed(writers).is_none()
    }

    /// One of `members` that is owed pages.
    pub(super) fn first_owed(&self, members: MemberSet) -> Option<MemberIndex> {
        let mut owed = self.owed.iter().filter(|(_, owed)| !owed.is_empty());
        owed.find_map(|(&member, _)| members.contains(member).then_some(member))
    }
}
