//! Managing drives, and what the appliance does by itself when they fail.

use std::fs::{self, File};
use std::process::Command;

use ballast::api::{DriveStatus, VolumeState};
use ballast::health::DriveState;

use crate::harness::{Rig, drive, drives, outcome, volume, wait_for};
use crate::host::{Host, MIB};

#[test]
fn a_missing_drive_is_explained_and_replaced_with_the_command_that_status_gives() {
    let mut rig = Rig::serving("2+2", 4);
    let mut host = Host::of(&rig, "vol0");
    host.fill(0..8 * MIB, 1);
    rig.unplug("d2");
    assert_eq!(rig.await_volume("vol0", VolumeState::Degraded).margin, 1);
    wait_for("a verdict", || rig.drive("d2").wait_seconds_left);
    let status = rig.ok("status");
    for words in ["degraded, can lose 1 drive", "`ballast drive replace d2`", "verdict:", "wait:"] {
        assert!(status.contains(words), "{status}");
    }
    rig.fails("drive replace d2", 5, "spare");
    rig.fails("drive remove d2", 5, "vol0");
    rig.fails("drive add d1 ram: --size 1GiB", 5, "already");
    rig.fails("drive add twin file:d1.img", 5, "d1");
    rig.ok("drive add new file:new.img --size 512MiB");
    rig.ok("drive replace d2 new");
    host.fill(0..MIB, 2);
    rig.await_volume("vol0", VolumeState::Online);
    rig.ok("drive remove d2");

    rig.restart();
    let listed: Vec<DriveStatus> = rig.json("drive list");
    assert!(listed.iter().map(|drive| &drive.name).eq(["d1", "d3", "d4", "new"]));
    assert_eq!(rig.members("vol0"), ["d1", "new", "d3", "d4"]);
    rig.await_volume("vol0", VolumeState::Online);
    rig.unplug("d1");
    rig.unplug("d3");
    rig.fails("drive fail d4 --yes", 5, "vol0");
    let mut host = Host::of(&rig, "vol0");
    host.check(0..MIB, 2);
    host.check(MIB..8 * MIB, 1);
}

#[test]
fn a_critical_volume_is_rebuilt_onto_the_spare_unasked_and_only_where_written() {
    let rig = Rig::started(&(drives(3) + &drive("spare") + "spare = true\n" + &volume("2+1", 3)));
    let mut host = Host::of(&rig, "vol0");
    host.fill(0..8 * MIB, 1);
    rig.unplug("d3");
    wait_for("the spare", || (rig.members("vol0") == ["d1", "d2", "spare"]).then_some(()));
    let rebuilt = rig.await_volume("vol0", VolumeState::Online).totals.rebuilt_bytes;
    assert!((4 << 20..=16 << 20).contains(&rebuilt), "{rebuilt}");
    rig.unplug("d1");
    host.check(0..8 * MIB, 1);
}

#[test]
fn a_replacement_is_cancelled_and_its_space_is_free_again() {
    let rig = Rig::started(&(drives(3) + &volume("mirror", 2)));
    let mut host = Host::of(&rig, "vol0");
    host.fill(0..32 * MIB, 1);
    rig.fails("drive replace d1 --cancel", 5, "is not being replaced");
    rig.fails("drive replace d1 d3 --cancel", 2, "--cancel");
    // The copy cannot end, and the labels and records are small enough to get through.
    rig.ok("fault d3 --rate 512KiB");
    rig.ok("drive replace d1 d3");
    assert!(rig.ok("drive replace d1 --cancel").contains("d1 stays in vol0"));
    assert_eq!(rig.members("vol0"), ["d1", "d2"]);
    rig.ok("fault d3 --clear");
    wait_for("the space", || (rig.drive("d3").free > rig.drive("d1").free).then_some(()));
    rig.unplug("d2");
    host.check(0..32 * MIB, 1);
}

#[test]
fn a_blank_drive_in_the_place_of_a_lost_one_is_rebuilt_onto_unasked() {
    let rig = Rig::serving("2+2", 4);
    let mut host = Host::of(&rig, "vol0");
    host.fill(0..4 * MIB, 1);
    fs::remove_file(rig.path("d3.img")).unwrap();
    rig.await_drive("d3", DriveState::Down);
    File::create(rig.path("blank")).unwrap().set_len(512 << 20).unwrap();
    fs::rename(rig.path("blank"), rig.path("d3.img")).unwrap();
    rig.await_volume("vol0", VolumeState::Online);
    rig.unplug("d1");
    rig.unplug("d2");
    host.check(0..4 * MIB, 1);
}

