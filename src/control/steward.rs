//! Ten times a second: asks the rebuild policies, and acts on their answers.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use uuid::Uuid;

use super::drive::DriveSlot;
use super::node::Node;
use super::volume::{NewMember, Volume, area_bytes};
use crate::api::{CallError, DriveSpec, ErrorKind};
use crate::format::record::{Description, Member};
use crate::health::{Arbitration, DriveState, Move};
use crate::rebuild::{self, DriveFacts, MemberFacts, Placer, Snapshot, Verdict, VolumeFacts};
use crate::units::MILLISECOND;
use crate::volume::regions::UNSURE;

const PERIOD: u64 = 100 * MILLISECOND;

/// The answers of the last cycle.
#[derive(Default)]
pub struct Findings {
    /// By the name of the missing drive.
    pub verdicts: BTreeMap<String, Verdict>,
    /// Have a backlog, but wait for other rebuilds.
    queued: BTreeSet<Uuid>,
    pub rebuild_first: BTreeSet<Uuid>,
    /// Why a member that should be replaced is not.
    pub obstacles: BTreeMap<Uuid, String>,
    /// When the present rebuild began, and the bytes rebuilt before it.
    pub rebuilding_since: BTreeMap<Uuid, (u64, u64)>,
}

/// The policies' snapshot, with what its indices stand for.
pub struct Picture {
    pub snapshot: Snapshot,
    /// The snapshot has more drives after these: those that only a volume's record remembers.
    pub slots: Vec<Rc<DriveSlot>>,
    pub volumes: Vec<(Rc<Volume>, Placed)>,
}

/// A volume's members, each with the index of its drive.
pub type Placed = Vec<(Member, usize)>;

impl Node {
    pub fn may_rebuild(&self, volume: Uuid) -> bool {
        !self.findings.borrow().queued.contains(&volume)
    }

    fn drive_facts(&self, slot: &DriveSlot) -> DriveFacts {
        let state = self.drive_state(slot.index);
        let takes_more = slot.port().is_some() && state == DriveState::Up && !slot.has_orphans();
        DriveFacts {
            name: slot.spec.name.clone(),
            domains: slot.spec.domains.clone(),
            hardware: slot.port().and(slot.info.borrow().clone()).map(Into::into),
            missing: slot.port().is_none() && slot.tried.get(),
            known_bad: state == DriveState::SoftFailed
                || self.records.borrow().failed_drives.contains_key(&slot.spec.name),
            spare: slot.spec.spare,
            free: if takes_more { slot.free_bytes() } else { 0 },
        }
    }

    pub fn picture(&self) -> Picture {
        let slots = self.drives();
        let mut snapshot = Snapshot {
            drives: slots.iter().map(|slot| self.drive_facts(slot)).collect(),
            volumes: Vec::new(),
        };
        let mut volumes = Vec::new();
        for volume in self.volumes() {
            let Some(state) = volume.known() else { continue };
            let (description, map) = (&state.record.description, &state.record.map);
            let mut columns = vec![Vec::new(); description.geometry.width()];
            let mut members = Vec::new();
            for (slot, member) in description.members() {
                let drive = locate(&slots, &mut snapshot.drives, volume.uuid, member);
                columns[usize::from(member.column)].push(MemberFacts {
                    drive,
                    current: map.count(1 << slot) == 0
                        && (member.current || snapshot.drives[drive].missing),
                });
                members.push((member.clone(), drive));
            }
            let unsure = u64::from(map.count(UNSURE)) * u64::from(description.geometry.region);
            let backlog =
                if volume.is_rebuilding() { volume.stale_bytes(state.writers) + unsure } else { 0 };
            snapshot.volumes.push(VolumeFacts {
                name: volume.title(),
                k: description.geometry.k.into(),
                columns,
                backlog,
            });
            volumes.push((volume.clone(), members));
        }
        Picture { snapshot, slots, volumes }
    }

