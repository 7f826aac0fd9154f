//! Crashes and lost drives, on real files.

use std::fs;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use ballast::api::VolumeState;

use crate::harness::{Rig, wait_for};
use crate::host::{Host, MIB};

const WRITERS: u64 = 8;
/// Not a whole number of stripes, so that neighbouring writers share one.
const BLOCKS_EACH: u64 = 100;

/// Writes until the appliance dies. Returns, for each block, the last version that was acknowledged
/// and the last that was sent.
fn write_until_cut_off(mut host: Host, own: Range<u64>, writes: &AtomicU64) -> Vec<[u64; 2]> {
    let mut versions = vec![[1, 1]; BLOCKS_EACH as usize];
    let mut random = fastrand::Rng::with_seed(own.start);
    for version in 2.. {
        let start = random.u64(own.clone());
        let blocks = start..own.end.min(start + random.u64(1..=40));
        let acknowledged = host.write(blocks.clone(), version);
        for block in blocks {
            let [old, _] = versions[(block - own.start) as usize];
            versions[(block - own.start) as usize] =
                [if acknowledged { version } else { old }, version];
        }
        if !acknowledged {
            break;
        }
        writes.fetch_add(1, Ordering::Relaxed);
    }
    versions
}

fn kill_under_load_then_delete(layout: &str, count: usize, lost: &[&str]) {
    let mut rig = Rig::serving(layout, count);
    // On a busy machine a drive may stall and be written around, which would use up margin.
    rig.ok("policy set health.write_around never");
    let all = 0..WRITERS * BLOCKS_EACH;
    Host::of(&rig, "vol0").fill(all.clone(), 1);
    let writes = &AtomicU64::new(0);
    let versions: Vec<[u64; 2]> = std::thread::scope(|scope| {
        let writer = |index| {
            let host = Host::of(&rig, "vol0");
            let own = index * BLOCKS_EACH..(index + 1) * BLOCKS_EACH;
            scope.spawn(move || write_until_cut_off(host, own, writes))
        };
        let writers: Vec<_> = (0..WRITERS).map(writer).collect();
        wait_for("load", || (writes.load(Ordering::Relaxed) > 500).then_some(()));
        rig.crash();
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    });
    lost.iter().for_each(|drive| fs::remove_file(rig.path(&format!("{drive}.img"))).unwrap());
    rig.start();
    Host::of(&rig, "vol0").check_with(all, |block| versions[block as usize]);
}

#[test]
fn double_parity_survives_a_kill_and_two_deleted_drives() {
    kill_under_load_then_delete("4+2", 6, &["d2", "d5"]);
}

#[test]
fn single_parity_survives_a_kill_and_a_deleted_drive() {
    kill_under_load_then_delete("3+1", 4, &["d1"]);
}

#[test]
fn a_mirror_survives_a_kill_and_two_deleted_drives() {
    kill_under_load_then_delete("mirror", 3, &["d1", "d2"]);
}

#[test]
fn blank_drives_in_place_of_a_dead_volume_leave_it_offline() {
    let mut rig = Rig::serving("2+1", 3);
    Host::of(&rig, "vol0").fill(0..MIB, 1);
    rig.stop();
    let rename = |rig: &Rig, from: &str, to: &str| {
        for drive in ["d1", "d2", "d3"] {
            fs::rename(rig.path(&format!("{drive}.{from}")), rig.path(&format!("{drive}.{to}")))
                .unwrap();
        }
    };
    rename(&rig, "img", "kept");
    for _ in 0..2 {
        rig.start();
        let volume = rig.volume("vol0");
        assert!(volume.state == VolumeState::Offline && volume.next_step.is_some(), "{volume:?}");
        rig.stop();
    }
    rename(&rig, "kept", "img");
    rig.start();
    Host::of(&rig, "vol0").check(0..MIB, 1);
}

#[test]
fn drives_are_known_by_their_labels_and_not_by_their_paths() {
    let mut rig = Rig::serving("2+1", 3);
    Host::of(&rig, "vol0").fill(0..MIB, 1);
    rig.stop();
    for (from, to) in [("d1.img", "aside"), ("d3.img", "d1.img"), ("aside", "d3.img")] {
        fs::rename(rig.path(from), rig.path(to)).unwrap();
    }
    assert!(rig.ok("inspect d1.img file:d2.img").contains("vol0"));
    rig.fails("inspect file:absent.img", 1, "absent.img");
    assert!(!rig.path("absent.img").exists());
    rig.start();
    rig.await_volume("vol0", VolumeState::Online);
    assert_eq!(rig.members("vol0"), ["d3", "d2", "d1"]);
    Host::of(&rig, "vol0").check(0..MIB, 1);
}
