//! Everything that the monitor keeps for one drive, and its work that needs no other drive.

use drivers::DriveInfo;

use super::action::Action;
use super::backoff::Backoff;
use super::gates::{Gates, Sample};
use super::headroom::Headroom;
use super::history::{History, Thresholds};
use super::life::Life;
use super::peers::Pace;
use super::policy::HealthPolicy;
use super::probe::Prober;
use super::stall::{Finding, StallTests};
use crate::api::DriveState;
use crate::gate::Kind;
use crate::gate::link::{Order, Signal, Sum, Sums};
use crate::time::{SECOND, Span, Time};

pub struct Watched {
    pub index: usize,
    pub life: Life,
    pub gates: Gates,
    pub sample: Sample,
    pub totals: Sums,
    /// Drives of one model are expected to be equally fast.
    pub model: String,
    pub history: History,
    pub thresholds: Thresholds,
    pub tests: StallTests,
    pub finding: Option<Finding>,
    pub pace: Pace,
    pub backoff: Backoff,
    pub headroom: Headroom,
    pub prober: Prober,
    pub last_success: Time,
    /// Another drive is under suspicion, and this one has nothing to be compared by.
    pub is_wanted_for_comparison: bool,
    pub may_abort: bool,
    pub resetting: bool,
    /// It has been reset since it was last up.
    pub was_reset: bool,
    pub indispensable: bool,
}

impl Watched {
    pub fn new(index: usize, policy: &HealthPolicy, pollers: usize, now: Time) -> Self {
        let (gates, history) = (Gates::new(pollers), History::default());
        Self {
            index,
            life: Life::new(index, now),
            backoff: Backoff::new(policy, gates.pollers()),
            gates,
            sample: Sample::default(),
            totals: Sums::default(),
            model: String::new(),
            thresholds: Thresholds::new(policy, &history.usual, &[]),
            history,
            tests: StallTests::default(),
            finding: None,
            pace: Pace::default(),
            headroom: Headroom::default(),
            prober: Prober::default(),
            last_success: Time::ZERO,
            is_wanted_for_comparison: false,
            may_abort: false,
            resetting: false,
            was_reset: false,
            indispensable: false,
        }
    }

    /// Whether its gates are in use.
    pub fn is_live(&self) -> bool {
        self.life.state.is_open() && !self.resetting
    }

    pub fn opened(&mut self, policy: &HealthPolicy, info: &DriveInfo, now: Time) {
        self.model.clone_from(&info.model);
        self.resetting = false;
        self.prober = Prober::new(info.size);
        self.prober.restart(now);
        self.backoff.limit = policy.max_queue_limit.into();
        self.life.opened(policy, now);
    }

    pub fn lost(&mut self, policy: &HealthPolicy, why: String, now: Time) {
        self.life.lost(policy, why, now);
        self.close();
    }

    /// Forgets the present gates, and all that was running in them.
    pub fn close(&mut self) {
        self.gates.detach();
        (self.sample, self.tests, self.pace, self.prober) = Default::default();
        (self.finding, self.resetting, self.may_abort) = (None, false, false);
    }

    pub fn stall(&mut self, policy: &HealthPolicy, why: String, now: Time) {
        if self.life.state == DriveState::Up {
            self.life.change(policy, DriveState::Stalled, why, now);
            self.prober.doubt();
        }
        self.prober.restart(now);
    }

    pub fn repair(&mut self, (offset, len): (u64, u32)) {
        self.life.actions.push(Action::Repair { drive: self.index, offset, len });
    }

    /// Reads the gates' figures, acts on errors, and runs the tests.
    pub fn measure(&mut self, policy: &HealthPolicy, elapsed: Span, now: Time) {
        self.gates.sample(&mut self.sample);
        let new = self.sample.new;
        self.totals.add(&new);
        self.history.add(&new);
        self.headroom.add(&new, now);
        self.pace.update(&self.sample, now);
        self.finding = self.tests.run(policy, &self.thresholds, &self.sample, elapsed);
        if self.sample.successes() > 0 {
            self.last_success = now;
        }
        for at in 0..self.sample.signals.len() {
            self.take_signal(policy, self.sample.signals[at], now);
        }
        let stream = (new[Sum::StreamCount], new.span(Sum::StreamTime));
        self.backoff.observe(policy, stream, self.sample.running, now);
        self.backoff.climb(policy, now);
        if new[Sum::Gone] > 0 {
            self.lost(policy, "it was removed or cut off".into(), now);
        } else if new[Sum::FailedWrites] > 0 {
            self.lost(policy, "a write or flush failed".into(), now);
        } else if new[Sum::FailedReads] > 0 {
            self.stall(policy, "a read failed".into(), now);
        }
    }

    fn take_signal(&mut self, policy: &HealthPolicy, signal: Signal, now: Time) {
        match signal {
            Signal::Congestion { stream, severity, running } => {
                self.backoff.event(policy, (stream, severity), running, now);
            }
            // Reads that caused a stall end after it. Later ones must not put off a recovery.
            Signal::Slow { offset, len }
                if self.life.state == DriveState::Up || now < self.life.since + SECOND =>
            {
                self.prober.suspect(offset, len);
            }
            Signal::Slow { .. } => {}
            Signal::Unreadable { offset, len } => {
                if self.prober.suspect(offset, len) || self.life.state == DriveState::Up {
                    self.repair((offset, len));
                    self.prober.pause_from(now);
                    if policy.stall_on_media_error {
                        self.stall(policy, format!("it has a bad block near byte {offset}"), now);
                    }
                }
            }
        }
    }

    pub fn probe(&mut self, policy: &HealthPolicy, now: Time) {
        let (stalled, idle) = (self.life.state == DriveState::Stalled, policy.idle_probe_every);
        let pause = if std::mem::take(&mut self.is_wanted_for_comparison) {
            Span::ZERO
        } else if stalled {
            policy.probe_every
        } else if idle > Span::ZERO && now >= self.last_success.saturating_add(idle) {
            idle
        } else {
            return;
        };
        if let Some((offset, len)) = self.prober.next(pause, stalled, now) {
            self.life.actions.push(Action::Probe { drive: self.index, offset, len });
        }
    }

    pub fn publish(&mut self, policy: &HealthPolicy, hosts_are_waiting: bool) {
        let (gates, thresholds) = (&mut self.gates, &self.thresholds);
        let burst = if policy.hedge_percent > 0.0 { policy.hedge_burst } else { 0 };
        // A drive that is not open yet is read for its labels, with nothing to race those reads.
        let avoided = self.life.state.is_open() && self.life.state != DriveState::Up;
        gates.order(Order::Avoided, avoided.into());
        gates.order(Order::Stream, self.backoff.stream);
        gates.order(Order::HedgeAfter, thresholds.hedge.0);
        gates.order(Order::HedgeRate, (policy.hedge_percent * 10_000.0) as u64);
        gates.order(Order::HedgeBurst, burst.into());
        gates.order(Order::SlowAfter, thresholds.slow.0);
        gates.order(Order::UnitCost, thresholds.cost[Kind::Read as usize].0);
        gates
            .order(Order::AbortAfter, if self.may_abort { policy.abort_after.0 } else { u64::MAX });
        gates.share_out(self.backoff.limit, self.sample.load);
        self.headroom.publish(policy, gates, hosts_are_waiting);
    }
}
