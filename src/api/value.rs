//! The values of a drive's and a volume's keys. Each is read in many spellings and written in one.

use std::fmt;
use std::str::FromStr;

use drivers::{DriveError, DriveUri};
use serde::{Deserialize, Serialize};

use super::Preset;
use crate::units::{Size, serde_as_text};

pub(super) const MAX_DATA: usize = 16;

/// Text that does not spell a value of the type wanted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadValue {
    #[error(
        "{0:?} is not a layout; write \"mirror\", \"stripe\", \"raid5\", \"raid6\", \"raid10\" or \
         \"raidz3\", or 1 to 16 data and 0 to 3 parity drives, such as \"4+2\""
    )]
    Layout(String),
    #[error(
        "{0:?} is not a size; write a number and a unit such as \"1.5TiB\", a share of the drives \
         such as \"50%\", or \"max\""
    )]
    VolumeSize(String),
    #[error("{0:?} is not a block size; write 512 or 4096")]
    BlockSize(String),
    #[error("{0:?} is unknown; write \"journal\" or \"bitmap\"")]
    Consistency(String),
    #[error("{0:?} is unknown; write \"on\" or \"off\"")]
    Switch(String),
    #[error("{0:?} is not a preset; write \"nvme\" or \"disk\"")]
    Preset(String),
    /// It holds the driver's reason, and never the text, which may be most of a secret.
    #[error("{reason}")]
    Secret { reason: String },
}

pub fn parse_switch(text: &str) -> Result<bool, BadValue> {
    match text.trim().to_lowercase().as_str() {
        "on" | "true" | "yes" | "y" | "1" | "enable" | "enabled" => Ok(true),
        "off" | "false" | "no" | "n" | "0" | "disable" | "disabled" => Ok(false),
        _ => Err(BadValue::Switch(text.into())),
    }
}

/// [`super::VolumeSpec::check`] judges whether the size is supported.
pub fn parse_block_size(text: &str) -> Result<u32, BadValue> {
    let bytes = match text.parse::<Size>() {
        // Nobody who writes "4KB" here means 4,000 bytes.
        Ok(Size(4000)) if text.contains(['k', 'K']) => Some(4096),
        size => size.ok().and_then(|size| size.0.try_into().ok()),
    };
    bytes.ok_or_else(|| BadValue::BlockSize(text.into()))
}

/// Takes a drive URI, or a path or a PCI address without its scheme.
pub fn parse_drive(text: &str) -> Result<DriveUri, DriveError> {
    let plain = text.trim();
    let (scheme, rest) = plain.split_once(':').unwrap_or((plain, ""));
    let has_extension =
        plain.rsplit_once('.').is_some_and(|(_, end)| end.starts_with(char::is_alphabetic));
    let is_path = scheme.contains('/') || (scheme == plain && has_extension);
    match scheme.to_lowercase().as_str() {
        "ram" | "null" => format!("{scheme}:{rest}").parse(),
        "pcie" | "vfio" => format!("pci:{rest}").parse(),
        "tcp" | "nvme+tcp" => format!("nvme-tcp:{rest}").parse(),
        // No shell has expanded a tilde that gets here, and a folder of that name is a mistake.
        _ if is_path && !plain.starts_with('~') => Ok(DriveUri::File(plain.into())),
        _ => format!("pci:{plain}").parse().or_else(|_| text.parse()),
    }
}

impl FromStr for Preset {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        match text.trim().to_lowercase().as_str() {
            "nvme" | "ssd" => Ok(Self::Nvme),
            "disk" | "hdd" => Ok(Self::Disk),
            _ => Err(BadValue::Preset(text.into())),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// Each drive is one plex.
    Mirror,
    Stripe {
        data: usize,
        parity: usize,
    },
    /// A RAID level, which is as wide as its drives allow. No volume that exists has this layout.
    Level {
        parity: usize,
        mirrored: bool,
    },
}

/// Each level's parity drives, whether it is mirrored, and its names. The first is the one shown.
const LEVELS: [(usize, bool, &[&str]); 7] = [
    (0, false, &["raid0", "0", "stripe", "striped"]),
    (1, false, &["raid5", "5", "raidz", "raidz1"]),
    (2, false, &["raid6", "6", "raidz2"]),
    (3, false, &["raidz3"]),
    (0, true, &["raid10", "10", "raid1+0"]),
    (1, true, &["raid51", "raid5+1"]),
    (2, true, &["raid61", "raid6+1"]),
];

impl FromStr for Layout {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let plain = text.to_lowercase().replace(char::is_whitespace, "");
        let name = plain.replacen("raid-", "raid", 1).replacen("raid_", "raid", 1);
        if matches!(name.as_str(), "mirror" | "mirrored" | "raid1" | "1") {
            return Ok(Self::Mirror);
        }
        if let Some(&(parity, mirrored, _)) = LEVELS.iter().find(|it| it.2.contains(&&*name)) {
            return Ok(Self::Level { parity, mirrored });
        }
        let counts = plain.split_once('+').and_then(|(k, m)| k.parse().ok().zip(m.parse().ok()));
        match counts {
            Some((data @ 1..=MAX_DATA, parity @ 0..=3)) => Ok(Self::Stripe { data, parity }),
            _ => Err(BadValue::Layout(text.into())),
        }
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Mirror => f.pad("mirror"),
            Self::Stripe { data, parity } => f.pad(&format!("{data}+{parity}")),
            Self::Level { parity, mirrored } => {
                let level = LEVELS.iter().find(|level| (level.0, level.1) == (parity, mirrored));
                f.pad(level.map_or("raid", |level| level.2[0]))
            }
        }
    }
}

