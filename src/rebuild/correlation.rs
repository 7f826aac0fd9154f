//! Whether a missing drive failed alone, or with others for a common cause.

use std::collections::BTreeMap;

use super::binomial::tail;
use super::domains::{Outage, outages};
use super::{DriveFacts, RebuildPolicy};

/// How much weaker a domain's evidence may be when drives of the same type are missing too.
const TYPE_ALLOWANCE: f64 = 10.0;

/// The evidence, in words, for each missing drive whose failure is correlated. `counts` says
/// which drives count: one that was given up on says nothing about a new failure.
pub(super) fn evidence(
    policy: &RebuildPolicy,
    drives: &[DriveFacts],
    counts: &[bool],
) -> BTreeMap<usize, String> {
    let mut outages = outages(policy, drives);
    for outage in &mut outages {
        outage.drives.retain(|&drive| counts[drive]);
    }
    outages.retain(|outage| outage.drives.len() > 1);
    let domains = outages.len();
    // Drives share a backplane, a power supply and a driver even where no domain says so.
    let all: Vec<usize> = (0..drives.len()).filter(|&drive| counts[drive]).collect();
    if outages.iter().all(|outage| outage.drives != all) {
        outages.push(Outage { domains: vec!["the appliance".into()], drives: all });
    }
    let (domains, outages) = (&outages[..domains], &outages[..]);
    let mut inquiry = Inquiry { policy, drives, counts, domains, outages, found: [].into() };
    inquiry.find_inactive_domains();
    inquiry.find_significant_domains();
    inquiry.find_missing_neighbours();
    inquiry.found
}

fn taking(outages: &[Outage], drive: usize) -> impl Iterator<Item = &Outage> {
    outages.iter().filter(move |outage| outage.drives.binary_search(&drive).is_ok())
}

struct Inquiry<'a> {
    policy: &'a RebuildPolicy,
    drives: &'a [DriveFacts],
    counts: &'a [bool],
    /// Those that were declared or found.
    domains: &'a [Outage],
    /// The same, and then the appliance as a whole. Its drives are not each other's neighbours, so
    /// only a significant count of them is evidence.
    outages: &'a [Outage],
    found: BTreeMap<usize, String>,
}

impl Inquiry<'_> {
    fn missing(&self, group: &[usize]) -> Vec<usize> {
        group.iter().copied().filter(|&drive| self.drives[drive].missing).collect()
    }

    /// The chance that, beside one missing drive, as many others would be missing by accident.
    fn p_value(&self, group: &[usize]) -> f64 {
        let others_missing = self.missing(group).len().saturating_sub(1);
        tail(group.len().saturating_sub(1), others_missing, self.policy.background_rate)
    }

    /// The largest comes last, so a rack is named rather than its shelves.
    fn find_inactive_domains(&mut self) {
        for outage in self.domains {
            if self.missing(&outage.drives) == outage.drives {
                let words =
                    format!("all {} drives of {} are out", outage.drives.len(), outage.name());
                self.found.extend(outage.drives.iter().map(|&drive| (drive, words.clone())));
            }
        }
    }

    /// Drives already accounted for are left out, or a dark shelf would make a lone failure
    /// anywhere in its rack look correlated.
    fn find_significant_domains(&mut self) {
        for outage in self.outages {
            let mut group = outage.drives.clone();
            group.retain(|drive| !self.found.contains_key(drive));
            let (missing, p) = (self.missing(&group), self.p_value(&group));
            for &drive in &missing {
                // Bonferroni's correction: each of the drive's domains is a chance to be wrong.
                let level = self.policy.significance / taking(self.outages, drive).count() as f64;
                let support = if missing.len() < 2 || p > level * TYPE_ALLOWANCE {
                    continue;
                } else if p <= level {
                    ""
                } else if self.type_is_failing(drive) {
                    ", as are others of its model and firmware"
                } else {
                    continue;
                };
                let (count, of, name) = (missing.len(), group.len(), outage.name());
                let words =
                    format!("{count} of {of} drives of {name} are out (p = {p:.0e}){support}");
                self.found.insert(drive, words);
            }
        }
    }

    /// A type that every drive has tells them apart from nothing, and so is no evidence.
    fn type_is_failing(&self, drive: usize) -> bool {
        let type_of = |drive: usize| {
            let hardware = self.drives[drive].hardware.as_ref()?;
            (!hardware.model.is_empty()).then_some((&hardware.model, &hardware.firmware))
        };
        let (alike, unlike): (Vec<_>, Vec<_>) = (0..self.drives.len())
            .filter(|&other| self.counts[other] && type_of(other).is_some())
            .partition(|&other| type_of(other) == type_of(drive));
        !unlike.is_empty() && self.p_value(&alike) <= self.policy.significance * TYPE_ALLOWANCE
    }

    /// Covers domains too small for the test to have any power.
    fn find_missing_neighbours(&mut self) {
        for drive in (0..self.drives.len()).filter(|&drive| self.drives[drive].missing) {
            let Some(closest) = taking(self.domains, drive).next() else { continue };
            let (out, all) = (self.missing(&closest.drives).len() - 1, closest.drives.len() - 1);
            if 2 * out >= all {
                self.found.entry(drive).or_insert_with(|| {
                    format!("it has lost {out} of its {all} neighbours in {}", closest.name())
                });
            }
        }
    }
}
