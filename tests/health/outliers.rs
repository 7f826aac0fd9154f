//! Drives that are only somewhat slower than their peers, and drives that only look so.

use ballast::health::DriveState::{SoftFailed, Stalled, Up};
use ballast::health::{HealthPolicy, Preset};
use ballast::time::{MICROSECOND as US, MILLISECOND as MS, SECOND, Span};
use drivers::Op;

use crate::rig::Rig;

fn busy(drives: usize, op: Op, depth: u32, policy: HealthPolicy) -> Rig {
    let mut rig = Rig::with(drives, policy);
    rig.job(op, depth);
    rig.run(300 * MS);
    rig
}

fn slow_at(rig: &Rig, op: Op, len: u32, time: Span) {
    let is_slow = move |command: &drivers::Command| command.op == op && command.len >= len;
    rig.models[0].latency(move |command, _| if is_slow(command) { time } else { 80 * US });
}

#[test]
fn an_outlier_stays_stalled_until_what_it_was_slow_at_is_fast() {
    for (op, len) in [(Op::Read, 4096), (Op::Write, 4096), (Op::Read, 64 << 10)] {
        let mut rig = busy(2, op, 4, HealthPolicy::default());
        rig.jobs[0].len = len;
        slow_at(&rig, op, len, 400 * US);
        rig.until(0, Stalled, 60 * MS);
        assert!(rig.monitor.report(0).why.contains("where its peers'"));
        rig.run(1500 * MS);
        rig.models[0].flash(0);
        rig.until(0, Up, SECOND);
        assert_eq!((rig.changes(0), rig.log.len()), (vec![Stalled, Up], 2), "{op:?} of {len}");
    }
}

#[test]
fn a_drive_that_is_only_busier_is_not_stalled_and_keeps_its_speed() {
    for (len, depth) in [(4096, 32), (128 << 10, 1), (12 << 10, 8)] {
        let mut rig = Rig::new(3);
        rig.models.iter().for_each(|model| model.fifo(50_000_000));
        (0..3).for_each(|drive| rig.job(Op::Read, 1).drives = drive..drive + 1);
        let extra = rig.job(Op::Read, depth);
        (extra.len, extra.drives) = (len, 0..1);
        rig.run(1500 * MS);
        rig.assert_quiet();
        let bytes = rig.jobs[0].done * 4096 + rig.jobs[3].done * u64::from(len);
        assert!(bytes > 70_000_000, "{bytes} bytes at depth {depth}");
    }
}

#[test]
fn a_large_factor_on_a_tiny_time_means_nothing() {
    let mut rig = busy(2, Op::Read, 2, HealthPolicy::default());
    rig.models[0].delay(180 * US);
    rig.models[1].delay(Span::ZERO);
    rig.run(SECOND);
    rig.assert_quiet();
}

#[test]
fn the_disk_preset_and_a_factor_of_zero_each_let_a_mildly_slow_drive_be() {
    let off = HealthPolicy { outlier_factor: 0, ..HealthPolicy::default() };
    for policy in [off, Preset::Disk.into()] {
        let mut rig = busy(3, Op::Read, 4, policy);
        rig.models[0].delay(MS);
        rig.run(SECOND);
        rig.assert_quiet();
    }
}

#[test]
fn mild_relapses_never_soft_fail_a_drive() {
    let policy = HealthPolicy { soft_fail_count: 2, recover_after: 50 * MS, ..Default::default() };
    let mut rig = busy(3, Op::Read, 2, policy);
    for _ in 0..4 {
        rig.models[0].delay(600 * US);
        rig.until(0, Stalled, 200 * MS);
        rig.models[0].flash(0);
        rig.until(0, Up, SECOND);
    }
}

#[test]
fn a_lasting_outlier_is_soft_failed_unless_it_holds_the_last_redundancy() {
    for (drives, state) in [(2, Stalled), (3, SoftFailed)] {
        let policy = HealthPolicy { soft_fail_after: 500 * MS, ..HealthPolicy::default() };
        let mut rig = busy(drives, Op::Write, 2, policy);
        rig.models[0].delay(600 * US);
        rig.run(SECOND);
        assert_eq!(rig.monitor.state(0), state);
    }
}
