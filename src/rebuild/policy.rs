//! The config file's `[rebuild]` table.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize};

use super::error::{BadHostShare, BadRebuildSetting};
use crate::api::Fraction;
use crate::time::{HOUR, MINUTE, SECOND, Span};
use crate::units::{Text, serde_as_text};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RebuildPolicy {
    /// Whether a dead drive is replaced without a command.
    pub automatic: bool,
    /// For a drive that is missing alone.
    pub wait: Span,
    pub correlated_wait: Span,
    /// Caps a correlated wait, counted from when a volume became critical.
    pub critical_wait: Span,
    /// How long a verdict of "lone" must stand, as a shelf's drives never go or return together.
    pub settle: Span,
    pub host_share: HostShare,
    pub scope: Scope,
    /// How many volumes may rebuild at once.
    pub slots: usize,
    /// The chance that a drive is missing, at any one moment, for a reason of its own.
    #[serde(deserialize_with = "chance")]
    pub background_rate: f64,
    /// The accepted chance that a test calls independent failures correlated.
    #[serde(deserialize_with = "chance")]
    pub significance: f64,
    /// Kinds of domain that back each other up when one list names several, as power feeds do.
    pub redundant: Vec<String>,
    /// For a domain, the domains that it depends on, listed as for a drive.
    pub within: BTreeMap<String, Vec<String>>,
}

/// Takes a number, which [`RebuildPolicy::validate`] judges, or a percentage.
fn chance<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
    let text: String = Text::read(deserializer)?;
    let percentage = |_| text.parse::<Fraction>().map(f64::from);
    text.parse().or_else(percentage).map_err(serde::de::Error::custom)
}

impl Default for RebuildPolicy {
    fn default() -> Self {
        Self {
            automatic: true,
            wait: 15 * MINUTE,
            correlated_wait: HOUR,
            critical_wait: 5 * MINUTE,
            settle: 2 * SECOND,
            host_share: HostShare(50),
            scope: Scope::Volume,
            slots: 4,
            background_rate: 0.001,
            significance: 0.001,
            redundant: vec!["power".into()],
            within: BTreeMap::new(),
        }
    }
}

impl RebuildPolicy {
    /// Refuses settings that are well formed but make no sense.
    pub fn validate(&self) -> Result<(), BadRebuildSetting> {
        for (key, chance) in
            [("background_rate", self.background_rate), ("significance", self.significance)]
        {
            if !(chance > 0.0 && chance < 1.0) {
                return Err(BadRebuildSetting::Chance { key, chance });
            }
        }
        if self.slots == 0 {
            return Err(BadRebuildSetting::NoSlots);
        }
        match self.within.keys().find(|name| self.ancestors([*name]).contains(&name.as_str())) {
            Some(name) => Err(BadRebuildSetting::Loop { domain: name.clone() }),
            None => Ok(()),
        }
    }

    /// Every domain that any of `names` lies within, directly or not.
    pub(super) fn ancestors<'a>(
        &'a self,
        names: impl IntoIterator<Item = &'a String>,
    ) -> Vec<&'a str> {
        let mut found = Vec::new();
        let mut open: Vec<&String> = names.into_iter().collect();
        while let Some(name) = open.pop() {
            for parent in self.within.get(name).into_iter().flatten() {
                if !found.contains(&parent.as_str()) {
                    found.push(parent.as_str());
                    open.push(parent);
                }
            }
        }
        found
    }
}

/// Where rebuild has priority while a critical volume rebuilds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scope {
    /// In that volume alone.
    Volume,
    /// In every volume that shares a drive with it.
    Drives,
    Appliance,
}

/// The percentage of contested resources that hosts keep while rebuild has priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostShare(u8);

const NAMED_SHARES: [(&str, u8); 3] = [("low", 25), ("medium", 50), ("high", 75)];

impl HostShare {
    /// From 1 to 99, so that neither side starves.
    pub fn percent(self) -> u8 {
        self.0
    }
}

impl FromStr for HostShare {
    type Err = BadHostShare;

    fn from_str(text: &str) -> Result<Self, BadHostShare> {
        let word = text.trim();
        let named = NAMED_SHARES.iter().find(|(name, _)| name.eq_ignore_ascii_case(word));
        let number = word.strip_suffix('%').unwrap_or(word).trim_end().parse().ok();
        match named.map(|&(_, percent)| percent).or(number) {
            Some(percent @ 1..=99) => Ok(Self(percent)),
            _ => Err(BadHostShare { text: text.into() }),
        }
    }
}

impl fmt::Display for HostShare {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match NAMED_SHARES.iter().find(|&&(_, percent)| percent == self.0) {
            Some((name, _)) => f.write_str(name),
            None => write!(f, "{}%", self.0),
        }
    }
}

serde_as_text!(HostShare);
