//! The drives of this site that another member is using.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::member::{Cluster, Exported};
use crate::cluster::DriveExport;
use crate::control::drives::DriveSlot;
use crate::raid::channel::Order;
use crate::raid::ports::PortId;
use crate::raid::{ExportedPort, VolumeHandle};

impl Cluster {
    pub(super) fn begin_export(&self, slot: &DriveSlot, port: PortId, importer: &str) -> u64 {
        assert!(slot.is_for_export(), "a drive is exported while this node uses it");
        let stands = Arc::new(AtomicBool::new(true));
        let (token, handle) =
            (self.cx.platform.random(), VolumeHandle::new(slot.index, self.cx.ticket() as u16));
        self.cx
            .pollers
            .broadcast(|_| Order::Export(ExportedPort { handle, port, stands: stands.clone() }));
        let drive_export = DriveExport {
            token,
            importer: importer.into(),
            drive: slot.spec.name.clone(),
            handle,
            size: slot.size(),
            sector: slot.info().as_ref().map_or(0, |info| info.sector),
        };
        self.drive_exports.borrow_mut().insert(slot.index, Exported { drive_export, stands });
        self.publish_exports();
        token
    }

    pub(super) fn stop_export(&self, slot: &DriveSlot) {
        let Some(exported) = self.drive_exports.borrow_mut().remove(&slot.index) else { return };
        exported.stands.store(false, Ordering::SeqCst);
        self.publish_exports();
    }

    fn publish_exports(&self) {
        self.network.export_drives(
            self.drive_exports
                .borrow()
                .values()
                .map(|exported| exported.drive_export.clone())
                .collect(),
        );
    }

    pub fn importer(&self, slot: &DriveSlot) -> Option<String> {
        self.drive_exports
            .borrow()
            .get(&slot.index)
            .map(|exported| exported.drive_export.importer.clone())
    }
}
