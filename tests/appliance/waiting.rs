//! `--wait`, and the status of one volume.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use ballast::api::{DriveState, Status};

use crate::harness::{Rig, drives, volume};
use crate::host::{Host, MIB};

/// Starts the command, and returns once a line of its progress has all these words.
#[track_caller]
fn showing(rig: &Rig, line: &str, words: &[&str]) -> Child {
    let mut child =
        rig.command(line).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stderr.as_mut().unwrap()).lines().map(Result::unwrap);
    assert!(lines.any(|line| words.iter().all(|word| line.contains(word))), "{line}: {words:?}");
    child
}

#[track_caller]
fn ends(child: Child, status: i32, words: &str) {
    let output = child.wait_with_output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.code() == Some(status) && text.contains(words), "{text}");
}

#[test]
fn a_command_that_waits_shows_its_progress_and_ends_as_the_work_does() {
    let rig = Rig::started(&(drives(3) + &volume("mirror", 2)));
    Host::of(&rig, "vol0").fill(0..16 * MIB, 1);
    // No scrub gets on while a drive is stalled.
    rig.ok("drive stall d1");
    let scrub = showing(&rig, "scrub vol0 --wait", &["vol0 scrub [....", "0B of"]);
    rig.ok("scrub vol0 --stop");
    ends(scrub, 1, "scrub stopped");
    let scrub = showing(&rig, "scrub --all --wait", &["vol0 scrub"]);
    rig.ok("drive online d1");
    ends(scrub, 0, "0 mismatches");

    rig.ok("fault d3 --rate 2MiB");
    let replace = showing(&rig, "drive replace d1 d3 --wait", &["vol0 rebuild [", "s left"]);
    rig.ok("fault d3 --clear");
    ends(replace, 0, "vol0 has d3 for d1");
    assert_eq!(rig.members("vol0"), ["d3", "d2"]);
    rig.await_drive("d1", DriveState::Up);
    rig.says("drive fail d2 --yes --wait", "vol0 has d1 for d2");
    rig.fails("drive fail d1 --yes --wait", 1, "cannot be rebuilt");
    rig.ok("drive online d1");
    rig.await_drive("d1", DriveState::Up);
    rig.says("status vol0 --wait", "online, can lose 1 drive");
}

#[test]
fn a_conversion_or_a_new_plex_is_waited_for_and_a_volume_has_a_status_of_its_own() {
    let rig = Rig::started(&drives(3));
    rig.ok("volume create a --size 8MiB --layout mirror --drives d1 --checksums off");
    rig.ok("volume create b --size 8MiB --layout mirror --drives d3");
    Host::of(&rig, "a").fill(0..MIB, 1);
    rig.says("volume add-plex a --drives d2 --wait", "a is whole");
    assert_eq!(rig.volume("a").margin, 1);
    rig.says("volume set a checksums on --yes --wait", "a has all its checksums");
    assert!(rig.volume("a").checksums);

    rig.unplug("d3");
    let status: Status = rig.json("status a");
    assert!(status.volumes.len() == 1 && status.drives.iter().map(|it| &it.name).eq(["d1", "d2"]));
    rig.fails("status b --check", 7, "");
    rig.fails("status b --wait", 1, "b is offline");
    rig.fails("status c", 4, "no volume");
}