    /// The drives that `choose` picks among the `eligible`.
    pub fn place(
        &self,
        eligible: impl Fn(&DriveSpec) -> bool,
        choose: impl FnOnce(&Placer<'_>, &Snapshot) -> Result<Vec<usize>, String>,
    ) -> Result<Vec<Rc<DriveSlot>>, CallError> {
        let (Picture { mut snapshot, slots, .. }, policy) = (self.picture(), self.policy.borrow());
        for (facts, _) in
            snapshot.drives.iter_mut().zip(&slots).filter(|(_, slot)| !eligible(&slot.spec))
        {
            facts.free = 0;
        }
        let chosen = choose(&Placer::new(&policy.rebuild, &snapshot.drives), &snapshot)
            .map_err(|why| ErrorKind::Refused.because(why))?;
        Ok(chosen.into_iter().filter_map(|index| slots.get(index).cloned()).collect())
    }

    pub fn placement_warnings(&self, volume: Uuid) -> Vec<String> {
        let (picture, policy) = (self.picture(), self.policy.borrow());
        let placer = Placer::new(&policy.rebuild, &picture.snapshot.drives);
        picture
            .index_of(volume)
            .map(|index| placer.warnings(&picture.snapshot, &picture.snapshot.volumes[index]))
            .unwrap_or_default()
    }

    pub(super) async fn steward(self: Rc<Self>) {
        let runtime = &self.runtime;
        let busy = Rc::new(Cell::new(false));
        runtime.until(|| self.ready.get()).await;
        while !self.stopping.get() {
            let mut picture = self.picture();
            let leaving = self.judge(&mut picture);
            self.arbitrate(&picture);
            self.publish_catalog();
            if !busy.replace(true) {
                let (node, busy) = (self.clone(), busy.clone());
                runtime.spawn(async move {
                    node.replace_members(leaving).await;
                    node.free_areas().await;
                    busy.set(false);
                });
            }
            runtime.sleep(PERIOD - runtime.now() % PERIOD).await;
        }
    }

    /// Returns the areas that are due to be replaced.
    fn judge(&self, picture: &mut Picture) -> Vec<(Rc<Volume>, u64)> {
        let policy = &self.policy.borrow().rebuild;
        let mut waits = self.records.borrow().waits.clone();
        let verdicts = waits.judge(policy, &mut picture.snapshot, self.wall_clock());
        if waits != self.records.borrow().waits {
            self.record_soon(|records| records.waits = waits);
        }
        let drives = &picture.snapshot.drives;
        let before = std::mem::take(&mut self.findings.borrow_mut().verdicts);
        for verdict in &verdicts {
            let name = &drives[verdict.drive].name;
            if before
                .get(name)
                .is_none_or(|old| (old.dead, old.correlated) != (verdict.dead, verdict.correlated))
            {
                self.tell("rebuild-verdict", name, verdict.reason.clone());
            }
            if verdict.dead
                && let Some(slot) = picture.slots.get(verdict.drive)
                && self.drive_state(slot.index) == DriveState::Down
            {
                let _ =
                    self.monitor.borrow_mut().command(slot.index, Move::Dead, self.runtime.now());
            }
            self.findings.borrow_mut().verdicts.insert(name.clone(), verdict.clone());
        }
        let is_due = |drive: usize| {
            let draining = drives[drive].known_bad && !drives[drive].missing;
            policy.automatic
                && (draining
                    || verdicts.iter().any(|verdict| verdict.drive == drive && verdict.dead))
        };
        let mut leaving = Vec::new();
        for (volume, members) in picture.volumes.iter().filter(|(volume, _)| volume.is_online()) {
            let is_replaced =
                |area: u64| members.iter().any(|(member, _)| member.replaces == Some(area));
            let due = members
                .iter()
                .filter(|(member, drive)| is_due(*drive) && !is_replaced(member.area));
            leaving.extend(due.map(|(member, _)| (volume.clone(), member.area)));
        }
        leaving
    }

    fn arbitrate(&self, picture: &Picture) {
        let decided = rebuild::arbitrate(&self.policy.borrow().rebuild, &picture.snapshot);
        for (index, (slot, percent)) in picture.slots.iter().zip(&decided.host_percent).enumerate()
        {
            let arbitration = percent.map_or(Arbitration::HostsFirst, |host_percent| {
                Arbitration::RebuildFirst { host_percent }
            });
            self.monitor.borrow_mut().set_arbitration(slot.index, arbitration);
            self.monitor
                .borrow_mut()
                .set_indispensable(slot.index, picture.snapshot.check_dispensable(index).is_err());
        }
        let mut findings = self.findings.borrow_mut();
        let first_before = std::mem::take(&mut findings.rebuild_first);
        findings.queued.clear();
        for (index, (volume, members)) in picture.volumes.iter().enumerate() {
            // A gate cannot tell one volume's rebuild from another's, so the safer one waits.
            let is_contested =
                members.iter().any(|(_, drive)| decided.host_percent[*drive].is_some());
            if picture.snapshot.volumes[index].backlog == 0 {
                findings.rebuilding_since.remove(&volume.uuid);
            } else if decided.running.contains(&index)
                && (decided.rebuild_first[index] || !is_contested)
            {
                findings
                    .rebuilding_since
                    .entry(volume.uuid)
                    .or_insert((self.runtime.now(), volume.totals().rebuilt_bytes));
            } else {
                findings.queued.insert(volume.uuid);
            }
            let first = decided.rebuild_first[index];
            findings.rebuild_first.extend(first.then_some(volume.uuid));
            if first != first_before.contains(&volume.uuid) {
                let who = if first {
                    "rebuild goes first, as data is at risk"
                } else {
                    "hosts go first again"
                };
                self.tell("priority", &volume.title(), who.into());
            }
        }
    }

    async fn replace_members(&self, leaving: Vec<(Rc<Volume>, u64)>) {
        let mut obstacles = BTreeMap::new();
        for (volume, area) in leaving {
            let _turn = self.runtime.lock(&self.changing).await;
            if let Err(CallError { message, .. }) = self.replace(&volume, area, None).await {
                obstacles.entry(volume.uuid).or_insert((volume, message));
            }
        }
        let before = std::mem::take(&mut self.findings.borrow_mut().obstacles);
        for (uuid, (volume, message)) in obstacles {
            if before.get(&uuid) != Some(&message) {
                self.warn("rebuild-blocked", &volume.title(), message.clone());
            }
            self.findings.borrow_mut().obstacles.insert(uuid, message);
        }
    }

    /// Starts to move the member in `area` onto `with`, or wherever is best.
    pub async fn replace(
        &self,
        volume: &Volume,
        area: u64,
        with: Option<Rc<DriveSlot>>,
    ) -> Result<(), CallError> {
        let description: Description = volume.online()?;
        let picture = self.picture();
        let Some(index) = picture.index_of(volume.uuid) else { return Ok(()) };
        let members = &picture.volumes[index].1;
        let Some((member, leaving)) = members.iter().find(|(member, _)| member.area == area) else {
            return Ok(());
        };
        if members.iter().any(|(other, _)| other.replaces == Some(area)) {
            return Ok(());
        } else if member.replaces.is_some() && !member.current {
            // A replacement that died is forgotten, and its original is replaced afresh.
            return Ok(volume
                .discard_members(description.select(|member| member.area == area))
                .await?);
        }
        let choose = |placer: &Placer<'_>, snapshot: &Snapshot| {
            let waits = &self.records.borrow().waits;
            placer
                .replacement(
                    snapshot,
                    waits,
                    &snapshot.volumes[index],
                    *leaving,
                    area_bytes(&description),
                )
                .map(|drive| vec![drive])
        };
        // In a cluster, a plex stays at its site.
        let site = picture.slots.get(*leaving).map(|slot| slot.spec.site());
        let eligible = |drive: &DriveSpec| {
            drive.owner() == volume.estate && site.is_none_or(|site| drive.site() == site)
        };
        let drives = with.map_or_else(|| self.place(eligible, choose), |drive| Ok(vec![drive]))?;
        for drive in drives {
            let what = format!("{} is being replaced by {}", member.drive_name, drive.spec.name);
            volume
                .add_members(vec![NewMember {
                    drive,
                    plex: member.plex.into(),
                    column: member.column.into(),
                    replaces: Some(area),
                }])
                .await?;
            self.tell("rebuild-started", &volume.title(), what);
        }
        Ok(())
    }
}

