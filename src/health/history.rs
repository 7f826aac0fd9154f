//! What is usual for a drive, and the thresholds that follow from that.

use drivers::Nanos;
use hdrhistogram::Histogram;

use super::gates::Gates;
use super::policy::HealthPolicy;
use crate::gate::link::{Kind, Sum, Sums};
use crate::stats::histogram;
use crate::units::{MICROSECOND, MILLISECOND, SECOND};

pub const LEARN_EVERY: Nanos = 100 * MILLISECOND;
/// No history excuses a command for longer, unless the settings do.
const CEILING: Nanos = 2 * SECOND;
/// Status shows the latencies of the last one to two such periods in which there was any I/O.
const SHOW_FOR: Nanos = 10 * SECOND;

/// For one kind of command. Zero means not known.
#[derive(Clone, Copy, Default)]
pub struct Usual {
    /// The 99th percentile of latency.
    pub tail: Nanos,
    /// Time in the drive for each unit of load.
    pub cost: Nanos,
}

/// Rises fast and falls slowly, but one bad period can at most double it.
fn follow(usual: &mut Nanos, seen: Nanos) {
    *usual = match *usual {
        0 => seen.max(1),
        old if seen > old => old + (seen - old).div_ceil(2).min(old),
        old => old - (old - seen) / 16,
    };
}

pub struct History {
    pub usual: [Usual; 3],
    /// Since the last lesson.
    sums: Sums,
    fresh: Histogram<u64>,
    /// For reads and writes: this period and the one before.
    shown: [[Histogram<u64>; 2]; 2],
    shown_since: Nanos,
}

impl Default for History {
    fn default() -> Self {
        Self {
            usual: Default::default(),
            sums: Sums::default(),
            fresh: histogram(),
            shown: [(); 2].map(|()| [histogram(), histogram()]),
            shown_since: 0,
        }
    }
}

impl History {
    pub fn add(&mut self, new: &Sums) {
        self.sums.add(new);
    }

    /// Collects the gates' latencies, and learns from them if they are `typical`.
    pub fn learn(&mut self, pollers: &Gates, typical: bool, now: Nanos) {
        let sums = std::mem::take(&mut self.sums);
        for kind in Kind::ALL {
            let usual = &mut self.usual[kind as usize];
            if typical && let Some(cost) = sums[Sum::Time(kind)].checked_div(sums[Sum::Load(kind)])
            {
                follow(&mut usual.cost, cost);
            }
            pollers.drain_latency(kind, &mut self.fresh);
            if self.fresh.is_empty() {
                continue;
            }
            if typical {
                follow(&mut usual.tail, self.fresh.value_at_quantile(0.99) * MICROSECOND);
            }
            if let Some([current, _]) = self.shown.get_mut(kind as usize) {
                *current += &self.fresh;
            }
            self.fresh.reset();
        }
        if now >= self.shown_since + SHOW_FOR {
            self.shown_since = now;
            for periods in self.shown.iter_mut().filter(|[current, _]| !current.is_empty()) {
                periods.swap(0, 1);
                periods[0].reset();
            }
        }
    }

    /// Recent latencies of reads or of writes, in microseconds.
    pub fn recent(&self, kind: Kind) -> Histogram<u64> {
        let [current, previous] = &self.shown[kind as usize];
        current.clone() + previous
    }
}

/// A drive's own figure, held between its peers' median and a multiple of that. So a drive that
/// has always been slow is not excused, and a lucky one is not held to its luck.
fn tempered(own: Nanos, peers: impl Iterator<Item = Nanos>, factor: u32) -> Nanos {
    let mut known: Vec<Nanos> = peers.filter(|&figure| figure > 0).collect();
    if known.is_empty() || factor == 0 {
        return own;
    }
    let middle = (known.len() - 1) / 2;
    let median = *known.select_nth_unstable(middle).1;
    own.clamp(median, median.saturating_mul(factor.into()))
}

#[derive(Clone, Copy)]
pub struct Thresholds {
    pub hedge: Nanos,
    pub slow: Nanos,
    /// By kind.
    pub stall: [Nanos; 3],
    /// For each unit of a read, and of a write.
    pub cost: [Nanos; 2],
}

impl Thresholds {
    pub fn new(policy: &HealthPolicy, own: &[Usual; 3], peers: &[[Usual; 3]]) -> Self {
        let usual = |figure: fn(&Usual) -> Nanos| {
            [0, 1, 2].map(|kind| {
                let peers = peers.iter().map(|peer| figure(&peer[kind]));
                let usual = tempered(figure(&own[kind]), peers, policy.peer_factor);
                if policy.adaptive { usual } else { 0 }
            })
        };
        let ([read, write, flush], cost) = (usual(|usual| usual.tail), usual(|usual| usual.cost));
        let above = |floor: Nanos, adapted: Nanos| floor.max(adapted.min(CEILING));
        // A durable write may cost a flush, and any command may wait behind a write.
        let write = write.max(flush).max(read);
        Self {
            hedge: above(policy.hedge_after.0, 2 * read),
            slow: above(policy.slow_after.0, 4 * read),
            stall: [read.max(write / 4), write, write]
                .map(|tail| above(policy.stall_after.0, 8 * tail)),
            cost: [cost[0], cost[1]].map(|cost| above(policy.command_cost.0, cost)),
        }
    }
}
