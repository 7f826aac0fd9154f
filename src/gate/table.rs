//! A gate's commands, threaded on lists so that every step takes constant time.

use drivers::{Op, Slab};
use hugepages::Buf;

use super::command::{Class, Kind, Load, weight};
use crate::time::Time;

const NONE: u16 = u16::MAX;

/// A command is on one list for its stage, and a read may also be on a watch list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum List {
    WaitingHost,
    WaitingRebuild,
    WaitingMeta,
    Running,
    RunningLong,
    Cancelled,
    /// Reads that have not been reported late.
    WatchHost,
    WatchRebuild,
}

impl List {
    #[inline]
    pub fn waiting(class: Class) -> Self {
        match class {
            Class::Host => Self::WaitingHost,
            Class::Rebuild => Self::WaitingRebuild,
            Class::Meta => Self::WaitingMeta,
        }
    }

    #[inline]
    fn thread(self) -> usize {
        usize::from(matches!(self, Self::WatchHost | Self::WatchRebuild))
    }
}

#[derive(Clone, Copy)]
struct Ends {
    first: u16,
    last: u16,
    len: u16,
}

/// Times are on the gate's clock.
pub struct Entry {
    pub op: Op,
    pub fua: bool,
    pub offset: u64,
    pub len: u32,
    /// Here while the drive does not have it.
    pub buf: Option<Buf>,
    pub tag: u16,
    pub class: Class,
    pub submitted: Time,
    pub run: Run,
}

impl Entry {
    /// The bytes that the command moves.
    #[inline]
    pub fn data(&self) -> u32 {
        if Kind::of(self.op) == Kind::Long { 0 } else { self.len }
    }

    #[inline]
    pub fn weight(&self) -> u64 {
        weight(self.data())
    }
}

/// What was so when a command went to the drive.
#[derive(Clone, Copy, Default)]
pub struct Run {
    pub started: Time,
    pub serial: u64,
    pub stream: u64,
    /// Units running in the whole drive, this command's among them.
    pub load: u64,
    /// What it met in this gate, if it is one of those that are timed.
    pub timed: Option<Load>,
    pub behind_rebuild: bool,
    /// The caller gave up, or the drive was asked to: the command is not sent again.
    pub unwanted: bool,
    pub abort_sent: bool,
}

#[derive(Clone, Copy)]
struct Place {
    list: Option<List>,
    previous: u16,
    next: u16,
}

pub struct Table {
    /// Reuses its newest free slot, so the pages behind the rest are never touched.
    entries: Slab<(Entry, [Place; 2])>,
    /// By tag.
    slots: Vec<u16>,
    lists: [Ends; 8],
    /// The entries that are not reads.
    writes: u64,
}

impl Table {
    pub fn new(capacity: usize) -> Self {
        let lists = [Ends { first: NONE, last: NONE, len: 0 }; 8];
        Self { entries: Slab::new(capacity), slots: vec![0; capacity], lists, writes: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    pub fn writes(&self) -> u64 {
        self.writes
    }

    #[inline]
    pub fn insert(&mut self, entry: Entry) -> u16 {
        self.writes += u64::from(entry.op != Op::Read);
        let tag = usize::from(entry.tag);
        let nowhere = Place { list: None, previous: NONE, next: NONE };
        self.slots[tag] = self.entries.insert((entry, [nowhere; 2]));
        self.slots[tag]
    }

    #[inline]
    pub fn remove(&mut self, slot: u16) -> Entry {
        self.unlink(slot, 0);
        self.unwatch(slot);
        let (entry, _) = self.entries.remove(slot);
        self.writes -= u64::from(entry.op != Op::Read);
        entry
    }

    pub fn find(&mut self, tag: u64) -> Option<u16> {
        let slot = *self.slots.get(tag as usize)?;
        self.entries.get_mut(slot).filter(|(entry, _)| u64::from(entry.tag) == tag).map(|_| slot)
    }

    #[inline]
    pub fn entry(&self, slot: u16) -> &Entry {
        &self.entries[slot].0
    }

    #[inline]
    pub fn entry_mut(&mut self, slot: u16) -> &mut Entry {
        &mut self.entries[slot].0
    }

    #[inline]
    pub fn stage(&self, slot: u16) -> Option<List> {
        self.entries[slot].1[0].list
    }

    /// Whether the drive has the command.
    #[inline]
    pub fn is_running(&self, slot: u16) -> bool {
        matches!(self.stage(slot), Some(List::Running | List::RunningLong))
    }

    #[inline]
    pub fn len(&self, list: List) -> u64 {
        self.lists[list as usize].len.into()
    }

    #[inline]
    pub fn first(&self, list: List) -> Option<u16> {
        Some(self.lists[list as usize].first).filter(|&slot| slot != NONE)
    }

    /// The next command at the same stage.
    pub fn after(&self, slot: u16) -> Option<u16> {
        Some(self.entries[slot].1[0].next).filter(|&slot| slot != NONE)
    }

    #[inline]
    pub fn move_to_back(&mut self, slot: u16, list: List) {
        self.unlink(slot, list.thread());
        self.link(slot, list, self.lists[list as usize].last, NONE);
    }

    pub fn move_to_front(&mut self, slot: u16, list: List) {
        self.unlink(slot, list.thread());
        self.link(slot, list, NONE, self.lists[list as usize].first);
    }

    #[inline]
    pub fn unwatch(&mut self, slot: u16) {
        self.unlink(slot, 1);
    }

    #[inline]
    fn link(&mut self, slot: u16, list: List, previous: u16, next: u16) {
        self.entries[slot].1[list.thread()] = Place { list: Some(list), previous, next };
        self.point(list, previous, slot, next, slot);
        self.lists[list as usize].len += 1;
    }

    #[inline]
    fn unlink(&mut self, slot: u16, thread: usize) {
        let place = &mut self.entries[slot].1[thread];
        if let (Some(list), previous, next) = (place.list.take(), place.previous, place.next) {
            self.point(list, previous, next, next, previous);
            self.lists[list as usize].len -= 1;
        }
    }

    /// Makes `left` point forwards at `forwards`, and `right` backwards at `backwards`.
    #[inline]
    fn point(&mut self, list: List, left: u16, forwards: u16, right: u16, backwards: u16) {
        match left {
            NONE => self.lists[list as usize].first = forwards,
            _ => self.entries[left].1[list.thread()].next = forwards,
        }
        match right {
            NONE => self.lists[list as usize].last = backwards,
            _ => self.entries[right].1[list.thread()].previous = backwards,
        }
    }
}
