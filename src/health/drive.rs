//! Everything that the monitor keeps for one drive, and its work that needs no other drive.

use drivers::{DriveInfo, Op};

use super::action::Action;
use super::backoff::Backoff;
use super::gates::{Gates, Sample};
use super::headroom::Headroom;
use super::history::{History, Thresholds};
use super::life::Life;
use super::outlier::{Group, Standing};
use super::peers::Pace;
use super::policy::HealthPolicy;
use super::probe::{Doubts, Probe, Prober};
use super::role::{Attachment, Role};
use super::stall::{Finding, Responsiveness, StallTests, Test};
use super::timings::Timings;
use crate::api::DriveState;
use crate::gate::link::{Order, Severity, Signal, Sum, Sums, Timing};
use crate::gate::{Kind, Load};
use crate::time::{SECOND, Span, Time};

pub struct Watched {
    pub index: usize,
    /// The appliance's, as this drive's own preset changes it.
    pub policy: HealthPolicy,
    attachment: Attachment,
    pub role: Role,
    pub life: Life,
    pub gates: Gates,
    pub sample: Sample,
    pub totals: Sums,
    model: String,
    pub history: History,
    pub thresholds: Thresholds,
    pub tests: StallTests,
    pub finding: Option<Finding>,
    pub responsiveness: Responsiveness,
    pub pace: Pace,
    pub timings: Timings,
    /// Until then its commands are not compared, as they may have waited for a long flush.
    flushing_until: Time,
    /// What it was running at the tick before this one.
    pub last_load: Load,
    /// Its companions, by whether they are expected to be as fast as it is.
    pub alike: Group,
    pub unlike: Group,
    pub standing: Standing,
    pub doubts: Doubts,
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
}

impl Watched {
    pub fn new(
        index: usize,
        shared: &HealthPolicy,
        attachment: Attachment,
        pollers: usize,
        now: Time,
    ) -> Self {
        let policy = &shared.for_preset(attachment.preset.unwrap_or(shared.preset));
        let (gates, history) = (Gates::new(pollers), History::default());
        Self {
            index,
            policy: policy.clone(),
            attachment,
            role: Role::default(),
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
            responsiveness: Responsiveness::Working,
            pace: Pace::default(),
            timings: Timings::default(),
            flushing_until: Time::ZERO,
            last_load: Load::default(),
            alike: Group::default(),
            unlike: Group::default(),
            standing: Standing::default(),
            doubts: Doubts::default(),
            headroom: Headroom::default(),
            prober: Prober::default(),
            last_success: Time::ZERO,
            is_wanted_for_comparison: false,
            may_abort: false,
            resetting: false,
            was_reset: false,
        }
    }

    pub fn follow_policy(&mut self, shared: &HealthPolicy) {
        self.policy = shared.for_preset(self.attachment.preset.unwrap_or(shared.preset));
    }

    /// Whether the two are expected to be equally fast. The model tells the kinds of drive apart.
    pub fn is_like(&self, other: &Self) -> bool {
        self.policy.preset == other.policy.preset
            && self.attachment.remote == other.attachment.remote
            && self.model == other.model
    }

    /// Whether its gates are in use.
    pub fn is_live(&self) -> bool {
        self.life.state.is_open() && !self.resetting
    }

    pub fn opened(&mut self, info: &DriveInfo, now: Time) {
        self.model.clone_from(&info.model);
        self.resetting = false;
        self.prober = Prober::new(info.size);
        self.prober.restart(now);
        self.life.opened(&self.policy, now);
        // A reset does not show that a stalled drive can take more.
        if self.life.state != DriveState::Stalled {
            self.backoff.limit = self.policy.max_queue_limit.into();
        }
    }

    pub fn lost(&mut self, why: String, now: Time) {
        self.life.lost(&self.policy, why, now);
        self.close();
    }

    /// Forgets the present gates, and all that was running in them.
    pub fn close(&mut self) {
        self.gates.detach();
        (self.sample, self.tests, self.pace, self.prober) = Default::default();
        (self.standing, self.responsiveness) = Default::default();
        (self.finding, self.resetting, self.may_abort) = (None, false, false);
    }

    pub fn stall(&mut self, why: String, now: Time) {
        if self.life.state == DriveState::Up {
            self.life.change(&self.policy, DriveState::Stalled, why, now);
            self.prober.doubt();
            self.standing = Standing::default();
        }
        self.prober.restart(now);
    }

    /// The drive is up, and has kept taking as long as `timing` where its peers take `usual`.
    pub fn stall_as_outlier(&mut self, Timing { shape, time, .. }: Timing, usual: Span, now: Time) {
        let what = if shape.op == Op::Read { "reads" } else { "writes" };
        self.stall(format!("its {what} take {time:#}, where its peers' take {usual:#}"), now);
        self.life.excuse_incident();
        self.doubts.outlier = Some(shape);
    }

    /// The drive is up or stalled, and is given up on without an operator's word.
    pub fn condemn(&mut self, why: String, now: Time) {
        self.life.change(&self.policy, DriveState::SoftFailed, why.clone(), now);
        self.life.actions.push(Action::Condemned { drive: self.index, why });
    }

    /// Forgets what was held against a drive that is up again.
    pub fn acquit(&mut self) {
        (self.doubts, self.was_reset) = (Doubts::default(), false);
    }

    pub fn repair(&mut self, (offset, len): (u64, u32)) {
        self.life.actions.push(Action::Repair { drive: self.index, offset, len });
    }

