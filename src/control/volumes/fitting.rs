//! What a new volume takes from its drives: the width of a RAID level, and a size such as `max`.

use std::cmp::Reverse;
use std::rc::Rc;

use drivers::DriveUri;

use super::sizing;
use super::table::Volumes;
use crate::api::{CallError, ErrorKind, Layout, VolumeSize, VolumeSpec};
use crate::control::drives::DriveSlot;
use crate::format::label::RESERVED;
use crate::units::Size;

/// The same volume with a width and a size in bytes.
pub fn fit(volumes: &Volumes, spec: &VolumeSpec, listed: bool) -> Result<VolumeSpec, CallError> {
    if spec.size.bytes().is_some() && !matches!(spec.layout, Layout::Level { .. }) {
        return Ok(spec.clone());
    }
    let (mut spec, mut slots) = (spec.clone(), candidates(volumes, spec, listed)?);
    spec.set_width(slots.len());
    let share = match spec.size {
        VolumeSize::Bytes(_) => return Ok(spec),
        VolumeSize::Share(share) => Some(share),
        VolumeSize::Max => None,
    };
    let (data, parity) = spec.columns();
    slots.retain(|slot| slot.free_bytes() > 0 || (!spec.drives.is_empty() && slot.size() > 0));
    slots.sort_by_key(|slot| Reverse(slot.free_bytes()));
    slots.truncate(spec.plexes() * (data + parity));
    let room = |slot: &Rc<DriveSlot>| match share {
        Some(share) => {
            let capacity = slot.size().saturating_sub(2 * RESERVED);
            (u128::from(capacity) * u128::from(share) / u128::from(VolumeSize::WHOLE)) as u64
        }
        None => slot.free_bytes(),
    };
    let room = slots.iter().map(room).min().unwrap_or(0);
    let keep_data = slots.iter().all(|slot| !matches!(slot.spec.uri, DriveUri::Null { .. }));
    let size = sizing::largest(&spec, room, spec.checksums.unwrap_or(keep_data), volumes.sizing);
    if size == Size(0) {
        return Err(ErrorKind::Refused.because(format!(
            "{} is {:#} of each drive, which is too little for a volume; `ballast drive list` \
             shows what is free",
            spec.size,
            Size(room)
        )));
    }
    Ok(VolumeSpec { size: size.into(), ..spec })
}

/// The drives that it names, or else those that could be chosen. For a volume of the config, one
/// that is down counts too, so that a late drive does not make the volume narrower for good.
fn candidates(
    volumes: &Volumes,
    spec: &VolumeSpec,
    listed: bool,
) -> Result<Vec<Rc<DriveSlot>>, CallError> {
    let drives = &volumes.drives;
    if !spec.drives.is_empty() {
        return spec.drives.iter().map(|name| drives.named(name)).collect();
    }
    let mut slots = drives.of_group(volumes.group_of(spec));
    slots.retain(|slot| {
        let has_room = if slot.port().is_some() { slot.free_bytes() > 0 } else { listed };
        has_room
            && !(slot.spec.spare || drives.is_known_bad(slot) || drives.is_outlasted(&slot.spec))
    });
    Ok(slots)
}
