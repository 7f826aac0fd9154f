//! Sending probes and grading them. A drive that was slow at some kind of command is probed with
//! that kind, and a few of its peers are sent the same at the same time.

use drivers::{IoError, Op};

use super::judge::Among;
use super::monitor::Monitor;
use super::peers::Comparison;
use super::probe::{Grade, Probe};
use crate::api::DriveState;
use crate::gate::Kind;
use crate::time::{Span, Time};

const FAILED_PROBES: u32 = 3;
/// How many peers repeat a probe.
const REFERENCES: usize = 3;

impl Monitor {
    pub(super) fn send_probes(&mut self, now: Time) {
        for index in 0..self.drives.len() {
            let drive = &mut self.drives[index];
            let Some(probe) = drive.is_live().then(|| drive.probe(now)).flatten() else { continue };
            let is_compared = match probe.shape().op {
                Op::Read => drive.doubts.outlier.is_some() && !probe.is_retest(),
                op => op == Op::Write,
            };
            if is_compared && drive.life.state == DriveState::Stalled {
                self.send_references(index, probe, now);
            }
        }
    }

    fn send_references(&mut self, index: usize, probe: Probe, now: Time) {
        let free = self.healthy(&self.drives[index].alike).filter(|peer| peer.prober.is_free());
        for peer in free.map(|peer| peer.index).take(REFERENCES).collect::<Vec<_>>() {
            let reference = self.drives[peer].prober.next_as_reference(index, probe.shape(), now);
            self.drives[peer].send(reference);
            self.drives[index].prober.expect_reference(peer);
        }
    }

    /// Takes the result of an [`super::Action::Probe`].
    pub fn probed(&mut self, drive: usize, offset: u64, result: Result<(), IoError>, now: Time) {
        let Some(probe) = self.drives[drive].prober.running(offset) else { return };
        let latency = now.saturating_sub(probe.began);
        let grade = match (result, probe.reference_for) {
            (Err(error), _) => Grade::Failed(error),
            (Ok(()), Some(suspect)) => {
                self.drives[suspect].prober.take_reference(drive, probe.began, latency);
                Grade::Fast
            }
            (Ok(()), None) => self.grade(drive, Kind::of(probe.shape().op), latency, now),
        };
        let watched = &mut self.drives[drive];
        if let Some(range) = watched.prober.end(grade, now) {
            watched.repair(range);
        }
        if watched.prober.failures() >= FAILED_PROBES {
            watched.lost("its reads keep failing".into(), now);
        }
    }

    fn grade(&mut self, index: usize, kind: Kind, latency: Span, now: Time) -> Grade {
        let drive = &self.drives[index];
        let (slow, stall) = (drive.thresholds.slow, drive.thresholds.stall[kind as usize]);
        let late = |latency| if latency > stall { Grade::Stalling } else { Grade::Slow };
        if let Some(peers) = drive.prober.reference() {
            let limit = match drive.doubts.outlier {
                // This is well below what stalled it, so that it does not come and go.
                Some(_) => peers.saturating_add((peers / 2).max(drive.policy.outlier_margin / 2)),
                None => peers.saturating_mul(drive.policy.peer_factor.into()).max(slow),
            };
            return if latency <= limit { Grade::Fast } else { late(latency) };
        }
        match kind {
            // The stall tests know how long such a command may take.
            Kind::Long => Grade::Fast,
            Kind::Write if latency <= stall => Grade::Fast,
            Kind::Write => self.grade_by_pace(index, (kind, latency), Grade::Stalling, now),
            Kind::Read => match latency.min(drive.gates.probe_age().unwrap_or(Span::MAX)) {
                seen if seen <= slow => Grade::Fast,
                seen => self.grade_by_pace(index, (kind, seen), late(seen), now),
            },
        }
    }

    /// A late probe is excused if the other drives are as slow.
    fn grade_by_pace(&mut self, index: usize, seen: (Kind, Span), late: Grade, now: Time) -> Grade {
        match self.compare_with_peers(index, Among::Preset, seen, now) {
            Comparison::Slow => Grade::Fast,
            _ => late,
        }
    }
}
