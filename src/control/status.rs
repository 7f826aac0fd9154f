//! The appliance as operators are told of it.

use uuid::Uuid;

use super::drive::DriveSlot;
use super::labels::Content;
use super::node::Node;
use super::volume::{State, Volume, margin_of};
use crate::api::{
    Consistency, DomainStatus, DriveStatus, Layout, MemberState, MemberStatus, NQN_PREFIX,
    PollerStatus, Priority, Progress, Status, Trouble, VolumeSpec, VolumeState, VolumeStatus,
    VolumeTotals,
};
use crate::health::DriveState;
use crate::stats::Counter;

use crate::layout::{MemberIndex, MemberSet, RegionState};
use crate::raid::VolumeCounters;
use crate::time::{MILLISECOND, SECOND, Span, Time, WallTime};
use crate::units::Size;

impl Volume {
    pub fn totals(&self) -> VolumeTotals {
        let sum = |counter: fn(&VolumeCounters) -> &Counter| {
            self.counters.iter().map(|poller| counter(poller).get()).sum()
        };
        VolumeTotals {
            reads: sum(|poller| &poller.reads),
            read_bytes: sum(|poller| &poller.read_bytes),
            writes: sum(|poller| &poller.writes),
            written_bytes: sum(|poller| &poller.written_bytes),
            errors: sum(|poller| &poller.errors),
            hedges: sum(|poller| &poller.hedges),
            hedges_won: sum(|poller| &poller.hedges_won),
            rebuilt_bytes: sum(|poller| &poller.rebuilt_bytes),
            repaired_bytes: sum(|poller| &poller.repaired_bytes),
            mismatches: sum(|poller| &poller.mismatches),
        }
    }

    /// Its state and its margin.
    pub fn condition(&self) -> (VolumeState, i32) {
        let Some(state) = self.known().filter(|_| self.is_online()) else {
            return (VolumeState::Offline, -1);
        };
        let description = &state.record.description;
        // A replacement adds nothing until it has caught up, and takes nothing away meanwhile.
        let proper = description.select(|member| member.replaces.is_none());
        let (margin, full) =
            (state.margin(state.writers & state.readers[2]), margin_of(description, proper));
        let whole = proper.is_subset(state.writers)
            && state.record.map.count(RegionState::stale_on(proper)) == 0;
        let condition = match margin {
            None => VolumeState::Offline,
            Some(0) if full > Some(0) => VolumeState::Critical,
            _ if whole => VolumeState::Online,
            _ => VolumeState::Degraded,
        };
        (condition, margin.min(full).map_or(-1, |margin| margin as i32))
    }
}

fn progress(done_bytes: u64, left: u64, elapsed: Span) -> Progress {
    let seconds_left = (done_bytes > 0).then(|| {
        (left as f64 / done_bytes as f64 * elapsed.0 as f64 / SECOND.0 as f64).ceil() as u64
    });
    Progress { done_bytes, total_bytes: done_bytes + left, seconds_left }
}

/// A volume of which nothing is known but its spec.
fn unknown_volume(spec: &VolumeSpec, uuid: Uuid, problem: Option<String>) -> VolumeStatus {
    let (reason, next_step) = split_advice(problem);
    VolumeStatus {
        name: spec.name.clone(),
        nqn: format!("{NQN_PREFIX}{}", spec.name),
        uuid,
        state: VolumeState::Offline,
        margin: -1,
        reason,
        next_step,
        size: spec.size.0,
        layout: spec.layout,
        block_size: spec.block_size,
        chunk: spec.chunk.0,
        consistency: spec.consistency,
        members: Vec::new(),
        exported: false,
        allow_any_host: false,
        hosts: Vec::new(),
        priority: Priority::Hosts,
        rebuild: None,
        scrub: None,
        lost_bytes: 0,
        totals: VolumeTotals::default(),
        read_latency: Default::default(),
        write_latency: Default::default(),
    }
}

/// Messages give the cause, a semicolon, and the fix.
pub fn split_advice(message: Option<String>) -> (Option<String>, Option<String>) {
    match message.as_deref().and_then(|message| message.split_once("; ")) {
        Some((cause, fix)) => (Some(cause.into()), Some(fix.into())),
        None => (message, None),
    }
}

