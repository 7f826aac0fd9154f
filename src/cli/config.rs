//! `ballast reload` and `ballast config show`.

use std::path::PathBuf;

use serde_json::Value;

use super::common::Common;
use super::output::failed;
use super::show::{self, printable};
use super::socket::{Client, OLDER_RELEASE};
use crate::api::{Call, CallError, ConfigDifference, ErrorKind, Reloaded, Remedy};

pub fn absolute_file(common: &Common) -> Result<Option<PathBuf>, CallError> {
    let file = common.config.as_ref().map(std::path::absolute).transpose();
    file.map_err(failed("cannot find the config file"))
}

/// Says whether every change that was tried has been made.
pub fn reload(common: &Common) -> Result<bool, CallError> {
    let (file, dry_run) = (absolute_file(common)?, common.dry_run);
    let call = if dry_run { Call::ConfigCompare { file } } else { Call::Reload { file } };
    let report: Reloaded = common.client()?.call(&call)?;
    common.print(&report, || show::reloaded(&report))?;
    if !report.failed.is_empty() {
        anstream::eprintln!("ballast: {} of the changes could not be made", report.failed.len());
    }
    Ok(report.failed.is_empty())
}

pub fn show(common: &Common) -> Result<(), CallError> {
    let answer: Value = common.client()?.call(&Call::ConfigShow {})?;
    let text = answer["text"].as_str().unwrap_or_default();
    common.print(&answer, || text.lines().map(printable).collect())
}

/// For `status`. It is `None` for an appliance that has no file, or is of the first release.
pub fn differences(client: &Client) -> Option<Vec<ConfigDifference>> {
    match client.call::<Reloaded>(&Call::ConfigCompare { file: None }) {
        Ok(report) => Some(report.differences),
        Err(error) if matches!(error.kind, ErrorKind::Refused | ErrorKind::Unavailable) => None,
        Err(error) if error.message == OLDER_RELEASE => None,
        Err(error) => Some(vec![ConfigDifference {
            subject: "file".into(),
            key: String::new(),
            reason: error.message,
            remedy: Remedy::Manual,
            next_step: "correct that, or the next start fails".into(),
        }]),
    }
}
