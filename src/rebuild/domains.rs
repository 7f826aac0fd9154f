//! Failure domains: which drives an outage takes with it.

use std::collections::{BTreeMap, BTreeSet};

use super::{DriveFacts, RebuildPolicy};

/// The loss of one domain, or of a whole set of redundant ones.
pub(super) struct Outage {
    pub domains: Vec<String>,
    /// In ascending order.
    pub drives: Vec<usize>,
}

impl Outage {
    pub fn name(&self) -> String {
        self.domains.join(" and ")
    }
}

/// Every outage that would take a drive, the smallest first.
pub(super) fn outages(policy: &RebuildPolicy, drives: &[DriveFacts]) -> Vec<Outage> {
    // Drives with the same domains share their fate, so each such family is worked out once.
    let mut families: BTreeMap<[&[String]; 2], Vec<usize>> = BTreeMap::new();
    for (index, drive) in drives.iter().enumerate() {
        families.entry(lists(drive)).or_default().push(index);
    }
    let mut taken: BTreeMap<Vec<&str>, Vec<usize>> = BTreeMap::new();
    for (own, family) in families {
        let drive = &drives[family[0]];
        let names = domains_of(policy, drive);
        let inherited = names.iter().filter_map(|name| policy.within.get(*name));
        let sets = own.into_iter().chain(inherited.map(Vec::as_slice));
        let sets = sets.flat_map(|list| needs(policy, list));
        let causes: BTreeSet<_> = sets.chain(names.iter().map(|&name| vec![name])).collect();
        for cause in causes.into_iter().filter(|cause| is_out(policy, drive, cause)) {
            taken.entry(cause).or_default().extend(&family);
        }
    }
    let outage = |(domains, mut drives): (Vec<&str>, Vec<usize>)| {
        drives.sort_unstable();
        Outage { domains: domains.into_iter().map(String::from).collect(), drives }
    };
    let mut outages: Vec<_> = taken.into_iter().map(outage).collect();
    outages.sort_by_key(|outage| outage.drives.len());
    // A switch and the port that it hangs on hold the same drives, and are one risk.
    let mut seen = BTreeSet::new();
    outages.retain(|Outage { domains, drives: inside }| {
        !lists(&drives[inside[0]])[1].contains(&domains[0]) || seen.insert(inside.clone())
    });
    outages
}

/// The drive's own domains, and all that those lie within.
pub(super) fn domains_of<'a>(
    policy: &'a RebuildPolicy,
    drive: &'a DriveFacts,
) -> BTreeSet<&'a str> {
    let own = lists(drive).into_iter().flatten();
    own.clone().map(String::as_str).chain(policy.ancestors(own)).collect()
}

/// Whether the drive is cut off while the domains in `failed` are out.
pub(super) fn is_out(policy: &RebuildPolicy, drive: &DriveFacts, failed: &[&str]) -> bool {
    let cut_off = |list: &[String], out: &[&str]| {
        needs(policy, list).iter().any(|set| set.iter().all(|name| out.contains(name)))
    };
    let names = domains_of(policy, drive);
    let mut out = failed.to_vec();
    while let Some(name) = names.iter().find(|&name| {
        !out.contains(name) && policy.within.get(*name).is_some_and(|list| cut_off(list, &out))
    }) {
        out.push(name);
    }
    lists(drive).iter().any(|list| cut_off(list, &out))
}

/// The declared domains and the found ones.
fn lists(drive: &DriveFacts) -> [&[String]; 2] {
    [&drive.domains, drive.hardware.as_ref().map_or(&[], |hardware| &hardware.domains)]
}

/// Splits a list into sets, of which each must keep at least one domain working.
fn needs<'a>(policy: &RebuildPolicy, list: &'a [String]) -> Vec<Vec<&'a str>> {
    let mut sets: BTreeMap<(bool, &str), BTreeSet<&str>> = BTreeMap::new();
    for name in list {
        let kind = name.split_once(':').map(|(kind, _)| kind);
        let shared = kind.filter(|kind| policy.redundant.iter().any(|other| other == kind));
        sets.entry((shared.is_some(), shared.unwrap_or(name))).or_default().insert(name);
    }
    sets.into_values().map(Vec::from_iter).collect()
}
