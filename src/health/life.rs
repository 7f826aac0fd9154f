//! A drive's state, and the memory of its past that keeps it from flapping.

use super::action::{Action, Move, MoveRefused};
use super::policy::HealthPolicy;
use crate::api::DriveState;
use crate::time::{Span, Time};

/// Each recent incident doubles a drive's wait, this many times at most.
const MAX_DOUBLINGS: u32 = 3;

pub struct Life {
    drive: usize,
    pub state: DriveState,
    pub why: String,
    pub since: Time,
    /// An operator put it in this state, and only an operator takes it out.
    pub held: bool,
    /// It was soft-failed, and stays so if it is lost and found.
    was_soft_failed: bool,
    /// When it stalled, if it has not been up since.
    stalled_since: Option<Time>,
    /// Stalls and outages without a long healthy spell between.
    incidents: u32,
    /// Those of them in which it was only slower than its peers.
    mild_incidents: u32,
    pub stalls: u64,
    /// Not yet handed to the caller.
    pub actions: Vec<Action>,
}

impl Life {
    pub fn new(drive: usize, now: Time) -> Self {
        Self {
            drive,
            state: DriveState::Down,
            why: "it has not been opened yet".into(),
            since: now,
            held: false,
            was_soft_failed: false,
            stalled_since: None,
            incidents: 0,
            mild_incidents: 0,
            stalls: 0,
            actions: Vec::new(),
        }
    }

    /// Every change of state comes through here.
    pub fn change(&mut self, policy: &HealthPolicy, to: DriveState, why: String, now: Time) {
        let from = self.state;
        assert!(from.can_become(to), "a drive cannot go from {from} to {to}");
        if from == DriveState::Up {
            let forgotten = now.saturating_sub(self.since) > policy.forget_after;
            if forgotten {
                (self.incidents, self.mild_incidents) = (0, 0);
            }
            self.incidents = self.incidents.saturating_add(1);
        }
        if (from, to) == (DriveState::Stalled, DriveState::Down) {
            self.incidents = self.incidents.saturating_add(1);
        }
        match to {
            DriveState::Up => self.stalled_since = None,
            DriveState::Stalled => {
                self.stalls += 1;
                self.stalled_since.get_or_insert(now);
            }
            DriveState::SoftFailed => self.was_soft_failed = true,
            _ => {}
        }
        (self.state, self.since, self.held) = (to, now, false);
        self.why.clone_from(&why);
        self.actions.push(Action::Changed { drive: self.drive, from, to, why });
    }

    /// The stall that has just begun does not count towards a soft failure.
    pub fn excuse_incident(&mut self) {
        self.mild_incidents = self.mild_incidents.saturating_add(1);
    }

    /// How long the drive must behave, or stay away, before it is used again.
    pub fn damping(&self, policy: &HealthPolicy) -> Span {
        // Nothing else ends the flapping of a mildly slow drive, so its wait grows further.
        let most =
            if self.mild_incidents > MAX_DOUBLINGS { 2 * MAX_DOUBLINGS } else { MAX_DOUBLINGS };
        policy.recover_after * (1 << self.incidents.saturating_sub(1).min(most))
    }

    pub fn may_reopen(&self, policy: &HealthPolicy, now: Time) -> bool {
        let rested = self.incidents <= 1 || now >= self.since + self.damping(policy);
        matches!(self.state, DriveState::Down | DriveState::Dead) && !self.held && rested
    }

    pub fn opened(&mut self, policy: &HealthPolicy, now: Time) {
        if !matches!(self.state, DriveState::Down | DriveState::Dead) || self.held {
            return;
        }
        let (to, why) = if self.was_soft_failed {
            (DriveState::SoftFailed, "it is back, but was soft-failed before")
        } else if self.stalled_since.is_some() || self.incidents > 2 {
            (DriveState::Stalled, "it is back after trouble, and is being tested")
        } else {
            (DriveState::Up, "it was opened")
        };
        // Its time away is for the rebuild policy to judge.
        let away = now.saturating_sub(self.since);
        self.stalled_since = self.stalled_since.map(|since| since + away);
        self.change(policy, to, why.into(), now);
    }

    pub fn lost(&mut self, policy: &HealthPolicy, why: String, now: Time) {
        match self.state {
            DriveState::Up | DriveState::Stalled => self.change(policy, DriveState::Down, why, now),
            DriveState::SoftFailed => self.change(policy, DriveState::Dead, why, now),
            DriveState::Down if !self.held => self.why = why,
            _ => {}
        }
    }

    /// Why a stalled drive should be given up on, if it should.
    pub fn is_hopeless(&self, policy: &HealthPolicy, now: Time) -> Option<String> {
        let stalled = now.saturating_sub(self.stalled_since?);
        if self.incidents - self.mild_incidents >= policy.soft_fail_count {
            return Some(format!("it stalled or failed {} times in a row", self.incidents));
        }
        (stalled >= policy.soft_fail_after)
            .then(|| format!("it has been stalled for {stalled:#}: {}", self.why))
    }

    pub fn command(
        &mut self,
        policy: &HealthPolicy,
        how: Move,
        now: Time,
    ) -> Result<(), MoveRefused> {
        let from = self.state;
        let (to, why) = match how {
            Move::Up if from.is_open() => (DriveState::Up, "an operator restored it"),
            Move::Up => (DriveState::Down, "an operator restored it, and it is being opened"),
            Move::Stall => (DriveState::Stalled, "an operator stalled it"),
            Move::SoftFail if from.is_open() => (DriveState::SoftFailed, "an operator failed it"),
            Move::SoftFail => (DriveState::Dead, "an operator failed it"),
            Move::Down => (DriveState::Down, "an operator took it down"),
            Move::Dead => (DriveState::Dead, "it is no longer waited for"),
            Move::Gone => (DriveState::Gone, "an operator removed it"),
        };
        if from != to {
            if !from.can_become(to) || (to.is_open() && !from.is_open()) {
                return Err(MoveRefused { from, to });
            }
            let held = self.held;
            self.change(policy, to, why.into(), now);
            self.held = held && how == Move::Dead;
        }
        match how {
            Move::Up => {
                (self.held, self.was_soft_failed) = (false, false);
                (self.stalled_since, self.incidents, self.mild_incidents) = (None, 0, 0);
            }
            Move::Stall | Move::Down => (self.held, self.why) = (true, why.into()),
            Move::SoftFail => self.was_soft_failed = true,
            Move::Dead | Move::Gone => {}
        }
        Ok(())
    }
}
