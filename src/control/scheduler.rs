//! Ten times a second: asks the rebuild policies, and acts on their answers.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use uuid::Uuid;

use super::drive::DriveSlot;
use super::node::Node;
use super::picture::{Picture, former};
use super::volume::{NewMember, Volume, area_bytes};
use crate::api::{CallError, DriveSpec, ErrorKind};
use crate::format::record::Description;
use crate::health::{Arbitration, DriveState, Move};
use crate::rebuild::{self, Placer, Topology, Verdict};
use crate::time::{Span, Time};

const PERIOD: Span = Span::millis(100);
const DOUBT: &str = "is a blank file in the place of a missing drive, so check its path";

/// The answers of the last cycle, and what the next needs to know of the drives.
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
    pub rebuilding_since: BTreeMap<Uuid, (Time, u64)>,
    /// The paths, by index, whose drive has been exchanged or wiped since the start.
    pub exchanged: BTreeSet<usize>,
    /// The removed drives, by index, that are open only to be searched for missing members.
    pub searched: BTreeSet<usize>,
    /// A drive has got its first label since the blank drives were last verified.
    pub first_label_written: bool,
}

impl Node {
    pub fn may_rebuild(&self, volume: Uuid) -> bool {
        !self.findings.borrow().queued.contains(&volume)
    }

    /// The drives that `choose` picks among the `eligible`.
    pub fn place(
        &self,
        eligible: impl Fn(&DriveSpec) -> bool,
        choose: impl FnOnce(&Placer<'_>, &Topology) -> Result<Vec<usize>, String>,
    ) -> Result<Vec<Rc<DriveSlot>>, CallError> {
        let (Picture { mut topology, slots, .. }, policy) = (self.picture(), self.policy.borrow());
        let mut passed_over = String::new();
        for (index, slot) in slots.iter().enumerate() {
            let name = &slot.spec.name;
            if eligible(&slot.spec) {
                if self.is_outlasted(&slot.spec) {
                    passed_over +=
                        &format!(". {name} does not keep data, and is used only by name");
                } else if self.is_in_doubt(slot, &topology) {
                    passed_over += &format!(". {name} {DOUBT}");
                } else {
                    continue;
                }
            }
            topology.drives[index].free = 0;
        }
        let chosen = choose(&Placer::new(&policy.rebuild, &topology.drives), &topology)
            .map_err(|why| ErrorKind::Refused.because(why + &passed_over))?;
        Ok(chosen.into_iter().filter_map(|index| slots.get(index).cloned()).collect())
    }

    pub fn placement_warnings(&self, volume: Uuid) -> Vec<String> {
        let (picture, policy) = (self.picture(), self.policy.borrow());
        let placer = Placer::new(&policy.rebuild, &picture.topology.drives);
        let Some(index) = picture.index_of(volume) else { return Vec::new() };
        let mut warnings = placer.warnings(&picture.topology, &picture.topology.volumes[index]);
        warnings.extend(self.volatile_warning(&picture.volumes[index].0));
        warnings
    }

    pub(super) async fn scheduler(self: Rc<Self>) {
        let runtime = &self.runtime;
        let busy = Rc::new(Cell::new(false));
        runtime.until(|| self.ready.get()).await;
        runtime.spawn(self.clone().spread_traces());
        while !self.stopping.get() {
            self.verify_blanks_soon();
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
        let verdicts = waits.judge(policy, &mut picture.topology, self.wall_clock());
        if waits != self.records.borrow().waits {
            self.record_soon(|records| records.waits = waits);
        }
        let drives = &picture.topology.drives;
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
        self.explain_doubts(picture);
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

    /// Shows a missing drive's verdict beside the blank file that has its name.
    fn explain_doubts(&self, picture: &Picture) {
        for slot in picture.slots.iter().filter(|slot| slot.is_blank()) {
            let name = &slot.spec.name;
            let verdict = self.findings.borrow().verdicts.get(&former(name)).cloned();
            if let Some(verdict) = verdict.filter(|_| self.is_in_doubt(slot, &picture.topology)) {
                let reason = format!("it {DOUBT}. That drive's verdict: {}", verdict.reason);
                let verdict = Verdict { reason, ..verdict };
                self.findings.borrow_mut().verdicts.insert(name.clone(), verdict);
            }
        }
    }

    fn arbitrate(&self, picture: &Picture) {
        let decided = rebuild::arbitrate(&self.policy.borrow().rebuild, &picture.topology);
        for (index, (slot, percent)) in picture.slots.iter().zip(&decided.host_percent).enumerate()
        {
            let arbitration = percent.map_or(Arbitration::HostsFirst, |host_percent| {
                Arbitration::RebuildFirst { host_percent }
            });
            self.monitor.borrow_mut().set_arbitration(slot.index, arbitration);
            self.monitor
                .borrow_mut()
                .set_indispensable(slot.index, picture.topology.check_dispensable(index).is_err());
        }
        let mut findings = self.findings.borrow_mut();
        let first_before = std::mem::take(&mut findings.rebuild_first);
        findings.queued.clear();
        for (index, (volume, members)) in picture.volumes.iter().enumerate() {
            // A gate cannot tell one volume's rebuild from another's, so the safer one waits.
            let is_contested =
                members.iter().any(|(_, drive)| decided.host_percent[*drive].is_some());
            if picture.topology.volumes[index].backlog == 0 {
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
                self.tell("priority", &volume.ballot(), who.into());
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
                self.warn("rebuild-blocked", &volume.ballot(), message.clone());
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
        let choose = |placer: &Placer<'_>, topology: &Topology| {
            let waits = &self.records.borrow().waits;
            placer
                .replacement(
                    topology,
                    waits,
                    &topology.volumes[index],
                    *leaving,
                    area_bytes(&description),
                )
                .map(|drive| vec![drive])
        };
        // In a cluster, a plex stays at its site.
        let site = picture.slots.get(*leaving).map(|slot| slot.spec.site());
        let eligible = |drive: &DriveSpec| {
            drive.owner() == volume.group && site.is_none_or(|site| drive.site() == site)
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
            self.tell("rebuild-started", &volume.ballot(), what);
        }
        Ok(())
    }
}