    /// Reads the gates' figures, acts on errors, and runs the tests.
    pub fn measure(&mut self, elapsed: Span, now: Time) {
        self.last_load = Load::new(self.sample.running, self.sample.running_bytes);
        self.gates.sample(&mut self.sample);
        self.keep_timings(now);
        let new = self.sample.new;
        self.totals.add(&new);
        self.history.add(&new);
        self.headroom.add(&new, now);
        self.pace.update(&self.sample, now);
        let finding = self.tests.run(&self.policy, &self.thresholds, &self.sample, elapsed);
        self.back_off_for_timeout(finding, now);
        self.finding = finding;
        if self.sample.successes() > 0 {
            self.last_success = now;
        }
        for at in 0..self.sample.signals.len() {
            self.take_signal(self.sample.signals[at], now);
        }
        let stream = (new[Sum::StreamCount], new.span(Sum::StreamTime));
        self.backoff.observe(&self.policy, stream, self.sample.running, now);
        let successes = self.sample.successes();
        let has_work = successes + self.sample.running + self.sample.waiting > 0;
        let is_tested = has_work || self.life.state == DriveState::Stalled;
        self.backoff.climb(&self.policy, is_tested.then_some(successes), now);
        if new[Sum::Gone] > 0 {
            self.lost("it was removed or cut off".into(), now);
        } else if new[Sum::FailedWrites] > 0 {
            self.lost("a write or flush failed".into(), now);
        } else if new[Sum::FailedReads] > 0 {
            self.stall("a read failed".into(), now);
        }
    }

    /// Whoever is to blame, more commands would not help.
    fn back_off_for_timeout(&mut self, finding: Option<Finding>, now: Time) {
        let stream = match (finding.map(|found| found.test), self.sample.head) {
            (Some(Test::Outstanding), Some(head)) => head.stream,
            // No one command has timed out, so only the start of the trouble is an event.
            (Some(Test::Deadline | Test::Unanswered), _) if self.finding.is_none() => {
                self.backoff.stream
            }
            _ => return,
        };
        self.backoff.event(&self.policy, (stream, Severity::Timeout), self.sample.running, now);
    }

    fn keep_timings(&mut self, now: Time) {
        let (new, slow) = (&self.sample.new, self.thresholds.slow);
        let ended = new.span(Sum::Time(Kind::Long)).checked_div(new[Sum::Count(Kind::Long)]);
        if self.sample.long_age > slow || ended > Some(slow) {
            self.flushing_until = now + 2 * slow;
        }
        self.sample.timings.iter().for_each(|&timing| self.timings.add(timing, now));
        if now < self.flushing_until {
            self.sample.timings.clear();
        }
        self.standing.expire(&self.policy, now);
    }

    fn take_signal(&mut self, signal: Signal, now: Time) {
        match signal {
            Signal::Congestion { stream, severity, running } => {
                self.backoff.event(&self.policy, (stream, severity), running, now);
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
                    if self.policy.stall_on_media_error {
                        self.stall(format!("it has a bad block near byte {offset}"), now);
                    }
                }
            }
        }
    }

    /// Starts a probe, if one is due.
    pub fn probe(&mut self, now: Time) -> Option<Probe> {
        let (stalled, idle) =
            (self.life.state == DriveState::Stalled, self.policy.idle_probe_every);
        let pause = if std::mem::take(&mut self.is_wanted_for_comparison) {
            Span::ZERO
        } else if stalled {
            self.policy.probe_every
        } else if idle > Span::ZERO && now >= self.last_success.saturating_add(idle) {
            idle
        } else {
            return None;
        };
        let probe = self.prober.next(pause, stalled.then_some(self.doubts), now)?;
        self.send(probe);
        Some(probe)
    }

    pub fn send(&mut self, probe: Probe) {
        let (offset, shape) = (probe.offset(), probe.shape());
        self.life.actions.push(Action::Probe { drive: self.index, offset, shape });
    }

    pub fn publish(&mut self, hosts_are_waiting: bool, now: Time) {
        let (gates, thresholds) = (&mut self.gates, &self.thresholds);
        let burst = if self.policy.hedge_percent > 0.0 { self.policy.hedge_burst } else { 0 };
        // A drive that is not open yet is read for its labels, with nothing to race those reads.
        let avoided = self.life.state.is_open() && self.life.state != DriveState::Up;
        gates.order(Order::Avoided, avoided.into());
        let (bias, pause) = self.standing.steering(&self.policy, now);
        gates.order(Order::ReadBias, bias);
        gates.order(Order::TimedReadEvery, pause.0);
        gates.order(Order::Stream, self.backoff.stream);
        gates.order(Order::HedgeAfter, thresholds.hedge.0);
        gates.order(Order::HedgeRate, (self.policy.hedge_percent * 10_000.0) as u64);
        gates.order(Order::HedgeBurst, burst.into());
        gates.order(Order::SlowAfter, thresholds.slow.0);
        gates.order(Order::UnitCost, thresholds.cost[Kind::Read as usize].0);
        gates.order(
            Order::AbortAfter,
            if self.may_abort { self.policy.abort_after.0 } else { u64::MAX },
        );
        let trial = self.standing.trial_load().map_or(u64::MAX, |load| load.commands.into());
        gates.share_out(self.backoff.limit.min(trial), self.sample.load);
        self.headroom.publish(&self.policy, gates, hosts_are_waiting);
    }
}
