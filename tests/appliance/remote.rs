//! One appliance's volumes as the drives of another.

use ballast::api::VolumeState;

use crate::harness::{Rig, wait_for};
use crate::host::{Host, MIB};

#[test]
fn a_quirk_is_applied_shown_and_remembered_and_a_drives_own_status_is_shown() {
    let far = Rig::serving("1+0", 1);
    let mut near = Rig::started("[health]\npreset = 'disk'\n");
    near.ok(&format!("drive add far {} --quirk ignores-fua", far.uri("vol0")));
    near.ok("volume create vol0 --size 16MiB --layout 1+0 --drives far");
    Host::of(&near, "vol0").fill(0..MIB, 1);
    near.restart();
    near.await_volume("vol0", VolumeState::Online);
    let has_note = |words: &str| near.drive("far").notes.iter().any(|note| note.contains(words));
    assert!(has_note("followed by a Flush"));
    let mut host = Host::of(&near, "vol0");
    host.check(0..MIB, 1);

    far.unplug("d1");
    assert!(!host.write(0..1, 2));
    wait_for("the status to be shown", || has_note("namespace not ready (0x082)").then_some(()));
}
