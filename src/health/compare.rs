//! Comparing each timed command with what the drive's companions are doing at the same time.

use super::drive::Watched;
use super::monitor::Monitor;
use super::outlier::{Group, Reference, Verdict};
use super::timings::{under_load, upper_median};
use crate::api::DriveState;
use crate::gate::link::Timing;
use crate::gate::{Kind, Load};
use crate::time::{MILLISECOND, Span, Time};

/// Of a drive's timings in one tick, which bounds the work with many pollers.
const JUDGED: usize = 16;
/// A peer's command is a fair comparison for this long, and for a few of the slow one's times.
const FRESH_FOR: Span = Span::millis(10);
/// Reads are steered away from a drive that is this many times slower. A reconstruction takes as
/// long as the slowest of its reads, so it would not gain on a smaller difference.
const STEER_FACTOR: u32 = 2;

enum Outcome {
    /// The time is nothing unusual for these drives.
    Usual,
    /// None of them has just done anything like it.
    Unknown,
    Known(Reference),
}

impl Outcome {
    fn for_steering(&self, time: Span, group: &Group) -> Option<Verdict> {
        match self {
            Self::Usual => (!group.drives.is_empty()).then_some(Verdict::Normal),
            Self::Unknown => None,
            Self::Known(peers) => Some(peers.verdict(time, STEER_FACTOR, group.margin / 2)),
        }
    }
}

/// What `peer` has just done with commands like `own`.
fn comparable(peer: &Watched, own: Timing, now: Time) -> Option<Timing> {
    peer.timings.typical(own.shape, FRESH_FOR + 4 * own.time, now)
}

impl Monitor {
    /// Sorts each drive's companions into those that are like it and those that are not.
    pub(super) fn regroup(&mut self, now: Time) {
        for index in 0..self.drives.len() {
            let drive = &self.drives[index];
            let group = |alike: bool| {
                let companions = drive.role.companions.iter().map(|&peer| &self.drives[peer]);
                let members = companions.filter(|peer| drive.is_like(peer) == alike);
                let tail = |kind| {
                    let tails = members.clone().map(|peer| peer.timings.tail(kind, now));
                    upper_median(tails).unwrap_or_default()
                };
                let margins = members.clone().map(|peer| peer.policy.outlier_margin);
                Group {
                    drives: members.clone().map(|peer| peer.index).collect(),
                    margin: margins.min().unwrap_or_default(),
                    tails: [Kind::Read, Kind::Write].map(tail),
                }
            };
            let groups = (group(true), group(false));
            (self.drives[index].alike, self.drives[index].unlike) = groups;
        }
    }

    pub(super) fn healthy<'a>(
        &'a self,
        group: &'a Group,
    ) -> impl Iterator<Item = &'a Watched> + Clone {
        let members = group.drives.iter().map(|&peer| &self.drives[peer]);
        members.filter(|peer| peer.is_live() && peer.life.state == DriveState::Up)
    }

    /// The peers count as having had at least the load `proven`.
    fn consult(&self, group: &Group, own: Timing, proven: Load, now: Time) -> Outcome {
        let tail = group.tails[Kind::of(own.shape.op) as usize];
        if group.drives.is_empty() || own.time <= tail.max(group.margin / 2) {
            return Outcome::Usual;
        }
        let typical = |peer: &Watched| {
            let typical = comparable(peer, own, now)?;
            // A peer that has just slowed down too shows it only in what it has not completed.
            let running = peer.sample.head.map_or(Span::ZERO, |head| head.age);
            Some((typical.time.max(running), typical.load))
        };
        let peers: Vec<(Span, Load)> = self.healthy(group).filter_map(typical).collect();
        let loaded = |&(time, load): &(Span, Load)| under_load(time, load.max(proven), own.load);
        let reference = || {
            Some(Reference {
                time: upper_median(peers.iter().map(|&(time, _)| time))?,
                loaded: upper_median(peers.iter().map(loaded))?,
                load: Load {
                    commands: upper_median(peers.iter().map(|(_, load)| load.commands))?,
                    pages: upper_median(peers.iter().map(|(_, load)| load.pages))?,
                },
            })
        };
        reference().map_or(Outcome::Unknown, Outcome::Known)
    }

    /// Weighs the commands that the drive's gates have timed since the last tick.
    pub(super) fn compare_timings(&mut self, index: usize, now: Time) {
        let drive = &self.drives[index];
        let is_on = drive.policy.outlier_factor > 0 && drive.policy.peer_factor > 0;
        let count = drive.sample.timings.len();
        for at in (0..count).step_by(count / JUDGED + 1).filter(|_| is_on) {
            let drive = &self.drives[index];
            if drive.life.state != DriveState::Up {
                return;
            }
            let timing = drive.sample.timings[at];
            // Other pollers' commands may have ended since this one met them.
            self.compare(index, Timing { load: timing.load.max(drive.last_load), ..timing }, now);
        }
    }

    fn compare(&mut self, index: usize, timing: Timing, now: Time) {
        let (drive, kind) = (&self.drives[index], Kind::of(timing.shape.op));
        let proven = drive.standing.trial_load().unwrap_or_default();
        let alike = self.consult(&drive.alike, timing, proven, now);
        if kind == Kind::Read {
            let unlike = self.consult(&drive.unlike, timing, proven, now);
            let outcomes = [(&alike, &drive.alike), (&unlike, &drive.unlike)];
            let verdicts =
                outcomes.map(|(outcome, group)| outcome.for_steering(timing.time, group));
            if let Some(verdict) = verdicts[0].max(verdicts[1]) {
                self.drives[index].standing.weigh_for_steering(verdict, now);
            }
            if !matches!(alike, Outcome::Usual) || matches!(unlike, Outcome::Unknown) {
                self.ask_for_reads(index, timing, now);
            }
        }
        match alike {
            Outcome::Usual => self.drives[index].standing.note_normal(kind),
            Outcome::Unknown => {}
            Outcome::Known(peers) => {
                // With most of the others stalled, there would be nowhere better for its work.
                let group = &self.drives[index].alike;
                let may_stall = 2 * self.healthy(group).count() >= group.drives.len();
                let drive = &mut self.drives[index];
                if drive.standing.weigh(&drive.policy, timing, peers, now) && may_stall {
                    drive.stall_as_outlier(timing, peers.time, now);
                }
            }
        }
    }

    /// At low depth one copy of a mirror gets all reads, so the others are given some to be timed.
    /// Otherwise a few slow drives could also be half of those that are heard from.
    fn ask_for_reads(&mut self, index: usize, own: Timing, now: Time) {
        for at in 0..self.drives[index].role.companions.len() {
            let peer = self.drives[index].role.companions[at];
            if comparable(&self.drives[peer], own, now).is_none() {
                // The host may already be waiting for another read that takes as long.
                self.drives[peer].standing.wanted_until = now + own.time + MILLISECOND;
            }
        }
    }
}
