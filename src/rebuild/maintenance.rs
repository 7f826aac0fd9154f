//! Declared outages.

use std::collections::BTreeSet;

use super::domains::{domains_of, is_out};
use super::error::UnknownDomain;
use super::{DriveFacts, RebuildPolicy, Topology, Waits};
use crate::time::{Span, WallTime};

/// What a domain's outage would do, on top of missing drives and other declared outages.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Impact {
    pub drives: Vec<String>,
    pub critical: Vec<String>,
    pub offline: Vec<String>,
}

/// Every domain that some drive depends on.
pub fn known_domains<'a>(policy: &'a RebuildPolicy, topology: &'a Topology) -> BTreeSet<&'a str> {
    topology.drives.iter().flat_map(|drive| domains_of(policy, drive)).collect()
}

impl Waits {
    /// Fails for a domain that no drive depends on, which is most likely mistyped.
    pub fn maintenance_impact(
        &self,
        policy: &RebuildPolicy,
        topology: &Topology,
        domain: &str,
    ) -> Result<Impact, UnknownDomain> {
        let known = known_domains(policy, topology);
        if !known.contains(domain) {
            let known = known.into_iter().map(String::from).collect();
            return Err(UnknownDomain { domain: domain.into(), known });
        }
        let out_with = |failed: &[&str]| -> Vec<bool> {
            topology.drives.iter().map(|drive| is_out(policy, drive, failed)).collect()
        };
        let mut failed: Vec<_> = self.maintenance().map(|(name, _)| name).collect();
        failed.retain(|&name| name != domain);
        let (anyway, alone) = (out_with(&failed), out_with(&[domain]));
        failed.push(domain);
        let out = out_with(&failed);
        let taken = |drive: usize| alone[drive] || out[drive] && !anyway[drive];

        let mut impact = Impact::default();
        let drives = (0..out.len()).filter(|&drive| taken(drive));
        impact.drives.extend(drives.map(|drive| topology.drives[drive].name.clone()));
        for volume in topology.volumes.iter().filter(|volume| volume.drives().any(taken)) {
            match topology.margin_without(volume, |drive| out[drive]) {
                // Repairing a domain that is dark already needs no force.
                None if topology.margin(volume).is_none() => {}
                None => impact.offline.push(volume.name.clone()),
                Some(0) => impact.critical.push(volume.name.clone()),
                Some(_) => {}
            }
        }
        Ok(impact)
    }

    /// Declares that `domain` may be out for `duration`. Zero ends the declaration.
    pub fn maintain(&mut self, domain: &str, duration: Span, now: WallTime) {
        match duration {
            Span::ZERO => self.maintenance.remove(domain),
            _ => self.maintenance.insert(domain.into(), now.saturating_add(duration)),
        };
    }

    /// The declared outages, each with its end.
    pub fn maintenance(&self) -> impl Iterator<Item = (&str, WallTime)> {
        self.maintenance.iter().map(|(domain, &end)| (domain.as_str(), end))
    }

    /// Until when declared outages cut the drive off, and which do so the longest.
    pub(super) fn planned_outage(
        &self,
        policy: &RebuildPolicy,
        drive: &DriveFacts,
    ) -> Option<(WallTime, String)> {
        let lasting_to = |time: WallTime| {
            let declared = self.maintenance().filter(|&(_, end)| end >= time);
            declared.map(|(domain, _)| domain).collect::<Vec<_>>()
        };
        let ends = self.maintenance.values().copied();
        let end = ends.filter(|&end| is_out(policy, drive, &lasting_to(end))).max()?;
        let (mut domains, own) = (lasting_to(end), domains_of(policy, drive));
        domains.retain(|domain| own.contains(domain));
        Some((end, format!("maintenance of {}", domains.join(" and "))))
    }
}
