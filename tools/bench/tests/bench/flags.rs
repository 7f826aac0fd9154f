//! fio's ways of writing a command line.

use std::time::Duration;

use clap::CommandFactory;
use drivers::Op;
use serde_json::Value;

use crate::rig::{Cli, Rig, assert_fails};

#[test]
fn long_options_may_have_one_dash_and_be_cut_short() {
    let rig = Rig::new();
    rig.run("-name=a -rw write -bs=8k -size=8k -group_rep -eta-newline=1 -eta-interval 2s")
        .unwrap();
    assert_eq!(rig.take_seen(), [(Op::Write, 0, 8192)]);
    assert_fails(rig.run("-iodpeth=4"), "--iodepth");
    assert_fails(rig.run("-status-interval=0"), "1ms or more");
}

#[test]
fn other_words_keep_their_one_dash() {
    let words = |line: &str| line.split(' ').map(Into::into).collect::<Vec<_>>();
    let program = || Cli::command().subcommand(clap::Command::new("scrub"));
    let respelt = |line| ballast_bench::with_two_dashes(program(), words(line));
    assert_eq!(
        respelt("ballast -c scrub bench -h -cfile -cpus_allowed=0 -- -size"),
        words("ballast -c scrub bench -h -cfile --cpus_allowed=0 -- -size")
    );
    assert_eq!(respelt("ballast scrub bench -size"), words("ballast scrub bench -size"));
}

#[test]
fn job_files_run_one_after_another_and_keep_their_globals_to_themselves() {
    let rig = Rig::new();
    rig.save("one.fio", "[global]\nrw=write\nbs=8k\n[a]\nsize=16k\nstartdelay=20ms");
    rig.save("two.fio", "[b]\nsize=4k");
    let report = rig.run("@one.fio @two.fio").unwrap();
    assert_eq!(report["jobs"][1]["groupid"], 1);
    assert_eq!(
        rig.take_seen(),
        [(Op::Write, 0, 8192), (Op::Write, 8192, 8192), (Op::Read, 0, 4096)]
    );
}

#[test]
fn status_interval_repeats_the_report_with_the_totals_so_far() {
    let rig = Rig::new();
    let path = rig.path("report.json");
    // The drive is slow until a report has shown some of its reads, and then lets the job end.
    let counts = move || {
        let text = std::fs::read(&path).unwrap();
        let reports = serde_json::Deserializer::from_slice(&text).into_iter::<Value>();
        let count = |report: Value| report["jobs"][0]["read"]["total_ios"].as_u64();
        reports.map_while(|report| count(report.ok()?)).collect::<Vec<_>>()
    };
    let (seen, mut is_slow) = (counts.clone(), true);
    rig.hook(move |_| {
        is_slow = is_slow && seen().iter().all(|&count| count == 0);
        std::thread::sleep(Duration::from_millis(if is_slow { 20 } else { 0 }));
        true
    });
    rig.output("--config=none --volume=tapped --json --size=4m --status-interval=50ms").unwrap();
    let counts = counts();
    assert!(
        counts.is_sorted() && counts.iter().any(|count| (1..1024).contains(count)),
        "{counts:?}"
    );
    assert_eq!(counts.last(), Some(&1024));
}

#[test]
fn append_terse_adds_a_line_to_the_report() {
    let text = Rig::new().output("--filename=null: --size=4k --append-terse").unwrap();
    assert!(text.starts_with("job: read") && text.lines().last().unwrap().starts_with("3;"));
}
