//! Drives and volumes as an operator asks for them, in the config file or over the socket.

use std::fmt;
use std::str::FromStr;

use drivers::nvme::auth;
use drivers::{DriveUri, PciDevice, QuirkChange};
use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::Value;

use super::{CallError, ErrorKind, Preset};
use crate::units::{Interval, Size};

/// A volume's NQN is this and its name.
pub const NQN_PREFIX: &str = "nqn.2026-12.io.ballast:";
/// The model that a volume reports to hosts.
pub const MODEL: &str = "Ballast";
const MAX_NAME: usize = 63;
const MAX_NQN: usize = 223;
pub const MAX_HOSTS: usize = 64;
pub const MAX_COPIES: usize = 3;

/// Text that does not spell a value of the type wanted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadValue {
    #[error(
        "{0:?} is not a layout; write \"mirror\", or 1 to 16 data and 0 to 3 parity drives, such \
         as \"4+1\" (RAID 5) or \"4+2\" (RAID 6)"
    )]
    Layout(String),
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

/// The key whose value is wrong, and the cause and the fix.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{key}: {message}")]
pub struct Invalid {
    pub key: &'static str,
    pub message: String,
}

impl From<Invalid> for CallError {
    fn from(wrong: Invalid) -> Self {
        ErrorKind::Invalid.because(wrong.to_string())
    }
}

impl Invalid {
    pub fn unless(
        holds: bool,
        key: &'static str,
        why: impl FnOnce() -> String,
    ) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self { key, message: why() }) }
    }
}

/// Any text that can stand in an NQN, a label and one line of a terminal.
pub fn check_name(name: &str) -> Result<(), Invalid> {
    Invalid::unless((1..=MAX_NAME).contains(&name.len()), "name", || {
        format!("a name has 1 to {MAX_NAME} bytes, and this one has {}", name.len())
    })?;
    Invalid::unless(!name.contains(char::is_control) && name.trim() == name, "name", || {
        format!("{name:?} has a control character, or a space at one end; take it out")
    })?;
    let ordinal = name.strip_suffix(')').and_then(|rest| rest.rsplit_once('('));
    Invalid::unless(
        ordinal.is_none_or(|(_, digits)| digits.parse::<u32>().is_err()),
        "name",
        || {
            format!(
                "{name:?} ends in a number in brackets, which marks a name conflict; choose another"
            )
        },
    )
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DriveSpec {
    pub name: String,
    pub uri: DriveUri,
    /// For `ram:`, `null:`, and a file that does not exist yet.
    pub size: Option<Size>,
    /// For `ram:`: pages that have held nothing but zeros take no memory.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub sparse: bool,
    #[serde(default)]
    pub domains: Vec<String>,
    #[serde(default)]
    pub spare: bool,
    /// If it is not to be the appliance's `health.preset`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub preset: Option<Preset>,
    /// Changes to the quirks that Ballast knows the drive to have.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub quirks: Vec<QuirkChange>,
    /// In a cluster: the member that the drive is attached to, and the node that uses it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub site: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
}

impl FromStr for Preset {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        match text {
            "nvme" => Ok(Self::Nvme),
            "disk" => Ok(Self::Disk),
            _ => Err(BadValue::Preset(text.into())),
        }
    }
}

impl DriveSpec {
    /// Empty outside a cluster, like [`Self::owner`].
    pub fn site(&self) -> &str {
        self.site.as_deref().unwrap_or_default()
    }

    pub fn owner(&self) -> &str {
        self.owner.as_deref().unwrap_or_default()
    }

    pub fn check_against(&self, other: &Self) -> Result<(), Invalid> {
        Invalid::unless(other.name != self.name, "name", || {
            format!("there is already a drive {:?}; give this one another name", self.name)
        })?;
        let shareable = matches!(self.uri, DriveUri::Ram | DriveUri::Null { .. });
        Invalid::unless(
            shareable || (&other.uri, &other.site) != (&self.uri, &self.site),
            "uri",
            || format!("drive {:?} is already {}; list each drive once", other.name, self.uri),
        )?;
        let controller = |drive: &Self| match &drive.uri {
            DriveUri::Pci(address) => Some((PciDevice::new(address), drive.site.clone())),
            _ => None,
        };
        Invalid::unless(
            controller(self).is_none() || controller(self) != controller(other),
            "uri",
            || format!("drive {:?} has the same controller; use one namespace of each", other.name),
        )
    }

