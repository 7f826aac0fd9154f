//! Verification passes on a sound drive, and catches each way in which one can lie.

use drivers::{Command, Op};

use crate::rig::Rig;

const JOB: &str = "--rw=randwrite --size=1m --iodepth=8 --verify=crc32c";
const VICTIM: u64 = 40960;

/// Applies `harm` to the `nth` command of `op` on one block.
fn harm_once(rig: &Rig, op: Op, nth: usize, harm: fn(&mut Command) -> bool) {
    let mut count = 0;
    rig.hook(move |command| {
        let hit = command.op == op && command.offset == VICTIM;
        count += usize::from(hit);
        !(hit && count == nth) || harm(command)
    });
}

fn assert_caught(rig: &Rig, extra: &str, words: &str) {
    let message = rig.run(&format!("{JOB} {extra}")).unwrap_err().to_string();
    assert!(message.contains(words), "{message}");
    assert_eq!(rig.report()["jobs"][0]["error"], 84);
}

#[test]
fn overlapping_jobs_of_mixed_sizes_check_each_other() {
    let report = Rig::new().run(
        "--rw=randrw --size=4m --io_size=24m --bssplit=512/40:4k/30:64k/28:2560k/2 --norandommap \
         --iodepth=24 --numjobs=3 --verify=md5 --verify_backlog=50 --group_reporting",
    );
    let job = &report.unwrap()["jobs"][0];
    assert!(job["verified_bytes"].as_u64() > job["write"]["io_bytes"].as_u64());
}

#[test]
fn reading_back_does_not_count_against_the_rate_of_writes() {
    let rig = Rig::new();
    harm_once(&rig, Op::Read, 1, |_| {
        std::thread::sleep(std::time::Duration::from_millis(100));
        true
    });
    let job = &rig.run(&format!("{JOB} --rw=write --iodepth=1")).unwrap()["jobs"][0];
    let runtime = |direction: &str| job[direction]["runtime"].as_u64().unwrap();
    assert!(runtime("read") >= runtime("write") + 100);
}

#[test]
fn one_wrong_bit_is_caught() {
    let rig = Rig::new();
    harm_once(&rig, Op::Write, 1, |command| {
        command.buf.as_mut().unwrap()[1000] ^= 4;
        true
    });
    assert_caught(&rig, "", "offset 41472: it is corrupt in 1 of 512 bytes");
}

#[test]
fn a_pattern_is_checked_with_a_header_or_without() {
    for kind in ["pattern", "meta"] {
        let (rig, pattern) = (Rig::new(), format!("--verify={kind} --verify_pattern=0xee01"));
        rig.hook(|command| {
            let is_write = command.op == Op::Write;
            assert!(!is_write || command.buf.as_ref().unwrap()[32..512] == [0xee, 1].repeat(240));
            true
        });
        assert_eq!(
            rig.run(&format!("{JOB} {pattern}")).unwrap()["jobs"][0]["verified_bytes"],
            1 << 20
        );
        harm_once(&rig, Op::Write, 1, |command| {
            command.buf.as_mut().unwrap()[1000] ^= 4;
            true
        });
        assert_caught(&rig, &pattern, "offset 41472: it is corrupt in 1 of 512 bytes");
    }
    let rig = Rig::new();
    harm_once(&rig, Op::Read, 1, |_| false);
    assert!(rig.run("--rw=write --size=64k --verify=pattern --verify_pattern=0xee").is_err());
}

#[test]
fn jobs_with_different_patterns_do_not_blame_each_other() {
    let jobs = "--name=a --rw=write --verify_pattern=1 --name=b --rw=randrw --verify_pattern=2";
    Rig::new().run(&format!("--size=256k {jobs} --wait_for=a")).unwrap();
}

#[test]
fn a_lost_write_is_caught_whatever_was_there_before() {
    let rig = Rig::new();
    harm_once(&rig, Op::Write, 1, |_| false);
    assert_caught(&rig, "", "offset 40960: it holds zeros");
    harm_once(&rig, Op::Write, 2, |_| false);
    assert_caught(&rig, "--loops=2", "stale data: write 1 instead of write 2");
    rig.run(JOB).unwrap();
    harm_once(&rig, Op::Write, 1, |_| false);
    assert_caught(&rig, "", "different runs");
}

#[test]
fn a_read_of_the_wrong_place_or_of_nothing_is_caught() {
    let rig = Rig::new();
    harm_once(&rig, Op::Read, 1, |command| {
        command.offset = 0;
        true
    });
    assert_caught(&rig, "", "misplaced data, written for offset 0");
    harm_once(&rig, Op::Read, 1, |_| false);
    assert_caught(&rig, "--iodepth=1 --verify_backlog=1", "foreign or corrupt");
}

#[test]
fn verify_only_writes_nothing_and_knows_the_last_version() {
    let rig = Rig::new();
    assert_caught(&rig, "--verify_only", "zeros");
    let mixed = format!("{JOB} --rw=randrw --bsrange=4k-32k --norandommap --loops=3 --numjobs=2");
    rig.run(&mixed).unwrap();
    rig.take_seen();
    let report = rig.run(&format!("{mixed} --verify_only")).unwrap();
    assert!(report["jobs"][1]["verified_bytes"].as_u64().unwrap() > 1 << 20);
    assert!(rig.take_seen().iter().all(|io| io.0 == Op::Read));

    harm_once(&rig, Op::Write, 2, |_| false);
    rig.run(&format!("{JOB} --loops=2 --do_verify=0")).unwrap();
    assert_caught(&rig, "--loops=2 --verify_only", "write 1 instead of write 2");
    let report = rig.run("--rw=read --bs=64k --size=1m --verify=crc32c").unwrap();
    assert_eq!(report["jobs"][0]["verified_bytes"], 1 << 20);
}
