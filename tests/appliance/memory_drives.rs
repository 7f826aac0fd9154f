//! Volumes on the drives that benchmarks use: `null:`, and sparse `ram:`.

use ballast::api::VolumeState;

use crate::harness::Rig;
use crate::host::{Host, MIB};

/// A mirror of 1 TiB on two drives with these keys, written at `blocks` and then while one drive
/// was away.
fn mirror_after_an_outage(keys: &str, blocks: [u64; 2]) -> Rig {
    let drive = |name| format!("[[drive]]\nname = '{name}'\nsize = '2TiB'\n{keys}\n");
    let volume = "[[volume]]\nname = 'vol0'\nsize = '1TiB'\nlayout = 'mirror'\n";
    let rig = Rig::started(&(drive("d1") + &drive("d2") + volume + "drives = ['d1', 'd2']\n"));
    rig.await_volume("vol0", VolumeState::Online);
    let mut host = Host::of(&rig, "vol0");
    host.fill(blocks[0]..blocks[0] + 8, 1);
    rig.unplug("d1");
    host.fill(blocks[1]..blocks[1] + 8, 1);
    rig.ok("fault d1 --clear");
    rig.await_volume("vol0", VolumeState::Online);
    rig
}

#[test]
fn a_volume_on_null_drives_is_served_through_an_outage() {
    for uri in ["uri = 'null:'", "uri = 'null:?untouched'"] {
        let rig = mirror_after_an_outage(uri, [0, 64 * MIB]);
        assert!(rig.volume("vol0").reason.unwrap().contains("null: drive"));
    }
}

#[test]
fn sparse_ram_drives_hold_a_volume_that_is_larger_than_memory() {
    let blocks = [0, (MIB << 20) - 8];
    let rig = mirror_after_an_outage("uri = 'ram:'\nsparse = true", blocks);
    rig.unplug("d2");
    let mut host = Host::of(&rig, "vol0");
    blocks.into_iter().for_each(|first| host.check(first..first + 8, 1));
}
