//! Quirks by name, and how an operator adds or removes one.

use std::fmt;
use std::str::FromStr;

/// Each line is a quirk and its name in the config file.
macro_rules! quirks {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Quirk {
            $($(#[$doc])* $variant,)*
        }

        impl Quirk {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

quirks! {
    /// Write Zeroes is offered, but does not leave zeros or harms the drive.
    BrokenWriteZeroes = "broken-write-zeroes",
    /// A write with FUA may still be in the cache when it completes.
    IgnoresFua = "ignores-fua",
    /// The namespace's NGUID, EUI-64 and UUID are not its own, or do not last.
    BogusIdentifiers = "bogus-identifiers",
    /// Identify cannot be asked for the namespace's descriptors.
    NoDescriptorList = "no-descriptor-list",
    /// Identify can be asked only for the controller and for a namespace.
    BasicIdentify = "basic-identify",
    /// The status register must not be read soon after the controller is disabled.
    DelayBeforeReady = "delay-before-ready",
    /// The controller needs time after the reset of its PCI function.
    DelayBeforeStart = "delay-before-start",
    /// A new queue needs time before its first command.
    DelayAfterQueue = "delay-after-queue",
    /// The controller may claim that its queues have one entry, though they can have 64.
    WrongQueueSize = "wrong-queue-size",
    /// A queue must not have two commands at once.
    OneCommand = "one-command",
    /// The admin submission queue must fill whole pages.
    PageAdminQueue = "page-admin-queue",
    /// Submission queues must ask for medium priority, though priorities are not in use.
    MediumPriority = "medium-priority",
}

/// One entry of a drive's `quirks`: a name adds the quirk, and `-` in front of it removes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QuirkChange {
    quirk: Quirk,
    present: bool,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "there is no quirk {name:?}; there are {}, and a - in front of a name removes that quirk",
    Quirk::ALL.iter().map(|quirk| quirk.name()).collect::<Vec<_>>().join(", ")
)]
pub struct UnknownQuirk {
    name: String,
}

impl FromStr for QuirkChange {
    type Err = UnknownQuirk;

    fn from_str(text: &str) -> Result<Self, UnknownQuirk> {
        let text = text.trim();
        let (name, present) = text.strip_prefix('-').map_or((text, true), |name| (name, false));
        match Quirk::ALL.iter().find(|quirk| quirk.name().eq_ignore_ascii_case(name)) {
            Some(&quirk) => Ok(Self { quirk, present }),
            None => Err(UnknownQuirk { name: name.chars().take(40).collect() }),
        }
    }
}

impl fmt::Display for QuirkChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.present { "" } else { "-" }, self.quirk.name())
    }
}

impl serde::Serialize for QuirkChange {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for QuirkChange {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

/// The quirks of one drive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Quirks(u32);

impl Quirks {
    pub fn has(self, quirk: Quirk) -> bool {
        self.0 & 1 << quirk as u32 != 0
    }

    pub fn with(self, quirk: Quirk, present: bool) -> Self {
        Self(self.0 & !(1 << quirk as u32) | u32::from(present) << quirk as u32)
    }

    /// Of two changes to one quirk, the later wins.
    pub fn changed_by(self, changes: &[QuirkChange]) -> Self {
        changes.iter().fold(self, |quirks, change| quirks.with(change.quirk, change.present))
    }

    pub fn to_vec(self) -> Vec<Quirk> {
        Quirk::ALL.iter().copied().filter(|&quirk| self.has(quirk)).collect()
    }
}
