//! When jobs start and stop, and how they keep in step with each other.

use std::time::Duration;

use drivers::{Fault, Faults, Op};
use serde_json::Value;

use crate::rig::{Rig, assert_fails, assert_notes};

const ENDLESS: &str = "--time_based --runtime=10m --rate_iops=200";

fn reads(report: &Value, job: usize) -> u64 {
    report["jobs"][job]["read"]["total_ios"].as_u64().unwrap()
}

#[test]
fn wait_for_waits_for_every_copy_of_one_job_and_for_no_other() {
    let rig = Rig::new();
    let jobs = format!(
        "--size=64k --name=a --rw=write --numjobs=2 --rate_iops=500 --name=other --rw=trim \
         {ENDLESS} --name=b --wait_for=a --exitall"
    );
    rig.run(&jobs).unwrap();
    let ops = rig.take_seen().into_iter().map(|io| io.0).filter(|&op| op != Op::Deallocate);
    assert_eq!(Vec::from_iter(ops), [&[Op::Write; 32][..], &[Op::Read; 16]].concat());
}

#[test]
fn exit_what_decides_which_jobs_end_with_the_first() {
    let rig = Rig::new();
    let run = |scope: &str, other: &str| {
        let first = format!("--name=a --exitall --exit_what={scope} --name=b {ENDLESS}");
        rig.run(&format!("--size=40k {first} --name=c --new_group {other} --name=d --stonewall"))
    };
    let report = run("group", "--rate_iops=100").unwrap();
    assert_eq!((reads(&report, 2), reads(&report, 3)), (10, 10));
    assert_eq!(reads(&run("stonewall", ENDLESS).unwrap(), 3), 10);
    assert_eq!(run("all", ENDLESS).unwrap()["jobs"].as_array().unwrap().len(), 3);
}

#[test]
fn flow_keeps_jobs_in_the_ratio_of_their_weights() {
    let rig = Rig::new();
    rig.run(
        "--name=a --rw=write --flow=1 --size=160k --name=b --flow=4 --size=640k --flow_sleep=100",
    )
    .unwrap();
    let (mut reads, mut writes) = (0u64, 0);
    for (op, ..) in rig.take_seen() {
        *if op == Op::Read { &mut reads } else { &mut writes } += 1;
        assert!(reads.abs_diff(4 * writes) <= 12, "{reads} reads and {writes} writes");
    }
    assert_eq!((reads, writes), (160, 40));
    // A job that has ended, has another id or is yet to start holds no other back.
    let jobs = "--name=a --size=4k --name=b --size=64k --name=c --wait_for=b --size=64k --exitall";
    rig.run(&format!("--flow=1 {jobs} --name=d --flow_id=2 {ENDLESS} --rate_iops=1 --size=4k"))
        .unwrap();
}

#[test]
fn a_steady_group_stops_and_an_unsteady_one_runs_on() {
    let rig = Rig::new();
    let job = format!("{ENDLESS} --numjobs=2 --group_reporting --ss_dur=150ms --ss_interval=50ms");
    let report = rig.run(&format!("{job} --ss=iops:1000% --ss_ramp=100ms")).unwrap();
    let steady = &report["jobs"][0]["steadystate"];
    assert_eq!((&steady["ss"], &steady["attained"]), (&"iops:1000.000000%".into(), &1.into()));
    assert_eq!(steady["data"]["iops"].as_array().unwrap().len(), 3);
    assert!((250..600_000).contains(&report["jobs"][0]["read"]["runtime"].as_u64().unwrap()));
    let report = rig.run(&format!("{job} --ss=bw_slope:0 --runtime=300ms")).unwrap();
    assert_eq!(report["jobs"][0]["steadystate"]["attained"], 0);
    assert_notes(&rig.run("--size=4k --ss=lat:1ms").unwrap(), "both steadystate and ss_dur");
}

#[test]
fn latency_target_reports_the_last_window_at_the_depth_that_it_found() {
    let rig = Rig::new();
    let job = &rig.run("--iodepth=12 --latency_target=10m").unwrap()["jobs"][0];
    assert_eq!(job["latency_depth"], 12);
    assert!(job["read"]["total_ios"].as_u64().unwrap() < rig.take_seen().len() as u64);
    let job = &rig.run("--iodepth=12 --size=64k --latency_target=10m --latency_window=10m");
    assert_eq!(job.as_ref().unwrap()["jobs"][0]["iodepth_level"]["1"], 100.0);
}

#[test]
fn a_job_fails_when_it_misses_its_latency_or_its_least_rate() {
    let rig = Rig::new();
    rig.hook(|_| {
        std::thread::sleep(Duration::from_millis(5));
        true
    });
    assert_fails(rig.run("--latency_target=1ms"), "which is over latency_target");
    assert_fails(rig.run("--max_latency=1ms"), "which is over max_latency");
    assert_eq!(rig.report()["jobs"][0]["error"], 110);
    assert_fails(rig.run("--ratemin=10m --rate_cycle=50"), "below rate_min=10485760");
}

#[test]
fn only_the_errors_that_are_listed_are_ignored() {
    let (rig, faults) = (Rig::new(), Faults::default());
    let rig = Rig { drive: faults.wrap(rig.drive), ..rig };
    faults.set(Fault::Errors);
    let report = rig.run("--size=64k --ignore_error=ENOSPC:EIO").unwrap();
    assert_eq!(report["jobs"][0]["total_err"], 16);
    for list in [",EIO", "ENOSPC --continue_on_error=all"] {
        assert_fails(rig.run(&format!("--size=64k --ignore_error={list}")), "read of 4096 bytes");
        assert_eq!(rig.report()["jobs"][0]["total_err"], 1);
    }
}

#[test]
fn a_write_waits_for_its_trim_at_any_depth() {
    let rig = Rig::new();
    let options = "--rw=randtrimwrite --size=256k --iodepth=16";
    let job = &rig.run(options).unwrap()["jobs"][0];
    assert_eq!((&job["trim"]["total_ios"], &job["write"]["total_ios"]), (&64.into(), &64.into()));
    // The drive ends all commands in each turn, so only a write and the next trim can overlap.
    assert_eq!(job["iodepth_level"]["4"], 0.0);
    let report = rig.run(&format!("{options} --verify=md5 --rate_iops=9000")).unwrap();
    assert_eq!(report["jobs"][0]["verified_bytes"], 256 << 10);
}

#[test]
fn numa_nodes_that_the_machine_lacks_are_left_out_with_a_note() {
    let report = Rig::new().run("--size=4k --numa_cpu_nodes=0-1000").unwrap();
    assert_notes(&report, "1000] have no cores here");
}
