//! What one gate and the monitor tell each other. Every word has a single writer, and the two
//! directions lie in separate cache lines.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::command::{Class, Kind, Load, Shape};
use crate::stats::{Counter, SharedLatency};
use crate::time::Span;

/// Outweighs any number of commands in flight.
pub const LAGGING: u64 = 1 << 40;

/// From the monitor. Times are in nanoseconds.
#[derive(Clone, Copy)]
pub enum Order {
    /// This poller's part of the queue limit.
    Allowance,
    Stream,
    /// Nonzero while the drive is not up.
    Avoided,
    /// Added to the cost of a read when a copy is chosen: 0 if the monitor wants some reads timed,
    /// 1 as a rule, and [`LAGGING`] if other drives are quicker.
    ReadBias,
    /// The pause between the reads that a lagging drive still gets, so that it can be timed.
    TimedReadEvery,
    HedgeAfter,
    /// Millionths of a hedge that each read earns.
    HedgeRate,
    HedgeBurst,
    SlowAfter,
    AbortAfter,
    /// The time that one unit adds to a read.
    UnitCost,
    /// Units running in the other pollers.
    OtherLoad,
    /// Nonzero if rebuild has used the drive lately.
    Shared,
    /// In thousandths.
    RebuildShare,
    HostsFirst,
    /// Nonzero if rebuild should not take the gaps between the hosts' commands.
    Anticipate,
    /// While rebuild has priority, a drive whose commands are all younger is not divided.
    PromptWithin,
    /// Bytes that may be running for hosts to go beyond their share.
    HostWindow,
}

/// The gate's present state, as of its last poll.
#[derive(Clone, Copy)]
pub enum Gauge {
    Running,
    Waiting,
    /// Commands other than reads, running or waiting.
    Writes,
    /// Units of running reads and writes.
    Load,
    LongLoad,
    /// The head is the oldest running read or write.
    HeadSerial,
    HeadStarted,
    /// An age is a time for which the gate has seen a command run; 0 if there is none.
    HeadAge,
    HeadIsWrite,
    HeadUnits,
    HeadStream,
    LongAge,
    /// How long the last metadata read was seen to run.
    ProbeAge,
}

/// Sums that only grow.
#[derive(Clone, Copy)]
pub enum Sum {
    BusyTime,
    Hedges,
    HostReads,
    SlowReads,
    Flushes,
    /// Units that went to the drive's cache.
    Cached,
    Errors,
    MediaErrors,
    FailedReads,
    FailedWrites,
    Gone,
    Retries,
    Pings,
    /// Reads and writes of the current stream.
    StreamCount,
    StreamTime,
    /// Host commands, by whether rebuild was in their way, and their time from submission.
    AloneCount,
    AloneTime,
    BehindCount,
    BehindTime,
    /// Successes of a kind, their time in the drive, their units, and the load that each met.
    Count(Kind),
    Time(Kind),
    Units(Kind),
    Load(Kind),
    Bytes(Class),
}

impl Sum {
    const SLOTS: usize = Self::Bytes(Class::Meta).slot() + 1;

    #[inline(always)]
    const fn slot(self) -> usize {
        match self {
            Self::BusyTime => 0,
            Self::Hedges => 1,
            Self::HostReads => 2,
            Self::SlowReads => 3,
            Self::Flushes => 4,
            Self::Cached => 5,
            Self::Errors => 6,
            Self::MediaErrors => 7,
            Self::FailedReads => 8,
            Self::FailedWrites => 9,
            Self::Gone => 10,
            Self::Retries => 11,
            Self::StreamCount => 12,
            Self::StreamTime => 13,
            Self::AloneCount => 14,
            Self::AloneTime => 15,
            Self::BehindCount => 16,
            Self::BehindTime => 17,
            Self::Pings => 18,
            Self::Count(kind) => 19 + kind as usize,
            Self::Time(kind) => 22 + kind as usize,
            Self::Units(kind) => 25 + kind as usize,
            Self::Load(kind) => 28 + kind as usize,
            Self::Bytes(class) => 31 + class as usize,
        }
    }
}

/// A value for every [`Sum`].
#[derive(Clone, Copy)]
pub struct Sums<T = u64>(pub [T; Sum::SLOTS]);

impl<T: Default> Default for Sums<T> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| T::default()))
    }
}

impl<T> Index<Sum> for Sums<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, sum: Sum) -> &T {
        &self.0[sum.slot()]
    }
}

impl<T> IndexMut<Sum> for Sums<T> {
    fn index_mut(&mut self, sum: Sum) -> &mut T {
        &mut self.0[sum.slot()]
    }
}

impl Sums {
    /// A sum of lengths of time.
    pub fn span(&self, sum: Sum) -> Span {
        Span(self[sum])
    }

    pub fn add(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, more)| *sum = sum.wrapping_add(more));
    }
}

/// Why a queue limit is lowered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Busy,
    Latency,
    Timeout,
    Exhausted,
}

/// A rare event with details. One is dropped if the monitor is far behind.
#[derive(Clone, Copy, Debug)]
pub enum Signal {
    /// `running` is the poller's count at the time.
    Congestion {
        stream: u64,
        severity: Severity,
        running: u64,
    },
    Slow {
        offset: u64,
        len: u32,
    },
    Unreadable {
        offset: u64,
        len: u32,
    },
}

/// One host command's time in the drive. Gates time a few thousand a second at most.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub shape: Shape,
    pub time: Span,
    /// When it started, itself included. A gate gives its own part, and the monitor adds the rest.
    pub load: Load,
}

/// The words that one gate and the monitor share.
#[derive(Default)]
pub struct Counters {
    orders: CachePadded<[Counter; Order::HostWindow as usize + 1]>,
    gauges: CachePadded<[Counter; Gauge::ProbeAge as usize + 1]>,
    pub sums: CachePadded<Sums<Counter>>,
    /// By kind, from submission to completion. Reads are the hosts' and the control core's.
    pub latency: CachePadded<[SharedLatency; 3]>,
}

impl Counters {
    #[inline]
    pub fn order(&self, order: Order) -> u64 {
        self.orders[order as usize].get()
    }

    /// An order that is a length of time.
    #[inline]
    pub fn span(&self, order: Order) -> Span {
        Span(self.order(order))
    }

    /// Leaves the poller's cache line alone when nothing changes.
    pub fn set_order(&self, order: Order, value: u64) {
        if self.order(order) != value {
            self.orders[order as usize].set(value);
        }
    }

    #[inline]
    pub fn gauge(&self, gauge: Gauge) -> &Counter {
        &self.gauges[gauge as usize]
    }
}

/// The bytes of one gate's commands, by class. The drive's other gates read them.
#[derive(Default)]
pub struct Traffic {
    pub(super) started: [Counter; 3],
    pub(super) ended: [Counter; 3],
}

impl Traffic {
    pub fn running_bytes(&self) -> u64 {
        let sum = |counters: &[Counter; 3]| counters.iter().map(Counter::get).sum::<u64>();
        let ended = sum(&self.ended);
        sum(&self.started).saturating_sub(ended)
    }
}

pub type Wake = Arc<dyn Fn() + Send + Sync>;

/// A gate's end of its connection to the monitor.
pub struct GateLink {
    pub(crate) counters: Arc<Counters>,
    pub(crate) signals: rtrb::Producer<Signal>,
    pub(crate) timings: rtrb::Producer<Timing>,
    /// Of every poller of the drive.
    pub(crate) traffic: Arc<[CachePadded<Traffic>]>,
    pub(crate) index: usize,
    pub(crate) max_commands: usize,
    pub(crate) wake_control: Wake,
}
