//! What this node keeps in its `state_dir`: the votes, and what the drives cannot say themselves.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::node::Node;
use crate::api::DriveSpec;
use crate::rebuild::Waits;
use crate::units::SECOND;

const VERSION: u32 = 1;

/// Says which members are current. It is written before the drives hear of the change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    pub generation: u64,
    /// The last generation known to be on all of its members.
    pub floor: u64,
    pub current: Vec<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Existence {
    /// Rolled back at the next start.
    Creating,
    Exists,
    /// Its areas are freed wherever they turn up, and the config does not bring it back.
    Deleted,
    /// As `Deleted`, but the config may create it again.
    RolledBack,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KnownVolume {
    pub name: String,
    pub existence: Existence,
    /// All its drives are RAM, so it ends with the process.
    pub volatile: bool,
    pub native: bool,
    pub vote: Option<Vote>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Records {
    pub version: u32,
    /// Taken from the first label seen, if these records were lost.
    pub node: Option<Uuid>,
    pub volumes: BTreeMap<Uuid, KnownVolume>,
    pub added_drives: Vec<DriveSpec>,
    pub removed_drives: BTreeSet<String>,
    /// Failed by the operator; `true` if only soft-failed.
    pub failed_drives: BTreeMap<String, bool>,
    /// Settings changed at run time, in order. They win over the config file.
    pub policies: Vec<(String, String)>,
    pub waits: Waits,
}

impl Records {
    /// Reads the records as a new process must see them.
    pub fn parse(bytes: Option<&[u8]>) -> Result<Self, String> {
        let mut records: Self = bytes.map_or(Ok(Self::default()), serde_json::from_slice).map_err(|error| {
            format!(
                "node.json in state_dir is damaged ({error}). Move it away and start again: volumes are assembled \
                 from their drives, and a mirror that lacks a plex will then wait for `ballast volume force-online`"
            )
        })?;
        if records.version > VERSION {
            return Err(
                "node.json in state_dir was written by a newer Ballast; upgrade Ballast".into()
            );
        }
        records.version = VERSION;
        for known in
            records.volumes.values_mut().filter(|known| known.existence == Existence::Creating)
        {
            known.existence = Existence::RolledBack;
        }
        records.volumes.retain(|_, known| !known.volatile || known.existence == Existence::Deleted);
        Ok(records)
    }

    /// The config's drives, less those removed and with those added since.
    pub fn drives(&self, listed: &[DriveSpec]) -> Vec<DriveSpec> {
        let stands = |spec: &&DriveSpec| {
            !self.removed_drives.contains(&spec.name)
                && self.added_drives.iter().all(|added| added.name != spec.name)
        };
        listed.iter().filter(stands).chain(&self.added_drives).cloned().collect()
    }

    pub fn is_gone(&self, volume: Uuid) -> bool {
        self.volumes.get(&volume).is_some_and(|known| {
            matches!(known.existence, Existence::Deleted | Existence::RolledBack)
        })
    }
}

impl Node {
    /// Changes the records. The future, which need not be awaited, ends when the change is durable.
    pub fn record<F: FnOnce(&mut Records)>(
        &self,
        change: F,
    ) -> impl Future<Output = ()> + use<'_, F> {
        change(&mut self.records.borrow_mut());
        let version = self.records_changed.get() + 1;
        self.records_changed.set(version);
        self.runtime.until(move || self.records_saved.get() >= version)
    }

    pub fn record_soon(&self, change: impl FnOnce(&mut Records)) {
        drop(self.record(change));
    }

    pub(super) async fn keep_records(self: Rc<Self>) {
        let mut failing = false;
        loop {
            self.runtime.until(|| self.records_changed.get() > self.records_saved.get()).await;
            let version = self.records_changed.get();
            let bytes = serde_json::to_vec_pretty(&*self.records.borrow())
                .expect("the records are plain data");
            match self.offload(move |platform| platform.save(&bytes)).await {
                Ok(()) => {
                    self.records_saved.set(version);
                    failing = false;
                }
                Err(error) => {
                    if !std::mem::replace(&mut failing, true) {
                        let why = format!(
                            "cannot write to state_dir ({error}); until that is fixed, a mirror cannot go on without a plex"
                        );
                        self.warn("records-failed", "state_dir", why);
                    }
                    self.runtime.sleep(SECOND).await;
                }
            }
        }
    }
}
