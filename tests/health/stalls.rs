//! What is a stall, and what is not.

use ballast::gate::Class;
use ballast::health::DriveState::{Stalled, Up};
use ballast::health::{HealthPolicy, Preset};
use ballast::time::{MICROSECOND as US, MILLISECOND as MS, MINUTE, SECOND, Span, Time};
use drivers::Op;

use crate::model::NEVER;
use crate::rig::Rig;

fn reading(drives: usize, depth: u32) -> Rig {
    let mut rig = Rig::new(drives);
    rig.job(Op::Read, depth);
    rig.run(500 * MS);
    rig
}

fn assert_stalls(rig: &mut Rig, within: Span, because: &str) {
    rig.until(0, Stalled, within);
    let why = rig.monitor.report(0).why;
    assert!(why.contains(because), "{why}");
    assert_eq!(rig.log.len(), 1, "{:#?}", rig.log);
}

#[test]
fn hosts_barely_notice_a_delayed_or_hung_drive() {
    for (drives, depth, delay) in [(2, 1, 50 * MS), (2, 32, NEVER), (6, 1, NEVER), (6, 32, 50 * MS)]
    {
        let mut rig = reading(drives, depth);
        let healthy = rig.jobs[0].done;
        rig.models[0].delay(delay);
        rig.run(500 * MS);
        let job = &rig.jobs[0];
        assert!(job.latency.value_at_quantile(0.999) < 1000, "{drives} drives, depth {depth}");
        assert!(job.done > healthy * 9 / 10);
        assert_eq!((rig.changes(0), rig.log.len()), (vec![Stalled], 1));
    }
}

#[test]
fn a_drive_that_pauses_every_second_is_hidden_and_kept() {
    let mut rig = reading(6, 8);
    rig.models[0].latency(|_, now| (20 * MS).saturating_sub(now % SECOND) + 80 * US);
    rig.run(10 * SECOND);
    assert!(rig.jobs[0].latency.value_at_quantile(0.9999) < 1000);
    assert!(rig.changes(0).iter().all(|&state| state <= Stalled));
}

#[test]
fn one_command_stalls_a_drive_while_it_is_still_running() {
    for op in [Op::Read, Op::Write] {
        let mut rig = Rig::new(2);
        rig.models[0].delay(NEVER);
        rig.job(op, 1).drives = 0..1;
        assert_stalls(&mut rig, 30 * MS, "took over");
    }
}

#[test]
fn many_slightly_slow_reads_stall_a_drive_and_a_few_do_not() {
    let mut rig = reading(3, 8);
    let slow_one_in = |count| {
        let mut random = fastrand::Rng::with_seed(count);
        move |_: &_, _| if random.u64(..count) == 0 { 20 * MS } else { 80 * US }
    };
    rig.models[0].latency(slow_one_in(25));
    rig.run(3 * SECOND);
    rig.assert_quiet();
    rig.models[0].latency(slow_one_in(5));
    assert_stalls(&mut rig, 3 * SECOND, "200 of the last 2000 reads");
}

#[test]
fn a_drive_that_is_busy_and_gets_little_done_stalls() {
    let mut rig = Rig::with(2, HealthPolicy { outlier_factor: 0, ..HealthPolicy::default() });
    rig.job(Op::Write, 1).drives = 0..1;
    rig.job(Op::Write, 1).drives = 1..2;
    rig.run(500 * MS);
    rig.models[0].delay(15 * MS);
    assert_stalls(&mut rig, 3 * SECOND, "of the expected work");
}

#[test]
fn a_flush_may_take_as_long_as_the_cached_writes_explain() {
    let mut rig = Rig::new(2);
    rig.job(Op::Write, 4).drives = 0..1;
    rig.run(100 * MS);
    rig.jobs[0].depth = 0;
    let mut blocked = Time::ZERO;
    rig.models[0].latency(move |command, now| {
        if command.op == Op::Flush {
            blocked = now + SECOND;
        }
        blocked.saturating_sub(now) + 80 * US
    });
    rig.job(Op::Flush, 1).drives = 0..1;
    rig.run(MS);
    rig.job(Op::Read, 1);
    rig.run(990 * MS);
    rig.assert_quiet();
    rig.jobs[2].depth = 0;
    // That flush emptied the cache, so the next has no such excuse.
    assert_stalls(&mut rig, 100 * MS, "work that should have ended");
}

#[test]
fn zeroing_a_long_range_is_not_a_stall() {
    let mut rig = reading(2, 1);
    rig.models[0].latency(|command, _| if command.op == Op::Zero { 10 * SECOND } else { 80 * US });
    let zero = rig.job(Op::Zero, 1);
    (zero.class, zero.len, zero.drives) = (Class::Meta, 1 << 30, 0..1);
    rig.run(12 * SECOND);
    rig.assert_quiet();
}

