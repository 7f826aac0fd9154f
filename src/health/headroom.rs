//! Rebuild's share of a drive: what it is owed, or more while that does the hosts no harm.
//!
//! Whether a drive has capacity to spare cannot be seen from its queue, as a drive may serve many
//! commands at once. So the gates time host commands with and without rebuild in their way.

use super::gates::Gates;
use super::policy::HealthPolicy;
use crate::gate::Class;
use crate::gate::link::{Order, Sum, Sums};
use crate::gate::share::WHOLE;
use crate::time::{SECOND, Span, Time};

pub const ADJUST_EVERY: Span = Span::millis(20);
/// Hosts beyond their share may queue as many bytes as the drive moves in this time.
const HOST_QUEUE: Span = Span::micros(400);
/// What a read takes on flash. Hosts keep their share while theirs take this, over that share.
const FLASH_READ: Span = Span::micros(100);
/// The fewest host commands that make a mean, and a verdict.
const MEAN_OF: u64 = 32;
const VERDICT_OF: u64 = 512;
/// The part of the hosts' time that rebuild may cost them.
const TIME_LOST: f64 = 0.04;
/// The part of their commands that it may delay badly: too few to move the 99th percentile.
const BADLY_DELAYED: f64 = 0.005;
const BAD_DELAY: Span = Span::micros(100);
/// Rebuild that is always in the way stands back this often, to let hosts be timed alone.
const MEASURE_EVERY: Span = SECOND;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Arbitration {
    #[default]
    HostsFirst,
    RebuildFirst {
        host_percent: u8,
    },
}

#[derive(Default)]
pub struct Headroom {
    pub arbitration: Arbitration,
    /// Since the last adjustment, and since the last verdict.
    period: Sums,
    evidence: Sums,
    /// Host commands that ran alone and are not yet in the mean, and their time.
    alone: (u64, Span),
    alone_mean: Option<Span>,
    measured: Time,
    standing_back: bool,
    rebuild_seen: Option<Time>,
    host_window: u64,
    /// In the last period.
    host_commands: u64,
    /// The rebuild bytes for each host byte that have proved harmless.
    harmless: f64,
}

impl Headroom {
    pub fn add(&mut self, new: &Sums, now: Time) {
        self.period.add(new);
        if new[Sum::Bytes(Class::Rebuild)] > 0 {
            self.rebuild_seen = Some(now);
        }
        self.rebuild_seen.take_if(|seen| now > *seen + 5 * SECOND);
    }

    /// Learns from the last `elapsed`, and returns the time that host commands took in it.
    pub fn adjust(&mut self, policy: &HealthPolicy, elapsed: Span, now: Time) -> Span {
        let sums = std::mem::take(&mut self.period);
        let bytes = sums[Sum::Bytes(Class::Host)] + sums[Sum::Bytes(Class::Rebuild)];
        self.host_window = HOST_QUEUE.saturating_mul(bytes) / elapsed;
        self.host_commands = sums[Sum::AloneCount] + sums[Sum::BehindCount];
        self.time_alone(&sums, now);
        self.evidence.add(&sums);
        if self.evidence[Sum::AloneCount] + self.evidence[Sum::BehindCount] >= VERDICT_OF {
            let evidence = std::mem::take(&mut self.evidence);
            self.weigh(policy, &evidence);
        }
        sums.span(Sum::AloneTime) + sums.span(Sum::BehindTime)
    }

    fn time_alone(&mut self, sums: &Sums, now: Time) {
        self.alone =
            (self.alone.0 + sums[Sum::AloneCount], self.alone.1 + sums.span(Sum::AloneTime));
        if self.alone.0 >= MEAN_OF {
            let (count, time) = std::mem::take(&mut self.alone);
            let old = self.alone_mean.unwrap_or(time / count);
            (self.alone_mean, self.measured) = (Some((3 * old + time / count) / 4), now);
        }
        self.standing_back = now > self.measured + MEASURE_EVERY;
        if self.standing_back {
            self.alone_mean = None;
        }
    }

    fn weigh(&mut self, policy: &HealthPolicy, seen: &Sums) {
        let rebuilt = seen[Sum::Bytes(Class::Rebuild)] as f64;
        let taken = rebuilt / seen[Sum::Bytes(Class::Host)].max(1) as f64;
        let (behind, behind_time) = (seen[Sum::BehindCount], seen.span(Sum::BehindTime));
        // A drive that hosts saturate by themselves has nothing to spare.
        let unsaturated = self.alone_mean.filter(|&mean| mean < policy.congested_after / 4);
        let Some(alone) = unsaturated.filter(|_| self.rebuild_seen.is_some()) else {
            self.harmless /= 2.0;
            return;
        };
        let lost = behind_time.saturating_sub(behind * alone);
        let all_time = behind_time + seen.span(Sum::AloneTime);
        let mut harm = lost.0 as f64 / (all_time.0 + 1) as f64 / TIME_LOST;
        if lost > behind * alone.max(BAD_DELAY) {
            let delayed = behind as f64 / (behind + seen[Sum::AloneCount]) as f64;
            harm = harm.max(delayed / BADLY_DELAYED);
        }
        if harm > 1.0 {
            self.harmless = self.harmless.min(taken) / harm.min(2.0);
        } else if rebuilt > 0.0 {
            // Only a share that was really used is known to be harmless.
            let grown = self.harmless.max(taken) * (1.5 - harm / 2.0);
            self.harmless = grown.min(self.harmless.max(4.0 * taken));
        }
    }

    pub fn is_scarce(&self) -> bool {
        self.arbitration == Arbitration::HostsFirst && self.host_commands > 0 && self.harmless < 1.0
    }

    /// `hosts_are_waiting` says that hosts have a command in some drive for much of the time.
    pub fn publish(&self, policy: &HealthPolicy, gates: &Gates, hosts_are_waiting: bool) {
        let (hosts_first, owed) = match self.arbitration {
            Arbitration::HostsFirst => (true, policy.rebuild_floor_percent),
            Arbitration::RebuildFirst { host_percent } => (false, 100 - host_percent.clamp(1, 99)),
        };
        let harmless = if self.standing_back { 0.0 } else { self.harmless / (1.0 + self.harmless) };
        let share = (u64::from(owed) * WHOLE / 100).max((harmless * WHOLE as f64) as u64);
        gates.order(Order::Shared, (self.rebuild_seen.is_some() || !hosts_first).into());
        gates.order(Order::HostsFirst, hosts_first.into());
        gates.order(Order::RebuildShare, share.min(WHOLE - 1));
        gates.order(Order::Anticipate, (hosts_first && hosts_are_waiting).into());
        if !hosts_first {
            gates.order(Order::PromptWithin, (FLASH_READ * 100 / u64::from(100 - owed)).0);
            gates.order(Order::HostWindow, self.host_window);
        }
    }
}
