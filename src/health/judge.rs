//! The monitor's verdicts, which weigh each drive against the others.

use drivers::IoError;

use super::action::Action;
use super::drive::Watched;
use super::history::Thresholds;
use super::monitor::Monitor;
use super::peers::{Comparison, compare_all};
use super::probe::Grade;
use super::stall::{Finding, Test};
use crate::api::DriveState;
use crate::gate::Kind;
use crate::gate::link::Severity;
use crate::time::{Span, Time};

/// A drive that is stuck along with its peers gets this many times as long before its reset.
const SHARED_PATIENCE: u64 = 10;
const FAILED_PROBES: u32 = 3;

impl Monitor {
    fn peers(&self, drive: usize) -> impl Iterator<Item = &Watched> + Clone {
        self.drives.iter().filter(move |peer| peer.index != drive && peer.is_live())
    }

    /// Compares a drive's latency with its peers', and has the idle ones probed if that would help.
    fn compare_with_peers(
        &mut self,
        drive: usize,
        kind: Kind,
        latency: Span,
        now: Time,
    ) -> Comparison {
        let factor = self.policy.peer_factor;
        let paces = self.peers(drive).map(|peer| &peer.pace);
        let verdict = compare_all(paces, (kind, latency), factor, now);
        if verdict == Comparison::Silent {
            for peer in self.drives.iter_mut().filter(|peer| peer.index != drive) {
                peer.is_wanted_for_comparison |=
                    peer.pace.on_reads(latency, factor, now) == verdict;
            }
        }
        verdict
    }

    pub(super) fn judge(&mut self, index: usize, now: Time) {
        let finding = self.drives[index].finding;
        let peers =
            finding.map(|found| self.compare_with_peers(index, found.kind, found.latency, now));
        let (policy, drive) = (&self.policy, &mut self.drives[index]);
        drive.may_abort = peers == Some(Comparison::Fast);
        match (finding, peers) {
            (Some(finding), Some(Comparison::Fast)) => self.act_on_finding(index, finding, now),
            (_, Some(Comparison::Slow)) => drive.tests.forgive(),
            (None, _)
                if drive.life.state == DriveState::Stalled
                    && !drive.life.held
                    && drive.prober.has_recovered(drive.life.damping(policy), now) =>
            {
                drive.was_reset = false;
                drive.life.change(policy, DriveState::Up, "its probes are fast".into(), now);
            }
            _ => {}
        }
        self.give_up_if_hopeless(index, peers, now);
        self.reset_if_stuck(index, now);
    }

    fn act_on_finding(&mut self, index: usize, finding: Finding, now: Time) {
        let (policy, drive) = (&self.policy, &mut self.drives[index]);
        if drive.life.state == DriveState::Up {
            if matches!(finding.test, Test::Outstanding | Test::Deadline) {
                let stream = drive.sample.head.map_or(drive.backoff.stream, |head| head.stream);
                drive.backoff.event(policy, (stream, Severity::Timeout), drive.sample.running, now);
            }
            drive.stall(policy, finding.describe(policy), now);
        }
        drive.prober.restart(now);
        drive.tests.forgive();
    }

    fn give_up_if_hopeless(&mut self, index: usize, peers: Option<Comparison>, now: Time) {
        let drive = &self.drives[index];
        let spared = drive.life.held || drive.indispensable || peers == Some(Comparison::Slow);
        if drive.life.state != DriveState::Stalled || spared {
            return;
        }
        let Some(why) = drive.life.is_hopeless(&self.policy, now) else { return };
        let up = self.peers(index).filter(|peer| peer.life.state == DriveState::Up).count();
        // Soft failures are spaced out, so that the caller hears of one, and says which drives are
        // indispensable now, before the next.
        if up > 0 && 2 * up >= self.peers(index).count() && now >= self.next_soft_fail {
            self.next_soft_fail = now + self.policy.recover_after;
            self.drives[index].life.change(&self.policy, DriveState::SoftFailed, why, now);
        }
    }

    fn reset_if_stuck(&mut self, index: usize, now: Time) {
        let (policy, drive) = (&self.policy, &mut self.drives[index]);
        let stuck = drive.tests.stuck_for();
        if stuck < policy.reset_after * if drive.may_abort { 1 } else { SHARED_PATIENCE } {
            return;
        }
        if std::mem::replace(&mut drive.was_reset, true) {
            let why = format!("a command did not end in {stuck:#}, even after a reset");
            return drive.lost(policy, why, now);
        }
        drive.stall(policy, format!("a command did not end in {stuck:#}"), now);
        drive.close();
        drive.resetting = true;
        drive.life.actions.push(Action::Reset { drive: index });
    }

    /// Takes the result of an [`Action::Probe`].
    pub fn probed(&mut self, drive: usize, offset: u64, result: Result<(), IoError>, now: Time) {
        let watched = &self.drives[drive];
        let Some(began) = watched.prober.began(offset) else { return };
        let latency = now.saturating_sub(began).min(watched.gates.probe_age().unwrap_or(Span::MAX));
        let Thresholds { slow, stall, .. } = watched.thresholds;
        let grade = match result {
            Err(error) => Grade::Failed(error),
            Ok(()) if latency <= slow => Grade::Fast,
            Ok(()) => match self.compare_with_peers(drive, Kind::Read, latency, now) {
                Comparison::Slow => Grade::Fast,
                _ if latency > stall[Kind::Read as usize] => Grade::Stalling,
                _ => Grade::Slow,
            },
        };
        let watched = &mut self.drives[drive];
        if let Some(range) = watched.prober.end(grade, now) {
            watched.repair(range);
        }
        if watched.prober.failures() >= FAILED_PROBES {
            watched.lost(&self.policy, "its reads keep failing".into(), now);
        }
    }

    /// Updates each drive's history, then its thresholds.
    pub(super) fn learn(&mut self, now: Time) {
        let is_up = |drive: &Watched| drive.life.state == DriveState::Up;
        let any_up = self.drives.iter().any(is_up);
        for drive in &mut self.drives {
            drive.history.learn(&drive.gates, is_up(drive) || !any_up, now);
        }
        let mut alike = Vec::new();
        for index in 0..self.drives.len() {
            let drive = &self.drives[index];
            let peers = self.peers(index).filter(|peer| is_up(peer) && peer.model == drive.model);
            alike.clear();
            alike.extend(peers.map(|peer| peer.history.usual));
            self.drives[index].thresholds =
                Thresholds::new(&self.policy, &drive.history.usual, &alike);
        }
    }
}
