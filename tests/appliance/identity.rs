//! Second paths and mistyped paths, on real files and sockets.

use std::fs;
use std::io::Read;
use std::path::Path;

use ballast::api::VolumeState;
use ballast::format::label::Label;

use crate::harness::{Rig, drives, volume, wait_for};
use crate::host::{Host, MIB};

#[test]
fn a_second_address_of_a_remote_drive_is_never_wiped() {
    let shelf = Rig::serving("1+0", 1);
    let uri = shelf.uri("vol0");
    let mut rig = Rig::started(&format!("[[drive]]\nname = 'far'\nuri = '{uri}'\n"));
    let again = format!("{uri}?digest=header");
    rig.ok(&format!("drive add early {again}"));
    rig.ok("volume create v --size 8MiB --layout 1+0 --drives far");
    Host::of(&rig, "v").fill(0..MIB, 1);
    rig.fails("drive wipe early --yes", 5, "second path to drive far");
    rig.ok("drive remove early");
    assert!(rig.ok(&format!("drive add late {again}")).contains("second path to drive far"));
    rig.fails("drive wipe late --yes", 5, "second path to drive far");
    rig.unplug("far");
    rig.fails("drive wipe late --yes", 5, "may be a second path");
    rig.restart();
    Host::of(&rig, "v").check(0..MIB, 1);
}

#[test]
fn a_link_to_a_drive_cannot_be_added_even_while_that_is_failed() {
    let mut rig = Rig::serving("mirror", 2);
    fs::hard_link(rig.path("d2.img"), rig.path("link.img")).unwrap();
    rig.ok("drive fail d2 --yes");
    rig.restart();
    rig.fails("drive add twin file:link.img", 1, "under another drive's name");
}

#[test]
fn a_mistyped_path_leaves_the_member_missing_until_it_is_corrected() {
    let mut rig = Rig::started(&(drives(3) + &volume("2+1", 3) + "[rebuild]\nsettle = '0s'\n"));
    Host::of(&rig, "vol0").fill(0..MIB, 1);
    rig.stop();
    rig.edit_config("d3.img", "typo.img");
    rig.start();
    let advice = wait_for("the hint", || {
        rig.volume("vol0").next_step.filter(|advice| advice.contains("check its path"))
    });
    assert!(advice.contains("d3 is a blank file"), "{advice}");
    assert!(rig.events().iter().all(|event| event.kind != "rebuild-started"));
    rig.stop();
    rig.edit_config("typo.img", "d3.img");
    rig.start();
    rig.await_volume("vol0", VolumeState::Online);
    rig.unplug("d1");
    Host::of(&rig, "vol0").check(0..MIB, 1);
}

#[test]
fn a_listed_volume_in_memory_is_created_at_every_start_beside_lasting_drives() {
    let memory = "[[drive]]\nname = 'r'\nuri = 'ram:'\nsize = '64MiB'\n\
                  [[volume]]\nname = 'scratch'\nsize = '8MiB'\nlayout = '1+0'\ndrives = ['r']\n";
    let later = "[[volume]]\nname = 'later'\nsize = '8MiB'\nlayout = '1+0'\ndrives = ['d2']\n";
    let mut rig = Rig::started(&(drives(2) + memory + &volume("1+0", 1) + later));
    // Traces are written together, so this one shows that any of `scratch` would be there too.
    wait_for("a trace", || {
        let label = Label::decode(&first_bytes(&rig.path("d1.img"))).ok()?;
        label.traces.iter().any(|trace| trace.name == "later").then_some(())
    });
    rig.restart();
    let scratch = rig.volume("scratch");
    assert_eq!(scratch.state, VolumeState::Online);
    assert!(scratch.reason.unwrap().contains("ram: drive"));
}

fn first_bytes(path: &Path) -> [u8; 4096] {
    let mut bytes = [0; 4096];
    fs::File::open(path).unwrap().read_exact(&mut bytes).unwrap();
    bytes
}
