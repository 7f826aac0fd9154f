//! A command does what it seems to ask for, or its answer says otherwise.

use ballast::api::{MemberState, VolumeState};

use crate::harness::{Rig, drive, drives, wait_for};
use crate::host::{Host, MIB};

#[test]
fn a_volume_grows_by_an_amount_by_a_share_or_as_far_as_it_can() {
    let rig = Rig::started(&drives(2));
    rig.ok("volume create v --size 16MiB --layout mirror");
    rig.says("volume grow v --size +20M", "holds 36MiB, up from 16MiB");
    rig.ok("volume grow v --size +50%");
    assert_eq!(rig.volume("v").size, 54 << 20);
    rig.fails("volume grow v --size 50%", 2, "+50%");
    rig.fails("volume grow v --size -1M", 2, "not shrink");
    rig.fails("volume grow v --size +16000PiB", 2, "can grow to");
    rig.ok("volume grow v --size max");
    assert!(rig.drive("d1").free <= 2 << 20);
    let end = rig.volume("v").size / 4096;
    let mut host = Host::of(&rig, "v");
    host.fill(end - 1..end, 1);
    host.check(end - 1..end, 1);
    rig.fails("volume grow v --size max", 5, "free");
}

#[test]
fn a_new_volume_or_drive_is_told_where_it_differs_from_its_options() {
    let rig = Rig::started(&(drives(2) + &drive("s") + "spare = true\n"));
    let create = |name: &str, rest: &str| format!("volume create {name} --layout mirror {rest}");
    assert!(!rig.ok(&create("plain", "--size 8MiB")).contains("warning"));
    rig.says(&create("one", "--size 8MiB --drives d1"), "warning: it is a mirror with one copy");
    let odd = rig.ok(&create("odd", "--size 9MB --chunk 8K --consistency bitmap --drives d1,s"));
    for words in ["rounded down", "`chunk` has no", "`consistency` has no", "s, which is a spare"] {
        assert!(odd.contains(words), "{odd}");
    }
    std::fs::File::create(rig.path("old.img")).unwrap().set_len(64 << 20).unwrap();
    rig.says("drive add old file:old.img --size 1GiB --domain shelf:a", "it holds 64MiB");
    rig.says("domain maintain shelf:a --for 0", "was not under maintenance");
    rig.says("drive wipe old --yes", "not erased");
}

#[test]
fn stalling_failing_and_replacing_a_drive_say_what_becomes_of_its_volumes() {
    let rig = Rig::started(&drives(5));
    rig.ok("volume create two --size 32MiB --layout mirror --drives d1,d2");
    rig.ok("volume create three --size 8MiB --layout mirror --drives d1,d2,d3");
    let stalled = rig.ok("drive stall d1");
    assert!(stalled.contains("two is still written") && stalled.contains("three is not written"));
    let first = |name: &str| rig.volume(name).members[0].state;
    ["two", "three"].into_iter().for_each(|name| Host::of(&rig, name).fill(0..MIB, 1));
    wait_for("d1 to fall behind", || (first("three") == MemberState::Stale).then_some(()));
    assert_eq!(first("two"), MemberState::Current);
    rig.says("scrub two", "once none of its drives is stalled");
    rig.ok("drive online d1");
    rig.await_volume("three", VolumeState::Online);

    // A member that lacks something on a stalled drive stays a replacement.
    rig.ok("drive stall d4");
    rig.says("drive replace d3 d4", "three by d4");
    rig.says("drive replace d3 d5", "d5 is not used");
    rig.ok("drive replace d3 --cancel");
    rig.says("drive fail d3 --yes", "only until that rebuild has ended");
    wait_for("the rebuild", || (rig.members("three") == ["d1", "d2", "d5"]).then_some(()));
    rig.ok("policy set rebuild.automatic false");
    rig.says("drive fail d5 --yes", "`ballast drive replace d5`");
}
