//! Resync and rebuild, and what can go wrong during them.

use ballast::api::{Call, ErrorKind, MemberState, VolumeState};
use ballast::health::DriveState;
use ballast::time::{MILLISECOND, MINUTE, SECOND};

use crate::drive::Condition;
use crate::scene::{MANUAL, NO_CHECKSUMS, filled, pattern};
use crate::world::{World, config, volume_table};

pub fn lose(world: &mut World, drive: usize) {
    world.set_condition(drive, Condition::Vanished);
    let name = format!("d{drive}");
    world.wait_for("the loss", |status| {
        status.volumes[0]
            .members
            .iter()
            .any(|member| member.drive == name && member.state == MemberState::Missing)
    });
}

#[test]
fn a_shelf_that_returns_within_its_wait_costs_only_what_was_written_meanwhile() {
    let mut world = filled(1, "4+2", 6, "[rebuild]\nwait = '10s'");
    world.stop();
    (0..2).for_each(|drive| world.spec(drive).domains = vec!["shelf:a".into()]);
    world.start();
    (0..2).for_each(|drive| world.set_condition(drive, Condition::Vanished));
    world.run_for(MINUTE);
    world.write("vol", 0, &pattern(1)[..4096]);
    assert_eq!(world.members("vol").len(), 6, "a rebuild has begun");
    (0..2).for_each(|drive| world.set_condition(drive, Condition::Good));
    world.wait_until_whole();
    assert_eq!(world.volume("vol").totals.rebuilt_bytes, 4096);
    world.restart_without(&[2, 3]);
    world.assert_holds("vol", 1);
}

#[test]
fn a_lone_failure_waits_across_a_restart_and_then_only_written_regions_are_rebuilt() {
    let mut world = filled(2, "4+2", 6, "[rebuild]\nwait = '1m'");
    lose(&mut world, 0);
    world.run_for(40 * SECOND);
    world.restart_without(&[0]);
    world.run_for(10 * SECOND);
    assert_eq!(world.status().drives[0].state, DriveState::Down);
    world.run_for(15 * SECOND);
    assert_eq!(
        (world.status().drives[0].state, world.volume("vol").state),
        (DriveState::Dead, VolumeState::Online)
    );
    assert_eq!(world.volume("vol").totals.rebuilt_bytes, 64 << 10);
    world.restart_without(&[0, 1, 2]);
    world.assert_holds("vol", 1);
}

#[test]
fn a_rebuild_that_is_interrupted_again_and_again_ends() {
    let mut world = filled(3, "4+2", 6, MANUAL);
    lose(&mut world, 0);
    world.replace(0, 6);
    for steps in (0..).step_by(3) {
        if world.members("vol").len() == 6 {
            assert!(steps > 20, "it was hardly interrupted");
            break;
        }
        (0..steps).for_each(|_| world.step());
        world.crash(true);
        world.start();
    }
    world.wait_until_whole();
    world.restart_without(&[0, 1, 2]);
    world.assert_holds("vol", 1);
}

#[test]
fn the_source_can_be_lost_and_hosts_can_write_at_any_step_of_a_rebuild() {
    for steps in (0..120).step_by(4) {
        let mut world = filled(steps, "mirror", 2, MANUAL);
        lose(&mut world, 0);
        world.replace(0, 2);
        (0..steps / 2).for_each(|_| world.step());
        world.write("vol", 0, &pattern(2)[..8192]);
        (0..steps).for_each(|_| world.step());
        lose(&mut world, 1);
        let mut expected = pattern(1);
        expected[..8192].copy_from_slice(&pattern(2)[..8192]);
        assert!(world.read("vol", 0, expected.len()).ok().is_none_or(|read| read == expected));
        world.set_condition(1, Condition::Good);
        world.wait_until_whole();
        world.restart_without(&[0, 1]);
        assert!(world.read("vol", 0, expected.len()).unwrap() == expected);
    }
}

#[test]
fn drives_beyond_the_margin_can_vanish_and_return_in_any_order() {
    for (seed, order) in
        (0..).zip([[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]])
    {
        let mut world = filled(seed, "4+2", 6, MANUAL);
        for drive in 0..3 {
            world.write("vol", 0, &pattern(2 + drive as u64));
            lose(&mut world, drive);
        }
        world.assert_offline("vol", "comes back by itself");
        for drive in order {
            world.set_condition(drive, Condition::Good);
            world.run_for(5 * SECOND);
            assert!(
                world.read("vol", 0, 65536).ok().is_none_or(|read| read == pattern(4)[..65536])
            );
        }
        world.wait_until_whole();
        world.assert_holds("vol", 4);
    }
}

