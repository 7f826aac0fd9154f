//! What the policies are told. Drives and volumes are known by their index in the topology.

use std::collections::{BTreeMap, BTreeSet};

use drivers::DriveInfo;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::error::Indispensable;
use super::margin;

#[derive(Clone, Debug, Default)]
pub struct Topology {
    pub drives: Vec<DriveFacts>,
    pub volumes: Vec<VolumeFacts>,
}

#[derive(Clone, Debug, Default)]
pub struct DriveFacts {
    pub name: String,
    /// From its label, or from its volumes' records. Its wait follows this rather than the name.
    pub identity: Option<Uuid>,
    /// While it is missing: by area, the last generation of the volume that it took part in.
    pub generations: BTreeMap<u64, u64>,
    /// As the operator declared them.
    pub domains: Vec<String>,
    /// `None` if it cannot be opened; [`super::Waits::judge`] then fills in what it last saw.
    pub hardware: Option<Hardware>,
    pub missing: bool,
    /// Failed by the operator or by its own health log, so that waiting for it is pointless.
    pub known_bad: bool,
    pub spare: bool,
    /// The largest member that it can take now: 0 if it is draining or holds foreign data.
    pub free: u64,
}

/// What a drive's driver found out about it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hardware {
    pub domains: Vec<String>,
    pub model: String,
    pub firmware: String,
}

impl From<DriveInfo> for Hardware {
    fn from(DriveInfo { domains, model, firmware, .. }: DriveInfo) -> Self {
        Self { domains, model, firmware }
    }
}

#[derive(Clone, Debug, Default)]
pub struct VolumeFacts {
    pub name: String,
    pub k: usize,
    /// The k + m columns, each with all its copies: missing ones and replacements too.
    pub columns: Vec<Vec<MemberFacts>>,
    /// Bytes that resync or rebuild could write now, to drives that are present.
    pub backlog: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemberFacts {
    pub drive: usize,
    /// Whether no region of it is stale.
    pub current: bool,
}

impl VolumeFacts {
    pub(super) fn drives(&self) -> impl Iterator<Item = usize> {
        self.columns.iter().flatten().map(|member| member.drive)
    }

    /// The margin if only the members that `counts` accepts were left.
    pub(super) fn margin_of(&self, counts: impl Fn(&MemberFacts) -> bool) -> Option<u32> {
        let copies = |column: &Vec<MemberFacts>| column.iter().filter(|m| counts(m)).count() as u8;
        margin(self.k, &self.columns.iter().map(copies).collect::<Vec<_>>())
    }

    pub(super) fn is_redundant(&self) -> bool {
        self.margin_of(|_| true) > Some(0)
    }
}

impl Topology {
    /// The volume's margin now, or `None` if it is offline.
    pub fn margin(&self, volume: &VolumeFacts) -> Option<u32> {
        self.margin_without(volume, |_| false)
    }

    /// The same without the drives that are `lost`.
    pub fn margin_without(
        &self,
        volume: &VolumeFacts,
        lost: impl Fn(usize) -> bool,
    ) -> Option<u32> {
        volume.margin_of(|m| m.current && !self.drives[m.drive].missing && !lost(m.drive))
    }

    /// Whether the volume has lost all the redundancy that it had.
    pub fn is_critical(&self, volume: &VolumeFacts) -> bool {
        self.margin(volume) == Some(0) && volume.is_redundant()
    }

    /// Whether some volume could survive no further loss without `drive` and those known to be bad.
    pub fn is_last_redundancy(&self, drive: usize) -> bool {
        let lost = |member: usize| member == drive || self.drives[member].known_bad;
        self.volumes_on(drive).any(|volume| self.margin_without(volume, lost) < Some(1))
    }

    /// The other drives of the volumes that use `drive`.
    pub fn companions(&self, drive: usize) -> BTreeSet<usize> {
        let all = self.volumes_on(drive).flat_map(VolumeFacts::drives);
        all.filter(|&other| other != drive).collect()
    }

    fn volumes_on(&self, drive: usize) -> impl Iterator<Item = &VolumeFacts> {
        self.volumes.iter().filter(move |volume| volume.drives().any(|member| member == drive))
    }

    /// Refuses if a volume cannot do without `drive`.
    pub fn check_dispensable(&self, drive: usize) -> Result<(), Indispensable> {
        let needs_it =
            |volume: &&VolumeFacts| self.margin_without(volume, |member| member == drive).is_none();
        match self.volumes_on(drive).find(needs_it) {
            Some(volume) => Err(Indispensable {
                volume: volume.name.clone(),
                drive: self.drives[drive].name.clone(),
            }),
            None => Ok(()),
        }
    }
}
