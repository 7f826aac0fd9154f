//! What is usual for a drive, and the thresholds that follow from that.

use hdrhistogram::Histogram;

use super::gates::Gates;
use super::policy::HealthPolicy;
use crate::gate::Kind;
use crate::gate::link::{Sum, Sums};
use crate::stats::histogram;
use crate::time::{MICROSECOND, Span, Time};

pub const LEARN_EVERY: Span = Span::millis(100);
/// No history excuses a command for longer, unless the settings do.
const CEILING: Span = Span::secs(2);
/// Status shows the latencies of the last one to two such periods in which there was any I/O.
const SHOW_FOR: Span = Span::secs(10);

/// For one kind of command. Zero means not known.
#[derive(Clone, Copy, Default)]
pub struct Usual {
    /// The 99th percentile of latency.
    pub tail: Span,
    /// Time in the drive for each unit of load.
    pub cost: Span,
}

/// Rises fast and falls slowly, but one bad period can at most double it.
fn follow(usual: &mut Span, seen: Span) {
    *usual = match *usual {
        Span::ZERO => seen.max(Span(1)),
        old if seen > old => old + Span((seen - old).0.div_ceil(2)).min(old),
        old => old - (old - seen) / 16,
    };
}

pub struct History {
    pub usual: [Usual; 3],
    /// Since the last call of `learn`.
    sums: Sums,
    fresh: Histogram<u64>,
    /// For reads and writes: this period and the one before.
    shown: [[Histogram<u64>; 2]; 2],
    shown_since: Time,
}

impl Default for History {
    fn default() -> Self {
        Self {
            usual: Default::default(),
            sums: Sums::default(),
            fresh: histogram(),
            shown: [(); 2].map(|()| [histogram(), histogram()]),
            shown_since: Time::ZERO,
        }
    }
}

impl History {
    pub fn add(&mut self, new: &Sums) {
        self.sums.add(new);
    }

    /// Collects the gates' latencies, and learns from them if they are `typical`.
    pub fn learn(&mut self, gates: &Gates, typical: bool, now: Time) {
        let sums = std::mem::take(&mut self.sums);
        for kind in Kind::ALL {
            let usual = &mut self.usual[kind as usize];
            if typical
                && let Some(cost) = sums.span(Sum::Time(kind)).checked_div(sums[Sum::Load(kind)])
            {
                follow(&mut usual.cost, cost);
            }
            gates.drain_latency(kind, &mut self.fresh);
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
fn bounded_by_peers(own: Span, peers: impl Iterator<Item = Span>, factor: u32) -> Span {
    let mut known: Vec<Span> = peers.filter(|&figure| figure > Span::ZERO).collect();
    if known.is_empty() || factor == 0 {
        return own;
    }
    let middle = (known.len() - 1) / 2;
    let median = *known.select_nth_unstable(middle).1;
    own.clamp(median, median.saturating_mul(factor.into()))
}

#[derive(Clone, Copy)]
pub struct Thresholds {
    pub hedge: Span,
    pub slow: Span,
    /// By kind.
    pub stall: [Span; 3],
    /// For each unit of a read, and of a write.
    pub cost: [Span; 2],
}

impl Thresholds {
    pub fn new(policy: &HealthPolicy, own: &[Usual; 3], peers: &[[Usual; 3]]) -> Self {
        let usual = |figure: fn(&Usual) -> Span| {
            [0, 1, 2].map(|kind| {
                let peers = peers.iter().map(|peer| figure(&peer[kind]));
                let usual = bounded_by_peers(figure(&own[kind]), peers, policy.peer_factor);
                if policy.adaptive { usual } else { Span::ZERO }
            })
        };
        let ([read, write, flush], cost) = (usual(|usual| usual.tail), usual(|usual| usual.cost));
        let above = |floor: Span, adapted: Span| floor.max(adapted.min(CEILING));
        // A durable write may cost a flush, and any command may wait behind a write.
        let write = write.max(flush).max(read);
        Self {
            hedge: above(policy.hedge_after, 2 * read),
            slow: above(policy.slow_after, 4 * read),
            stall: [read.max(write / 4), write, write]
                .map(|tail| above(policy.stall_after, 8 * tail)),
            cost: [cost[0], cost[1]].map(|cost| above(policy.command_cost, cost)),
        }
    }
}
