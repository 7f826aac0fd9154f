//! The operator's calls: which function answers each, and those about the whole appliance.

use std::rc::Rc;

use serde_json::{Value, json};

use super::cluster::Force;
use super::node::Node;
use crate::api::{Call, CallError, ErrorKind};
use crate::config::Policy;
use crate::time::Span;

/// The message of a call that succeeded.
pub type Answer = Result<String, CallError>;

pub fn refuse<T>(why: String) -> Result<T, CallError> {
    Err(ErrorKind::Refused.because(why))
}

/// Stops a call that has not been confirmed, with the `risk` as its message.
pub fn ask(confirmed: bool, risk: impl FnOnce() -> String) -> Result<(), CallError> {
    if confirmed { Ok(()) } else { Err(ErrorKind::NeedsConfirmation.because(risk())) }
}

impl Node {
    pub(super) async fn call(self: &Rc<Self>, call: Call) -> Result<Value, CallError> {
        let cluster = || {
            self.cluster().ok_or_else(|| {
                ErrorKind::Refused
                    .because("this appliance is in no cluster; its config has no [cluster] table")
            })
        };
        let answer = match call {
            Call::Status {} => return Ok(json!(self.status())),
            Call::Events { after } => return Ok(json!(self.events_after(after))),
            _ if self.stopping.get() => {
                Err(ErrorKind::Unavailable.because("the appliance is stopping"))
            }
            Call::DriveAdd(_) | Call::DriveRemove { .. } if self.cluster().is_some() => Err(ErrorKind::Refused.because("a cluster's drives are those of its config; change that on every member, and restart them in turn")),
Call::VolumeDiff { volume, other, offset } => return Ok(json!(self.volume_named(&volume)?.diff(&*self.volume_named(&other)?, offset).await?)),
Call::VolumeResync { volume, confirm } => self.resync(&volume, confirm).await,
Call::ClusterTakeover { force: false, .. } => cluster()?.take_over().await,
Call::ClusterTakeover { keep_identity, accept_stale, confirm, .. } => cluster()?.seize(Force { keep_identity, accept_stale }, confirm).await,
Call::ClusterGiveback {} => cluster()?.give_back().await,
Call::Fault { drive, fault } => self.set_fault(&drive, fault),
            Call::Scrub { volume, stop } => self.scrub(&volume, stop),
            Call::VolumeCreate(spec) => self.create(&spec).await,
            Call::VolumeGrow { volume, size } => self.grow(&volume, size).await,
            Call::VolumeDelete { volume, confirm } => self.delete(&volume, confirm).await,
            Call::VolumeExport { volume, exported, confirm } => {
                self.export(&volume, exported, confirm).await
            }
            Call::VolumeAllow { volume, host } => self.allow(&volume, host).await,
            Call::VolumeDeny { volume, nqn } => self.deny(&volume, &nqn).await,
            Call::VolumeAllowAny { volume, allowed } => self.allow_any(&volume, allowed).await,
            Call::VolumeForceOnline { volume, confirm } => {
                self.force_online(&volume, confirm).await
            }
            Call::VolumeSplit { volume, plex, new_name, confirm } => {
                self.split(&volume, plex, &new_name, confirm).await
            }
            Call::VolumeAddPlex { volume, drives } => self.add_plex(&volume, &drives).await,
            Call::DriveAdd(spec) => self.add_drive(spec).await,
            Call::DriveFail { drive, soft, confirm } => {
                self.fail_drive(&drive, soft, confirm).await
            }
            Call::DriveStall { drive } => self.stall_drive(&drive),
            Call::DriveOnline { drive } => self.online_drive(&drive).await,
            Call::DriveReplace { drive, with } => self.replace_drive(&drive, with.as_deref()).await,
            Call::DriveRemove { drive } => self.remove_drive(&drive).await,
            Call::DriveWipe { drive, confirm } => self.wipe_drive(&drive, confirm).await,
            Call::DomainMaintain { domain, duration, confirm, force } => {
                self.maintain(&domain, duration, confirm, force).await
            }
            Call::PolicySet { key, value } => self.set_policy(key, value).await,
        };
        Ok(json!({ "message": answer? }))
    }

    async fn maintain(
        &self,
        domain: &str,
        duration: Span,
        confirmed: bool,
        forced: bool,
    ) -> Answer {
        let impact = self.records.borrow().waits.maintenance_impact(
            &self.policy.borrow().rebuild,
            &self.picture().topology,
            domain,
        );
        let impact = impact.map_err(|why| ErrorKind::NotFound.because(why))?;
        let mut effect = format!("without {domain}, drives {} are out", impact.drives.join(", "));
        for (volumes, state) in [(&impact.critical, "critical"), (&impact.offline, "offline")] {
            if !volumes.is_empty() {
                effect += &format!("; {} would be {state}", volumes.join(", "));
            }
        }
        if duration > Span::ZERO {
            if !impact.offline.is_empty() && !forced {
                return Err(ErrorKind::Refused
                    .because(format!("{effect}. Move those volumes first, or give --force")));
            }
            ask(confirmed || forced || impact.critical.is_empty(), || effect.clone())?;
        }
        self.save_change(|records| records.waits.maintain(domain, duration, self.wall_clock()))
            .await?;
        let what = if duration == Span::ZERO {
            "maintenance has ended".into()
        } else {
            format!("under maintenance for {duration}: {effect}")
        };
        self.tell("maintenance", domain, what.clone());
        Ok(format!("{domain}: {what}"))
    }

    async fn set_policy(&self, key: String, value: String) -> Answer {
        self.policy
            .borrow_mut()
            .set(&key, &value)
            .map_err(|why| ErrorKind::Invalid.because(why))?;
        self.monitor.borrow_mut().set_policy(self.policy.borrow().health.clone());
        let what = format!("{key} is now {value}");
        self.tell("policy-changed", &key, what.clone());
        self.save_change(|records| {
            records.policies.retain(|(earlier, _)| !Policy::overrides(&key, earlier));
            records.policies.push((key, value));
        })
        .await?;
        Ok(what)
    }
}
