//! The settings that can change while the appliance runs, by their dotted keys.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use toml::Value;

use super::explain::{plain_message, suggest};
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

    /// Changes one key, or nothing. `value` is as in the config file, where quotes are optional.
    /// Setting `health.preset` resets every other `health` key.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), PolicyError> {
        let mut tree = self.tree();
        if key == PRESET {
            // The old preset's values would otherwise override all of the new one's.
            tree["health"] = Value::Table(toml::Table::new());
        }
        let Some(slot) = slot(&mut tree, key) else {
            let settings = self.settings();
            let known: Vec<&str> = settings.keys().map(String::as_str).collect();
            return Err(PolicyError::Unknown { key: key.into(), suggestion: suggest(key, &known) });
        };
        *slot = value.parse().unwrap_or_else(|_| Value::String(value.into()));
        let changed: Self = tree.try_into().map_err(|error| PolicyError::BadValue {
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

    fn tree(&self) -> Value {
        Value::try_from(self).expect("policies hold only what TOML can")
    }
}

/// The last part of `key` may be new, as an optional setting is; deserializing judges it.
fn slot<'a>(tree: &'a mut Value, key: &str) -> Option<&'a mut Value> {
    let (tables, last) = key.rsplit_once('.')?;
    let table = tables.split('.').try_fold(tree, |table, name| table.get_mut(name))?;
    Some(table.as_table_mut()?.entry(last).or_insert(Value::Boolean(false)))
}
