//! The pages of a volume's sums, and what its record says of them.
//!
//! A page has no header: whatever refers to it holds its CRC, which is how a write of it that was
//! lost or went astray is found out. The record refers to the root and to the last page of the
//! log, and each page of the log to the one before it.

use serde::{Deserialize, Serialize};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::layout::{Pointer, Sum, SumsLayout, UNIT};

pub const CHANGES_PER_PAGE: usize = (UNIT as usize - size_of::<LogHeader>()) / size_of::<Change>();

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SumsRecord {
    pub layout: SumsLayout,
    pub head: Head,
    /// Some blocks were written before the volume had sums, and are still to be given theirs.
    pub converting: bool,
}

/// What a checkpoint or a merge changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub root: Pointer,
    /// The positions of the log whose changes the tree lacks, and the pointer to the last of them.
    pub log_start: u64,
    pub log_end: u64,
    pub log_last: Pointer,
}

/// A [`Head`] in a record's log.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
pub(super) struct StoredHead {
    root: U32,
    log_last: U32,
    log_start: U64,
    log_end: U64,
}

impl Head {
    pub(super) fn is_sound(&self, layout: &SumsLayout) -> bool {
        let pages = self.log_end.checked_sub(self.log_start);
        self.log_end < 1 << 62 && pages.is_some_and(|pages| pages <= layout.log_pages.into())
    }

    pub(super) fn stored(&self) -> StoredHead {
        StoredHead {
            root: self.root.0.into(),
            log_last: self.log_last.0.into(),
            log_start: self.log_start.into(),
            log_end: self.log_end.into(),
        }
    }
}

impl StoredHead {
    pub(super) fn get(&self) -> Head {
        Head {
            root: Pointer(self.root.get()),
            log_last: Pointer(self.log_last.get()),
            log_start: self.log_start.get(),
            log_end: self.log_end.get(),
        }
    }
}

pub fn tree_page(words: &[u32]) -> Vec<u8> {
    let mut page = vec![0; UNIT as usize];
    page.as_chunks_mut().0.iter_mut().zip(words).for_each(|(to, word)| *to = word.to_le_bytes());
    page
}

pub fn words(page: &[u8]) -> impl Iterator<Item = u32> {
    page.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word))
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct LogHeader {
    previous: U32,
    changes: U32,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Change {
    block: U64,
    sum: U32,
}

/// A page with at most [`CHANGES_PER_PAGE`] new sums of blocks, in the order of their writes.
pub fn log_page(previous: Pointer, changes: &[(u64, Sum)]) -> Vec<u8> {
    let header = LogHeader { previous: previous.0.into(), changes: (changes.len() as u32).into() };
    let mut page = Vec::with_capacity(UNIT as usize);
    page.extend(header.as_bytes());
    for &(block, sum) in changes {
        page.extend(Change { block: block.into(), sum: sum.0.into() }.as_bytes());
    }
    page.resize(UNIT as usize, 0);
    page
}

/// The pointer to the page before it, and its changes.
pub fn parse_log_page(page: &[u8]) -> Option<(Pointer, impl Iterator<Item = (u64, Sum)>)> {
    let (header, rest) = LogHeader::ref_from_prefix(page).ok()?;
    let count = header.changes.get() as usize;
    let (changes, _) = <[Change]>::ref_from_prefix_with_elems(rest, count).ok()?;
    let changes = changes.iter().map(|change| (change.block.get(), Sum(change.sum.get())));
    Some((Pointer(header.previous.get()), changes))
}
