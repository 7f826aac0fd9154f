//! The drives and volumes, from one event to the next. Only the moving of bytes is modelled.

use ballast::rebuild::{
    DriveFacts, MemberFacts, Placer, Race, RebuildPolicy, Topology, VolumeFacts, Waits, arbitrate,
};
use ballast::time::{MILLISECOND, Span, WallTime};

use super::incidents::{Incident, RACK_DRIVES, SHELF_DRIVES};

pub const TB: u64 = 1_000_000_000_000;
const DRIVE: u64 = 8 * TB;
const MEMBER: u64 = 2 * TB;
/// The part of a member that was ever written.
const WRITTEN: u64 = MEMBER / 4 * 3;
/// Bytes of one member per millisecond.
const REBUILD_RATE: u64 = 500_000;
const STALING_RATE: u64 = 10_000;

#[derive(Clone, Copy)]
pub struct Layout {
    pub k: usize,
    pub m: usize,
    pub copies: usize,
}

/// When a missing drive is dead.
#[derive(Clone, Copy)]
pub enum Rule {
    Ballast,
    After(Span),
}

pub struct Setup {
    pub racks: usize,
    pub layout: Layout,
    pub rule: Rule,
    /// Whether a drive that returns races its replacement. Otherwise the replacement always ends.
    pub races: bool,
}

/// Times are summed over volumes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// By resync too.
    pub rebuilt: u64,
    pub critical_ms: u64,
    pub offline_ms: u64,
}

#[derive(Clone, Copy, Default)]
struct Fate {
    outages: u32,
    broken: bool,
    missing_since: WallTime,
}

#[derive(Clone, Copy)]
struct Member {
    column: usize,
    drive: usize,
    stale: u64,
    replaces: Option<usize>,
}

struct Fleet<'a> {
    setup: &'a Setup,
    policy: &'a RebuildPolicy,
    placer: Placer<'a>,
    waits: Waits,
    topology: Topology,
    fates: Vec<Fate>,
    /// By volume.
    members: Vec<Vec<Member>>,
    now: WallTime,
    totals: Totals,
}

impl Setup {
    pub fn run(&self, incidents: &[(WallTime, Incident)], horizon: Span) -> Totals {
        let policy = RebuildPolicy { slots: 32, ..Default::default() };
        let mut fleet = Fleet::new(self, &policy);
        let horizon = WallTime::ZERO + horizon;
        let mut incidents = incidents.iter().peekable();
        while fleet.now < horizon {
            while let Some((_, incident)) = incidents.next_if(|(time, _)| *time <= fleet.now) {
                fleet.suffer(incident);
            }
            let next_incident = incidents.peek().map_or(horizon, |(time, _)| horizon.min(*time));
            let next_deadline = fleet.decide();
            fleet.advance(next_deadline.min(next_incident - fleet.now));
        }
        fleet.totals
    }
}

impl<'a> Fleet<'a> {
    /// One spare in each shelf, and the other drives half full.
    fn new(setup: &'a Setup, policy: &'a RebuildPolicy) -> Self {
        let drive = |index: usize| DriveFacts {
            name: format!("d{index}"),
            domains: vec![
                format!("shelf:{}", index / SHELF_DRIVES),
                format!("rack:{}", index / RACK_DRIVES),
            ],
            spare: index.is_multiple_of(SHELF_DRIVES),
            free: DRIVE,
            ..Default::default()
        };
        let drives: Vec<_> = (0..setup.racks * RACK_DRIVES).map(drive).collect();
        let placer = Placer::new(policy, &drives);
        let Layout { k, m, copies } = setup.layout;
        let room = drives.iter().filter(|d| !d.spare).count() * (DRIVE / 2 / MEMBER) as usize;
        let fates = vec![Fate::default(); drives.len()];
        let (mut topology, mut members) = (Topology { drives, volumes: Vec::new() }, Vec::new());
        for index in 0..room / ((k + m) * copies) {
            let chosen = placer.volume(&topology, (k, m), copies, MEMBER).expect("there is room");
            chosen.iter().for_each(|&drive| topology.drives[drive].free -= MEMBER);
            let member =
                |(slot, drive)| Member { column: slot % (k + m), drive, stale: 0, replaces: None };
            members.push(chosen.into_iter().enumerate().map(member).collect());
            let columns = vec![Vec::new(); k + m];
            topology.volumes.push(VolumeFacts {
                name: format!("v{index}"),
                k,
                columns,
                backlog: 0,
            });
        }
        let (waits, totals) = Default::default();
        Self { setup, policy, placer, waits, topology, fates, members, now: WallTime::ZERO, totals }
    }

    fn suffer(&mut self, incident: &Incident) {
        match incident.clone() {
            Incident::Leave(drives) => self.fates[drives].iter_mut().for_each(|f| f.outages += 1),
            Incident::Return(drives) => self.fates[drives].iter_mut().for_each(|f| f.outages -= 1),
            Incident::Break { drive, announced } => {
                self.fates[drive].broken = true;
                self.topology.drives[drive].known_bad = announced;
            }
            // One that still holds a member belongs to a lost volume, which stays offline.
            Incident::Exchange(drive) if self.topology.drives[drive].free < DRIVE => {}
            Incident::Exchange(drive) => {
                self.fates[drive].broken = false;
                self.topology.drives[drive].known_bad = false;
            }
            Incident::Declare { rack, duration } => {
                self.waits.maintain(&format!("rack:{rack}"), duration, self.now);
            }
        }
        for (fate, facts) in self.fates.iter_mut().zip(&mut self.topology.drives) {
            if !facts.missing {
                fate.missing_since = self.now;
            }
            facts.missing = fate.broken || fate.outages > 0;
        }
    }

