//! `policy set` and `policy reset`: settings that win over the config file's.

use super::owners::Rpc;
use crate::api::{CallError, ErrorKind};
use crate::config::{Policy, PolicyError};
use crate::control::base::{Answer, refuse};

fn invalid(why: PolicyError) -> CallError {
    ErrorKind::Invalid.because(why.to_string())
}

pub async fn set(rpc: &Rpc, key: &str, value: &str) -> Answer {
    let key = Policy::plain_key(key);
    rpc.cx.change_policy(|policy| policy.set(&key, value)).map_err(invalid)?;
    rpc.drives.follow_policy();
    let value = rpc.cx.policy().get(&key).unwrap_or_else(|| value.into());
    let what = format!("{key} is now {value}");
    rpc.cx.info("policy-changed", &key, what.clone());
    rpc.store
        .save_change(|records| {
            records.policies.retain(|(earlier, _)| !Policy::overrides(&key, earlier));
            records.policies.push((key, value));
        })
        .await?;
    Ok(what)
}

pub async fn reset(rpc: &Rpc, key: Option<&str>) -> Answer {
    let (key, before) = (key.map(Policy::plain_key), rpc.cx.policy().clone());
    let is_meant = |set: &str| {
        key.as_ref().is_none_or(|key| format!("{set}.").starts_with(&format!("{key}.")))
    };
    let (undone, kept): (Vec<_>, Vec<_>) =
        rpc.store.records().policies.iter().cloned().partition(|(set, _)| is_meant(set));
    if undone.is_empty() {
        return match key {
            Some(key) if before.get(&key).is_none() => {
                Err(invalid(PolicyError::unknown(&key, &before.settings())))
            }
            Some(key) => Ok(format!("no command has changed {key}")),
            None => Ok("no command has changed a setting".into()),
        };
    }
    let (policy, errors) = rpc.cx.listed().policy.clone().with(&kept);
    if let Some(error) = errors.first() {
        return refuse(format!("another setting depends on that one ({error}); reset it first"));
    }
    let mut lines = Vec::new();
    for (key, _) in undone {
        let what = format!("{key} is now {}", policy.get(&key).as_deref().unwrap_or("not set"));
        rpc.cx.info("policy-changed", &key, what.clone());
        lines.push(what);
    }
    rpc.cx.change_policy(|running| *running = policy);
    rpc.drives.follow_policy();
    rpc.store.save_change(|records| records.policies = kept).await?;
    Ok(lines.join("\n"))
}
