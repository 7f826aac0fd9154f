//! The running state, in the terms of the config file.

use std::collections::BTreeSet;

use super::applied::Applied;
use crate::api::{DriveSpec, VolumeSpec};
use crate::config::{Config, Policy};

/// For an appliance that is stopped, it is what the next start will find.
pub struct Running {
    pub is_stopped: bool,
    /// With the top-level keys that are in force, and the drives and volumes that were last listed.
    pub config: Config,
    pub policy: Policy,
    /// What `policy set` has changed, in order.
    pub policy_changes: Vec<(String, String)>,
    pub drives: Vec<RunningDrive>,
    pub removed_drives: BTreeSet<String>,
    pub volumes: Vec<RunningVolume>,
    pub deleted_volumes: BTreeSet<String>,
    /// The owners of the failover groups that are not served here.
    pub elsewhere: BTreeSet<String>,
    pub applied: Applied,
}

pub struct RunningDrive {
    pub spec: DriveSpec,
    /// A command has added it, so its table in the file does not count.
    pub is_added: bool,
    /// What it holds, if it has been opened.
    pub size: Option<u64>,
}

pub struct RunningVolume {
    pub name: String,
    /// The name that it was created with.
    pub first_name: String,
    /// `None` until its drives have been read.
    pub spec: Option<VolumeSpec>,
}

impl Running {
    pub(super) fn drive(&self, name: &str) -> Option<&RunningDrive> {
        self.drives.iter().find(|drive| drive.spec.name == name)
    }

    /// The volume that a table with this name stands for.
    pub(super) fn volume(&self, name: &str) -> Option<&RunningVolume> {
        let named = self.volumes.iter().find(|volume| volume.name == name);
        named.or_else(|| self.volumes.iter().find(|volume| volume.first_name == name))
    }

    pub(super) fn is_elsewhere(&self, volume: &VolumeSpec, file: &Config) -> bool {
        let named = file.drives.iter().find(|drive| volume.drives.contains(&drive.name));
        named.is_some_and(|drive| self.elsewhere.contains(drive.owner()))
    }

    /// The volume whose table has only been given the name of `volume`, if there is one.
    pub(super) fn former_name(&self, volume: &VolumeSpec, file: &Config) -> Option<&str> {
        let exists = |name: &str| self.is_elsewhere(volume, file) || self.volume(name).is_some();
        let former = self.applied.former_name(volume, &file.volumes, exists);
        former.filter(|_| self.volume(&volume.name).is_none())
    }
}
