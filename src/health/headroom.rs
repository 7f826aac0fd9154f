//! How far hosts or rebuild may run beyond their share of a drive without being in the other's way.

use drivers::Nanos;

use super::lanes::Lanes;
use super::policy::HealthPolicy;
use crate::gate::Class;
use crate::gate::link::{Order, Sum, Sums};
use crate::units::{MICROSECOND, MILLISECOND, SECOND};

pub const ADJUST_EVERY: Nanos = 20 * MILLISECOND;
/// Hosts beyond their share may queue as many bytes as the drive moves in this time.
const HOST_QUEUE: Nanos = 400 * MICROSECOND;
const WINDOW_STEP: u64 = 32 << 10;
const MAX_WINDOW: u64 = 8 << 20;
/// The fewest host commands that make a mean.
const MEAN_OF: u64 = 64;
/// Rebuild pauses this often, so that the hosts' latency without it is known.
const MEASURE_EVERY: Nanos = 2 * SECOND;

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
    sums: Sums,
    /// Host commands behind rebuild that are not yet in a mean, and their time. The same for
    /// those that were alone.
    behind: (u64, Nanos),
    alone: (u64, Nanos),
    alone_mean: Nanos,
    measured: Nanos,
    pausing: bool,
    rebuild_seen: Option<Nanos>,
    host_window: u64,
    rebuild_window: u64,
}

fn mean(sum: &mut (u64, Nanos), count: u64, time: Nanos) -> Option<Nanos> {
    *sum = (sum.0 + count, sum.1 + time);
    (sum.0 >= MEAN_OF).then(|| std::mem::take(sum)).map(|(count, time)| time / count)
}

impl Headroom {
    pub fn add(&mut self, new: &Sums, now: Nanos) {
        self.sums.add(new);
        if new[Sum::Bytes(Class::Rebuild)] > 0 {
            self.rebuild_seen = Some(now);
        }
        self.rebuild_seen.take_if(|seen| now > *seen + SECOND);
    }

    /// Sets the windows from the last `elapsed`, and returns the time that host commands spent in
    /// the drive.
    pub fn adjust(&mut self, elapsed: Nanos, now: Nanos) -> Nanos {
        let sums = std::mem::take(&mut self.sums);
        let bytes = sums[Sum::Bytes(Class::Host)] + sums[Sum::Bytes(Class::Rebuild)];
        self.host_window = bytes.saturating_mul(HOST_QUEUE) / elapsed;
        if let Some(alone) = mean(&mut self.alone, sums[Sum::AloneCount], sums[Sum::AloneTime]) {
            let stale = self.pausing || self.alone_mean == 0;
            self.alone_mean = if stale { alone } else { (3 * self.alone_mean + alone) / 4 };
            self.measured = now;
        }
        self.pausing = !self.pausing && now > self.measured + MEASURE_EVERY;
        if self.pausing {
            self.measured = now;
        }
        // Rebuild that does not delay hosts is using capacity that they leave idle.
        match mean(&mut self.behind, sums[Sum::BehindCount], sums[Sum::BehindTime]) {
            Some(behind) if behind * 100 <= self.alone_mean * 105 => {
                self.rebuild_window = (self.rebuild_window + WINDOW_STEP).min(MAX_WINDOW);
            }
            Some(_) => self.rebuild_window /= 2,
            None if self.rebuild_seen.is_none() => self.rebuild_window = 0,
            None => {}
        }
        sums[Sum::AloneTime] + sums[Sum::BehindTime]
    }

    /// `hosts_press` says that hosts are waiting on some drive most of the time.
    pub fn publish(&self, policy: &HealthPolicy, lanes: &Lanes, hosts_press: bool) {
        let (hosts_first, host_percent) = match self.arbitration {
            Arbitration::HostsFirst => (true, 100 - policy.rebuild_floor_percent),
            Arbitration::RebuildFirst { host_percent } => (false, host_percent.clamp(1, 99)),
        };
        lanes.order(Order::Shared, (self.rebuild_seen.is_some() || !hosts_first).into());
        lanes.order(Order::HostsFirst, hosts_first.into());
        lanes.order(Order::HostPercent, host_percent.into());
        lanes.order(Order::Anticipate, (hosts_first && hosts_press).into());
        if self.rebuild_seen.is_some() {
            lanes.order(Order::HostWindow, self.host_window);
        }
        lanes.order(Order::RebuildWindow, if self.pausing { 0 } else { self.rebuild_window });
    }
}