    pub fn check(&self) -> Result<(), Invalid> {
        check_name(&self.name)?;
        let is_nvme = matches!(self.uri, DriveUri::Pci(_) | DriveUri::Tcp(_));
        Invalid::unless(is_nvme || self.quirks.is_empty(), "quirks", || {
            "only pci: and nvme-tcp: drives have quirks; take the key out".into()
        })?;
        Invalid::unless(self.uri == DriveUri::Ram || !self.sparse, "sparse", || {
            "it is only for ram: drives; take the key out".into()
        })?;
        let odd = |domain: &&String| domain.trim().is_empty() || domain.contains(char::is_control);
        let odd = self.domains.iter().find(odd);
        Invalid::unless(odd.is_none(), "domains", || {
            format!("{:?} is not a domain; write one such as \"shelf:a\"", odd.map_or("", |d| d))
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Layout {
    /// Each drive is one plex.
    Mirror,
    Stripe {
        data: usize,
        parity: usize,
    },
}

impl FromStr for Layout {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let plain = text.to_lowercase().replace(char::is_whitespace, "");
        if plain == "mirror" {
            return Ok(Self::Mirror);
        }
        let counts = plain.split_once('+').and_then(|(k, m)| k.parse().ok().zip(m.parse().ok()));
        match counts {
            Some((data @ 1..=16, parity @ 0..=3)) => Ok(Self::Stripe { data, parity }),
            _ => Err(BadValue::Layout(text.into())),
        }
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mirror => f.pad("mirror"),
            Self::Stripe { data, parity } => f.pad(&format!("{data}+{parity}")),
        }
    }
}

impl TryFrom<String> for Layout {
    type Error = BadValue;

    fn try_from(text: String) -> Result<Self, BadValue> {
        text.parse()
    }
}

impl From<Layout> for String {
    fn from(layout: Layout) -> Self {
        layout.to_string()
    }
}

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

/// A key as `nvme gen-dhchap-key` prints it. Serializing reveals it; nothing else does.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Secret(pub auth::Secret);

impl TryFrom<String> for Secret {
    type Error = BadValue;

    fn try_from(text: String) -> Result<Self, BadValue> {
        text.trim().parse().map(Self).map_err(|reason| BadValue::Secret { reason })
    }
}

impl From<Secret> for String {
    fn from(secret: Secret) -> Self {
        secret.0.reveal().into()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HostSpec {
    pub nqn: String,
    /// The host must prove that it has this.
    pub secret: Option<Secret>,
    /// The appliance proves that it has this, if the host asks.
    pub controller_secret: Option<Secret>,
}

pub fn parse_switch(text: &str) -> Result<bool, BadValue> {
    match text.trim().to_lowercase().as_str() {
        "on" | "true" | "yes" => Ok(true),
        "off" | "false" | "no" => Ok(false),
        _ => Err(BadValue::Switch(text.into())),
    }
}

/// Takes a truth value, or "on" or "off".
fn switch<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<bool>, D::Error> {
    match Value::deserialize(deserializer)? {
        Value::Null => Ok(None),
        Value::String(text) => parse_switch(&text).map(Some).map_err(de::Error::custom),
        other => parse_switch(&other.to_string()).map(Some).map_err(de::Error::custom),
    }
}

/// Takes each host as a table, or as just its NQN.
fn hosts<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<HostSpec>, D::Error> {
    let host = |entry| match entry {
        Value::String(nqn) => Ok(HostSpec { nqn, secret: None, controller_secret: None }),
        table => serde_json::from_value(table).map_err(de::Error::custom),
    };
    Vec::<Value>::deserialize(deserializer)?.into_iter().map(host).collect()
}

impl HostSpec {
    pub fn check(&self) -> Result<(), Invalid> {
        let nqn = &self.nqn;
        let sound = nqn.starts_with("nqn.") && nqn.len() <= MAX_NQN;
        Invalid::unless(sound && !nqn.contains(char::is_control), "nqn", || {
            "this is not an NQN; `nvme show-hostnqn` on the host prints its own".into()
        })?;
        Invalid::unless(
            self.secret.is_some() || self.controller_secret.is_none(),
            "controller_secret",
            || "mutual authentication needs the host's `secret` too".into(),
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct VolumeSpec {
    pub name: String,
    pub size: Size,
    pub layout: Layout,
    /// Read it through [`Self::plexes`].
    pub copies: Option<usize>,
    /// Plex by plex. Empty to have them chosen.
    #[serde(default)]
    pub drives: Vec<String>,
    #[serde(default = "VolumeSpec::default_block_size")]
    pub block_size: u32,
    #[serde(default = "VolumeSpec::default_chunk")]
    pub chunk: Size,
    #[serde(default)]
    pub consistency: Consistency,
    /// The default is not sent, so that an appliance of the first release takes the call.
    #[serde(default, skip_serializing_if = "Interval::is_default")]
    pub scrub_every: Interval,
    /// Unless it is given, the volume has checksums if it can.
    #[serde(default, deserialize_with = "switch", skip_serializing_if = "Option::is_none")]
    pub checksums: Option<bool>,
    /// With none, and no `allow_any_host`, only hosts on loopback may connect.
    #[serde(default, deserialize_with = "hosts")]
    pub hosts: Vec<HostSpec>,
    #[serde(default)]
    pub allow_any_host: bool,
}

impl VolumeSpec {
    /// With every other field at its default.
    pub fn new(name: &str, size: Size, layout: Layout, drives: Vec<String>) -> Self {
        Self {
            name: name.into(),
            size,
            layout,
            copies: None,
            drives,
            block_size: Self::default_block_size(),
            chunk: Self::default_chunk(),
            consistency: Consistency::default(),
            scrub_every: Interval::default(),
            checksums: None,
            hosts: Vec::new(),
            allow_any_host: false,
        }
    }

    fn default_block_size() -> u32 {
        4096
    }

    fn default_chunk() -> Size {
        Size(32 << 10)
    }

    /// The numbers of data and parity columns.
    pub fn columns(&self) -> (usize, usize) {
        match self.layout {
            Layout::Mirror => (1, 0),
            Layout::Stripe { data, parity } => (data, parity),
        }
    }

    pub fn plexes(&self) -> usize {
        self.copies.unwrap_or(match self.layout {
            Layout::Mirror if self.drives.is_empty() => 2,
            Layout::Mirror => self.drives.len(),
            Layout::Stripe { .. } => 1,
        })
    }

    /// Everything that can be judged without seeing the drives.
    pub fn check(&self) -> Result<(), Invalid> {
        check_name(&self.name)?;
        let (size, block, chunk) = (self.size.0, u64::from(self.block_size), self.chunk.0);
        Invalid::unless(matches!(block, 512 | 4096), "block_size", || {
            format!("{block} is not supported; write 512 or 4096")
        })?;
        Invalid::unless(size >= 1 << 20, "size", || {
            format!("{} is under the least size, 1MiB; is the unit missing?", self.size)
        })?;
        Invalid::unless(
            chunk.is_power_of_two() && (4 << 10..=256 << 10).contains(&chunk),
            "chunk",
            || format!("{} is not a power of two from 4KiB to 256KiB", self.chunk),
        )?;
        let (plexes, (data, parity)) = (self.plexes(), self.columns());
        let counted_by = if self.copies.is_some() { "copies" } else { "drives" };
        Invalid::unless((1..=MAX_COPIES).contains(&plexes), counted_by, || {
            format!(
                "a volume has 1 to {MAX_COPIES} copies, not {plexes}; \
                 RAID 10 on four drives is layout \"2+0\" with 2 copies"
            )
        })?;
        let (needed, named) = (plexes * (data + parity), self.drives.len());
        Invalid::unless(named == 0 || named == needed, "drives", || {
            let layout = self.layout;
            format!("layout {layout} with copies = {plexes} takes {needed} drives, not {named}")
        })?;
        for (index, drive) in self.drives.iter().enumerate() {
            Invalid::unless(!self.drives[..index].contains(drive), "drives", || {
                format!("{drive:?} is listed twice; each member needs a drive of its own")
            })?;
        }
        Invalid::unless(self.hosts.len() <= MAX_HOSTS, "hosts", || {
            format!("a volume lists at most {MAX_HOSTS} hosts")
        })?;
        self.hosts.iter().try_for_each(HostSpec::check)
    }
}
