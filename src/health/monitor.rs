//! The control core's interface to the health of all drives.

use std::sync::Arc;

use drivers::DriveInfo;

use super::action::{Action, Move, MoveRefused};
use super::drive::Watched;
use super::headroom::{ADJUST_EVERY, Arbitration};
use super::history::LEARN_EVERY;
use super::policy::HealthPolicy;
use super::report::{DriveReport, ErrorCounts};
use super::role::{Attachment, Role};
use super::stall::Responsiveness;
use crate::api::DriveState;
use crate::gate::GateLink;
use crate::gate::link::{Sum, Wake};
use crate::time::{Span, Time};

pub struct Monitor {
    policy: HealthPolicy,
    pub(super) drives: Vec<Watched>,
    pub(super) next_soft_fail: Time,
    pollers: usize,
    max_commands: usize,
    wake_control: Wake,
    ticked: Time,
    learned: Time,
    adjusted: Time,
    /// Hosts had a command in some drive for most of the last period.
    hosts_are_waiting: bool,
}

impl Monitor {
    /// The last of `pollers` is the control core's. Tags are below `max_commands`.
    pub fn new(
        policy: HealthPolicy,
        pollers: usize,
        max_commands: usize,
        wake_control: Arc<dyn Fn() + Send + Sync>,
    ) -> Self {
        Self {
            policy,
            drives: Vec::new(),
            next_soft_fail: Time::ZERO,
            pollers,
            max_commands,
            wake_control,
            ticked: Time::ZERO,
            learned: Time::ZERO,
            adjusted: Time::ZERO,
            hosts_are_waiting: false,
        }
    }

    /// The drive starts down.
    pub fn add_drive(&mut self, attachment: Attachment, now: Time) -> usize {
        let index = self.drives.len();
        self.drives.push(Watched::new(index, &self.policy, attachment, self.pollers, now));
        index
    }

    /// Replaces the poller's last link. It may be called before or after [`Self::opened`].
    pub fn link(&mut self, drive: usize, poller: usize) -> GateLink {
        let drive = &mut self.drives[drive];
        let link = drive.gates.attach(poller, self.max_commands, self.wake_control.clone());
        drive.publish(self.hosts_are_waiting, self.ticked);
        link
    }

    pub fn opened(&mut self, drive: usize, info: &DriveInfo, now: Time) {
        self.drives[drive].opened(info, now);
        self.drives[drive].publish(self.hosts_are_waiting, now);
    }

    pub fn lost(&mut self, drive: usize, reason: impl Into<String>, now: Time) {
        self.drives[drive].lost(reason.into(), now);
    }

    /// The drive is closed though nothing is wrong with it. Its present gates no longer count.
    pub fn set_aside(&mut self, drive: usize) {
        self.drives[drive].close();
        self.drives[drive].resetting = true;
    }

    /// Whether to try opening a drive that is down or dead.
    pub fn may_reopen(&self, drive: usize, now: Time) -> bool {
        self.drives[drive].life.may_reopen(&self.drives[drive].policy, now)
    }

    pub fn command(&mut self, drive: usize, how: Move, now: Time) -> Result<(), MoveRefused> {
        let drive = &mut self.drives[drive];
        let was_open = drive.life.state.is_open();
        drive.life.command(&drive.policy, how, now)?;
        if how == Move::Up {
            drive.tests.forgive();
            drive.acquit();
        }
        if was_open && !drive.life.state.is_open() {
            drive.close();
        }
        Ok(())
    }

    /// Soft-fails a drive that is up or stalled, on evidence that the caller has.
    pub fn condemn(&mut self, drive: usize, why: String, now: Time) {
        if matches!(self.state(drive), DriveState::Up | DriveState::Stalled) {
            self.drives[drive].condemn(why, now);
        }
    }

    pub fn counts(&self, drive: usize) -> ErrorCounts {
        let Watched { totals, life, .. } = &self.drives[drive];
        let (errors, media_errors) = (totals[Sum::Errors], totals[Sum::MediaErrors]);
        ErrorCounts { errors, media_errors, stalls: life.stalls }
    }

    pub fn policy(&self) -> &HealthPolicy {
        &self.policy
    }

    /// The policy has passed [`HealthPolicy::validate`].
    pub fn set_policy(&mut self, policy: HealthPolicy) {
        self.drives.iter_mut().for_each(|drive| drive.follow_policy(&policy));
        self.policy = policy;
        self.learn(self.ticked);
    }

    pub fn set_arbitration(&mut self, drive: usize, arbitration: Arbitration) {
        self.drives[drive].headroom.arbitration = arbitration;
    }

    pub fn set_role(&mut self, drive: usize, role: Role) {
        self.drives[drive].role = role;
    }

    /// Whether hosts leave rebuild so little of the drive that a deep queue would only wait.
    pub fn holds_rebuild(&self, drive: usize) -> bool {
        self.hosts_are_waiting && self.drives[drive].headroom.is_scarce()
    }

    pub fn state(&self, drive: usize) -> DriveState {
        self.drives[drive].life.state
    }

    pub fn responsiveness(&self, drive: usize) -> Responsiveness {
        self.drives[drive].responsiveness
    }

    pub fn report(&self, drive: usize) -> DriveReport {
        DriveReport::of(&self.drives[drive])
    }

    /// Also hands over the changes that other calls have made since the last tick.
    pub fn tick(&mut self, now: Time, actions: &mut Vec<Action>) {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.ticked, now));
        for drive in self.drives.iter_mut().filter(|drive| drive.is_live()) {
            drive.measure(elapsed, now);
        }
        for index in 0..self.drives.len() {
            if self.drives[index].is_live() {
                self.compare_timings(index, now);
                self.judge(index, now);
            }
        }
        if now >= self.learned + LEARN_EVERY {
            self.learned = now;
            self.learn(now);
            self.regroup(now);
        }
        if now >= self.adjusted + ADJUST_EVERY {
            let period = now - std::mem::replace(&mut self.adjusted, now);
            let waits = self
                .drives
                .iter_mut()
                .map(|drive| drive.headroom.adjust(&drive.policy, period, now));
            self.hosts_are_waiting = waits.sum::<Span>() > period / 4;
        }
        self.send_probes(now);
        for drive in &mut self.drives {
            if drive.is_live() {
                drive.publish(self.hosts_are_waiting, now);
            }
            actions.append(&mut drive.life.actions);
        }
    }
}
