//! The operator's calls about failure domains.

use super::owners::Rpc;
use crate::api::{CallError, Domain, ErrorKind};
use crate::control::base::{Answer, ask, refuse};
use crate::rebuild::{Impact, known_domains};
use crate::time::{SECOND, Span};

pub fn list_domains(rpc: &Rpc) -> Vec<Domain> {
    let (topology, policy) = (rpc.volumes.inventory().topology, rpc.cx.policy());
    let records = rpc.store.records();
    let describe = |name: &str| {
        let Impact { drives, critical, offline } =
            records.waits.maintenance_impact(&policy.rebuild, &topology, name).ok()?;
        let end = records.waits.maintenance().find(|&(domain, _)| domain == name);
        let left = end.map(|(_, end)| end.saturating_sub(rpc.cx.wall_clock()) / SECOND);
        Some(Domain {
            name: name.into(),
            drives,
            critical,
            offline,
            maintenance_seconds_left: left,
        })
    };
    known_domains(&policy.rebuild, &topology).into_iter().filter_map(describe).collect()
}

/// What the domain's outage would do, in words, and whether a volume would become critical.
pub fn outage_effect(
    rpc: &Rpc,
    domain: &str,
    may_go_offline: bool,
) -> Result<(String, bool), CallError> {
    let topology = rpc.volumes.inventory().topology;
    let impact =
        rpc.store.records().waits.maintenance_impact(&rpc.cx.policy().rebuild, &topology, domain);
    let impact = impact.map_err(|why| ErrorKind::NotFound.because(why.to_string()))?;
    let mut effect = format!("without {domain}, drives {} are out", impact.drives.join(", "));
    for (volumes, state) in [(&impact.critical, "critical"), (&impact.offline, "offline")] {
        if !volumes.is_empty() {
            effect += &format!("; {} would be {state}", volumes.join(", "));
        }
    }
    if !impact.offline.is_empty() && !may_go_offline {
        return refuse(format!("{effect}. Move those volumes first, or give --force"));
    }
    Ok((effect, !impact.critical.is_empty()))
}

pub async fn maintain(
    rpc: &Rpc,
    domain: &str,
    duration: Span,
    confirmed: bool,
    forced: bool,
) -> Answer {
    let ends = duration == Span::ZERO;
    let (effect, is_risky) = outage_effect(rpc, domain, forced || ends)?;
    if ends && rpc.store.records().waits.maintenance().all(|(name, _)| name != domain) {
        return Ok(format!("{domain} was not under maintenance"));
    }
    ask(ends || confirmed || forced || !is_risky, || effect.clone())?;
    let now = rpc.cx.wall_clock();
    rpc.store.save_change(|records| records.waits.maintain(domain, duration, now)).await?;
    let what = match ends {
        true => "maintenance has ended".into(),
        false => format!("under maintenance for {duration}: {effect}"),
    };
    rpc.cx.info("maintenance", domain, what.clone());
    Ok(format!("{domain}: {what}"))
}
