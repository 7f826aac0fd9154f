//! Renaming, removing a plex, spares and read-only exports. Each must outlast a crash.

use std::fs;

use ballast::api::{Status, VolumeState};

use crate::harness::{Rig, drives, volume, wait_for};
use crate::host::{Host, MIB};

fn names(status: &Status) -> [Vec<&str>; 2] {
    let volumes = status.volumes.iter().map(|volume| volume.name.as_str()).collect();
    let mut drives: Vec<_> = status.drives.iter().map(|drive| drive.name.as_str()).collect();
    drives.sort_unstable();
    [volumes, drives]
}

#[test]
fn a_renamed_volume_keeps_its_hosts_and_is_never_created_again() {
    let mut rig = Rig::serving("mirror", 2);
    let (mut host, nqn) = (Host::of(&rig, "vol0"), rig.volume("vol0").nqn);
    host.fill(0..MIB, 1);
    rig.ok("volume create other --size 8MiB --layout mirror");
    rig.fails("volume rename vol0 other", 5, "already");
    rig.says("volume rename vol0 db", &nqn);
    host.fill(MIB..2 * MIB, 1);
    assert_eq!(rig.status().target.hosts[0].volume, "db");
    rig.fails("volume delete vol0 --yes", 4, "renamed to db");
    rig.fails("volume create vol0 --size 8MiB --layout mirror", 5, "NQN");
    rig.fails("volume rename other vol0", 5, "NQN");
    rig.fails("volume create db --size 8MiB --layout mirror", 5, "already");
    let is_as_renamed = |rig: &Rig| {
        assert_eq!(names(&rig.status())[0], ["db", "other"]);
        assert_eq!(rig.volume("db").nqn, nqn);
        Host::of(rig, "db").check(0..2 * MIB, 1);
    };
    rig.crash();
    rig.start();
    is_as_renamed(&rig);

    // The config may have either name, even when only the drives know of the new one.
    rig.stop();
    rig.edit_config("'vol0'", "'db'");
    fs::remove_dir_all(rig.path("state")).unwrap();
    rig.start();
    is_as_renamed(&rig);
    rig.ok("volume rename db vol0");
    assert_eq!(names(&rig.status())[0], ["other", "vol0"]);
}

#[test]
fn a_drive_is_renamed_or_made_a_spare_while_it_is_in_use() {
    let mut rig = Rig::started(&(drives(4) + &volume("2+0", 2)));
    let mut host = Host::of(&rig, "vol0");
    host.fill(0..MIB, 1);
    rig.fails("drive rename d1 d2", 5, "already");
    rig.says("drive rename d1 bay1", "rename it there too");
    host.fill(MIB..2 * MIB, 1);
    assert_eq!(rig.members("vol0"), ["bay1", "d2"]);
    rig.ok("drive set d3 spare on");
    rig.says("drive set bay1 spare on", "stay there");
    rig.fails("volume create v --size 8MiB --layout 2+1", 5, "drives");
    rig.ok("drive fail d4");
    rig.fails("drive rename d4 bay4", 5, "failed");

    rig.crash();
    rig.start();
    assert_eq!(names(&rig.status())[1], ["bay1", "d2", "d3", "d4"]);
    assert_eq!(rig.members("vol0"), ["bay1", "d2"]);
    assert!(rig.drive("d3").spare && rig.drive("bay1").spare);
    Host::of(&rig, "vol0").check(0..2 * MIB, 1);
    rig.ok("drive set d3 spare off");
    rig.ok("drive set bay1 spare off");
    rig.ok("drive rename bay1 d1");
    rig.restart();
    assert_eq!(names(&rig.status())[1], ["d1", "d2", "d3", "d4"]);
    assert!(rig.status().drives.iter().all(|drive| !drive.spare));
}

#[test]
fn a_plex_is_removed_if_the_others_hold_everything() {
    let mut rig = Rig::serving("mirror", 3);
    let (mut host, used) = (Host::of(&rig, "vol0"), rig.drive("d1").free);
    host.fill(0..MIB, 1);
    rig.fails("volume remove-plex vol0 --plex 7", 4, "no plex 7");
    rig.fails("volume remove-plex vol0 --plex 0", 6, "on d1 is destroyed");
    rig.ok("volume remove-plex vol0 --plex 0 --yes");
    host.fill(MIB..2 * MIB, 1);
    rig.crash();
    rig.start();
    assert_eq!(rig.await_volume("vol0", VolumeState::Online).margin, 1);
    assert_eq!(rig.members("vol0"), ["d2", "d3"]);
    wait_for("the space", || (rig.drive("d1").free > used).then_some(()));

    rig.ok("policy set rebuild.automatic false");
    rig.unplug("d3");
    Host::of(&rig, "vol0").fill(0..MIB, 2);
    rig.fails("volume remove-plex vol0 --plex 1 --yes", 5, "cannot do without");
    rig.ok("volume remove-plex vol0 --plex 2 --yes");
    // The drive comes back with its old copy, which is freed and never served.
    rig.restart();
    wait_for("the space", || (rig.drive("d3").free > used).then_some(()));
    assert_eq!(names(&rig.status())[0], ["vol0"]);
    assert_eq!(rig.members("vol0"), ["d2"]);
    let mut host = Host::of(&rig, "vol0");
    host.check(0..MIB, 2);
    host.check(MIB..2 * MIB, 1);
}

#[test]
fn a_read_only_export_takes_no_writes_until_that_is_undone() {
    let mut rig = Rig::serving("mirror", 2);
    let mut host = Host::of(&rig, "vol0");
    host.fill(0..1, 1);
    rig.fails("volume export vol0 --read-only", 6, "will fail at once");
    rig.ok("volume export vol0 --read-only --yes");
    assert!(!host.write(0..1, 2));
    rig.restart();
    rig.says("volume export vol0", "read-only");
    rig.says("status", "this machine, read-only");
    let mut host = Host::of(&rig, "vol0");
    assert!(!host.write(0..1, 2));
    host.check(0..1, 1);
    rig.ok("volume export vol0 --read-write");
    Host::of(&rig, "vol0").fill(0..1, 3);
}
