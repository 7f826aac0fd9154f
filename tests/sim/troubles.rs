//! The machine's own troubles: a `state_dir` that fails, a clock that steps, and calls cut short.

use std::cell::Cell;
use std::rc::Rc;

use ballast::api::{
    Call, DriveSpec, ErrorKind, Layout, Status, VolumeSpec, VolumeState, VolumeStatus,
};
use ballast::layout::VolumeOffset;
use ballast::raid::{Backend, BufferUse, Request, RequestKind};
use ballast::time::{MINUTE, SECOND};
use ballast::units::Size;

use crate::drive::Condition;
use crate::machine::Saves;
use crate::scene::{BYTES, MANUAL, NO_CHECKSUMS, filled, pattern, turn_checksums_on};
use crate::world::{World, config, volume_table};

const BROKEN: [Saves; 2] = [Saves::Fail, Saves::Hang];
const MIB: u64 = 1 << 20;

impl World {
    fn names_state_dir(&mut self) -> bool {
        self.status().troubles.iter().any(|trouble| trouble.subject == "state_dir")
    }

    pub fn step_clock(&mut self, step: i64) {
        self.process().machine.step_clock(step);
        self.run_for(SECOND);
    }

    /// Starts a call, and gives what says whether it has ended.
    fn begin(&mut self, call: &Call) -> Rc<Cell<bool>> {
        let ended = Rc::new(Cell::new(false));
        let theirs = ended.clone();
        self.process().control.call(call.clone(), move |_| theirs.set(true));
        ended
    }
}

fn create(name: &str, mib: u64, drives: &[&str]) -> Call {
    let drives = drives.iter().map(|&name| name.into()).collect();
    Call::VolumeCreate(VolumeSpec::new(name, Size(mib * MIB), Layout::Mirror, drives))
}

fn grow(bytes: u64) -> Call {
    Call::VolumeGrow { volume: "vol".into(), size: Size(bytes).into() }
}

fn split() -> Call {
    Call::VolumeSplit { volume: "vol".into(), plex: 1, new_name: "new".into(), confirm: true }
}

#[test]
fn volumes_that_need_no_new_vote_start_without_state_dir() {
    let cases: [(_, _, &[usize]); 4] =
        [("mirror", 2, &[]), ("mirror", 2, &[1]), ("2+2", 4, &[]), ("2+1", 3, &[])];
    for (saves, (layout, drives, absent)) in BROKEN.into_iter().flat_map(|s| cases.map(|c| (s, c)))
    {
        let mut world = filled(1, layout, drives, MANUAL);
        world.restart_without(absent);
        world.stop();
        world.set_saves(saves);
        world.start();
        world.write("vol", 0, &pattern(2));
        world.run_for(6 * SECOND);
        assert!(world.names_state_dir(), "{saves:?} {layout}");
        world.stop();
        world.set_saves(Saves::Succeed);
        world.start_without(&[]);
        world.assert_holds("vol", 2);
        assert!(!world.names_state_dir());
    }
}

#[test]
fn a_plex_that_needs_a_vote_to_start_is_offline_until_it_can_be_saved() {
    for saves in BROKEN {
        let mut world = filled(2, "mirror", 2, MANUAL);
        world.stop();
        world.set_saves(saves);
        world.start_without(&[1]);
        world.assert_offline("vol", "state_dir");
        world.set_saves(Saves::Succeed);
        world.wait_for("the vote", |status| status.volumes[0].state == VolumeState::Critical);
        world.write("vol", 0, &pattern(2));
        world.restart_without(&[0]);
        world.assert_offline("vol", "out of date");
    }
}

