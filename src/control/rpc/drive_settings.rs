//! What can be changed of a drive while it is in use.

use std::rc::Rc;

use super::owners::Rpc;
use crate::api::{CallError, DriveSpec};
use crate::control::base::{Answer, refuse, with_warnings};
use crate::control::drives::DriveSlot;

/// The nodes of a cluster would disagree about a drive that only one of them has changed.
pub fn changeable_drive(rpc: &Rpc, name: &str) -> Result<Rc<DriveSlot>, CallError> {
    if rpc.cluster.is_some() {
        return refuse(
            "a cluster's drives are as its config says; change that on every member".into(),
        );
    }
    rpc.drives.named(name)
}

pub async fn set_spare(rpc: &Rpc, name: &str, spare: bool) -> Answer {
    let slot = changeable_drive(rpc, name)?;
    let what = if spare { "is a spare, and is kept for rebuilds" } else { "is not a spare" };
    if slot.spec.spare != spare {
        slot.spec.revise(DriveSpec { spare, ..slot.spec.clone() })?;
        rpc.cx.info("drive-changed", name, what.into());
    }
    rpc.store.save_change(|records| records.set_spare(&rpc.cx.config.drives, name, spare)).await?;
    let in_use = (spare && !slot.areas().is_empty()).then(|| {
        format!("the volumes on it stay there; move them with `ballast drive replace {name}`")
    });
    Ok(with_warnings(format!("{name} {what}"), in_use))
}
