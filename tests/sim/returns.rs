//! Rebuilds that need not be done: drives that vanish together, and drives that come back.

use ballast::api::{Call, CallError, MemberState};
use ballast::health::DriveState;
use ballast::time::{MILLISECOND, MINUTE, SECOND};

use crate::drive::Condition;
use crate::real::{Drives, MIB, fill_with_zeros, real_world, set_drives, use_all_over};
use crate::rebuild::lose;
use crate::scene::{BYTES, MANUAL, NO_CHECKSUMS, filled, pattern};
use crate::world::{World, config, volume_table};

/// Of the volumes here. Copying that much takes a hundred commands, one after the other.
const SIZE: usize = 4 * BYTES;

/// A full mirror on d0 and d1, beside two drives that are free.
fn mirror(seed: u64, rest: &str) -> World {
    let mut world = filled(seed, "mirror", 2, rest);
    for offset in (BYTES..SIZE).step_by(BYTES) {
        world.write("vol", offset as u64, &pattern(1));
    }
    world.run_for(SECOND);
    world
}

/// All drives take their time from now on, so none is an outlier and a rebuild lasts a while.
fn slow_down(world: &mut World) {
    world.drives.iter().for_each(|drive| drive.state().latency = 3_000_000..4_000_000);
}

fn await_event(world: &mut World, kind: &str) {
    world.run_until(kind, |world| world.told(kind));
}

fn bring_back(world: &mut World, drive: usize) {
    world.set_condition(drive, Condition::Good);
    world.call(Call::DriveOnline { drive: format!("d{drive}") }).unwrap();
}

fn cancel(world: &mut World, drive: usize) -> Result<(), CallError> {
    world.call(Call::DriveReplaceCancel { drive: format!("d{drive}") }).map(drop)
}

/// Checks that d0 is a member again with all of `mark`, and that the other drives are free.
fn assert_d0_has_stayed(world: &mut World, mark: u64) {
    world.wait_until_whole();
    world.run_for(SECOND);
    assert_eq!(world.members("vol"), ["d0", "d1"]);
    assert!((2..4).filter_map(|drive| world.try_label(drive)).all(|it| it.areas.is_empty()));
    world.restart_without(&[1, 2, 3]);
    world.assert_holds("vol", mark);
}

#[test]
fn five_of_twelve_drives_that_vanish_together_are_waited_for_with_no_domains() {
    let tables = volume_table("4+2", 1, 6, "chunk = '8KiB'\n[rebuild]\nwait = '10s'");
    let mut world = World::new(1, config(12, &tables));
    world.start();
    world.write("vol", 0, &pattern(1));
    let gone = [0, 8, 9, 10, 11];
    gone.into_iter().for_each(|drive| world.set_condition(drive, Condition::Vanished));
    world.run_for(MINUTE);
    let drive = world.status().drives.remove(0);
    assert_eq!(drive.state, DriveState::Down);
    assert!(drive.verdict.unwrap().contains("5 of 12 drives of the appliance"));
    // The verdict is made afresh, so the one that stays away is then a lone failure.
    gone[1..].iter().for_each(|&drive| world.set_condition(drive, Condition::Good));
    await_event(&mut world, "rebuild-finished");
}

/// A mirror of 128 MiB whose d0 has missed a block in every region, and whose replacement has
/// recorded a quarter of its work.
fn half_way() -> World {
    let table = volume_table("mirror", 2, 2, "").replace("1MiB", "128MiB");
    let mut world = real_world(4, &table, 2);
    fill_with_zeros(&mut world, "vol");
    lose(&mut world, 0);
    use_all_over(&mut world, "vol", 1);
    world.write("vol", 0, &pattern(2));
    set_drives(&mut world, Drives::Limited);
    world.wait_for("some progress", |status| {
        let mut members = status.volumes[0].members.iter();
        members.any(|it| it.state == MemberState::Stale && it.stale_bytes <= 96 * MIB)
    });
    world
}

#[test]
fn a_drive_that_returns_gets_only_what_it_missed_and_the_spare_is_given_back() {
    let mut world = half_way();
    bring_back(&mut world, 0);
    await_event(&mut world, "rebuild-cancelled");
    world.wait_until_whole();
    let rebuilt = world.volume("vol").totals.rebuilt_bytes;
    assert!(rebuilt < 80 * MIB, "{rebuilt}");
    assert_d0_has_stayed(&mut world, 2);
}