#[test]
fn a_mirror_that_cannot_vote_is_read_while_its_writes_wait() {
    for saves in BROKEN {
        let mut world = filled(3, "mirror", 2, MANUAL);
        world.set_saves(saves);
        world.set_condition(1, Condition::Vanished);
        let process = world.process();
        let volume = process.control.handle_of("vol").unwrap();
        let buf = process.engines[0].alloc(volume, 4096, BufferUse::Write);
        let (kind, offset) = (RequestKind::Write, BYTES as u64);
        let write = Request {
            volume,
            kind,
            fua: true,
            offset: VolumeOffset::new(offset),
            len: 4096,
            buf,
            tag: 0,
        };
        process.engines[0].submit(write);
        world.run_for(MINUTE);
        assert!(world.process().engines[0].next_done().is_none(), "written with no vote");
        assert!(world.volume("vol").reason.unwrap().contains("state_dir"));
        world.assert_holds("vol", 1);
        assert!(world.call(grow(2 * MIB)).unwrap_err().message.contains("state_dir"));
        world.set_saves(Saves::Succeed);
        world.run_for(3 * SECOND);
        assert_eq!(world.process().engines[0].next_done().unwrap().result, Ok(()));
    }
}

#[test]
fn parity_is_rebuilt_without_state_dir() {
    for saves in BROKEN {
        let mut world = filled(4, "2+2", 4, "");
        world.set_saves(saves);
        world.set_condition(0, Condition::Vanished);
        world.write("vol", 0, &pattern(2));
        world.replace(0, 4);
        world.wait_for("the rebuild", |status| status.volumes[0].margin == 2);
        world.assert_holds("vol", 2);
    }
}

#[test]
fn calls_that_need_state_dir_end_and_can_be_repeated() {
    let delete = Call::VolumeDelete { volume: "vol".into(), confirm: true };
    for saves in BROKEN {
        let mut world = filled(5, "mirror", 2, MANUAL);
        world.set_saves(saves);
        for call in [create("other", 1, &[]), split(), delete.clone()] {
            let error = world.call(call).unwrap_err();
            assert!(error.kind == ErrorKind::Refused && error.message.contains("state_dir"));
        }
        let set = Call::PolicySet { key: "rebuild.wait".into(), value: "7m".into() };
        assert!(world.call(set).unwrap_err().message.contains("a restart may undo it"));
        world.call(grow(2 * MIB)).unwrap();
        world.assert_holds("vol", 1);
        world.set_saves(Saves::Succeed);
        world.run_for(2 * SECOND);
        for call in [create("other", 1, &[]), split(), delete.clone()] {
            world.call(call).unwrap();
        }
        world.restart_without(&[]);
        assert_eq!(world.status().policy["rebuild.wait"], "7m");
    }
}

#[test]
fn a_step_of_the_clock_changes_no_wait() {
    let year = 365 * 24 * 60 * MINUTE.0.cast_signed();
    for step in [year, -year] {
        let mut world = filled(6, "2+2", 4, "");
        world.stop();
        world.spec(5).domains = vec!["shelf:a".into()];
        world.start_without(&[0]);
        let (domain, duration) = ("shelf:a".into(), 60 * MINUTE);
        world.call(Call::DomainMaintain { domain, duration, confirm: true, force: false }).unwrap();
        world.run_for(30 * SECOND);
        let waits = |world: &mut World| {
            let status = world.status();
            [
                status.drives[0].wait_seconds_left.unwrap(),
                status.domains[0].maintenance_seconds_left,
            ]
        };
        let before = waits(&mut world);
        world.step_clock(step);
        for (before, after) in before.into_iter().zip(waits(&mut world)) {
            assert!((before - 2..=before).contains(&after), "{before} s became {after} s");
        }
    }
}

#[test]
fn a_volume_grows_hundreds_of_times() {
    let mut world = filled(7, "mirror", 2, MANUAL);
    (1..=200).for_each(|step| drop(world.call(grow(MIB + step * (32 << 10))).unwrap()));
    let end = world.volume("vol").size - BYTES as u64;
    world.write("vol", end, &pattern(2));
    world.restart_without(&[]);
    world.assert_holds("vol", 1);
    assert!(world.read("vol", end, BYTES).unwrap() == pattern(2));
}

