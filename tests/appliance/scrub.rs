//! The schedule of scrubs, and the injected faults that only a scrub or a checksum can find.

use ballast::api::ScrubResult;

use crate::harness::{Rig, drives, wait_for};
use crate::host::{Host, MIB};

/// Runs `command`, and gives the result of the next scrub of vol0.
fn scrubbed_after(rig: &Rig, command: &str) -> ScrubResult {
    let before = rig.volume("vol0").last_scrub;
    rig.ok(command);
    wait_for("the scrub", || {
        rig.volume("vol0").last_scrub.filter(|now| Some(now) != before.as_ref())
    })
}

#[test]
fn the_schedule_is_set_at_creation_and_changed_live() {
    let mut rig = Rig::started(&drives(2));
    rig.ok("volume create vol0 --size 8MiB --layout mirror");
    rig.ok("volume create other --size 8MiB --layout mirror --scrub-every never");
    let status = rig.ok("status");
    assert!(status.contains("every 30d; the next is due in") && status.contains("not scheduled"));
    rig.fails("volume set vol0 colour red", 2, "the keys are: ");
    rig.fails("volume set vol0 scrub_every 0", 2, "\"never\"");
    rig.fails("volume set nil scrub_every 1d", 4, "nil");
    rig.fails("scrub", 2, "VOLUME");
    rig.fails("scrub vol0 --all", 2, "--all");

    scrubbed_after(&rig, "volume set vol0 scrub_every 1s");
    rig.ok("volume set vol0 scrub_every weekly");
    rig.restart();
    assert_eq!(rig.volume("vol0").scrub_every.to_string(), "7d");
    assert!(rig.ok("status").contains("Z, 0B repaired, 0 mismatches"));
    assert_eq!(rig.volume("other").last_scrub, None);
    scrubbed_after(&rig, "scrub --all");
    wait_for("the other scrub", || rig.volume("other").last_scrub);
}

#[test]
fn injected_corruption_strikes_data_alone_and_a_scrub_repairs_it() {
    let mut rig = Rig::started(&drives(3));
    rig.fails("fault d1 --corrupt 1.5", 2, "from 0 to 1");
    // It follows the label, so it strikes a volume that is created later.
    assert!(rig.ok("fault d1 --lose-writes 100%").contains("100% of writes are lost"));
    rig.ok("volume create vol0 --size 8MiB --layout mirror --copies 3");
    for (version, fault) in (1..).zip([None, Some("--misdirect 1"), Some("--corrupt 1")]) {
        fault.inspect(|fault| drop(rig.ok(&format!("fault d1 {fault}"))));
        Host::of(&rig, "vol0").fill(0..MIB, version);
        if version < 3 {
            rig.ok("fault d1 --clear");
        }
        let found = scrubbed_after(&rig, "scrub vol0");
        assert!(found.repaired_bytes > 0 && found.mismatches == 0, "{fault:?}: {found:?}");
        rig.restart();
        // With a label or a record damaged, d1 would be missing now.
        let found = scrubbed_after(&rig, "scrub vol0");
        assert_eq!((found.repaired_bytes, found.skipped_members), (0, Vec::new()));
        Host::of(&rig, "vol0").check(0..MIB, version);
    }
}

#[test]
fn a_converted_volume_keeps_a_lying_drive_from_its_hosts() {
    let mut rig = Rig::started(&drives(2));
    rig.fails("volume create vol0 --size 8MiB --layout mirror --checksums maybe", 2, "\"off\"");
    rig.ok("volume create vol0 --size 8MiB --layout mirror --checksums off");
    assert!(rig.ok("status").contains("no checksums"));
    Host::of(&rig, "vol0").fill(0..MIB, 1);
    rig.fails("volume set vol0 checksums on", 6, "the first release");
    scrubbed_after(&rig, "volume set vol0 checksums on --yes");
    assert!(rig.volume("vol0").checksums);
    rig.fails("volume set vol0 checksums off", 5, "copy it");
    rig.ok("fault d1 --lose-writes 1");
    Host::of(&rig, "vol0").fill(0..MIB / 2, 2);
    rig.ok("fault d1 --corrupt 1");
    Host::of(&rig, "vol0").check(0..MIB / 2, 2);
    Host::of(&rig, "vol0").check(MIB / 2..MIB, 1);
    rig.ok("fault d1 --clear");
    scrubbed_after(&rig, "scrub vol0");
    assert!(rig.ok("status").contains("checksum errors"));
    assert!(rig.events().iter().any(|event| event.kind == "checksum-error"));
    rig.restart();
    assert!(rig.drive("d1").checksum_errors > 0 && rig.drive("d2").checksum_errors == 0);
    rig.unplug("d2");
    Host::of(&rig, "vol0").check(0..MIB / 2, 2);
}