/// The size that is asked of a new volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VolumeSize {
    Bytes(Size),
    /// As much as takes this share of each of its drives, in hundredths of a percent.
    Share(u16),
    /// As much as is free.
    Max,
}

impl VolumeSize {
    pub const WHOLE: u16 = 10_000;

    pub fn bytes(self) -> Option<Size> {
        match self {
            Self::Bytes(size) => Some(size),
            Self::Share(_) | Self::Max => None,
        }
    }
}

impl From<Size> for VolumeSize {
    fn from(size: Size) -> Self {
        Self::Bytes(size)
    }
}

impl FromStr for VolumeSize {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let plain = text.trim().to_lowercase();
        let size = match plain.strip_suffix('%') {
            _ if matches!(plain.as_str(), "max" | "all" | "100%free") => Some(Self::Max),
            Some(percent) => match percent.trim().parse().map(|it: f64| (it * 100.0).round()) {
                Ok(10_000.0) => Some(Self::Max),
                Ok(share @ 1.0..10_000.0) => Some(Self::Share(share as u16)),
                _ => None,
            },
            None => text.parse().ok().map(Self::Bytes),
        };
        size.ok_or_else(|| BadValue::VolumeSize(text.into()))
    }
}

impl fmt::Display for VolumeSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bytes(size) => fmt::Display::fmt(size, f),
            Self::Share(share) => write!(f, "{}%", f64::from(*share) / 100.0),
            Self::Max => f.pad("max"),
        }
    }
}

serde_as_text!(Layout, VolumeSize);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", rename_all = "lowercase")]
pub enum Consistency {
    #[default]
    Journal,
    Bitmap,
}

impl TryFrom<String> for Consistency {
    type Error = BadValue;

    fn try_from(text: String) -> Result<Self, BadValue> {
        match text.trim().to_lowercase().as_str() {
            "journal" => Ok(Self::Journal),
            "bitmap" => Ok(Self::Bitmap),
            _ => Err(BadValue::Consistency(text)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_drive_needs_no_scheme_where_that_is_plain() {
        for (text, uri) in [
            ("/dev/disk/by-path/pci-0000:01:00.0", "file:/dev/disk/by-path/pci-0000:01:00.0"),
            ("./d1.img", "file:./d1.img"),
            ("d1.img", "file:d1.img"),
            ("file:a/b", "file:a/b"),
            ("0000:01:00.0", "pci:0000:01:00.0"),
            ("0A:00.1?nsid=2", "pci:0000:0a:00.1?nsid=2"),
            ("RAM", "ram:"),
            ("null:?untouched", "null:?untouched"),
            ("tcp://localhost/nqn.a", "nvme-tcp://localhost:4420/nqn.a"),
        ] {
            assert_eq!(parse_drive(text).unwrap().to_string(), uri);
        }
        for text in ["", "sda", "~/d1.img", "127.0.0.1", "fiel:d1.img", "ram:1G", "01:00"] {
            assert!(parse_drive(text).is_err(), "{text}");
        }
    }

    #[test]
    fn layouts_and_sizes_are_written_in_one_spelling() {
        for (text, shown) in [
            ("RAID1", "mirror"),
            ("Raid 6", "raid6"),
            ("RAID-Z2", "raid6"),
            ("raid1+0", "raid10"),
            ("stripe", "raid0"),
            ("1+0", "1+0"),
        ] {
            assert_eq!(text.parse::<Layout>().unwrap().to_string(), shown);
        }
        for (text, shown) in [("MAX", "max"), ("100%", "max"), ("12.5 %", "12.5%"), ("1g", "1GiB")]
        {
            assert_eq!(text.parse::<VolumeSize>().unwrap().to_string(), shown);
        }
        for text in ["raid50", "17+1", "raid"] {
            assert!(text.parse::<Layout>().is_err(), "{text}");
        }
        for text in ["0%", "101%", "-5%", "nan%", "%"] {
            assert!(text.parse::<VolumeSize>().is_err(), "{text}");
        }
    }
}