#[test]
fn a_sudden_deep_queue_on_one_drive_is_load() {
    for (op, class) in [(Op::Read, Class::Host), (Op::Write, Class::Rebuild)] {
        let mut rig = Rig::new(4);
        rig.models.iter().for_each(|model| model.fifo(100_000_000));
        rig.job(Op::Read, 1);
        rig.run(500 * MS);
        let burst = rig.job(op, 256);
        (burst.class, burst.len, burst.drives) = (class, 256 << 10, 0..1);
        rig.run(5 * SECOND);
        assert!(rig.jobs[1].latency.max() > 500_000);
        rig.assert_quiet();
    }
}

#[test]
fn descheduled_cores_stall_nothing_and_hedge_under_one_percent() {
    let mut rig = reading(6, 32);
    let mut random = fastrand::Rng::with_seed(7);
    for _ in 0..200 {
        let gap = random.u64(1..120) * MS;
        rig.deschedule(random.usize(..3), gap);
        rig.run(gap + 5 * MS);
    }
    rig.assert_quiet();
    let reports = (0..6).map(|drive| rig.monitor.report(drive));
    let (hedges, reads) =
        reports.fold((0, 0), |sum, one| (sum.0 + one.gate.hedges, sum.1 + one.commands));
    assert!(hedges > 0 && hedges < reads / 100, "{hedges} of {reads}");
}

#[test]
fn cores_that_hardly_run_still_find_a_slow_drive() {
    let mut rig = reading(3, 8);
    rig.models[0].delay(50 * MS);
    for _ in 0..100 {
        (0..3).for_each(|poller| rig.deschedule(poller, 3 * MS));
        rig.run(3 * MS + 1100 * US);
    }
    assert_eq!([0, 1, 2].map(|drive| rig.changes(drive)), [vec![Stalled], vec![], vec![]]);
}

#[test]
fn when_every_drive_is_slow_none_is_even_stalled() {
    for (op, depth, delay) in
        [(Op::Read, 1, 50 * MS), (Op::Read, 64, 50 * MS), (Op::Write, 64, 3 * SECOND)]
    {
        let mut rig = Rig::new(6);
        rig.job(op, depth);
        rig.run(300 * MS);
        rig.models.iter().for_each(|model| model.delay(delay));
        rig.step = MS;
        rig.run(MINUTE);
        rig.assert_quiet();
        assert!(rig.jobs[0].done > u64::from(depth) * (MINUTE / delay) * 8 / 10);
    }
}

#[test]
fn drives_that_slow_down_one_after_another_all_come_back() {
    let mut rig = reading(6, 8);
    rig.step = 200 * US;
    for drive in 0..6 {
        rig.models[drive].delay(50 * MS);
        rig.run(100 * MS);
    }
    assert_eq!(rig.monitor.state(0), Stalled);
    rig.run(20 * SECOND);
    assert!((0..6).all(|drive| rig.monitor.state(drive) == Up), "{:#?}", rig.log);
}

#[test]
fn a_hung_drive_stands_out_among_slow_ones() {
    let mut rig = reading(6, 8);
    rig.step = MS;
    rig.models.iter().for_each(|model| model.delay(50 * MS));
    rig.run(5 * SECOND);
    rig.models[0].delay(NEVER);
    assert_stalls(&mut rig, 3 * SECOND, "took");
}

#[test]
fn half_of_the_drives_can_stall_together() {
    let mut rig = reading(6, 32);
    rig.models[..3].iter().for_each(|model| model.delay(NEVER));
    rig.run(200 * MS);
    let states: Vec<_> = (0..6).map(|drive| rig.monitor.state(drive)).collect();
    assert_eq!(states, [Stalled, Stalled, Stalled, Up, Up, Up]);
}

#[test]
fn a_drive_that_was_always_slow_is_known_by_its_peers() {
    let mut rig = Rig::new(3);
    rig.models[0].delay(50 * MS);
    rig.run(5 * SECOND);
    assert_eq!(rig.changes(0), [Stalled]);
}

#[test]
fn drives_on_one_disk_with_slow_syncs_are_not_stalled() {
    let mut rig = Rig::new(6);
    rig.step = 100 * US;
    for (seed, model) in rig.models.iter().enumerate() {
        let mut random = fastrand::Rng::with_seed(seed as u64);
        model.latency(move |command, now| {
            let freeze = (400 * MS).saturating_sub((now + SECOND) % (3 * SECOND));
            freeze + random.u64(100..if command.op == Op::Read { 2000 } else { 20_000 }) * US
        });
    }
    for (op, depth) in [(Op::Read, 8), (Op::Write, 8), (Op::Flush, 2)] {
        rig.job(op, depth);
    }
    rig.run(MINUTE);
    rig.assert_quiet();
}

#[test]
fn the_disk_preset_waits_900_ms_and_a_setting_moves_that() {
    let disk = HealthPolicy::from(Preset::Disk);
    let hasty = HealthPolicy { stall_after: 300 * MS, ..disk.clone() };
    for (policy, expected) in [(disk, 900 * MS), (hasty, 300 * MS)] {
        let mut rig = Rig::with(2, policy);
        rig.step = MS;
        rig.models.iter().for_each(|model| model.delay(8 * MS));
        rig.job(Op::Read, 4);
        rig.run(MINUTE);
        rig.models[0].delay(NEVER);
        assert!(rig.until(0, Stalled, expected + 50 * MS) >= expected);
    }
}
