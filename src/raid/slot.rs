//! A task's commands and buffers, kept where the poller's loop can note how each command ends.

use drivers::IoError;
use hugepages::{Buf, SplitBuf};

use crate::format::journal::Entry;
use crate::gate::Class;
use crate::layout::{MAX_MEMBERS, MAX_WIDTH, MemberIndex, MemberSet, ShardSet};

/// What the poller's loop and a task tell each other.
pub struct Slot {
    pub class: Class,
    /// The members on which a command or a journal entry of the task is in flight.
    pub pending: MemberSet,
    pub failed: MemberSet,
    /// Those of `failed` that reported bad blocks.
    pub media: MemberSet,
    pub late: MemberSet,
    /// The members from which `shards` were read.
    pub sources: MemberSet,
    pub commands: [u16; MAX_MEMBERS],
    pub shards: [Option<Buf>; MAX_WIDTH],
    pub have: ShardSet,
    /// A scrub's buffer, while members read into pieces of it.
    pub sample: Option<SplitBuf>,
    /// What the journal is to record.
    pub entry: Entry,
    /// The control core's answer.
    pub recorded: Option<bool>,
}

impl Default for Slot {
    fn default() -> Self {
        Self {
            class: Class::Host,
            pending: MemberSet::EMPTY,
            failed: MemberSet::EMPTY,
            media: MemberSet::EMPTY,
            late: MemberSet::EMPTY,
            sources: MemberSet::EMPTY,
            commands: [0; MAX_MEMBERS],
            shards: Default::default(),
            have: ShardSet::EMPTY,
            sample: None,
            entry: Entry::default(),
            recorded: None,
        }
    }
}

impl Slot {
    #[inline]
    pub fn put(&mut self, shard: usize, buf: Buf) {
        self.shards[shard] = Some(buf);
        self.have.insert(shard);
    }

    #[inline]
    pub fn clear(&mut self) {
        for shard in std::mem::take(&mut self.have).iter() {
            self.shards[shard] = None;
        }
        [self.failed, self.media, self.late, self.sources] = [MemberSet::EMPTY; 4];
    }

    #[inline]
    pub fn finish(&mut self, member: MemberIndex, result: Result<(), IoError>) {
        self.pending.remove(member);
        if let Err(error) = result {
            self.failed.insert(member);
            if error == IoError::Media {
                self.media.insert(member);
            }
        }
    }
}