#[test]
fn a_listed_volume_that_fills_its_drives_is_created_after_a_crash_at_any_step() {
    let table = volume_table("mirror", 2, 2, "").replace("1MiB", "10MiB");
    for steps in (0..).step_by(3) {
        let mut world = World::new(steps, config(2, &table));
        world.boot();
        (0..steps).for_each(|_| world.step());
        let was_ready = world.process().control.readiness().is_some();
        world.crash(true);
        world.start();
        assert_eq!(world.process().control.readiness(), Some(Ok(())), "after {steps} steps");
        world.write("vol", 0, &pattern(1));
        if was_ready {
            break;
        }
    }
}

/// What cuts a call short.
#[derive(Clone, Copy, Debug)]
enum Cut {
    Power,
    /// Every drive vanishes, and returns.
    Drives,
    /// One drive does, which the seed chooses.
    Drive,
    /// Saves fail until the call has ended, and then the power is cut.
    StateDir,
}

impl Cut {
    fn apply(self, world: &mut World, ended: &Cell<bool>) {
        let count = world.drives.len();
        let one = world.rng.usize(..count);
        let lost = match self {
            Self::Power | Self::StateDir => 0..0,
            Self::Drives => 0..count,
            Self::Drive => one..one + 1,
        };
        lost.clone().for_each(|drive| world.set_condition(drive, Condition::Vanished));
        if let Self::StateDir = self {
            world.set_saves(Saves::Fail);
        }
        if !matches!(self, Self::Power) {
            let limit = world.now + 2 * SECOND;
            world.run_until("the call to end", |world| ended.get() || world.now > limit);
        }
        lost.clone().for_each(|drive| world.set_condition(drive, Condition::Good));
        if lost.is_empty() {
            world.crash(true);
            world.set_saves(Saves::Succeed);
            world.start();
        }
        world.run_until("the call to end", |_| ended.get() || lost.is_empty());
    }
}

/// The volumes with their sizes and drives, the number of drives, and the free space.
type Outcome = (Vec<(String, u64, Vec<String>)>, usize, u64);

fn settle(world: &mut World) -> Outcome {
    world.run_for(SECOND);
    world.wait_for("everything to be whole", |Status { volumes, drives, .. }| {
        volumes.iter().all(|volume| volume.state == VolumeState::Online && volume.rebuild.is_none())
            && drives.iter().all(|drive| drive.reason.is_none())
    });
    world.run_for(SECOND);
    let Status { volumes, drives, .. } = world.status();
    let volumes = volumes.into_iter().map(|VolumeStatus { name, size, members, .. }| {
        (name, size, members.into_iter().map(|member| member.drive).collect())
    });
    (volumes.collect(), drives.len(), drives.iter().map(|drive| drive.free).sum())
}

/// Cuts `call` short, at one step after another. It must leave things as they were before it or as
/// they are after it, to the byte of free space, and in the first case it must work when repeated.
fn cut_at_every_step(scene: impl Fn(u64) -> World, call: Call) {
    let mut world = scene(0);
    let before = settle(&mut world);
    world.call(call.clone()).unwrap();
    let after = settle(&mut world);
    let cuts = [Cut::Power, Cut::Drives, Cut::Power, Cut::Drive, Cut::Power, Cut::StateDir];
    for (steps, cut) in (0..).zip(cuts.into_iter().cycle()) {
        let mut world = scene(steps);
        let ended = world.begin(&call);
        (0..steps).for_each(|_| world.step());
        let had_ended = ended.get();
        cut.apply(&mut world, &ended);
        let what = format!("{cut:?} after {steps} steps");
        let mut outcome = settle(&mut world);
        if outcome == before && (!had_ended || before == after) {
            world.call(call.clone()).unwrap_or_else(|error| panic!("{what}: {error}"));
            outcome = settle(&mut world);
        }
        assert_eq!(outcome, after, "{what}; it was {before:?}");
        for (name, ..) in outcome.0.iter().filter(|(name, ..)| name != "empty") {
            world.assert_holds(name, 1);
        }
        if had_ended && steps >= cuts.len() as u64 {
            return;
        }
    }
}

fn mirror(seed: u64) -> World {
    filled(seed, "mirror", 2, MANUAL)
}

#[test]
fn a_creation_can_be_cut_short() {
    cut_at_every_step(mirror, create("empty", 10, &["d2", "d3"]));
}

