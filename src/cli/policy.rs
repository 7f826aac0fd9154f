//! `ballast policy`: the health and rebuild settings.

use std::collections::BTreeMap;

use super::args::PolicyCommand;
use super::change::change;
use super::common::Common;
use super::show::{Cell, Table, printable};
use crate::api::{Call, CallError, ErrorKind};
use crate::config::{Policy, PolicyError};

pub fn run(command: PolicyCommand, common: &Common) -> Result<(), CallError> {
    match command {
        PolicyCommand::List => list(&common.client()?.status()?.policy, common),
        PolicyCommand::Get { key } => get(&Policy::plain_key(&key), common),
        PolicyCommand::Set { key, value } => {
            let pair = value.as_deref().map(|value| (&*key, value)).or(key.split_once('='));
            let (key, value) = pair.ok_or_else(|| {
                ErrorKind::Invalid.because(format!("give the value for {key} after it"))
            })?;
            change(Call::PolicySet { key: key.into(), value: value.into() }, common)
        }
        PolicyCommand::Reset { key, .. } => change(Call::PolicyReset { key }, common),
    }
}

fn get(key: &str, common: &Common) -> Result<(), CallError> {
    let all = common.client()?.status()?.policy;
    let mut found = all.clone();
    found.retain(|known, _| format!("{known}.").starts_with(&format!("{key}.")));
    match found.get(key) {
        Some(value) => common.print(&found, || vec![printable(value)]),
        None if found.is_empty() && Policy::default().get(key).is_none() => {
            Err(ErrorKind::Invalid.because(PolicyError::unknown(key, &all).to_string()))
        }
        None => list(&found, common),
    }
}

fn list(settings: &BTreeMap<String, String>, common: &Common) -> Result<(), CallError> {
    let mut table = Table::new("KEY VALUE");
    settings.iter().for_each(|(key, value)| table.row(key, Cell::plain(value), []));
    common.print(settings, || table.lines())
}