#[test]
fn a_replaced_drive_that_returns_is_not_trusted() {
    let mut world = filled(4, "mirror", 2, MANUAL);
    lose(&mut world, 0);
    world.replace(0, 2);
    world.wait_until_whole();
    world.write("vol", 0, &pattern(2));
    world.restart_without(&[1, 2]);
    assert_eq!(world.volume("vol").state, VolumeState::Offline);
    world.restart_without(&[]);
    world.run_for(SECOND);
    assert_eq!(world.members("vol"), ["d2", "d1"]);
    assert!(world.label(0).areas.is_empty());
    world.assert_holds("vol", 2);
}

#[test]
fn a_spare_that_dies_is_followed_by_another_and_with_none_the_volume_says_so() {
    let mut world = filled(5, "mirror", 2, "");
    [2, 3]
        .into_iter()
        .for_each(|spare| world.set_condition(spare, Condition::Slow(20 * MILLISECOND)));
    lose(&mut world, 0);
    for _ in 0..2 {
        world.wait_for("a replacement", |status| {
            status.volumes[0].members.iter().any(|member| member.state == MemberState::Stale)
        });
        let spare = world
            .volume("vol")
            .members
            .into_iter()
            .find(|member| member.state == MemberState::Stale)
            .unwrap()
            .drive;
        lose(&mut world, spare[1..].parse().unwrap());
    }
    world.wait_for("the advice", |status| {
        status.volumes[0].reason.as_ref().is_some_and(|reason| reason.contains("cannot be rebuilt"))
    });
    world.assert_holds("vol", 1);
    let refusal = world.call(Call::DriveReplace { drive: "d1".into(), with: None }).unwrap_err();
    assert_eq!(refusal.kind, ErrorKind::Refused);
}

#[test]
fn a_soft_failed_drive_is_drained() {
    for (layout, drives) in [("2+0", 2), ("4+1", 5)] {
        let mut world = filled(6, layout, drives, "");
        world.assert_holds("vol", 1);
        world.run_for(SECOND);
        let before = world.drives[0].state().long_reads;
        world.call(Call::DriveFail { drive: "d0".into(), soft: true, confirm: true }).unwrap();
        world.wait_for("the drain", |status| {
            status.volumes[0].members.iter().all(|member| member.drive != "d0")
        });
        // Of its eight chunks, those of parity are computed from the data.
        assert!(world.drives[0].state().long_reads - before >= 6, "it was not copied from");
        world.restart_without(&[0]);
        world.assert_holds("vol", 1);
    }
}

#[test]
fn a_plex_can_be_added_to_and_split_from_a_live_volume() {
    let mut world = filled(7, "1+1", 2, "");
    world.call(Call::VolumeAddPlex { volume: "vol".into(), drives: Vec::new() }).unwrap();
    world.wait_until_whole();
    assert_eq!(world.volume("vol").margin, 3);
    world.write("vol", 0, &pattern(2));
    world
        .call(Call::VolumeSplit {
            volume: "vol".into(),
            plex: 1,
            new_name: "copy".into(),
            confirm: true,
        })
        .unwrap();
    world.write("vol", 0, &pattern(3));
    world.restart_without(&[]);
    world.assert_holds("copy", 2);
    world.assert_holds("vol", 3);
}

/// With a bitmap, regions that were being written at a crash wait for every missing member, until
/// each is being replaced.
#[test]
fn a_rebuild_ends_although_a_replacement_was_replaced_and_then_lost() {
    let rest = format!("chunk = '8KiB'\nconsistency = 'bitmap'\n{NO_CHECKSUMS}{MANUAL}");
    let mut world = World::new(1, config(8, &volume_table("2+3", 1, 5, &rest)));
    world.start();
    world.write("vol", 0, &pattern(1));
    world.crash(true);
    world.start_without(&[0, 1]);
    for (old, new) in [(0, 5), (5, 6)] {
        world.replace(old, new);
        world.run_for(100 * MILLISECOND);
    }
    lose(&mut world, 5);
    assert_eq!(world.members("vol").len(), 7, "the rebuild did not wait for d1");
    world.replace(1, 7);
    world.wait_until_whole();
    assert_eq!(world.members("vol"), ["d6", "d7", "d2", "d3", "d4"]);
}
