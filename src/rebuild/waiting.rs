//! How long a missing drive stays `down` before it is `dead`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{DriveFacts, Hardware, RebuildPolicy, Topology, correlation};
use crate::time::{Span, WallTime};

/// All that must survive a restart. It changes only when something happens, so store it whenever
/// it differs from the stored copy.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Waits {
    absences: BTreeMap<String, Absence>,
    /// By volume.
    critical_since: BTreeMap<String, WallTime>,
    /// By domain, when its declared outage ends.
    pub(super) maintenance: BTreeMap<String, WallTime>,
    /// By drive, as a missing one cannot be asked.
    hardware: BTreeMap<String, Hardware>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Absence {
    /// These two are as in [`DriveFacts`]. The first release did not store them.
    #[serde(default)]
    identity: Option<Uuid>,
    #[serde(default)]
    generations: BTreeMap<u64, u64>,
    since: WallTime,
    lone_since: Option<WallTime>,
    correlated: bool,
    /// Why it was given up on. That stands until it returns, so a rebuild never loses its cause.
    death: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub drive: usize,
    pub correlated: bool,
    pub dead: bool,
    /// Until it is dead. `None` once it is, and while nothing could be rebuilt without it.
    pub time_left: Option<Span>,
    pub reason: String,
}

/// What a drive's absence means for the volumes on it.
#[derive(Clone, Copy, Default)]
struct Risk<'a> {
    /// The one that has been critical the longest, and since when.
    critical: Option<(WallTime, &'a str)>,
    any_offline: bool,
    any_serving: bool,
}

impl Waits {
    /// A verdict for each missing drive, made afresh. A drive's timer starts with the first call
    /// that sees it missing.
    pub fn judge(
        &mut self,
        policy: &RebuildPolicy,
        topology: &mut Topology,
        now: WallTime,
    ) -> Vec<Verdict> {
        self.maintenance.retain(|_, end| *end > now);
        self.recall_hardware(topology);
        self.track_absences(topology, now);
        let risks = self.track_risks(topology, now);
        let mut evidence = self.evidence(policy, topology, now);

        let mut verdicts = Vec::new();
        for (drive, facts) in topology.drives.iter().enumerate().filter(|(_, d)| d.missing) {
            let planned = self.planned_outage(policy, facts);
            let Some(absence) = self.absences.get_mut(&facts.name) else { continue };
            let (deadline, reason) = match &absence.death {
                Some(reason) => (None, reason.clone()),
                None => {
                    let cause =
                        planned.or(evidence.remove(&drive).map(|words| (WallTime::ZERO, words)));
                    absence.weigh(policy, cause, facts.known_bad, risks[drive], now)
                }
            };
            if deadline.is_some_and(|deadline| deadline <= now) {
                absence.death = Some(reason.clone());
            }
            verdicts.push(Verdict {
                drive,
                correlated: absence.correlated,
                dead: absence.death.is_some(),
                time_left: deadline.filter(|&end| end > now).map(|end| end - now),
                reason,
            });
        }
        verdicts
    }

    /// Moves every time by `step`, as the clock has moved.
    pub fn shift(&mut self, step: i64) {
        let absences = (self.absences.values_mut())
            .flat_map(|absence| absence.lone_since.iter_mut().chain([&mut absence.since]));
        let others = self.critical_since.values_mut().chain(self.maintenance.values_mut());
        absences.chain(others).for_each(|time| time.0 = time.0.saturating_add_signed(step));
    }

    fn recall_hardware(&mut self, topology: &mut Topology) {
        let mut known = 0;
        for drive in &mut topology.drives {
            match (&drive.hardware, self.hardware.get(&drive.name)) {
                (None, last) => drive.hardware = last.cloned(),
                (Some(seen), last) if last != Some(seen) => {
                    self.hardware.insert(drive.name.clone(), seen.clone());
                }
                _ => {}
            }
            known += usize::from(drive.hardware.is_some());
        }
        if self.hardware.len() > known {
            self.hardware.retain(|name, _| topology.drives.iter().any(|d| d.name == *name));
        }
    }

    /// How long the drive has been missing, or 0.
    pub fn missing_for(&self, drive: &str, now: WallTime) -> Span {
        self.absences.get(drive).map_or(Span::ZERO, |absence| now.saturating_sub(absence.since))
    }

