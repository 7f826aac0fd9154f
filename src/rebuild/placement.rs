//! Choosing drives so that the loss of one domain takes no volume offline.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::domains::{Outage, outages};
use super::error::PlacementError;
use super::{DriveFacts, MemberFacts, RebuildPolicy, Topology, VolumeFacts, Waits, margin};
use crate::units::Size;

/// Good for as long as the policy, the list of drives and their domains stay the same.
pub struct Placer<'a> {
    policy: &'a RebuildPolicy,
    /// Of single domains: losing both of two feeds is two losses.
    outages: Vec<Outage>,
    /// By drive, the outages that take it.
    exposure: Vec<Vec<usize>>,
}

/// Each column's copies. `None` is a copy yet to be placed, taken to be safe.
type Plan = Vec<Vec<Option<usize>>>;

/// Lower is better, and an earlier field outweighs the later ones.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Hazard {
    /// Domains whose loss takes the volume offline.
    fatal: usize,
    /// Domains with several members, whose loss leaves the volume critical.
    critical: usize,
    /// Pairs of copies of one column that share a domain.
    twins: usize,
    /// Pairs of members that share a domain.
    crowding: usize,
}

impl<'a> Placer<'a> {
    pub fn new(policy: &'a RebuildPolicy, drives: &[DriveFacts]) -> Self {
        let mut outages = outages(policy, drives);
        outages.retain(|outage| outage.domains.len() == 1);
        let mut exposure = vec![Vec::new(); drives.len()];
        for (index, outage) in outages.iter().enumerate() {
            outage.drives.iter().for_each(|&drive| exposure[drive].push(index));
        }
        Self { policy, outages, exposure }
    }

    /// Drives for a new volume whose members take `bytes` each, listed plex by plex.
    pub fn volume(
        &self,
        topology: &Topology,
        (k, m): (usize, usize),
        copies: usize,
        bytes: u64,
    ) -> Result<Vec<usize>, PlacementError> {
        self.extend(topology, k, vec![Vec::new(); k + m], copies, bytes)
    }

    /// A drive for one more copy of each column.
    pub fn plex(
        &self,
        topology: &Topology,
        volume: &VolumeFacts,
        bytes: u64,
    ) -> Result<Vec<usize>, PlacementError> {
        self.extend(topology, volume.k, plan_of(volume), 1, bytes)
    }

    /// The drive to take over the member of `bytes` that `volume` has on the drive `leaving`.
    /// Take the result's space out of the topology before asking for the next volume.
    pub fn replacement(
        &self,
        topology: &Topology,
        waits: &Waits,
        volume: &VolumeFacts,
        leaving: usize,
        bytes: u64,
    ) -> Result<usize, PlacementError> {
        let (name, drives) = (&volume.name, &topology.drives);
        let holds_it = |column: &Vec<MemberFacts>| column.iter().any(|m| m.drive == leaving);
        let Some(column) = volume.columns.iter().position(holds_it) else {
            let drive = drives[leaving].name.clone();
            return Err(PlacementError::NoMember { volume: name.clone(), drive });
        };
        if topology.margin(volume).is_none() {
            return Err(PlacementError::Offline { volume: name.clone() });
        }
        let mut plan = plan_of(volume);
        let (fitting, small): (Vec<_>, Vec<_>) =
            outsiders(topology, &plan).partition(|&drive| drives[drive].free >= bytes);
        plan[column].retain(|&drive| drive != Some(leaving));
        plan[column].insert(0, None);
        let mut hazards = BTreeMap::new();
        let best = fitting.into_iter().min_by_key(|&drive| {
            let hazard = *hazards.entry(&self.exposure[drive]).or_insert_with(|| {
                plan[column][0] = Some(drive);
                self.hazard(volume.k, &plan)
            });
            let facts = &drives[drive];
            let about_to_go = waits.planned_outage(self.policy, facts).is_some();
            (about_to_go, hazard.fatal, hazard.critical, !facts.spare, hazard, Reverse(facts.free))
        });
        best.ok_or_else(|| {
            let spares = small.iter().map(|&drive| &drives[drive]).filter(|drive| drive.spare);
            let largest = spares.max_by_key(|spare| spare.free);
            PlacementError::NoReplacement {
                volume: name.clone(),
                drive: drives[leaving].name.clone(),
                bytes: rounded_up(bytes),
                largest_spare: largest.map(|spare| (spare.name.clone(), Size(spare.free))),
            }
        })
    }

