//! `ballast history`: one line for each change.

use serde_json::Value;

use super::text::{date, printable};
use crate::api::{Caller, Change};

pub fn change(change: &Change) -> String {
    let who = match &change.by {
        None => "(appliance)".into(),
        Some(Caller { user, login: None, .. }) => user.clone(),
        Some(Caller { user, login: Some(login), .. }) => format!("{login} as {user}"),
    };
    let (time, what, params) = (date(change.unix_ms), &change.what, fields(&change.params));
    let failed = if change.failed { " failed" } else { "" };
    let message = change.message.replace('\n', "; ");
    printable(&format!("{time} {who} {what}({params}){failed}: {message}"))
}

/// Leaves out what was not given.
fn fields(value: &Value) -> String {
    match value {
        Value::Object(all) => {
            let all = all.iter().filter(|(key, _)| *key != "confirm");
            let all = all.map(|(key, value)| (key, fields(value))).filter(|it| !it.1.is_empty());
            all.map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(" ")
        }
        Value::Array(items) => items.iter().map(fields).collect::<Vec<_>>().join(","),
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        other => other.to_string(),
    }
}
