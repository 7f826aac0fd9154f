//! The history of changes.

use std::fs;

use ballast::api::Change;

use crate::harness::{Rig, drives, volume, wait_for};

const KEY: &str = "DHHC-1:00:nD3kjYnctChXjioQIpI2RNwiTKTDHNXmyZhsORsAvpAmQBRU:";

fn history(rig: &Rig) -> Vec<Change> {
    rig.ok("history --json").lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn every_change_is_kept_with_its_author_and_without_its_keys_through_a_crash() {
    let mut rig = Rig::started(&(drives(3) + &volume("mirror", 2)));
    fs::write(rig.path("key"), KEY).unwrap();
    rig.ok("volume allow vol0 nqn.a --secret-file key");
    rig.fails("volume delete vol0", 6, "--yes");
    rig.ok("status");
    let mut deny = rig.command("volume deny vol0 nqn.a").spawn().unwrap();
    assert!(deny.wait().unwrap().success());
    let is_saved = || rig.read("state/history.jsonl").contains("volume_deny").then_some(());
    wait_for("the entry", is_saved);
    rig.crash();

    let stopped = history(&rig);
    let kinds = stopped.iter().map(|change| &change.what);
    assert!(kinds.eq(["volume-created", "volume_allow", "volume_deny"]), "{stopped:?}");
    let by = stopped[2].by.clone().unwrap();
    assert_eq!((by.uid, by.pid as u32), (rustix::process::geteuid().as_raw(), deny.id()));
    assert_eq!(stopped[0].by, None);

    rig.start();
    rig.ok("drive replace d1 d3");
    let is_finished = |all: &Vec<Change>| all.iter().any(|it| it.what == "rebuild-finished");
    assert!(
        wait_for("the rebuild", || Some(history(&rig)).filter(is_finished)).starts_with(&stopped)
    );
    let shown = rig.ok("history");
    assert!(shown.contains(&format!("{} drive_replace(drive=d1 with=d3)", by.user)), "{shown}");
    assert!(shown.contains("secret=(hidden)"), "{shown}");
    assert!(!(shown + &rig.read("state/history.jsonl")).contains(&KEY[10..30]));
}