    /// One warning for each domain whose loss would take a redundant volume offline.
    pub fn warnings(&self, topology: &Topology, volume: &VolumeFacts) -> Vec<String> {
        // No placement avoids a bus that every drive hangs on, and nobody asked to be told of it.
        let unavoidable = |outage: &Outage| {
            let mut known = topology.drives.iter().filter_map(|d| d.hardware.as_ref()).peekable();
            known.peek().is_some() && known.all(|found| found.domains.contains(&outage.domains[0]))
        };
        let warning = |outage: &Outage| {
            let inside = |drive: &usize| outage.drives.binary_search(drive).is_ok();
            volume.margin_of(|member| !inside(&member.drive)).is_none().then(|| {
                let names =
                    volume.drives().filter(inside).map(|d| topology.drives[d].name.as_str());
                format!(
                    "volume {} goes offline if {} is lost, which holds its drives {}; \
                     spread it over more domains",
                    volume.name,
                    outage.name(),
                    names.collect::<Vec<_>>().join(", ")
                )
            })
        };
        let relevant = |outage: &&Outage| volume.is_redundant() && !unavoidable(outage);
        self.outages.iter().filter(relevant).filter_map(warning).collect()
    }

    /// Adds `copies` to each column: greedily, then by single moves and swaps while any helps.
    fn extend(
        &self,
        topology: &Topology,
        k: usize,
        mut plan: Plan,
        copies: usize,
        bytes: u64,
    ) -> Result<Vec<usize>, PlacementError> {
        let drives = &topology.drives;
        let mut pool: Vec<_> = outsiders(topology, &plan)
            .filter(|&drive| !drives[drive].spare && drives[drive].free >= bytes)
            .collect();
        let slots: Vec<_> = (0..copies)
            .flat_map(|copy| plan.iter().enumerate().map(move |(c, held)| (c, held.len() + copy)))
            .collect();
        if pool.len() < slots.len() {
            let (needed, each, found) = (slots.len(), rounded_up(bytes), pool.len());
            return Err(PlacementError::TooFewDrives { needed, each, found });
        }
        pool.sort_by_key(|&drive| Reverse(drives[drive].free));
        plan.iter_mut().for_each(|column| column.resize(column.len() + copies, None));

        // Slot `i` holds `pool[i]`, so one swap in the pool is either kind of step.
        let mut hazard_of = |chosen: &[usize]| {
            for (index, &(column, copy)) in slots.iter().enumerate() {
                plan[column][copy] = chosen.get(index).copied();
            }
            self.hazard(k, &plan)
        };
        for slot in 0..slots.len() {
            let mut chosen = pool[..=slot].to_vec();
            let mut seen = BTreeSet::new();
            let distinct = (slot..pool.len()).filter(|&i| seen.insert(&self.exposure[pool[i]]));
            let best = distinct.min_by_key(|&other| {
                chosen[slot] = pool[other];
                hazard_of(&chosen)
            });
            pool[slot..=best.unwrap_or(slot)].rotate_right(1);
        }
        let mut least = hazard_of(&pool);
        while least.fatal > 0 {
            let before = least;
            for slot in 0..slots.len() {
                for other in slot + 1..pool.len() {
                    pool.swap(slot, other);
                    match hazard_of(&pool) {
                        hazard if hazard < least => least = hazard,
                        _ => pool.swap(slot, other),
                    }
                }
            }
            if least == before {
                break;
            }
        }
        pool.truncate(slots.len());
        Ok(pool)
    }

    fn hazard(&self, k: usize, plan: &Plan) -> Hazard {
        let mut hits: Vec<(usize, usize)> = Vec::new();
        for (column, copies) in plan.iter().enumerate() {
            let outages = copies.iter().flatten().flat_map(|&drive| &self.exposure[drive]);
            hits.extend(outages.map(|&outage| (outage, column)));
        }
        hits.sort_unstable();
        let pairs = |group: &[(usize, usize)]| group.len() * (group.len() - 1) / 2;
        let mut hazard = Hazard::default();
        for outage in hits.chunk_by(|a, b| a.0 == b.0) {
            let mut left: Vec<_> = plan.iter().map(|copies| copies.len() as u8).collect();
            outage.iter().for_each(|&(_, column)| left[column] -= 1);
            let margin = margin(k, &left);
            hazard.fatal += usize::from(margin.is_none());
            hazard.critical += usize::from(margin == Some(0) && outage.len() > 1);
            hazard.twins += outage.chunk_by(|a, b| a == b).map(pairs).sum::<usize>();
            hazard.crowding += pairs(outage);
        }
        hazard
    }
}

fn plan_of(volume: &VolumeFacts) -> Plan {
    let copies = |column: &Vec<MemberFacts>| column.iter().map(|m| Some(m.drive)).collect();
    volume.columns.iter().map(copies).collect()
}

/// The sound drives that hold no member of the plan.
fn outsiders(topology: &Topology, plan: &Plan) -> impl Iterator<Item = usize> {
    (0..topology.drives.len()).filter(|&drive| {
        let facts = &topology.drives[drive];
        !facts.missing && !facts.known_bad && !plan.iter().flatten().any(|&d| d == Some(drive))
    })
}

/// So that a drive of the size that a message names is large enough.
fn rounded_up(bytes: u64) -> Size {
    Size(bytes.checked_next_multiple_of(1 << 20).unwrap_or(bytes))
}
