//! Carrying out what the health monitor decides.

use std::rc::Rc;

use crate::control::node::Node;
use crate::control::runtime::join_all;
use crate::health::{Action, DriveState};

impl Node {
    pub fn tick_monitor(self: &Rc<Self>) {
        let mut actions = Vec::new();
        self.monitor.borrow_mut().tick(self.runtime.now(), &mut actions);
        for action in actions {
            self.act(action);
        }
    }

    fn act(self: &Rc<Self>, action: Action) {
        let slot = |drive: usize| self.drives.borrow()[drive].clone();
        let node = self.clone();
        match action {
            Action::Changed { drive, to, why, .. } => {
                let (kind, name) = (format!("drive-{to}"), slot(drive).spec.name.clone());
                if to == DriveState::Up {
                    self.tell(&kind, &name, why)
                } else {
                    self.warn(&kind, &name, why)
                }
                self.drive_changes.set(self.drive_changes.get() + 1);
            }
            Action::Probe { drive, offset, len } => {
                let Some(port) = slot(drive).port.get() else { return };
                self.runtime.spawn(async move {
                    if let Some(read) = node
                        .runtime
                        .unless(|| !node.is_open(port), node.read(port, offset, len.into()))
                        .await
                    {
                        node.monitor.borrow_mut().probed(
                            drive,
                            offset,
                            read.map(drop),
                            node.runtime.now(),
                        );
                    }
                });
            }
            Action::Repair { drive, offset, len } => {
                let Some(port) = slot(drive).port.get() else { return };
                self.runtime.spawn(async move {
                    let range = offset..offset + u64::from(len);
                    join_all(
                        node.volumes().iter().map(|volume| volume.repair(port, range.clone())),
                    )
                    .await;
                });
            }
            Action::Reset { drive } => {
                slot(drive).hurry.set(true);
                self.close(&slot(drive));
            }
        }
    }
}
