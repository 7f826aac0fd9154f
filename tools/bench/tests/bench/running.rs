//! Rates, time, errors, reconnection, logs, and the guard on data.

use std::fs;
use std::ops::ControlFlow;
use std::time::Duration;

use ballast_bench::{Job, Setup, run_jobs};
use drivers::{Fault, Faults, Op};

use crate::rig::Rig;

fn faulty() -> (Rig, Faults) {
    let (rig, faults) = (Rig::new(), Faults::default());
    (Rig { drive: faults.wrap(rig.drive), ..rig }, faults)
}

/// Only lower bounds, which no load on the machine can break.
#[test]
fn at_a_fixed_rate_a_stall_counts_against_every_io_that_was_due() {
    let rig = Rig::new();
    rig.hook(|command| {
        if command.offset == 0 {
            std::thread::sleep(Duration::from_millis(300));
        }
        true
    });
    let report = rig.run("--rate_iops=1000 --number_ios=400 --write_lat_log=@each").unwrap();
    let read = &report["jobs"][0]["read"];
    assert!(read["runtime"].as_u64().unwrap() >= 399);
    assert!(read["clat_ns"]["percentile"]["50.000000"].as_u64().unwrap() >= 95_000_000);
    let log = fs::read_to_string(rig.path("each_lat.1.log")).unwrap();
    assert_eq!(log.lines().filter(|line| line.ends_with(", 0, 4096, 0")).count(), 400);
}

#[test]
fn rates_decide_the_mix_as_in_fio() {
    let rig = Rig::new();
    let report = rig.run("--rw=randrw --rate=12m,4m --size=1600k").unwrap();
    let count = |direction: &str| report["jobs"][0][direction]["total_ios"].as_u64().unwrap();
    assert_eq!((count("read"), count("write")), (300, 100));
}

#[test]
fn the_ramp_is_run_but_not_counted() {
    let rig = Rig::new();
    let line = "--size=400k --rate_iops=2000 --ramp_time=1 --log_avg_msec=10 --write_iops_log=@log";
    let report = rig.run(line).unwrap();
    let read = &report["jobs"][0]["read"];
    assert!((100..=101).contains(&read["total_ios"].as_u64().unwrap()));
    assert!(rig.take_seen().len() > 101);
    assert!(read["timeline"].as_array().unwrap().len() >= 4);
    assert!(fs::read_to_string(rig.path("log_iops.1.log")).unwrap().starts_with("10, "));
}

#[test]
fn a_stonewall_waits_and_the_last_flush_follows_every_write() {
    let rig = Rig::new();
    rig.run(
        "--size=256k --iodepth=8 --name=a --rw=write --end_fsync --name=b --stonewall --numjobs=2",
    )
    .unwrap();
    let mut ops: Vec<Op> = rig.take_seen().into_iter().map(|io| io.0).collect();
    assert_eq!(ops.len(), 64 + 1 + 128);
    ops.dedup();
    assert_eq!(ops, [Op::Write, Op::Flush, Op::Read]);
}

#[test]
fn an_error_ends_the_job_unless_it_is_to_continue() {
    let (rig, faults) = faulty();
    faults.set(Fault::Errors);
    for (extra, errors) in [("", 1), ("--continue_on_error=read", 16)] {
        let message = rig.run(&format!("--size=64k {extra}")).unwrap_err().to_string();
        assert!(message.contains("read of 4096 bytes at offset 0"), "{message}");
        assert_eq!(rig.report()["jobs"][0]["total_err"], errors);
    }
}

#[test]
fn it_reconnects_and_loses_nothing_while_progress_is_shown() {
    let (rig, faults) = faulty();
    let options =
        [("rw", "randrw"), ("size", "1m"), ("iodepth", "8"), ("numjobs", "2"), ("rate", "4m")];
    let timed = [("runtime", "10m"), ("time_based", "1"), ("verify", "crc32c")];
    let job = Job::with(&[&options[..], &timed].concat()).unwrap();
    let mut step = 0;
    let setup = Setup { drive: Some(rig.drive.clone()), force: false };
    let report = run_jobs(&[job], &setup, &mut |progress| {
        match (step, progress.iops > 0.0) {
            (0, true) => faults.set(Fault::Unplug),
            (1, false) => faults.clear(),
            (2, true) => return ControlFlow::Break(()),
            _ => return ControlFlow::Continue(()),
        }
        step += 1;
        ControlFlow::Continue(())
    });
    let report = report.unwrap();
    assert_eq!(report.failure(), None);
    assert!(report.verified_bytes() > 0 && report.to_string().contains("reconnects: 1"));
}

#[test]
fn data_is_overwritten_only_by_force() {
    let rig = Rig::new();
    let write = "--filename=@drive --rw=write --size=64k";
    for (at, bytes, what) in [(0, &b"XFSB"[..], "an XFS file system"), (4 << 20, b"x", "data")] {
        let mut content = vec![0; 8 << 20];
        content[at..at + bytes.len()].copy_from_slice(bytes);
        rig.save("drive", &content);
        for line in [write, "--filename=@drive --rw=randtrim"] {
            let message = rig.command(line).unwrap_err().to_string();
            assert!(
                message.contains(&format!("holds {what}; to destroy it, add --force")),
                "{message}"
            );
        }
        assert!(
            rig.command(&format!("{write} --force --readonly"))
                .unwrap_err()
                .to_string()
                .contains("forbids")
        );
        rig.command("--filename=@drive --rw=read --size=64k").unwrap();
        assert!(fs::read(rig.path("drive")).unwrap() == content);
        rig.command(&format!("{write} --force")).unwrap();
        assert!(fs::read(rig.path("drive")).unwrap() != content);
    }
    rig.save("drive", vec![0; 1 << 20]);
    rig.command(write).unwrap();
    rig.command("--directory=@ --name=new --rw=randrw --size=1m --verify=crc32c").unwrap();
    assert_eq!(fs::metadata(rig.path("new.0.0")).unwrap().len(), 1 << 20);
}
