//! Carrying out what the health monitor decides.

use std::rc::Rc;

use drivers::{IoError, Op};

use super::history;
use super::slot::DriveSlot;
use super::table::Drives;
use crate::format::label;
use crate::gate::Shape;
use crate::health::{Action, DriveState};
use crate::raid::ports::PortId;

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
        Action::Condemned { drive, why } => history::note_verdict(drives, &slot(drive), why),
        Action::Probe { drive, offset, shape } => {
            let slot = slot(drive);
            let Some(port) = slot.port.get() else { return };
            drives.cx.runtime.spawn(async move {
                let (runtime, probe) =
                    (&owner.cx.runtime, probe(&owner, &slot, port, offset, shape));
                if let Some(result) = runtime.unless(|| !owner.is_open(port), probe).await {
                    owner.monitor.borrow_mut().probed(drive, offset, result, runtime.now());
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

/// Only a drive that is known to have Ballast's label is written. Any other is read instead.
async fn probe(
    drives: &Drives,
    slot: &DriveSlot,
    port: PortId,
    offset: u64,
    Shape { op, fua, len }: Shape,
) -> Result<(), IoError> {
    if op != Op::Read {
        // Until its label has been read again, this may be another drive than before.
        drives.cx.runtime.until(|| slot.port().is_some() || slot.is_for_export()).await;
    }
    let (io, scratch) = (&drives.io, label::scratch(slot.size()));
    let is_ours = slot.port().is_some() && slot.identity().is_some();
    match op {
        Op::Write if is_ours => io.write(port, scratch, &vec![0; len as usize], fua).await,
        Op::Zero if is_ours => io.range(port, op, scratch, len).await,
        Op::Flush => io.flush(port).await,
        _ => io.read(port, offset, len.into()).await.map(drop),
    }
}
