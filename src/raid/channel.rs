//! Messages between cores, on single-producer rings.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use hugepages::Buf;

use super::counters::VolumeCounters;
use super::drive_exports::LentPort;
use super::ports::Port;
use super::view::View;
use super::{RequestError, VolumeHandle};
use crate::layout::{Band, Epoch, MemberSet, Piece, RegionIndex, ShardSet};

/// Rouses a core that may be asleep.
pub type Wake = Arc<dyn Fn() + Send + Sync>;

/// Work on one band of one stripe, done by the poller that owns the stripe.
#[derive(Debug)]
pub struct Job {
    pub volume: VolumeHandle,
    pub kind: JobKind,
    pub piece: Piece,
    /// The new data of a write, from its first shard on. A write without it writes zeros.
    pub buf: Option<Buf>,
    pub origin: Origin,
}

#[derive(Clone, Copy, Debug)]
pub enum JobKind {
    /// A read that a single healthy drive cannot answer. Another reader found these members
    /// `slow`, or `bad` at this place.
    Fetch {
        slow: MemberSet,
        bad: MemberSet,
    },
    Write {
        fua: bool,
    },
    CompareAndWrite {
        fua: bool,
    },
    Flush,
    /// Ends once this node is known to have held the volume since the job began.
    Confirm,

    /// Brings stale, in need of resync and `bad` members in line with the rest.
    Repair {
        bad: MemberSet,
    },
    Scrub,
}

/// Who waits for a job.
#[derive(Clone, Copy, Debug)]
pub enum Origin {
    Poller { poller: u16, part: u16 },
    Control { ticket: u64 },
}

/// A fetch answers with its data.
pub type JobResult = Result<Option<Buf>, RequestError>;

/// From one poller to another.
pub enum PeerMessage {
    Job(Job),
    Finished { part: u16, result: JobResult },
}

/// From the control core to a poller.
pub enum Order {
    /// Answered by [`Report::Taken`].
    View {
        volume: VolumeHandle,
        view: Arc<View>,
        counters: Arc<VolumeCounters>,
    },
    /// Follows a view that is offline, and a checkpoint.
    Forget(VolumeHandle),
    /// Starts an epoch. Answered by [`Report::Swept`] once every write of earlier ones has ended.
    Checkpoint {
        volume: VolumeHandle,
        epoch: Epoch,
    },
    /// The region maps have changed.
    Recheck,
    Open(Box<Port>),
    Lend(LentPort),
    Close {
        drive: u16,
    },
    Job(Job),
    /// Answers [`Report::Lost`].
    Recorded {
        task: u16,
        done: bool,
    },
    /// Answers [`Report::Discard`].
    Discarded {
        part: u16,
        result: Result<(), RequestError>,
    },
}

/// From a poller to the control core.
pub enum Message {
    Volume(VolumeHandle, Report),
    Finished {
        ticket: u64,
        result: JobResult,
    },
    /// Closing a queue may block, so a poller hands it back.
    Closed(Box<Port>),
}

pub enum Report {
    Taken {
        number: u64,
    },
    Swept {
        epoch: Epoch,
    },
    /// The first write of an epoch on this poller.
    Dirty,
    /// This poller's journal needs a checkpoint soon.
    JournalFilling {
        epoch: Epoch,
    },
    /// A write waits for [`View::is_prepared`] to hold for this region.
    Prepare {
        region: RegionIndex,
    },
    /// A command failed on these members, as they were in view `number`.
    Failed {
        members: MemberSet,
        number: u64,
    },
    /// These data shards are to be recorded as lost, or as written again.
    Lost {
        task: u16,
        band: Band,
        shards: ShardSet,
        lost: bool,
    },
    Discard {
        part: u16,
        regions: Range<RegionIndex>,
    },
}

const RING: usize = 256;

/// Sends in batches: the receiver is roused once per [`Self::flush`]. What the ring cannot take
/// waits here, and is bounded by the sender's own tables.
pub struct Sender<T> {
    ring: rtrb::Producer<T>,
    waiting: VecDeque<T>,
    sent: bool,
    wake: Wake,
}

pub type Receiver<T> = rtrb::Consumer<T>;

pub fn channel<T>(backlog: usize, wake: Wake) -> (Sender<T>, Receiver<T>) {
    let (ring, receiver) = rtrb::RingBuffer::new(RING.min(backlog));
    (Sender { ring, waiting: VecDeque::with_capacity(backlog), sent: false, wake }, receiver)
}

impl<T> Sender<T> {
    pub fn send(&mut self, message: T) {
        self.sent = true;
        if !self.waiting.is_empty() {
            self.waiting.push_back(message);
        } else if let Err(rtrb::PushError::Full(message)) = self.ring.push(message) {
            self.waiting.push_back(message);
        }
    }

    /// Returns whether messages still wait for room.
    #[inline]
    pub fn flush(&mut self) -> bool {
        if !self.sent {
            return false;
        }
        while !self.ring.is_full()
            && let Some(message) = self.waiting.pop_front()
        {
            let _ = self.ring.push(message);
        }
        (self.wake)();
        self.sent = !self.waiting.is_empty();
        self.sent
    }
}
