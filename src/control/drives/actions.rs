//! Carrying out what the health monitor decides.

use std::rc::Rc;

use super::table::Drives;
use crate::health::{Action, DriveState};

pub fn act(drives: &Rc<Drives>, action: Action) {
    let slot = |drive: usize| drives.slots.borrow()[drive].clone();
    let owner = drives.clone();
    match action {
        Action::Changed { drive, to, why, .. } => {
            let (kind, name) = (format!("drive-{to}"), slot(drive).spec.name.clone());
            if to == DriveState::Up {
                drives.cx.info(&kind, &name, why)
            } else {
                drives.cx.warn(&kind, &name, why)
            }
            drives.note_change();
        }
        Action::Probe { drive, offset, len } => {
            let Some(port) = slot(drive).port.get() else { return };
            drives.cx.runtime.spawn(async move {
                let (runtime, read) = (&owner.cx.runtime, owner.io.read(port, offset, len.into()));
                if let Some(read) = runtime.unless(|| !owner.is_open(port), read).await {
                    owner.monitor.borrow_mut().probed(drive, offset, read.map(drop), runtime.now());
                }
            });
        }
        Action::Repair { drive, offset, len } => {
            let Some(port) = slot(drive).port.get() else { return };
            drives.cx.runtime.spawn(async move {
                let Some(user) = owner.user.get() else { return };
                user.repair(port, offset..offset + u64::from(len)).await;
            });
        }
        Action::Reset { drive } => {
            slot(drive).reopen_now.set(true);
            drives.close(&slot(drive));
        }
    }
}
