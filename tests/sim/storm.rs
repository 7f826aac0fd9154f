//! One seed: a random volume under random load, faults, operator calls and power cuts.
//!
//! Most seeds harm no more drives at a time than the volume's margin, and then no request may fail.
//! The rest take any drives away, so the volume may go offline, but it must never give old data
//! and must be whole when they are all back.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use ballast::api::{Call, Layout, MemberState, Status, VolumeSpec, VolumeState};
use ballast::health::DriveState;
use ballast::units::{MILLISECOND, SECOND, Size};
use fastrand::Rng;

use crate::drive::{Condition, Image};
use crate::hosts::Hosts;
use crate::world::{World, config, volume_table};

/// Layout, copies, drives and margin.
pub const LAYOUTS: [(&str, usize, usize, usize); 13] = [
    ("mirror", 2, 2, 1),
    ("mirror", 3, 3, 2),
    ("2+0", 1, 2, 0),
    ("2+0", 2, 4, 1),
    ("1+1", 1, 2, 1),
    ("2+1", 1, 3, 1),
    ("5+1", 1, 6, 1),
    ("2+2", 1, 4, 2),
    ("4+2", 1, 6, 2),
    ("3+3", 1, 6, 3),
    ("5+3", 1, 8, 3),
    ("2+1", 2, 6, 3),
    ("3+2", 1, 5, 2),
];
const SPARES: usize = 2;
const CRASHES: u32 = 40;

/// An ordering step that the simulated machine quietly leaves out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sabotage {
    JournalFlush,
    StaleMark,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub power_cuts: u64,
    pub cuts_with_drives_lost: u64,
    pub requests: u64,
}

struct Storm {
    world: World,
    hosts: Hosts,
    /// How many drives may be harmed at a time, or `None` for any.
    margin: Option<usize>,
    /// Harmed since the volume was last whole.
    victims: BTreeSet<usize>,
    bitmap_parity: bool,
    /// Since the volume was last whole.
    crashed: bool,
    events_seen: u64,
    tally: Tally,
}

pub fn run(seed: u64, sabotage: Option<Sabotage>) -> Tally {
    catch_unwind(AssertUnwindSafe(|| Storm::new(seed, sabotage).run())).unwrap_or_else(|panic| {
        eprintln!("seed {seed} failed; replay it with: SIM_SEED={seed} SIM_TRACE=1 cargo test --test sim storms -- --nocapture");
        resume_unwind(panic)
    })
}

/// A drive without a label is searched for foreign data at every start, which takes long.
fn label_spares(world: &mut World, first: usize) {
    let spares = (first..first + SPARES).map(|drive| format!("d{drive}")).collect();
    world
        .call(Call::VolumeCreate(VolumeSpec::new("brief", Size(1 << 20), Layout::Mirror, spares)))
        .unwrap();
    world.call(Call::VolumeDelete { volume: "brief".into(), confirm: true }).unwrap();
}

impl Storm {
    fn new(seed: u64, sabotage: Option<Sabotage>) -> Self {
        let mut rng = Rng::with_seed(seed ^ 0x5eed);
        let (layout, copies, drives, margin) = LAYOUTS[seed as usize % LAYOUTS.len()];
        let (block, chunk) = ([512, 4096][rng.usize(..2)], 4 << rng.usize(..3));
        let has_parity = layout != "mirror" && !layout.ends_with('0');
        let journalled = has_parity && rng.u8(..4) != 0;
        let consistency = if has_parity && !journalled { "consistency = 'bitmap'" } else { "" };
        let (around, wait) =
            (["if-redundant", "always", "never"][rng.usize(..3)], ["1s", "1h"][rng.usize(..2)]);
        let rest = format!(
            "block_size = {block}\nchunk = '{chunk}KiB'\n{consistency}\n[health]\nwrite_around = '{around}'\n\
             [rebuild]\nwait = '{wait}'\ncorrelated_wait = '{wait}'\ncritical_wait = '1s'"
        );
        let mut world =
            World::new(seed, config(drives + SPARES, &volume_table(layout, copies, drives, &rest)));
        let margin = (rng.u8(..4) != 0).then_some(margin);
        world.note(&format!("{layout} x{copies}, margin {margin:?}, {rest:?}"));
        world.pollers = rng.usize(1..=3);
        world.start();
        label_spares(&mut world, drives);
        let magic: Option<&[u8]> = match sabotage {
            Some(Sabotage::JournalFlush) => Some(b"BLSTJRNL"),
            Some(Sabotage::StaleMark) => Some(b"BLSTVLOG"),
            None => None,
        };
        world.drives.iter().for_each(|drive| drive.state().ignores_fua_of = magic);

        let mut hosts = Hosts::new(384 << 10, block, journalled);
        hosts.may_be_offline = margin.is_none();
        Self {
            world,
            hosts,
            margin,
            victims: BTreeSet::new(),
            bitmap_parity: has_parity && !journalled,
            crashed: false,
            events_seen: 0,
            tally: Tally::default(),
        }
    }

