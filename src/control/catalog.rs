//! The volumes as hosts are told of them.

use super::node::Node;
use super::volume::Volume;
use crate::api::{HostSpec, NQN_PREFIX, Secret, VolumeState};
use crate::cluster::Offer;
use crate::nvmf::{Access, AllowedHost, AnaState, Catalog, Condition, Export, ExportKind, Health};
use crate::raid::VolumeHandle;

impl Volume {
    /// `None` while it is hidden, or has no name or no record yet.
    fn offer(&self) -> Option<Offer> {
        let (state, name) = (self.known()?, self.name.borrow().clone());
        let description = &state.record.description;
        (!name.is_empty() && !description.export.hidden).then(|| Offer {
            name,
            uuid: description.identity(),
            size: state.size,
            geometry: description.geometry,
            read_only: description.restricted,
            allow_any_host: description.export.allow_any_host,
            hosts: description.export.hosts.clone(),
        })
    }

    fn export(&self, loopback_only: bool) -> Option<Export> {
        let condition = match self.condition().0 {
            VolumeState::Online => Condition::Online,
            VolumeState::Degraded => Condition::Degraded,
            VolumeState::Critical => Condition::Critical,
            VolumeState::Offline => Condition::Offline,
        };
        let is_shared = self.node.config.cluster.is_some();
        let is_away = is_shared && condition == Condition::Offline;
        Some(Export {
            kind: if is_shared { ExportKind::SharedVolume } else { ExportKind::Volume },
            volume: self.handle,
            health: Health { condition, media_errors: self.totals().errors },
            ana: if is_away { AnaState::Inaccessible } else { AnaState::Optimized },
            reservations: self.known()?.record.description.export.reservations.clone(),
            ..standing_by(self.offer()?, loopback_only)
        })
    }
}

/// A path that hosts can connect to, and that carries no I/O.
fn standing_by(offer: Offer, loopback_only: bool) -> Export {
    let key = |secret: Option<Secret>| secret.map(|secret| secret.0);
    let host = |host: HostSpec| AllowedHost {
        nqn: host.nqn,
        secret: key(host.secret),
        controller_secret: key(host.controller_secret),
    };
    Export {
        kind: ExportKind::SharedVolume,
        volume: VolumeHandle(u32::MAX),
        nqn: format!("{NQN_PREFIX}{}", offer.name),
        name: offer.name,
        uuid: offer.uuid,
        size: offer.size,
        block_size: offer.geometry.block,
        chunk: offer.geometry.chunk,
        stripe: offer.geometry.stripe_bytes() as u32,
        read_only: offer.read_only,
        health: Health::default(),
        ana: AnaState::Inaccessible,
        access: Access {
            any_host: offer.allow_any_host || (loopback_only && offer.hosts.is_empty()),
            hosts: offer.hosts.into_iter().map(host).collect(),
        },
        reservations: Vec::new(),
    }
}

impl Node {
    pub fn offers(&self, group: &str) -> Vec<Offer> {
        self.volumes_of(group).iter().filter_map(|volume| volume.offer()).collect()
    }

    pub fn publish_catalog(&self) {
        let Some(fabric) = &self.surroundings.fabric else { return };
        let loopback_only = fabric.listening().iter().all(|address| address.ip().is_loopback());
        let exports =
            self.volumes().iter().filter_map(|volume| volume.export(loopback_only)).collect();
        let mut catalog = Catalog { exports, ..Catalog::default() };
        if let Some(cluster) = self.cluster() {
            for offer in cluster.offers() {
                if catalog.exports.iter().all(|export| export.name != offer.name) {
                    catalog.exports.push(standing_by(offer, loopback_only));
                }
            }

            if cluster.config.node.as_str() > cluster.partner_name() {
                (catalog.controller_ids, catalog.port_id) = (0x8000..=0xffef, 2);
            }
        }
        fabric.publish(catalog);
    }
}