#[test]
fn a_shelf_that_returns_costs_only_what_was_written_meanwhile() {
    let shelved = |name| drive(name) + "domains = ['shelf:b']\n";
    let spare = drive("spare") + "spare = true\n";
    let config = drives(2) + &shelved("d3") + &shelved("d4") + &spare + &volume("2+2", 4);
    let rig = Rig::started(&config);
    let mut host = Host::of(&rig, "vol0");
    host.fill(0..64 * MIB, 1);
    let before = rig.await_volume("vol0", VolumeState::Online).totals.rebuilt_bytes;
    rig.fails("domain maintain shelf:c --for 1h", 4, "shelf:c");
    rig.fails("domain maintain shelf:b --for 1h", 6, "vol0 would be critical");
    rig.ok("domain maintain shelf:b --for 1h --yes");
    rig.unplug("d3");
    rig.unplug("d4");
    rig.await_volume("vol0", VolumeState::Critical);
    assert!(rig.ok("status").contains("shelf:b is under maintenance"));
    host.fill(0..MIB, 2);
    rig.ok("fault d3 --clear");
    rig.ok("fault d4 --clear");
    let rebuilt = rig.await_volume("vol0", VolumeState::Online).totals.rebuilt_bytes - before;
    assert!((1 << 20..=16 << 20).contains(&rebuilt), "{rebuilt}");
    assert_eq!(rig.members("vol0"), ["d1", "d2", "d3", "d4"]);
    rig.ok("domain maintain shelf:b --for 0");
    assert!(rig.status().domains.is_empty());
    rig.unplug("d1");
    rig.unplug("d2");
    host.check(0..MIB, 2);
    host.check(MIB..64 * MIB, 1);
}

#[test]
fn maintenance_that_would_take_a_volume_offline_needs_force() {
    let rig = Rig::started(&(drives(2) + "domains = ['rack:1']\n" + &volume("2+0", 2)));
    rig.fails("domain maintain rack:1 --for 1h --yes", 5, "vol0 would be offline");
    rig.ok("domain maintain rack:1 --for 1h --force");
}

#[test]
fn a_failed_drive_stays_failed_until_it_is_put_online() {
    for (how, state) in [("", DriveState::Dead), ("--soft", DriveState::SoftFailed)] {
        let mut rig = Rig::serving("mirror", 2);
        rig.fails(&format!("drive fail d2 {how}"), 6, "redundancy");
        rig.ok(&format!("drive fail d2 {how} --yes"));
        Host::of(&rig, "vol0").fill(0..MIB, 1);
        rig.restart();
        rig.await_drive("d2", state);
        rig.ok("drive online d2");
        rig.await_volume("vol0", VolumeState::Online);
        rig.unplug("d1");
        Host::of(&rig, "vol0").check(0..MIB, 1);
    }
}

#[test]
fn hosts_are_served_through_every_kind_of_fault_and_the_operator_is_told() {
    let rig = Rig::serving("2+2", 4);
    let mut host = Host::of(&rig, "vol0");
    let faults = ["--hang", "--delay 5s", "--errors", "--rate 4KiB", "--unplug"];
    for (version, fault) in (1..).zip(faults) {
        let seen = rig.events().len();
        rig.ok(&format!("fault d1 {fault}"));
        host.fill(0..MIB, version);
        host.check(0..MIB, version);
        let about_it = |event: &ballast::api::Event| event.subject == "d1" && event.kind != "fault";
        wait_for(fault, || rig.events()[seen..].iter().any(about_it).then_some(()));
        rig.ok("fault d1 --clear");
        rig.ok("drive online d1");
        rig.await_volume("vol0", VolumeState::Online);
    }
    rig.fails("fault d9 --hang", 4, "d9");
}

#[test]
fn a_drive_with_a_file_system_is_untouched_until_it_is_wiped() {
    let mut rig = Rig::new(&(drives(2) + &volume("mirror", 2)));
    File::create(rig.path("d2.img")).unwrap().set_len(256 << 20).unwrap();
    let made = outcome(Command::new("/sbin/mkfs.ext4").arg("-q").arg(rig.path("d2.img")));
    assert_eq!(made.code, 0, "{}", made.err);
    let modified = |rig: &Rig| fs::metadata(rig.path("d2.img")).unwrap().modified().unwrap();
    let before = modified(&rig);
    rig.start();
    assert_eq!(rig.volume("vol0").state, VolumeState::Offline);
    let status = rig.ok("status");
    assert!(status.contains("ext") && status.contains("ballast drive wipe d2"), "{status}");
    rig.fails("volume create v --size 8MiB --layout mirror --drives d1,d2", 5, "ext");
    rig.fails("volume create v --size 8MiB --layout mirror", 5, "");
    rig.fails("drive wipe d2", 6, "lost");
    assert_eq!(modified(&rig), before);
    rig.ok("drive wipe d2 --yes");
    rig.await_volume("vol0", VolumeState::Online);
    rig.fails("drive wipe d2 --yes", 5, "vol0");
}
