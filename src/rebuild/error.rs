//! Why the policies refuse something. Each message names the cause and the fix.

use crate::units::Size;

/// Each message begins with the dotted key, by which the config file's line is found.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum BadRebuildSetting {
    #[error("rebuild.{key} is {chance}; give a chance between 0 and 1, such as 0.001")]
    Chance { key: &'static str, chance: f64 },
    #[error("rebuild.slots is 0, so nothing could rebuild; give 1 or more")]
    NoSlots,
    #[error("rebuild.within puts {domain:?} inside itself; remove the loop")]
    Loop { domain: String },
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not a host share; write low, medium, high or a percentage from 1 to 99")]
pub struct BadHostShare {
    pub text: String,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PlacementError {
    #[error("volume {volume} has no member on drive {drive}")]
    NoMember { volume: String, drive: String },
    #[error("volume {volume} is offline; bring its missing drives back")]
    Offline { volume: String },
    /// `largest_spare` gives the name and free space of the spare that came closest.
    #[error(
        "volume {volume} needs {bytes} free on a drive outside it to replace {drive}, and {}; \
         add such a drive with `ballast drive add`",
        lack(.largest_spare)
    )]
    NoReplacement {
        volume: String,
        drive: String,
        bytes: Size,
        largest_spare: Option<(String, Size)>,
    },
    #[error(
        "this needs {needed} drives with {each} free each, not counting spares, drives that are \
         not up or the volume's own, and there are {found}; see `ballast status`, add drives with \
         `ballast drive add`, or ask for less"
    )]
    TooFewDrives { needed: usize, each: Size, found: usize },
}

fn lack(largest_spare: &Option<(String, Size)>) -> String {
    match largest_spare {
        Some((name, free)) => format!("spare {name} is too small, with {free:#} free"),
        None => "there is no spare that it can use".into(),
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "volume {volume} cannot do without drive {drive}; first bring its missing drives back, let \
     its rebuild end, or add a plex"
)]
pub struct Indispensable {
    pub volume: String,
    pub drive: String,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("no drive is in domain {domain:?}; {}", self.advice())]
pub struct UnknownDomain {
    pub domain: String,
    pub known: Vec<String>,
}

impl UnknownDomain {
    fn advice(&self) -> String {
        match self.known.is_empty() {
            true => "list it under a drive's `domains`".into(),
            false => format!("the domains are {}", self.known.join(", ")),
        }
    }
}
