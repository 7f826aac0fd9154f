//! `ram:` and `null:` drives, which must not be taken for protection.

use drivers::DriveUri;

use super::node::Node;
use super::status::split_advice;
use super::volume::Volume;
use crate::api::DriveSpec;

/// How long a drive keeps what is written to it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Retention {
    Nothing,
    UntilExit,
    Lasting,
}

fn retention(drive: &DriveSpec) -> Retention {
    match drive.uri {
        DriveUri::Null { .. } => Retention::Nothing,
        DriveUri::Ram => Retention::UntilExit,
        DriveUri::Pci(_) | DriveUri::File(_) | DriveUri::Tcp(_) => Retention::Lasting,
    }
}

impl Node {
    /// Whether another drive of its owner keeps data longer, even one that is full or down.
    pub(super) fn is_outlasted(&self, drive: &DriveSpec) -> bool {
        let own = retention(drive);
        own < Retention::Lasting
            && self.drives_of(drive.owner()).iter().any(|other| retention(&other.spec) > own)
    }

    /// Adds the cause of [`Self::volatile_warning`] to more urgent advice, or gives it whole.
    pub fn with_volatile_warning(&self, volume: &Volume, advice: Option<String>) -> Option<String> {
        let Some(warning) = self.volatile_warning(volume) else { return advice };
        match (split_advice(advice), warning.split_once("; ")) {
            ((Some(cause), Some(fix)), Some((also, _))) => Some(format!("{cause}, {also}; {fix}")),
            _ => Some(warning),
        }
    }

    /// Says which of the volume's members are on drives that do not keep data, and what to do.
    pub fn volatile_warning(&self, volume: &Volume) -> Option<String> {
        let state = volume.known()?;
        let description = &state.record.description;
        let mut drives = self.drives();
        drives.retain(|slot| {
            retention(&slot.spec) < Retention::Lasting
                && description.members().any(|(_, member)| slot.carries(volume.uuid, member))
        });
        let worst = drives.iter().min_by_key(|slot| retention(&slot.spec))?;
        let names: Vec<_> = drives.iter().map(|slot| slot.spec.name.as_str()).collect();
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
}
