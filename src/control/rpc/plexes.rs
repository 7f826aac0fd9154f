//! Adding and removing plexes.

use std::rc::Rc;

use super::owners::Rpc;
use crate::api::{CallError, ErrorKind, MAX_COPIES};
use crate::control::base::{Answer, ask, with_warnings};
use crate::control::drives::DriveSlot;
use crate::control::volumes::{self, NewMember, Volume, area_bytes, plan_plex_removal};
use crate::format::record::Description;

pub fn free_plex(name: &str, volume: &Description) -> Result<usize, CallError> {
    let plex = (0..MAX_COPIES)
        .find(|&plex| volume.select(|member| usize::from(member.plex) == plex).is_empty());
    plex.ok_or_else(|| {
        ErrorKind::Refused.because(format!("{name} has {MAX_COPIES} plexes, which is the most"))
    })
}

/// The number of a new plex, and its drives. With none named, they are chosen.
pub fn plan_plex(
    rpc: &Rpc,
    volume: &Volume,
    drives: &[String],
) -> Result<(usize, Vec<Rc<DriveSlot>>), CallError> {
    let (name, description) = (volume.display_name(), volume.online()?);
    let (width, plex) = (description.geometry.width(), free_plex(&name, &description)?);
    let index = rpc.volumes.inventory().index_of(volume.uuid).unwrap_or_default();
    let drives = match drives.len() {
        0 => rpc.volumes.place(
            |drive| drive.owner() == volume.group,
            |placer, topology| {
                placer.plex(topology, &topology.volumes[index], area_bytes(&description))
            },
        )?,
        named if named == width => {
            drives.iter().map(|name| rpc.drives.named(name)).collect::<Result<_, _>>()?
        }
        named => {
            return Err(ErrorKind::Invalid
                .because(format!("a plex of {name} takes {width} drives, not {named}")));
        }
    };
    volume.check_new_members(&drives)?;
    Ok((plex, drives))
}

pub async fn add_plex(rpc: &Rpc, name: &str, drives: &[String]) -> Answer {
    let _guard = rpc.volumes.lock_changes().await;
    let volume = rpc.volumes.named(name)?;
    let (plex, drives) = plan_plex(rpc, &volume, drives)?;
    let member =
        |(column, drive)| NewMember { drive, plex, column, replaces: None, provisional: false };
    volume.add_members(drives.into_iter().enumerate().map(member).collect()).await?;
    rpc.cx.info("plex-added", name, format!("plex {plex} is being filled"));
    let started =
        format!("plex {plex} of {name} is being filled; `ballast status` shows the progress");
    Ok(with_warnings(started, rpc.volumes.placement_warnings(volume.uuid)))
}

pub async fn remove_plex(rpc: &Rpc, name: &str, plex: usize, confirmed: bool) -> Answer {
    let drives = {
        let _guard = rpc.volumes.lock_changes().await;
        let volume = rpc.volumes.named(name)?;
        let (drives, margin) = plan_plex_removal(&volume, plex)?;
        ask(confirmed, || {
            format!(
                "the copy of {name} on {drives} is destroyed, which leaves a margin of {margin}"
            )
        })?;
        volumes::remove_plex(&volume, plex).await?;
        drives
    };
    rpc.volumes.free_areas().await;
    rpc.cx.info("plex-removed", name, format!("plex {plex}, on {drives}, was removed"));
    Ok(format!("removed plex {plex} of {name}, from {drives}"))
}
