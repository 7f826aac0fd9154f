//! Arbitration between hosts and rebuild.

use std::ops::Range;

use ballast::gate::Class;
use ballast::health::Arbitration::{self, HostsFirst, RebuildFirst};
use ballast::time::{MICROSECOND as US, MILLISECOND as MS, SECOND};
use drivers::Op;

use crate::rig::Rig;

const RATE: u64 = 50_000_000;
const DRIVES: usize = 4;

/// Job 0 is the hosts'. The rest are rebuild's, one to a drive.
fn contend(arbitration: Arbitration, depths: (u32, u32), len: u32, pollers: Range<usize>) -> Rig {
    contend_at(RATE, arbitration, depths, len, pollers)
}

fn contend_at(
    rate: u64,
    arbitration: Arbitration,
    depths: (u32, u32),
    len: u32,
    pollers: Range<usize>,
) -> Rig {
    let mut rig = Rig::new(DRIVES);
    rig.job(Op::Read, depths.0).pollers = pollers;
    for drive in 0..DRIVES {
        rig.models[drive].fifo(rate);
        rig.monitor.set_arbitration(drive, arbitration);
        let rebuild = rig.job(Op::Read, depths.1);
        (rebuild.class, rebuild.len, rebuild.drives) = (Class::Rebuild, len, drive..drive + 1);
    }
    rig.run(SECOND);
    rig.run(2 * SECOND);
    rig.assert_quiet();
    rig
}

/// The hosts' and rebuild's percentages of what the drives can move in two seconds.
fn percents(rig: &Rig) -> (u64, u64) {
    let bytes = rig.jobs.iter().map(|job| job.done * u64::from(job.len));
    let (hosts, all) = (bytes.clone().next().unwrap(), bytes.sum::<u64>());
    let capacity = 2 * RATE * DRIVES as u64;
    (hosts * 100 / capacity, (all - hosts) * 100 / capacity)
}

#[test]
fn with_hosts_first_they_keep_their_speed_and_rebuild_still_moves() {
    let cases =
        [(1, 32 << 10), (8, 256 << 10), (32, 32 << 10), (64, 128 << 10)].map(|case| (RATE, case));
    // On a drive this slow, rebuild waits for longer than it takes to count as absent.
    for (rate, (depth, len)) in cases.into_iter().chain([(RATE / 6, (1, 32 << 10))]) {
        let alone = contend_at(rate, HostsFirst, (depth, 0), len, 0..1);
        let shared = contend_at(rate, HostsFirst, (depth, 8), len, 0..1);
        let figures = |rig: &Rig| (rig.jobs[0].done, rig.jobs[0].latency.value_at_quantile(0.99));
        let (before, after) = (figures(&alone), figures(&shared));
        let good = after.0 * 10 >= before.0 * 9 && after.1 * 2 <= before.1 * 3;
        assert!(good, "depth {depth}: from {before:?} to {after:?}");
        assert!(shared.jobs[1..].iter().all(|job| job.done > 0));
    }
}

#[test]
fn with_rebuild_first_hosts_get_their_share_and_the_drives_stay_full() {
    for host_percent in [10, 25, 50, 75] {
        for (depth, len, pollers) in [(64, 32 << 10, 0..1), (256, 128 << 10, 0..2)] {
            let rig = contend(RebuildFirst { host_percent }, (depth, 8), len, pollers);
            let (hosts, rebuild) = percents(&rig);
            let good = hosts.abs_diff(host_percent.into()) <= 8 && hosts + rebuild >= 90;
            assert!(good, "{host_percent}% at depth {depth}: {hosts} and {rebuild}");
        }
    }
}

#[test]
fn either_side_uses_what_the_other_leaves() {
    let critical = RebuildFirst { host_percent: 25 };
    assert!(percents(&contend(HostsFirst, (0, 8), 128 << 10, 0..2)).1 >= 95);
    assert!(percents(&contend(critical, (256, 0), 128 << 10, 0..2)).0 >= 95);
    let generous = RebuildFirst { host_percent: 75 };
    assert!(percents(&contend(generous, (1, 8), 32 << 10, 0..2)).1 >= 80);
}

#[test]
fn priority_returns_to_hosts_at_once() {
    let mut rig = contend(RebuildFirst { host_percent: 25 }, (256, 8), 128 << 10, 0..2);
    (0..DRIVES).for_each(|drive| rig.monitor.set_arbitration(drive, HostsFirst));
    rig.run(50 * MS);
    rig.run(2 * SECOND);
    assert!(percents(&rig).0 >= 90);
}

#[test]
fn rebuild_takes_the_parallelism_that_hosts_leave_idle() {
    let mut rig = Rig::new(1);
    rig.models[0].delay(100 * US);
    rig.job(Op::Read, 4);
    let rebuild = rig.job(Op::Read, 8);
    (rebuild.class, rebuild.len) = (Class::Rebuild, 128 << 10);
    rig.run(2 * SECOND);
    rig.run(SECOND);
    assert!(rig.jobs[0].done >= 39_000 && rig.jobs[1].done >= 70_000, "{}", rig.jobs[1].done);
}
