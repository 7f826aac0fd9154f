//! Slow drives, seen from a host and by the operator. Nothing depends on how fast the test runs.

use ballast::api::VolumeState;
use ballast::health::DriveState;

use crate::harness::{Rig, drives, volume, wait_for};
use crate::host::{BLOCK, Host, MIB};

/// Far longer than any test, so that whatever ends did not wait for the drive.
const NO_ESCALATION: &str = "abort_after = '1h'\nreset_after = '1h'\nsoft_fail_after = '1h'\n";
const NO_STALLS: &str = "stall_after = '1h'\nmin_work_percent = 0\nslow_after = '1h'\n";

/// `vol0`, with version 1 in its first 4 MiB on every member.
fn filled(layout: &str, count: usize, health: &str) -> (Rig, Host) {
    let rig = Rig::started(&(drives(count) + &volume(layout, count) + "[health]\n" + health));
    let mut host = Host::of(&rig, "vol0");
    host.fill(0..4 * MIB, 1);
    rig.await_volume("vol0", VolumeState::Online);
    (rig, host)
}

#[test]
fn hedges_alone_hide_a_hung_drive() {
    for (layout, count) in [("mirror", 2), ("2+1", 3)] {
        let (rig, mut host) = filled(layout, count, &[NO_ESCALATION, NO_STALLS].concat());
        rig.ok("fault d1 --hang");
        host.check(0..MIB, 1);
        assert_eq!(rig.drive("d1").state, DriveState::Up);
        assert!(rig.volume("vol0").totals.hedges_won > 0);
        rig.ok("fault d1 --clear");
        host.check(0..4 * MIB, 1);
    }
}

#[test]
fn writes_go_around_a_hung_drive_which_then_recovers_and_catches_up() {
    for (layout, count, policy) in [("2+2", 4, "if-redundant"), ("mirror", 2, "always")] {
        let health = format!("{NO_ESCALATION}write_around = '{policy}'\n");
        let (rig, mut host) = filled(layout, count, &health);
        rig.ok("fault d1 --hang");
        host.fill(0..2 * MIB, 2);
        host.fill(0..MIB, 3);
        assert!(rig.await_drive("d1", DriveState::Stalled).reason.is_some());
        // The writes that hung land now, after the newer ones.
        rig.ok("fault d1 --clear");
        rig.await_drive("d1", DriveState::Up);
        assert!(rig.await_volume("vol0", VolumeState::Online).totals.rebuilt_bytes > 0);
        (2..=count / 2 + 1).for_each(|other| rig.unplug(&format!("d{other}")));
        host.check(0..MIB, 3);
        host.check(MIB..2 * MIB, 2);
    }
}

#[test]
fn data_is_served_with_more_drives_stalled_than_there_is_parity() {
    let (rig, mut host) = filled("2+1", 3, NO_ESCALATION);
    for drive in ["d1", "d2", "d3"] {
        rig.ok(&format!("drive stall {drive}"));
        assert_eq!(rig.drive(drive).state, DriveState::Stalled);
    }
    host.fill(0..MIB, 2);
    host.check(0..MIB, 2);
    host.check(MIB..4 * MIB, 1);
    rig.ok("drive online d1");
    rig.await_drive("d1", DriveState::Up);
}

#[test]
fn a_drive_that_never_answers_is_reset_and_taken_down_while_hosts_go_on() {
    let (rig, mut host) = filled("2+2", 4, "abort_after = '1s'\nreset_after = '2s'\n");
    rig.ok("fault d1 --hang");
    host.fill(0..MIB, 2);
    let said = |event: &ballast::api::Event| event.message.contains("even after a reset");
    wait_for("the operator to be told", || rig.events().iter().any(said).then_some(()));
    host.check(0..MIB, 2);
    rig.ok("fault d1 --clear");
    rig.await_drive("d1", DriveState::Up);
    rig.await_volume("vol0", VolumeState::Online);
}

#[test]
fn no_drive_is_ejected_when_all_are_slow() {
    let (rig, mut host) = filled("2+1", 3, "");
    (1..=3).for_each(|drive| _ = rig.ok(&format!("fault d{drive} --delay 100ms")));
    host.fill(0..2 * MIB, 2);
    host.check(0..2 * MIB, 2);
    let ejections = ["drive-soft-failed", "drive-down", "drive-dead"];
    assert!(!rig.events().iter().any(|event| ejections.contains(&event.kind.as_str())));
}

#[test]
fn a_drive_of_a_large_volume_catches_up_on_little_more_than_it_missed() {
    const WRITES: u64 = 200;
    for (layout, count) in [("mirror", 2), ("2+1", 3)] {
        let config = drives(count).replace("512MiB", "1100GiB")
            + &volume(layout, count).replace("64MiB", "1TiB");
        let rig = Rig::started(&(config + "[rebuild]\nautomatic = false\n"));
        let mut host = Host::of(&rig, "vol0");
        // Half of the writes go to regions that are in use, and half to new ones.
        let blocks = || (0..WRITES).map(|number| number * 5003 * MIB + number);
        blocks().step_by(2).for_each(|block| host.fill(block..block + 2, 1));
        rig.unplug("d1");
        blocks().for_each(|block| host.fill(block..block + 1, 2));
        rig.ok("fault d1 --clear");
        let copied = rig.await_volume("vol0", VolumeState::Online).totals.rebuilt_bytes;
        assert!((1..=4 * WRITES * BLOCK).contains(&copied), "{layout}: {copied} bytes");
        rig.unplug("d2");
        for (number, block) in blocks().enumerate() {
            host.check(block..block + 1, 2);
            host.check(block + 1..block + 2, u64::from(number % 2 == 0));
        }
    }
}