    fn run(mut self) -> Tally {
        for _ in 0..CRASHES {
            for _ in 0..[0, 0, 0, 1, 2, 3][self.world.rng.usize(..6)] {
                self.load();
                self.disturb();
            }
            self.load();
            self.crash();
            while self.world.rng.bool() {
                for _ in 0..self.world.rng.u32(..200) {
                    self.world.step();
                }
                self.crash();
            }
            self.world
                .run_until("the start", |world| world.process().control.readiness().is_some());
            if self.margin.is_some() {
                self.world.wait_for("the volume", |status| {
                    status.volumes[0].state != VolumeState::Offline
                });
            }
            if self.world.rng.u8(..3) != 0 && self.margin.is_some() {
                self.hosts.read_everything(&mut self.world);
            }
            if self.world.rng.u8(..6) == 0 {
                self.heal();
            }
        }
        self.heal();
        self.hosts.read_everything(&mut self.world);
        self.scrub();
        Tally { requests: self.hosts.completed, ..self.tally }
    }

    fn step(&mut self) {
        self.world.step();
        if self.margin.is_none() {
            // For writes that were not durable, going offline is a power cut.
            for event in self.world.process().control.events_after(self.events_seen) {
                self.events_seen = event.sequence;
                if event.kind == "volume-offline" || event.kind == "volume-online" {
                    self.hosts.model.crash(false);
                    self.hosts.may_be_unreadable |= self.bitmap_parity;
                }
            }
        }
        self.hosts.collect(&mut self.world);
    }

    fn load(&mut self) {
        let (depth, steps) = (self.world.rng.usize(1..12), self.world.rng.u32(..250));
        for _ in 0..steps {
            if self.hosts.in_flight() < depth {
                self.hosts.send_any(&mut self.world);
            }
            self.step();
        }
    }

    fn pass(&mut self, span: u64) {
        let end = self.world.now + span;
        while self.world.now < end {
            self.step();
        }
    }

    /// A drive that may be harmed.
    fn victim(&mut self) -> Option<usize> {
        let drive = self.world.rng.usize(..self.world.drives.len());
        let allowed = self
            .margin
            .is_none_or(|margin| self.victims.len() < margin || self.victims.contains(&drive));
        let drive = if allowed { drive } else { *self.world.rng.choice(&self.victims)? };
        self.victims.insert(drive);
        self.hosts.may_be_unreadable |= self.bitmap_parity && self.crashed;
        Some(drive)
    }

    fn disturb(&mut self) {
        let (world, name) = (&mut self.world, |drive: usize| format!("d{drive}"));
        let any_drive = world.rng.usize(..world.drives.len());
        let call = match world.rng.u8(..24) {
            0..7 => return self.harm(),
            7..10 => return world.set_condition(any_drive, Condition::Good),
            10 | 11 => return self.pass(300 * MILLISECOND),
            12 if world.rng.bool() => return self.pass(1500 * MILLISECOND),
            13 if world.rng.u8(..8) == 0 => return self.pass(7 * SECOND),
            14 | 15 => {
                let (core, span) =
                    (world.rng.usize(..=world.pollers), world.rng.u64(..5 * MILLISECOND));
                return world.paused = world.paused.or(Some((core, world.now, world.now + span)));
            }
            16 => Call::Scrub { volume: "vol".into(), stop: false },
            17 => Call::DriveReplace { drive: name(any_drive), with: None },
            18 => Call::VolumeGrow { volume: "vol".into(), size: Size(world.rng.u64(4..12) << 18) },
            _ => return,
        };
        world.note(&format!("{call:?}"));
        world.process().control.call(call, |_| {});
    }