    /// Starts and ends replacements. Returns the time until the next drive is dead.
    fn decide(&mut self) -> Span {
        for volume in 0..self.members.len() {
            self.retire(volume);
        }
        let mut time_left = vec![Span::MAX; self.fates.len()];
        for verdict in self.waits.judge(self.policy, &mut self.topology, self.now) {
            time_left[verdict.drive] = match self.setup.rule {
                Rule::Ballast if verdict.dead => Span::ZERO,
                Rule::Ballast => verdict.time_left.unwrap_or(Span::MAX),
                Rule::After(wait) => {
                    (self.fates[verdict.drive].missing_since + wait).saturating_sub(self.now)
                }
            };
        }
        for volume in 0..self.members.len() {
            self.replace(volume, |drive| time_left[drive] == Span::ZERO);
        }
        time_left.into_iter().filter(|&left| left > Span::ZERO).min().unwrap_or(Span::MAX)
    }

    /// How `new` stands against the member that it replaces, if that has returned.
    fn race(&self, volume: usize, new: &Member) -> Option<Race> {
        let drive = new.replaces.filter(|&old| self.setup.races && !self.is_missing(old))?;
        let old = self.members[volume].iter().find(|member| member.drive == drive)?;
        Some(Race::between(old.stale, new.stale, old.stale > 0))
    }

    /// The drives whose members of the volume wait, because their rivals will be whole sooner.
    fn outpaced(&self, volume: usize) -> Vec<usize> {
        let loser = |new: &Member| match self.race(volume, new)? {
            Race::CatchUp => Some(new.drive),
            Race::Replace if !self.is_missing(new.drive) => new.replaces,
            Race::Replace | Race::GiveBack => None,
        };
        self.members[volume].iter().filter_map(loser).collect()
    }

    fn is_missing(&self, drive: usize) -> bool {
        self.topology.drives[drive].missing
    }

    /// Drops one of a member and its replacement, once the other makes it needless.
    fn retire(&mut self, volume: usize) {
        for index in 0..self.members[volume].len() {
            let new = self.members[volume][index];
            let Some(old) = new.replaces else { continue };
            if self.race(volume, &new) == Some(Race::GiveBack) {
                self.remove(volume, new.drive);
            } else if new.stale == 0 {
                self.members[volume][index].replaces = None;
                self.remove(volume, old);
            } else {
                continue;
            }
            return self.retire(volume);
        }
        self.describe(volume);
    }

    fn replace(&mut self, volume: usize, dead: impl Fn(usize) -> bool) {
        while let Some(&useless) =
            self.members[volume].iter().find(|m| dead(m.drive) && m.replaces.is_some())
        {
            self.remove(volume, useless.drive);
        }
        for index in 0..self.members[volume].len() {
            let Member { drive: old, column, .. } = self.members[volume][index];
            if !dead(old) || self.members[volume].iter().any(|m| m.replaces == Some(old)) {
                continue;
            }
            let facts = &self.topology.volumes[volume];
            if let Ok(drive) =
                self.placer.replacement(&self.topology, &self.waits, facts, old, MEMBER)
            {
                self.topology.drives[drive].free -= MEMBER;
                self.members[volume].push(Member {
                    column,
                    drive,
                    stale: WRITTEN,
                    replaces: Some(old),
                });
                self.describe(volume);
            }
        }
    }

    fn remove(&mut self, volume: usize, drive: usize) {
        self.members[volume].retain(|member| member.drive != drive);
        self.topology.drives[drive].free += MEMBER;
        self.describe(volume);
    }

    fn describe(&mut self, volume: usize) {
        let facts = &mut self.topology.volumes[volume];
        facts.columns.iter_mut().for_each(Vec::clear);
        facts.backlog = 0;
        for &Member { column, drive, stale, .. } in &self.members[volume] {
            facts.columns[column].push(MemberFacts { drive, current: stale == 0 });
            facts.backlog += if self.topology.drives[drive].missing { 0 } else { stale };
        }
        if facts.backlog > 0 && self.topology.margin(&self.topology.volumes[volume]).is_none() {
            self.topology.volumes[volume].backlog = 0;
        }
    }

    /// Lets `limit` pass, or less if a member catches up first.
    fn advance(&mut self, limit: Span) {
        let running = arbitrate(self.policy, &self.topology).running;
        let missing = |member: &Member| self.topology.drives[member.drive].missing;
        let outpaced: Vec<_> = (0..self.members.len()).map(|at| self.outpaced(at)).collect();
        let waits = |volume: usize, member: &Member| outpaced[volume].contains(&member.drive);
        let repairing = running.iter().flat_map(|&volume| {
            self.members[volume].iter().filter(move |member| !waits(volume, member))
        });
        let ms = (repairing.filter(|member| member.stale > 0 && !missing(member)))
            .map(|member| member.stale.div_ceil(REBUILD_RATE))
            .fold(limit.div_ceil(MILLISECOND), u64::min);
        for (index, members) in self.members.iter_mut().enumerate() {
            let facts = &self.topology.volumes[index];
            if !members.iter().any(|member| member.stale > 0 || missing(member)) {
                continue;
            }
            if self.topology.margin(facts).is_none() {
                self.totals.offline_ms += ms;
                continue;
            }
            self.totals.critical_ms += if self.topology.is_critical(facts) { ms } else { 0 };
            for member in members {
                if missing(member) {
                    member.stale = WRITTEN.min(member.stale + ms * STALING_RATE);
                } else if running.contains(&index) && !waits(index, member) {
                    let bytes = member.stale.min(ms * REBUILD_RATE);
                    member.stale -= bytes;
                    self.totals.rebuilt += bytes;
                }
            }
        }
        self.now += ms * MILLISECOND;
    }
}