impl Node {
    pub fn status(&self) -> Status {
        let fabric = self.surroundings.fabric.as_ref();
        let uncreated = self.uncreated.borrow();
        let uncreated = uncreated.iter().map(|(spec, error)| {
            unknown_volume(spec, Uuid::nil(), Some(format!("it cannot be created: {error}")))
        });
        let mut volumes: Vec<_> = self
            .volumes()
            .iter()
            .map(|volume| self.volume_status(volume))
            .chain(uncreated)
            .collect();
        volumes.sort_by(|a, b| a.name.cmp(&b.name));
        let domain = |(name, end): (&str, WallTime)| DomainStatus {
            name: name.into(),
            maintenance_seconds_left: end.saturating_sub(self.wall_clock()) / SECOND,
        };
        let pollers =
            self.surroundings.pollers.iter().zip(&self.config.pollers).map(|(counters, &core)| {
                PollerStatus {
                    core,
                    busy_ns: counters.busy.get(),
                    sleeps: counters.sleeps.get(),
                    connections: counters.connections.get(),
                }
            });
        Status {
            uptime_ms: (self.runtime.now() - Time::ZERO) / MILLISECOND,
            listen: fabric.map(|fabric| fabric.listening()).unwrap_or_default(),
            metrics: None,
            target: fabric.map(|fabric| fabric.status()).unwrap_or_default(),
            notes: self.surroundings.notes.clone(),
            troubles: self.troubles(),
            volumes,
            cluster: self.cluster().map(|cluster| cluster.status()),
            drives: self.visible_drives().iter().map(|slot| self.drive_status(slot)).collect(),
            domains: self.records.borrow().waits.maintenance().map(domain).collect(),
            pollers: pollers.collect(),
            policy: self.policy.borrow().settings(),
        }
    }

    fn troubles(&self) -> Vec<Trouble> {
        let saving = self.saving_trouble();
        let mut others = self.platform.troubles();
        others.retain(|other| saving.as_ref().is_none_or(|ours| ours.subject != other.subject));
        others.extend(self.visible_drives().iter().filter_map(|slot| self.drive_trouble(slot)));
        saving.into_iter().chain(others).collect()
    }

    fn volume_status(&self, volume: &Volume) -> VolumeStatus {
        let listed = self.config.volumes.iter().find(|spec| spec.name == volume.base_name).cloned();
        let spec = VolumeSpec {
            name: volume.ballot(),
            ..listed.unwrap_or_else(|| VolumeSpec::new("", Size(0), Layout::Mirror, Vec::new()))
        };
        let unknown = unknown_volume(&spec, volume.uuid, volume.problem.borrow().clone());
        let Some(state) = volume.known() else { return unknown };
        let (description, geometry) =
            (&state.record.description, state.record.description.geometry);
        let [reads, writes] = &mut *volume.latency.borrow_mut();
        for poller in &volume.counters {
            poller.read_latency.drain_into(reads);
            poller.write_latency.drain_into(writes);
        }
        let members = self.member_statuses(volume, &state);
        let lost_bytes = description.lost.bytes(&geometry);
        let (reason, next_step) = split_advice(
            self.vote_obstacle(volume.uuid).or(volume.problem.borrow().clone()).or_else(|| {
                self.with_volatile_warning(volume, self.advise(volume, &members, lost_bytes))
            }),
        );
        let ((condition, margin), totals, now) =
            (volume.condition(), volume.totals(), self.runtime.now());
        let findings = self.findings.borrow();
        let rebuild = volume.is_rebuilding().then(|| {
            let (since, before) = findings
                .rebuilding_since
                .get(&volume.uuid)
                .copied()
                .unwrap_or((now, totals.rebuilt_bytes));
            let needs_resync = u64::from(state.record.map.count(RegionState::NEEDS_RESYNC))
                * u64::from(geometry.region);
            progress(
                totals.rebuilt_bytes - before,
                volume.stale_bytes(state.writers) + needs_resync,
                now - since,
            )
        });
        let scrub = (state.scrub.started > Time::ZERO).then(|| {
            let bytes = |regions: u32| u64::from(regions) * geometry.region_bytes();
            let left = if state.scrub.running {
                state.scrub.regions.saturating_sub(state.scrub.regions_done).max(1)
            } else {
                0
            };
            progress(bytes(state.scrub.regions_done), bytes(left), now - state.scrub.started)
        });
        VolumeStatus {
            uuid: description.identity(),
            state: condition,
            margin,
            reason,
            next_step,
            size: description.size,
            layout: if geometry.width() == 1 {
                Layout::Mirror
            } else {
                Layout::Stripe { data: geometry.k.into(), parity: geometry.m.into() }
            },
            block_size: geometry.block,
            chunk: geometry.chunk.into(),
            consistency: if geometry.journal == 0 {
                Consistency::Bitmap
            } else {
                Consistency::Journal
            },
            members,
            exported: !description.export.hidden,
            allow_any_host: description.export.allow_any_host,
            hosts: description.export.hosts.iter().map(|host| host.nqn.clone()).collect(),
            priority: if findings.rebuild_first.contains(&volume.uuid) {
                Priority::Rebuild
            } else {
                Priority::Hosts
            },
            rebuild,
            scrub,
            lost_bytes,
            totals,
            read_latency: (&*reads).into(),
            write_latency: (&*writes).into(),
            ..unknown
        }
    }