    /// A time in the future means that the clock was set back, and must not lengthen the wait.
    fn track_absences(&mut self, topology: &Topology, now: WallTime) {
        let before = std::mem::take(&mut self.absences);
        for (index, drive) in topology.drives.iter().enumerate().filter(|(_, d)| d.missing) {
            let by_name = before.get(&drive.name).filter(|absence| {
                absence.identity.zip(drive.identity).is_none_or(|(then, now)| then == now)
            });
            let by_identity = || {
                before.values().find(|old| old.identity.is_some() && old.identity == drive.identity)
            };
            let mut absence = by_name.or_else(by_identity).cloned();
            if absence.take_if(|absence| absence.has_ended(drive)).is_some() {
                let on_it = topology.volumes.iter().filter(|v| v.drives().any(|d| d == index));
                on_it.for_each(|volume| _ = self.critical_since.remove(&volume.name));
            }
            let mut absence = absence.unwrap_or(Absence { since: now, ..Absence::default() });
            absence.since = absence.since.min(now);
            absence.identity = drive.identity.or(absence.identity);
            absence.generations.extend(&drive.generations);
            self.absences.insert(drive.name.clone(), absence);
        }
    }

    fn track_risks<'a>(&mut self, topology: &'a Topology, now: WallTime) -> Vec<Risk<'a>> {
        let before = std::mem::take(&mut self.critical_since);
        let mut risks = vec![Risk::default(); topology.drives.len()];
        for volume in &topology.volumes {
            let missing = || volume.drives().filter(|&drive| topology.drives[drive].missing);
            if missing().next().is_none() {
                continue;
            }
            let serving = topology.margin(volume).is_some();
            let critical = topology.is_critical(volume).then(|| {
                let since = before.get(&volume.name).map_or(now, |&since| since.min(now));
                self.critical_since.insert(volume.name.clone(), since);
                (since, volume.name.as_str())
            });
            for drive in missing() {
                let risk = &mut risks[drive];
                risk.critical = risk.critical.into_iter().chain(critical).min();
                risk.any_serving |= serving;
                risk.any_offline |= !serving;
            }
        }
        risks
    }

    fn evidence(
        &self,
        policy: &RebuildPolicy,
        topology: &Topology,
        now: WallTime,
    ) -> BTreeMap<usize, String> {
        if self.absences.len() < 2 || self.absences.values().all(|a| a.death.is_some()) {
            return BTreeMap::new();
        }
        // One that a critical volume could not wait for is still evidence about the others.
        let is_evidence = |absence: &Absence| {
            absence.death.is_none()
                || absence.correlated && now - absence.since <= policy.correlated_wait
        };
        let counts: Vec<bool> = (topology.drives.iter())
            .map(|d| !d.known_bad && self.absences.get(&d.name).is_none_or(is_evidence))
            .collect();
        correlation::evidence(policy, &topology.drives, &counts)
    }
}

impl Absence {
    /// Whether the drive has been back since, which records from a backup would not know.
    fn has_ended(&self, drive: &DriveFacts) -> bool {
        let has_risen = |(area, now)| self.generations.get(area).is_some_and(|then| then < now);
        drive.generations.iter().any(has_risen)
    }

    /// The deadline and its reason. A common `cause` comes with the time that it lasts to.
    fn weigh(
        &mut self,
        policy: &RebuildPolicy,
        cause: Option<(WallTime, String)>,
        known_bad: bool,
        risk: Risk,
        now: WallTime,
    ) -> (Option<WallTime>, String) {
        let lone_since = self.lone_since.take().map_or(now, |since| since.min(now));
        self.correlated = cause.is_some() && !known_bad;
        if risk.any_offline && !risk.any_serving {
            return (None, "its volumes are offline, so only a drive's return can help".into());
        }
        if known_bad {
            return (Some(now), "it is known to be bad, so there is no wait".into());
        }
        if let Some((lasts_to, evidence)) = cause {
            let full = self.since.saturating_add(policy.correlated_wait).max(lasts_to);
            let cap = policy.critical_wait;
            let capped = risk.critical.map(|(since, volume)| (since.saturating_add(cap), volume));
            let (deadline, wait) = match capped {
                Some((end, volume)) if end < full => {
                    (end, format!("{cap}, as volume {volume} is critical"))
                }
                _ if full == lasts_to => (full, "as long as the maintenance".into()),
                _ => (full, policy.correlated_wait.to_string()),
            };
            return (Some(deadline), format!("correlated failure: {evidence}; the wait is {wait}"));
        }
        self.lone_since = Some(lone_since);
        let settled = lone_since.saturating_add(policy.settle.min(policy.wait));
        match risk.critical {
            Some((_, volume)) => (
                Some(settled),
                format!("lone failure that leaves volume {volume} critical, so there is no wait"),
            ),
            None => (
                Some(self.since.saturating_add(policy.wait).max(settled)),
                format!("lone failure; the wait is {}", policy.wait),
            ),
        }
    }
}
