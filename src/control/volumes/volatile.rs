//! The warning about a volume that depends on a `ram:` or `null:` drive.

use super::volume::Volume;
use crate::control::base::split_advice;
use crate::control::drives::{Drives, Retention, retention};

/// Adds the cause of [`volatile_warning`] to more urgent advice, or gives it whole.
pub fn with_volatile_warning(
    drives: &Drives,
    volume: &Volume,
    advice: Option<String>,
) -> Option<String> {
    let Some(warning) = volatile_warning(drives, volume) else { return advice };
    match (split_advice(advice), warning.split_once("; ")) {
        ((Some(cause), Some(fix)), Some((also, _))) => Some(format!("{cause}, {also}; {fix}")),
        _ => Some(warning),
    }
}

/// Says which of the volume's members are on slots that do not keep data, and what to do.
pub fn volatile_warning(drives: &Drives, volume: &Volume) -> Option<String> {
    let state = volume.known()?;
    let description = &state.record.description;
    let mut slots = drives.usable();
    slots.retain(|slot| {
        retention(&slot.spec) < Retention::Lasting
            && description.members().any(|(_, member)| slot.carries(volume.uuid, member))
    });
    let worst = slots.iter().min_by_key(|slot| retention(&slot.spec))?;
    let names: Vec<_> = slots.iter().map(|slot| slot.spec.name.as_str()).collect();
    let names = names.join(", ");
    // A null drive gives zeros as if they were data, so it must not be a rebuild's source.
    Some(if retention(&worst.spec) == Retention::Nothing {
        format!(
            "it depends on {names}, and a null: drive discards writes and reads zeros; use it \
             only for benchmarks, or take that out with `ballast drive fail {}`",
            worst.spec.name
        )
    } else {
        format!(
            "it depends on {names}, and a ram: drive loses its data when Ballast stops; for \
             data that matters, move it with `ballast drive replace {} NEW`",
            worst.spec.name
        )
    })
}