#[test]
fn a_replacement_that_is_nearer_its_end_is_finished() {
    let mut world = half_way();
    // After a restart d0 needs its regions whole.
    world.restart_without(&[]);
    await_event(&mut world, "rebuild-finished");
    let rebuilt = world.volume("vol").totals.rebuilt_bytes;
    assert!(!world.members("vol").contains(&"d0".into()), "after {rebuilt} bytes");
    world.restart_without(&[0, 1]);
    world.assert_holds("vol", 2);
}

/// With a bitmap and no checksums, the regions that were being written at a crash wait for every
/// missing member to have a replacement. So nobody can catch up until a free drive is given back.
#[test]
fn spares_are_given_back_to_a_member_that_holds_up_the_rebuild() {
    let rest =
        format!("{NO_CHECKSUMS}chunk = '8KiB'\nconsistency = 'bitmap'\n[rebuild]\nwait = '1m'");
    let mut world = World::new(1, config(8, &volume_table("3+3", 1, 6, &rest)));
    world.start();
    world.write("vol", 0, &pattern(1));
    let automatic = |world: &mut World, value: &str| {
        let (key, value) = ("rebuild.automatic".into(), value.into());
        world.call(Call::PolicySet { key, value }).unwrap();
    };
    automatic(&mut world, "false");
    for drive in ["d3", "d4"] {
        world.call(Call::DriveFail { drive: drive.into(), soft: false, confirm: true }).unwrap();
    }
    world.write("vol", 0, &pattern(2));
    world.crash(true);
    world.start_without(&[2]);
    automatic(&mut world, "true");
    world.run_for(2 * MINUTE);
    assert_eq!(world.members("vol").len(), 8, "both free drives are taken");
    [3, 4].into_iter().for_each(|drive| bring_back(&mut world, drive));
    world.wait_until_whole();
    assert_eq!(world.members("vol")[3..], ["d3", "d4", "d5"]);
}

#[test]
fn a_replacement_still_gives_way_after_a_crash() {
    let mut world = mirror(2, "");
    lose(&mut world, 0);
    slow_down(&mut world);
    await_event(&mut world, "rebuild-started");
    world.crash(true);
    world.start_without(&[]);
    await_event(&mut world, "rebuild-cancelled");
    assert_d0_has_stayed(&mut world, 1);
}

#[test]
fn a_replacement_that_an_operator_asked_for_goes_on() {
    for is_under_way in [false, true] {
        let mut world = mirror(3, "");
        lose(&mut world, 0);
        slow_down(&mut world);
        if is_under_way {
            await_event(&mut world, "rebuild-started");
        }
        world.call(Call::DriveReplace { drive: "d0".into(), with: None }).unwrap();
        world.crash(true);
        world.start_without(&[]);
        await_event(&mut world, "rebuild-finished");
        assert!(!world.members("vol").contains(&"d0".into()));
    }
}

#[test]
fn a_replacement_can_be_cancelled_at_any_step() {
    let mut cancelled = 0;
    for steps in (0..150).step_by(6) {
        let mut world = filled(steps, "mirror", 2, MANUAL);
        world.replace(0, 2);
        (0..steps).for_each(|_| world.step());
        let result = cancel(&mut world, 0);
        world.write("vol", 0, &pattern(2));
        if result.is_ok() {
            cancelled += 1;
            assert_d0_has_stayed(&mut world, 2);
        } else {
            await_event(&mut world, "rebuild-finished");
            world.restart_without(&[0, 1]);
            world.assert_holds("vol", 2);
        }
    }
    assert!((3..25).contains(&cancelled), "{cancelled} were in time");
}

#[test]
fn a_cancel_that_cannot_hold_is_refused() {
    let mut world = mirror(4, "");
    assert!(cancel(&mut world, 0).unwrap_err().message.contains("is not being replaced"));
    lose(&mut world, 0);
    (2..4).for_each(|spare| world.set_condition(spare, Condition::Slow(50 * MILLISECOND)));
    await_event(&mut world, "rebuild-started");
    assert!(cancel(&mut world, 0).unwrap_err().message.contains("rebuild.automatic false"));
    world.call(Call::PolicySet { key: "rebuild.automatic".into(), value: "false".into() }).unwrap();
    cancel(&mut world, 0).unwrap();
    let states: Vec<_> = world.volume("vol").members.iter().map(|member| member.state).collect();
    assert_eq!(states, [MemberState::Missing, MemberState::Current]);
}