    fn harm(&mut self) {
        let Some(drive) = self.victim() else { return };
        let world = &mut self.world;
        let condition = match world.rng.u8(..10) {
            0..4 => Condition::Vanished,
            4 => Condition::Hung,
            5 => Condition::Failing,
            6 | 7 => Condition::Slow(MILLISECOND << world.rng.u8(..8)),
            _ if self.margin.is_none() => Condition::Vanished,
            _ => {
                let mut state = world.drives[drive].state();
                let pages: Vec<u64> = state
                    .durable
                    .0
                    .keys()
                    .copied()
                    .filter(|page| (256..3840).contains(page))
                    .collect();
                let bad: Vec<u64> =
                    (0..12).filter_map(|_| world.rng.choice(&pages).copied()).collect();
                world.note(&format!("d{drive} gets bad pages {bad:?}"));
                return state.bad.extend(bad);
            }
        };
        if world.drives[drive].state().condition != Condition::Vanished {
            world.set_condition(drive, condition);
        }
    }

    fn crash(&mut self) {
        let power_cut = self.world.rng.u8(..8) != 0;
        self.world.crash(power_cut);
        self.hosts.crash();
        self.crashed = true;
        let mut lost = false;
        while self.world.rng.bool()
            && let Some(drive) = self.victim()
        {
            lost = true;
            self.world.set_condition(drive, Condition::Vanished);
            if self.margin.is_some() && self.world.rng.u8(..6) == 0 {
                self.world.note(&format!("d{drive} is swapped for a blank one"));
                let mut state = self.world.drives[drive].state();
                state.lose_power();
                (state.durable, state.condition) = (Image::default(), Condition::Good);
            }
        }
        for drive in 0..self.world.drives.len() {
            if self.world.rng.u8(..4) == 0 && self.victims.contains(&drive) {
                self.world.set_condition(drive, Condition::Good);
            }
        }
        self.tally.power_cuts += u64::from(power_cut);
        self.tally.cuts_with_drives_lost += u64::from(power_cut && lost);
        self.hosts.may_be_unreadable |= self.bitmap_parity && !self.victims.is_empty();
        self.world.pollers = self.world.rng.usize(1..=3);
        self.events_seen = 0;
        self.world.boot();
    }

    /// Ends every fault, does what an operator would, and waits until the volume is whole.
    fn heal(&mut self) {
        for drive in 0..self.world.drives.len() {
            self.world.set_condition(drive, Condition::Good);
            self.world.drives[drive].state().bad.clear();
        }
        let is_whole = |status: &Status| {
            let volume = &status.volumes[0];
            let all_current =
                volume.members.iter().all(|member| member.state == MemberState::Current);
            volume.state == VolumeState::Online
                && all_current
                && volume.rebuild.is_none()
                && status.drives.iter().all(|drive| drive.state == DriveState::Up)
        };
        for round in 0.. {
            self.pass(if round < 10 { 5 * MILLISECOND } else { 200 * MILLISECOND });
            let status = self.world.status();
            assert_eq!(status.volumes.len(), 1, "{:#?}", self.world.summary());
            if is_whole(&status) && self.hosts.in_flight() == 0 {
                break;
            }
            assert!(round < 2000, "the volume never became whole: {:#?}", self.world.summary());
            // Every drive is back by now, so what is still missing was on one that was swapped.
            let missing = status.volumes[0]
                .members
                .iter()
                .filter(|member| member.state == MemberState::Missing);
            for member in missing.filter(|_| round % 100 == 99) {
                self.world
                    .process()
                    .control
                    .call(Call::DriveReplace { drive: member.drive.clone(), with: None }, |_| {});
            }
            for drive in status.drives.iter().filter(|drive| drive.state != DriveState::Up) {
                self.world
                    .process()
                    .control
                    .call(Call::DriveOnline { drive: drive.name.clone() }, |_| {});
            }
        }
        self.victims.clear();
        self.crashed = false;
    }

    /// Every copy and all parity must agree in the end.
    fn scrub(&mut self) {
        let before = self.world.volume("vol").totals;
        self.world.scrub();
        let after = self.world.volume("vol").totals;
        assert_eq!(
            (after.mismatches, after.repaired_bytes),
            (0, before.repaired_bytes),
            "members disagree"
        );
    }
}
