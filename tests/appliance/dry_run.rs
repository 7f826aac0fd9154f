//! `--dry-run` says what would happen, and nothing does.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;

use serde_json::{Value, json};

use crate::harness::{Rig, drive, drives, volume};

#[test]
fn a_dry_run_gives_the_plan_or_the_refusal_and_changes_nothing() {
    let shelved = |name| drive(name) + "domains = ['shelf:b']\n";
    let rig = Rig::started(&(drives(2) + &shelved("d3") + &shelved("d4") + &volume("mirror", 2)));
    rig.ok("volume create bare --size 8MiB --layout mirror --drives d1,d2 --checksums off");
    let state = || {
        let status = rig.status();
        let volumes = status.volumes.iter().map(|it| {
            let drives: Vec<_> = it.members.iter().map(|member| &member.drive).collect();
            json!([it.name, it.size, it.hosts, it.listed_only, it.converting, it.checksums, drives])
        });
        let drives = status.drives.iter().map(|it| json!([it.name, it.free, it.state.is_open()]));
        let blank = fs::metadata(rig.path("d3.img")).unwrap().modified().unwrap();
        (volumes.chain(drives).collect::<Vec<_>>(), status.domains.len(), blank, rig.ok("history"))
    };
    let before = state();
    for (line, words) in [
        ("volume create v --size 8MiB --layout 3+1", "would create v, of 8MiB, on d"),
        ("volume create v --size 8MiB --layout mirror --drives d3,d4", "if shelf:b is lost"),
        ("volume grow vol0 --size +1M", "to 65MiB"),
        ("volume delete vol0", "destroys all its data"),
        ("volume rename vol0 db", "would rename"),
        ("volume set bare checksums on", "of each drive"),
        ("volume allow vol0 nqn.a", "kept out"),
        ("volume deny vol0 --any", "admits no host"),
        ("volume add-plex vol0 --wait", "would add plex 2 to vol0, on d"),
        ("volume remove-plex vol0 --plex 1", "margin of 0"),
        ("volume split vol0 copy --plex 1", "never be merged"),
        ("drive add new file:new.img --size 1GiB", "would add new"),
        ("drive rename d1 bay1", "would rename"),
        ("drive replace d1 d4", "would move bare from d1 to d4"),
        ("drive fail d1", "would move vol0 from d1 to d"),
        ("drive remove d3", "would remove"),
        ("drive wipe d3", "will be lost"),
        ("domain maintain shelf:b --for 1h", "d3, d4 are out"),
    ] {
        rig.says(&format!("{line} --dry-run --yes"), words);
    }
    for (line, status, words) in [
        ("volume create vol0 --size 8MiB --layout mirror", 5, "already"),
        ("volume grow vol0 --size 600MiB", 5, "free"),
        ("volume split vol0 copy --plex 2", 5, "missing"),
        ("drive replace d1 d2", 5, "already has a member"),
        ("drive replace d1 --cancel", 5, "not being replaced"),
        ("drive remove d1", 5, "uses drive"),
        ("drive stall d1", 2, "no dry run"),
        ("drive test file:new.img", 2, "no dry run"),
    ] {
        rig.fails(&format!("{line} --dry-run"), status, words);
    }
    assert_eq!(state(), before);
    assert!(!rig.path("new.img").exists());

    let listed = rig.ok("domain list");
    assert!(listed.lines().any(|line| line.starts_with("shelf:b") && line.contains("d3,d4")));
    rig.ok("volume create v --size 8MiB --layout mirror --drives d3,d4");
    rig.ok("domain maintain shelf:b --for 1h --force");
    let domains: Vec<ballast::api::Domain> = rig.json("domain list");
    let shelf = domains.iter().find(|domain| domain.name == "shelf:b").unwrap();
    assert!(shelf.offline == ["v"] && shelf.maintenance_seconds_left.is_some());
}

#[test]
fn an_appliance_that_knows_no_dry_run_is_sent_nothing_that_it_could_carry_out() {
    let rig = Rig::new("");
    fs::create_dir(rig.path("state")).unwrap();
    let listener = UnixListener::bind(rig.path("state/control.sock")).unwrap();
    let older = std::thread::spawn(move || {
        let (mut stream, mut line) = (listener.accept().unwrap().0, String::new());
        BufReader::new(&stream).read_line(&mut line).unwrap();
        let error = json!({ "code": -32601, "message": "unknown", "data": { "kind": "invalid" } });
        writeln!(stream, "{}", json!({ "jsonrpc": "2.0", "id": 1, "error": error })).unwrap();
        line.parse::<Value>().unwrap()
    });
    rig.fails("volume delete vol0 --yes --dry-run", 2, "older release");
    assert_eq!(older.join().unwrap()["method"], "dry_run");
}