    fn member_statuses(&self, volume: &Volume, state: &State) -> Vec<MemberStatus> {
        let status = |(slot, member): (MemberIndex, &crate::format::record::Member)| {
            let stale_bytes = volume.stale_bytes(MemberSet::of(slot));
            let state = match self.port_of(volume.uuid, member) {
                None => MemberState::Missing,
                Some(_) if member.current && stale_bytes == 0 => MemberState::Current,
                Some(_) => MemberState::Stale,
            };
            MemberStatus {
                plex: member.plex.into(),
                column: member.column.into(),
                drive: member.drive_name.clone(),
                state,
                stale_bytes,
            }
        };
        let mut members: Vec<_> = state.record.description.members().map(status).collect();
        members.sort_by_key(|member| (member.plex, member.column));
        members
    }

    /// What is wrong with a volume that is online, and what to do.
    fn advise(&self, volume: &Volume, members: &[MemberStatus], lost_bytes: u64) -> Option<String> {
        let named = |state| {
            members
                .iter()
                .filter(|member| member.state == state)
                .map(|member| member.drive.as_str())
                .collect::<Vec<_>>()
        };
        let (missing, stale) = (named(MemberState::Missing), named(MemberState::Stale));
        let name = volume.ballot();
        Some(if lost_bytes > 0 {
            format!(
                "{:#} cannot be read from any drive; have a host write those blocks again, from a backup",
                Size(lost_bytes)
            )
        } else if let Some(obstacle) = self.findings.borrow().obstacles.get(&volume.uuid) {
            format!("it cannot be rebuilt: {obstacle}")
        } else if volume.is_rebuilding() && !stale.is_empty() {
            format!("it is being rebuilt onto {}; wait for that to end", stale.join(", "))
        } else if let Some(first) = missing.first() {
            format!(
                "it runs without {}; bring that back, or run `ballast drive replace {first}`",
                missing.join(", ")
            )
        } else if !stale.is_empty() {
            format!(
                "it has data to copy onto {}; that goes on by itself whenever the drive is up",
                stale.join(", ")
            )
        } else if volume.known()?.record.description.restricted {
            format!(
                "it is a history that diverged from {0}, and is read-only; compare with `ballast volume diff '{name}' {0}`, copy what you need, then run `ballast volume delete '{name}'` or `ballast volume resync '{name}'`",
                volume.base_name
            )
        } else {
            return None;
        })
    }

    fn drive_status(&self, slot: &DriveSlot) -> DriveStatus {
        let (name, report, state) = (
            &slot.spec.name,
            self.monitor.borrow().report(slot.index),
            self.drive_state(slot.index),
        );
        let info = slot.info.borrow().clone().unwrap_or_default();
        let failed = self.records.borrow().failed_drives.contains_key(name);
        let (reason, next_step) = match (&*slot.content.borrow(), state) {
            (Content::Untouchable(why), _) if slot.port().is_some() => {
                split_advice(Some(why.clone()))
            }
            (_, DriveState::Up) => (None, None),
            _ if failed => (
                Some("the operator failed it".into()),
                Some(format!("replace it, or run `ballast drive online {name}`")),
            ),
            (_, DriveState::Stalled) => (Some(report.why.clone()), None),
            (_, DriveState::SoftFailed) => (
                Some(report.why.clone()),
                Some(format!(
                    "run `ballast drive replace {name}`, or `ballast drive online {name}`"
                )),
            ),
            _ => (
                slot.error.borrow().clone().or(Some(report.why.clone())),
                Some(format!("bring it back, or run `ballast drive replace {name}`")),
            ),
        };
        let findings = self.findings.borrow();
        let verdict = findings.verdicts.get(name);
        DriveStatus {
            name: name.clone(),
            uri: slot.spec.uri.to_string(),
            state,
            reason,
            next_step,
            verdict: verdict.map(|verdict| verdict.reason.clone()),
            wait_seconds_left: verdict
                .and_then(|verdict| verdict.time_left)
                .map(|left| left.div_ceil(SECOND)),
            size: info.size,
            free: slot.free_bytes(),
            spare: slot.spec.spare,
            model: info.model,
            serial: info.serial,
            domains: [slot.spec.domains.clone(), info.domains].concat(),
            notes: info
                .notes
                .into_iter()
                .chain(
                    self.cluster()
                        .and_then(|cluster| cluster.borrower(slot))
                        .map(|node| format!("lent to {node}")),
                )
                .chain(slot.faults.current().map(|fault| format!("injected: {fault}")))
                .collect(),
            health: slot.health.get(),
            queue_limit: report.queue_limit as u32,
            in_flight: report.in_flight as u32,
            commands: report.commands,
            errors: report.errors,
            stalls: report.stalls,
            latency_us: report.gate.read_latency.p50_us.max(report.gate.write_latency.p50_us),
            gate: report.gate,
        }
    }
}
