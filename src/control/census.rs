//! Which volumes there are, and what each is called.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::rc::Rc;

use uuid::Uuid;

use super::node::Node;
use super::records::{Existence, KnownVolume};
use super::volume::Volume;
use crate::api::{CallError, ErrorKind};
use crate::units::SECOND;
use crate::volume::VolumeHandle;

/// How long a slow drive may hold up the start. It joins its volumes later.
const SURVEY_PATIENCE: u64 = 10 * SECOND;

impl Node {
    pub fn volumes(&self) -> Vec<Rc<Volume>> {
        self.volumes.borrow().iter().flatten().cloned().collect()
    }

    pub fn volume(&self, uuid: Uuid) -> Option<Rc<Volume>> {
        self.volumes.borrow().iter().flatten().find(|volume| volume.uuid == uuid).cloned()
    }

    pub fn volume_named(&self, name: &str) -> Result<Rc<Volume>, CallError> {
        let found = self
            .volumes()
            .into_iter()
            .find(|volume| !name.is_empty() && *volume.name.borrow() == name);
        found.ok_or_else(|| {
            ErrorKind::NotFound
                .because(format!("there is no volume {name:?}; `ballast volume list` shows them"))
        })
    }

    pub(super) async fn take_census(self: Rc<Self>) {
        let runtime = &self.runtime;
        let patience = runtime.now() + SURVEY_PATIENCE;
        runtime
            .until(|| {
                self.drives.borrow().iter().all(|slot| slot.tried.get())
                    || runtime.reached(patience)
            })
            .await;
        self.surveyed.set(true);
        self.discover_volumes();
        loop {
            let drives_seen = self.drive_changes.get();
            self.create_listed().await;
            runtime
                .until(|| {
                    self.volumes()
                        .iter()
                        .all(|volume| volume.attempts.get() > 0 && !volume.name.borrow().is_empty())
                })
                .await;
            self.publish_catalog();
            self.ready.set(true);
            runtime
                .until(|| {
                    !self.uncreated.borrow().is_empty() && self.drive_changes.get() != drives_seen
                })
                .await;
        }
    }

    /// Creates each volume of the config that no label and no record knows.
    async fn create_listed(self: &Rc<Self>) {
        let mut uncreated = Vec::new();
        for spec in &self.config.volumes {
            let knows_it = |known: &KnownVolume| {
                known.name == spec.name && known.existence != Existence::RolledBack
            };
            if self.records.borrow().volumes.values().any(knows_it) {
                continue;
            }
            if let Err(error) = self.create_volume(spec, true).await {
                if !self
                    .uncreated
                    .borrow()
                    .iter()
                    .any(|(listed, before)| listed.name == spec.name && *before == error)
                {
                    self.warn("volume-offline", &spec.name, format!("cannot be created: {error}"));
                }
                uncreated.push((spec.clone(), error));
            }
        }
        self.uncreated.replace(uncreated);
    }

    /// Why nothing can be served until the operator changes something.
    pub fn hopeless(&self) -> Option<String> {
        let uncreated = self.uncreated.borrow();
        let (spec, error) = uncreated.iter().find(|(_, error)| error.kind == ErrorKind::Invalid)?;
        self.volumes()
            .is_empty()
            .then(|| format!("volume {} cannot be created: {error}", spec.name))
    }

    /// Starts each volume that a label or a record names, and that is not running yet.
    pub fn discover_volumes(self: &Rc<Self>) {
        if !self.surveyed.get() || self.stopping.get() {
            return;
        }
        let on_drives = self.drives().into_iter().flat_map(|slot| slot.areas());
        let mut names: BTreeMap<Uuid, String> =
            on_drives.map(|(area, volume, _)| (volume, area.name)).collect();
        for (&uuid, known) in &self.records.borrow().volumes {
            match known.existence {
                Existence::Exists => names.insert(uuid, known.name.clone()),
                _ => names.remove(&uuid),
            };
        }
        for (uuid, name) in names.into_iter().filter(|(uuid, _)| self.volume(*uuid).is_none()) {
            if !self.records.borrow().volumes.contains_key(&uuid) {
                let known = KnownVolume {
                    name: name.clone(),
                    existence: Existence::Exists,
                    volatile: false,
                    native: false,
                    vote: None,
                };
                self.record_soon(|records| drop(records.volumes.insert(uuid, known)));
            }
            let index = self
                .volumes
                .borrow()
                .iter()
                .position(Option::is_none)
                .unwrap_or(self.volumes.borrow().len());
            let volume =
                Volume::start(self, uuid, VolumeHandle::new(index, self.ticket() as u16), name);
            let mut volumes = self.volumes.borrow_mut();
            let len = volumes.len().max(index + 1);
            volumes.resize(len, None);
            volumes[index] = Some(volume.clone());
            self.runtime.spawn(self.clone().name_volume(volume));
        }
    }

    /// Waits until all its namesakes have been looked at, and gives each without one a name.
    async fn name_volume(self: Rc<Self>, volume: Rc<Volume>) {
        let namesakes = || {
            self.volumes()
                .into_iter()
                .filter(|other| other.base_name == volume.base_name)
                .collect::<Vec<_>>()
        };
        self.runtime
            .until(|| {
                volume.attempts.get() > 0
                    && namesakes().iter().all(|other| other.attempts.get() > 0)
            })
            .await;
        let mut namesakes = namesakes();
        namesakes.sort_by_key(|other| {
            let native =
                self.records.borrow().volumes.get(&other.uuid).is_some_and(|known| known.native);
            let (active, claim) = other.known().map_or((false, 0), |state| {
                (!state.record.description.restricted, state.record.description.claim)
            });
            (Reverse((native, other.is_online(), active, claim)), other.uuid)
        });
        for unnamed in namesakes.iter().filter(|other| other.name.borrow().is_empty()) {
            let base = &volume.base_name;
            let mut names = std::iter::once(base.clone())
                .chain((1..).map(|ordinal| format!("{base}({ordinal})")));
            let name = names.find(|name| self.volume_named(name).is_err()).unwrap_or_default();
            if name != *base {
                self.warn(
                    "name-conflict",
                    &name,
                    format!(
                        "another volume has the name {base}, so this one ({}) is served as {name}",
                        unnamed.uuid
                    ),
                );
            }
            unnamed.name.replace(name);
        }
        if *volume.name.borrow() == volume.base_name {
            volume.claim_name().await;
        }
    }
}