#[test]
fn a_deletion_can_be_cut_short() {
    cut_at_every_step(mirror, Call::VolumeDelete { volume: "vol".into(), confirm: true });
}

#[test]
fn a_growth_can_be_cut_short() {
    cut_at_every_step(mirror, grow(10 * MIB));
}

#[test]
fn a_conversion_can_be_cut_short() {
    let scene = |seed| filled(seed, "mirror", 2, &format!("{NO_CHECKSUMS}{MANUAL}"));
    cut_at_every_step(scene, turn_checksums_on());
}

#[test]
fn adding_a_plex_can_be_cut_short() {
    let drives = vec!["d3".into(), "d4".into()];
    let scene = |seed| {
        let mut world = World::new(seed, config(5, &volume_table("2+0", 1, 2, MANUAL)));
        world.start();
        world.write("vol", 0, &pattern(1));
        world
    };
    cut_at_every_step(scene, Call::VolumeAddPlex { volume: "vol".into(), drives });
}

#[test]
fn splitting_a_mirror_can_be_cut_short() {
    cut_at_every_step(mirror, split());
}

#[test]
fn splitting_a_plex_of_several_drives_can_be_cut_short() {
    let scene = |seed| {
        let mut world = World::new(seed, config(6, &volume_table("2+1", 2, 6, MANUAL)));
        world.start();
        world.write("vol", 0, &pattern(1));
        world
    };
    cut_at_every_step(scene, split());
}

#[test]
fn a_replacement_can_be_cut_short() {
    cut_at_every_step(mirror, Call::DriveReplace { drive: "d0".into(), with: Some("d2".into()) });
}

#[test]
fn a_wipe_can_be_cut_short() {
    let scene = |seed| {
        let mut world = mirror(seed);
        world.call(create("gone", 1, &["d2", "d3"])).unwrap();
        world.call(Call::VolumeDelete { volume: "gone".into(), confirm: true }).unwrap();
        world
    };
    cut_at_every_step(scene, Call::DriveWipe { drive: "d2".into(), confirm: true });
}

#[test]
fn adding_and_removing_a_drive_can_be_cut_short() {
    let remove = Call::DriveRemove { drive: "d3".into() };
    cut_at_every_step(mirror, remove.clone());
    let spec: DriveSpec = mirror(0).spec(3).clone();
    let scene = |seed| {
        let mut world = mirror(seed);
        world.call(remove.clone()).unwrap();
        world
    };
    cut_at_every_step(scene, Call::DriveAdd(spec));
}

#[test]
fn a_plex_is_handed_over_when_the_rest_vanishes_as_the_split_commits() {
    let mut splits = 0;
    for steps in 0..24 {
        let mut world = mirror(steps);
        world.begin(&split());
        world.run_until("the last commit to begin", |world| world.members("vol").len() == 1);
        (0..steps).for_each(|_| world.step());
        world.set_condition(0, Condition::Vanished);
        world.run_for(SECOND);
        world.set_condition(0, Condition::Good);
        world.run_for(3 * SECOND);
        if world.members("vol").len() == 1 {
            world.assert_holds("new", 1);
            splits += 1;
        }
    }
    assert!(splits > 0);
}

#[test]
fn a_plex_is_not_forced_online_on_a_vote_that_the_drives_have_superseded() {
    let mut world = World::new(8, config(2, &volume_table("mirror", 2, 2, MANUAL)));
    world.start();
    world.restart_without(&[1]);
    world.write("vol", 0, &pattern(1));
    let vote_for_d0 = world.state_dir.lock().unwrap().records.clone();
    world.restart_without(&[]);
    world.wait_until_whole();
    world.stop();
    world.state_dir.lock().unwrap().records = vote_for_d0;
    world.set_saves(Saves::Fail);
    world.start_without(&[1]);
    world.assert_offline("vol", "force-online");
    world.begin(&Call::VolumeForceOnline { volume: "vol".into(), confirm: true });
    world.run_for(SECOND);
    assert_eq!(world.volume("vol").state, VolumeState::Offline);
}
