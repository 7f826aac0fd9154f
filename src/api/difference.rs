//! Where the config file and the running state differ.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConfigDifference {
    /// Such as `volume vol0`, `drive d1`, `policy` or `appliance`.
    pub subject: String,
    /// Such as `size` or `host NQN`. It is empty if only one side has the subject.
    pub key: String,
    pub reason: String,
    pub remedy: Remedy,
    pub next_step: String,
}

/// What makes the running state follow the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Remedy {
    Reload,
    Restart,
    /// Neither does. It takes a command, or another edit.
    Manual,
}

/// The answer to a reload, or to a comparison.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Reloaded {
    pub file: PathBuf,
    /// What was done, in short. It is empty for a comparison.
    pub message: String,
    /// Each has what was done as its `reason`.
    pub applied: Vec<ConfigDifference>,
    /// Those that were tried in vain. Each has its error as its `next_step`.
    pub failed: Vec<ConfigDifference>,
    /// Those that were not tried, which in a comparison is all.
    pub differences: Vec<ConfigDifference>,
}
