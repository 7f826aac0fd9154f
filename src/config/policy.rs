//! The settings that can change while the appliance runs, by their dotted keys.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use toml::Value;

use super::explain::{plain_message, suggest};
use crate::api::Lenient;
use crate::health::HealthPolicy;
use crate::rebuild::{BadRebuildSetting, RebuildPolicy};

const PRESET: &str = "health.preset";

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum PolicyError {
    #[error("there is no policy `{key}`; {suggestion}")]
    Unknown { key: String, suggestion: String },
    /// The value did not deserialize.
    #[error("{key}: {reason}")]
    BadValue { key: String, reason: String },
    #[error(transparent)]
    Rebuild(#[from] BadRebuildSetting),
}

impl PolicyError {
    pub fn unknown(key: &str, settings: &BTreeMap<String, String>) -> Self {
        let known: Vec<&str> = settings.keys().map(String::as_str).collect();
        let suggestion = match known.iter().find(|known| known.ends_with(&format!(".{key}"))) {
            Some(whole) => format!("did you mean `{whole}`?"),
            None => suggest(key, &known),
        };
        Self::Unknown { key: key.into(), suggestion }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Policy {
    pub health: HealthPolicy,
    pub rebuild: RebuildPolicy,
}

impl Policy {
    /// Every key, such as `rebuild.wait`, with its value as [`Self::set`] takes it.
    pub fn settings(&self) -> BTreeMap<String, String> {
        fn flatten(key: String, value: Value, into: &mut BTreeMap<String, String>) {
            match value {
                Value::Table(table) => {
                    for (name, value) in table {
                        let key = if key.is_empty() { name } else { format!("{key}.{name}") };
                        flatten(key, value, into);
                    }
                }
                Value::String(text) => drop(into.insert(key, text)),
                other => drop(into.insert(key, other.to_string())),
            }
        }
        let mut settings = BTreeMap::new();
        flatten(String::new(), self.tree(), &mut settings);
        settings
    }

    /// The key as [`Self::settings`] spells it. A domain's name in it is left as it is.
    pub fn plain_key(key: &str) -> String {
        let plain = |(index, part): (usize, &str)| match index {
            0 | 1 => part.to_lowercase().replace('-', "_"),
            _ => part.to_owned(),
        };
        key.trim().split('.').enumerate().map(plain).collect::<Vec<_>>().join(".")
    }

    /// The value of a key or of a table, in the spelling that every release takes.
    pub fn get(&self, key: &str) -> Option<String> {
        let tree = self.tree();
        Some(match key.split('.').try_fold(&tree, |table, name| table.get(name))? {
            Value::String(text) => text.clone(),
            other => other.to_string(),
        })
    }

    /// This policy with the `changes` that commands have made, and the errors of those that do not
    /// apply.
    pub fn with(mut self, changes: &[(String, String)]) -> (Self, Vec<PolicyError>) {
        // A setting may be valid only beside one that was changed after it.
        let refused: Vec<_> =
            changes.iter().filter(|(key, value)| self.set(key, value).is_err()).collect();
        let errors = refused.iter().filter_map(|(key, value)| self.set(key, value).err()).collect();
        (self, errors)
    }

    /// Changes one key, or nothing. `value` is as in the config file, where quotes are optional.
    /// Setting `health.preset` resets every other `health` key.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), PolicyError> {
        let mut tree = self.tree();
        if key == PRESET {
            // The old preset's values would otherwise override all of the new one's.
            tree["health"] = Value::Table(toml::Table::new());
        }
        let Some(slot) = slot(&mut tree, key) else {
            return Err(PolicyError::unknown(key, &self.settings()));
        };
        *slot = value.parse().unwrap_or_else(|_| Value::String(value.into()));
        let Lenient::<Self>(changed) = tree.try_into().map_err(|error| PolicyError::BadValue {
            key: key.into(),
            reason: plain_message(error.message()),
        })?;
        changed.rebuild.validate()?;
        *self = changed;
        Ok(())
    }

    /// Whether setting `key` undoes an earlier setting of `earlier`.
    pub fn overrides(key: &str, earlier: &str) -> bool {
        key == earlier || (key == PRESET && earlier.starts_with("health."))
    }

    pub(super) fn tree(&self) -> Value {
        Value::try_from(self).expect("policies hold only what TOML can")
    }
}

/// The last part of `key` may be new, as an optional setting is; deserializing judges it.
fn slot<'a>(tree: &'a mut Value, key: &str) -> Option<&'a mut Value> {
    let (tables, last) = key.rsplit_once('.')?;
    let table = tables.split('.').try_fold(tree, |table, name| table.get_mut(name))?;
    Some(table.as_table_mut()?.entry(last).or_insert(Value::Boolean(false)))
}
