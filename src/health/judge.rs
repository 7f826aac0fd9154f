//! The monitor's verdicts, which weigh each drive against the others.

use super::action::Action;
use super::drive::Watched;
use super::history::Thresholds;
use super::monitor::Monitor;
use super::peers::{Comparison, compare_all};
use super::policy::WriteAround;
use super::stall::{Finding, Responsiveness, Test};
use crate::api::DriveState;
use crate::gate::Kind;
use crate::time::{Span, Time};

/// A drive that is stuck along with its peers gets this many times as long before its reset.
const SHARED_PATIENCE: u64 = 10;

/// Whom a drive is compared with.
#[derive(Clone, Copy)]
pub(super) enum Among {
    /// The drives with its preset, or all if it has no such peer.
    Preset,
    /// The drives that writes would go on with, or all if it is in no volume.
    Companions,
}

impl Monitor {
    fn peers(&self, drive: usize) -> impl Iterator<Item = &Watched> + Clone {
        self.drives.iter().filter(move |peer| peer.index != drive && peer.is_live())
    }

    /// Compares a drive's latency with its peers', and has the idle ones probed if that would help.
    pub(super) fn compare_with_peers(
        &mut self,
        index: usize,
        among: Among,
        (kind, latency): (Kind, Span),
        now: Time,
    ) -> Comparison {
        let drive = &self.drives[index];
        let is_among = |peer: &Watched| match among {
            Among::Preset => peer.policy.preset == drive.policy.preset,
            Among::Companions => drive.role.companions.contains(&peer.index),
        };
        let (factor, any) = (drive.policy.peer_factor, self.peers(index).any(is_among));
        let peers = self.peers(index).filter(|peer| !any || is_among(peer));
        // A write that waits for several hung drives may have gone to only one that works.
        let trusts_idle = matches!(among, Among::Companions);
        let paces = peers.clone().map(|peer| &peer.pace);
        let verdict = compare_all(paces, (kind, latency), factor, trusts_idle, now);
        if verdict == Comparison::Silent {
            let idle = peers.filter(|peer| peer.pace.on_reads(latency, factor, now) == verdict);
            for peer in idle.map(|peer| peer.index).collect::<Vec<_>>() {
                self.drives[peer].is_wanted_for_comparison = true;
            }
        }
        verdict
    }

    fn compare_finding(&mut self, index: usize, found: Finding, now: Time) -> Comparison {
        if found.test != Test::Unanswered {
            return self.compare_with_peers(index, Among::Preset, (found.kind, found.latency), now);
        }
        // Writes wait for this drive, so only probes show that the others have paused since.
        match self.compare_with_peers(index, Among::Companions, (Kind::Read, found.latency), now) {
            Comparison::Slow => Comparison::Slow,
            _ => {
                self.compare_with_peers(index, Among::Companions, (found.kind, found.latency), now)
            }
        }
    }

    pub(super) fn judge(&mut self, index: usize, now: Time) {
        let finding = self.drives[index].finding;
        let peers = finding.map(|found| self.compare_finding(index, found, now));
        let is_unanswered = finding.is_some_and(|found| found.test == Test::Unanswered);
        self.follow_silence(index, is_unanswered && peers == Some(Comparison::Fast), now);
        let drive = &mut self.drives[index];
        drive.may_abort = peers == Some(Comparison::Fast);
        match (finding, peers) {
            (Some(finding), Some(Comparison::Fast)) => self.act_on_finding(index, finding, now),
            (_, Some(Comparison::Slow)) => drive.tests.forgive(),
            (None, _)
                if drive.life.state == DriveState::Stalled
                    && !drive.life.held
                    && drive.prober.has_recovered(drive.life.damping(&drive.policy), now) =>
            {
                drive.acquit();
                drive.life.change(&drive.policy, DriveState::Up, "its probes are fast".into(), now);
            }
            _ => {}
        }
        self.give_up_if_hopeless(index, peers, now);
        self.reset_if_stuck(index, now);
    }

    /// Well before `write_wait` is over, probes ask whether a drive in a long flush is alive, and
    /// whether its idle companions have paused too.
    fn follow_silence(&mut self, index: usize, is_hung: bool, now: Time) {
        let drive = &mut self.drives[index];
        let (wait, flushing) = (drive.policy.longest_write_wait(), drive.sample.long_age);
        let unanswered = drive.tests.unanswered_for(&drive.sample);
        drive.responsiveness = match unanswered >= wait / 2 {
            _ if is_hung => Responsiveness::Hung,
            true => Responsiveness::Silent,
            false => Responsiveness::Working,
        };
        if unanswered.max(flushing) >= wait / 4 && drive.sample.writes > 0 {
            for asked in drive.role.companions.clone().into_iter().chain([index]) {
                let asked = &mut self.drives[asked];
                asked.is_wanted_for_comparison |= now >= asked.last_success + wait / 8;
            }
        }
    }

    fn act_on_finding(&mut self, index: usize, finding: Finding, now: Time) {
        let drive = &mut self.drives[index];
        if drive.life.state == DriveState::Up {
            drive.stall(finding.describe(&drive.policy), now);
        }
        drive.doubts.writes |= finding.kind != Kind::Read;
        drive.prober.restart(now);
        drive.tests.forgive();
    }

    fn give_up_if_hopeless(&mut self, index: usize, peers: Option<Comparison>, now: Time) {
        let drive = &self.drives[index];
        // A drive that is only slower than its peers is worth more than no redundancy.
        let is_kept = drive.doubts.outlier.is_some()
            && drive.responsiveness == Responsiveness::Working
            && !drive.was_reset
            && drive.role.last_redundancy
            && drive.policy.write_around != WriteAround::Always;
        let spared = drive.life.held || drive.role.indispensable || peers == Some(Comparison::Slow);
        if drive.life.state != DriveState::Stalled || spared || is_kept {
            return;
        }
        let Some(why) = drive.life.is_hopeless(&drive.policy, now) else { return };
        let up = self.peers(index).filter(|peer| peer.life.state == DriveState::Up).count();
        // Soft failures are spaced out, so that the caller hears of one, and says which drives are
        // indispensable now, before the next.
        if up > 0 && 2 * up >= self.peers(index).count() && now >= self.next_soft_fail {
            let drive = &mut self.drives[index];
            self.next_soft_fail = now + drive.policy.recover_after;
            drive.condemn(why, now);
        }
    }

    fn reset_if_stuck(&mut self, index: usize, now: Time) {
        let drive = &mut self.drives[index];
        let stuck = drive.tests.stuck_for();
        if stuck < drive.policy.reset_after * if drive.may_abort { 1 } else { SHARED_PATIENCE } {
            return;
        }
        drive.doubts.writes |= drive.sample.writes > 0;
        if std::mem::replace(&mut drive.was_reset, true) {
            let why = format!("a command did not end in {stuck:#}, even after a reset");
            return drive.lost(why, now);
        }
        drive.stall(format!("a command did not end in {stuck:#}"), now);
        drive.close();
        drive.resetting = true;
        drive.life.actions.push(Action::Reset { drive: index });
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
            let peers = self.peers(index).filter(|peer| is_up(peer) && peer.is_like(drive));
            alike.clear();
            alike.extend(peers.map(|peer| peer.history.usual));
            self.drives[index].thresholds =
                Thresholds::new(&drive.policy, &drive.history.usual, &alike);
        }
    }
}