impl Picture {
    pub fn index_of(&self, volume: Uuid) -> Option<usize> {
        self.volumes.iter().position(|(candidate, _)| candidate.uuid == volume)
    }
}

/// The index in `drives` of the drive that has, or had, this member.
fn locate(
    slots: &[Rc<DriveSlot>],
    drives: &mut Vec<DriveFacts>,
    volume: Uuid,
    member: &Member,
) -> usize {
    let namesake = slots.iter().position(|slot| slot.spec.name == member.drive_name);
    let carrier = slots.iter().position(|slot| slot.carries(volume, member));
    carrier.or(namesake.filter(|&index| slots[index].port().is_none())).unwrap_or_else(|| {
        let name = if namesake.is_some() {
            format!("{} (former)", member.drive_name)
        } else {
            member.drive_name.clone()
        };
        drives.iter().position(|drive| drive.name == name).unwrap_or_else(|| {
            // If a blank drive has taken its place, it is not coming back.
            let known_bad = namesake.is_some_and(|index| {
                slots[index].free_bytes() > 0
                    && slots[index].areas().iter().all(|(_, owner, _)| *owner != volume)
            });
            drives.push(DriveFacts { name, missing: true, known_bad, ..DriveFacts::default() });
            drives.len() - 1
        })
    })
}
