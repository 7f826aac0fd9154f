//! The evidence that a drive is slower than others under like load, and what follows from it.
//!
//! A few slow reads have the pollers prefer other drives, which costs nothing if it is wrong. It
//! takes a long run of slow commands to stall the drive.
//!
//! A slow drive collects a deep queue, and so looks like one that is only busier. A *trial* tells
//! them apart: the drive's queue is held to its peers' depth for a moment. A busy drive's commands
//! then take as long as theirs, and a slow drive's do not.

use super::policy::HealthPolicy;
use crate::gate::link::{LAGGING, Timing};
use crate::gate::{Kind, Load};
use crate::time::{SECOND, Span, Time};

/// A slow command adds one to a score, and any other takes off this much.
const CREDIT: u32 = 2;
const STEER_AT: u32 = 6;
const STALL_AT: u32 = 32;
/// This many commands that load may explain begin a trial, and as many normal ones end it.
const TRIAL_AT: u32 = 8;

/// How one command compares with those of other drives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Normal,
    /// It was slow, but the drive's load may explain that.
    Unclear,
    Slow,
}

/// What other drives have just done with commands of the same class.
#[derive(Clone, Copy)]
pub struct Reference {
    pub time: Span,
    /// The most that they could have taken under the load that the command met.
    pub loaded: Span,
    /// The load that they had.
    pub load: Load,
}

impl Reference {
    pub fn verdict(&self, time: Span, factor: u32, margin: Span) -> Verdict {
        let exceeds = |usual: Span| {
            time > usual.saturating_mul(factor.into()).max(usual.saturating_add(margin))
        };
        match (exceeds(self.time), exceeds(self.loaded)) {
            (_, true) => Verdict::Slow,
            (true, _) => Verdict::Unclear,
            _ => Verdict::Normal,
        }
    }
}

/// For reads or for writes.
#[derive(Clone, Copy, Default)]
struct Evidence {
    score: u32,
    /// When the score left zero, and when it last rose.
    since: Time,
    raised: Time,
    /// Rises with unclear commands, and falls with normal ones.
    unclear: u32,
}

#[derive(Clone, Copy)]
struct Trial {
    kind: Kind,
    /// The peers' load before the trial. Theirs may fall during it, as hosts wait for this drive.
    load: Load,
    ends: Time,
}

#[derive(Default)]
pub struct Standing {
    evidence: [Evidence; 2],
    trial: Option<Trial>,
    next_trial: Time,
    read_score: u32,
    last_read: Time,
    lagging_since: Option<Time>,
    /// Until then it is read in preference, because another drive has nothing to be compared with.
    pub wanted_until: Time,
}

impl Standing {
    /// The load to which a trial holds the drive now.
    pub fn trial_load(&self) -> Option<Load> {
        self.trial.map(|trial| trial.load)
    }

    /// Ends what has had its time.
    pub fn expire(&mut self, policy: &HealthPolicy, now: Time) {
        self.trial.take_if(|trial| now >= trial.ends);
        // Not every kind of work gives a lagging drive reads by which it could clear itself.
        if self.lagging_since.take_if(|_| now > self.last_read + policy.recover_after).is_some() {
            self.read_score = STEER_AT - CREDIT;
        }
    }

    /// Takes the comparison of a read with the quickest drives that could stand in for this one.
    pub fn weigh_for_steering(&mut self, verdict: Verdict, now: Time) {
        self.last_read = now;
        match verdict {
            Verdict::Normal => self.read_score = self.read_score.saturating_sub(CREDIT),
            Verdict::Unclear => {}
            Verdict::Slow => self.read_score = STEER_AT.min(self.read_score + 1),
        }
        match self.read_score {
            0 => self.lagging_since = None,
            STEER_AT => _ = self.lagging_since.get_or_insert(now),
            _ => {}
        }
    }

    pub fn note_normal(&mut self, kind: Kind) {
        let evidence = &mut self.evidence[kind as usize];
        evidence.score = evidence.score.saturating_sub(CREDIT);
        evidence.unclear = evidence.unclear.saturating_sub(1);
        self.trial.take_if(|trial| trial.kind == kind && evidence.unclear == 0);
    }

    /// Takes the comparison of a command with like drives, and says whether this one is an outlier.
    pub fn weigh(
        &mut self,
        policy: &HealthPolicy,
        timing: Timing,
        peers: Reference,
        now: Time,
    ) -> bool {
        let kind = Kind::of(timing.shape.op);
        let verdict = |factor| peers.verdict(timing.time, factor, policy.outlier_margin);
        let evidence = &mut self.evidence[kind as usize];
        match verdict(policy.outlier_factor) {
            Verdict::Normal => self.note_normal(kind),
            Verdict::Unclear => {
                evidence.unclear = TRIAL_AT.min(evidence.unclear + 1);
                if evidence.unclear == TRIAL_AT && now >= self.next_trial {
                    self.begin_trial(policy, timing, peers.load, now);
                }
            }
            Verdict::Slow => {
                if evidence.score == 0 || now > evidence.raised + policy.busy_window {
                    (evidence.score, evidence.since) = (0, now);
                }
                // A very slow drive completes few commands, so each counts for more.
                let weight = 1 + u32::from(verdict(4 * policy.outlier_factor) == Verdict::Slow);
                (evidence.score, evidence.raised) = (STALL_AT.min(evidence.score + weight), now);
                // One pause delays many commands at once, so the evidence must also have lasted.
                return evidence.score == STALL_AT && now >= evidence.since + policy.stall_after;
            }
        }
        false
    }

    fn begin_trial(&mut self, policy: &HealthPolicy, timing: Timing, peers: Load, now: Time) {
        // A queue of one would leave the drive idle between commands.
        let load = peers.max(Load::new(2, 2 * u64::from(timing.shape.len)));
        let length = 2 * policy.stall_after + 20 * timing.time;
        self.trial = Some(Trial { kind: Kind::of(timing.shape.op), load, ends: now + length });
        self.next_trial = now + SECOND.max(10 * length);
    }

    /// The gates' bias against reading the drive, and the pause between the reads that time it.
    pub fn steering(&self, policy: &HealthPolicy, now: Time) -> (u64, Span) {
        match self.lagging_since {
            // At first every read that it can take is evidence for a stall.
            Some(since) if now < since + 8 * policy.stall_after => (LAGGING, Span::ZERO),
            Some(_) => (LAGGING, policy.probe_every),
            None => (u64::from(now >= self.wanted_until), Span::ZERO),
        }
    }
}

/// Some of the drives that share a volume with one drive.
#[derive(Default)]
pub struct Group {
    pub drives: Vec<usize>,
    /// The least difference from them that means anything.
    pub margin: Span,
    /// For reads and for writes, a time that they exceed themselves now and then.
    pub tails: [Span; 2],
}
