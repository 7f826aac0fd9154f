//! The queue limit, through the gates.

use ballast::health::HealthPolicy;
use ballast::time::{MICROSECOND as US, MILLISECOND as MS, MINUTE, SECOND, Time};
use drivers::{IoError, Op};

use crate::rig::Rig;

#[test]
fn a_burst_of_500_errors_lowers_the_limit_once_and_fails_nothing() {
    let mut rig = Rig::new(1);
    let mut left = 500;
    rig.models[0].serve(move |_, now, _| {
        left -= 1;
        (now + 2 * MS, if left >= 0 { Err(IoError::Busy) } else { Ok(()) })
    });
    rig.job(Op::Write, 500);
    rig.run(8 * MS);
    let report = rig.monitor.report(0);
    assert_eq!((report.gate.busy_retries, report.gate.backoffs, report.queue_limit), (500, 1, 490));
    assert!(rig.jobs[0].done >= 490 && rig.jobs[0].failed == 0);
}

#[test]
fn a_retry_inside_the_driver_backs_the_drive_off() {
    let mut rig = Rig::new(1);
    rig.job(Op::Write, 100);
    rig.run(2 * MS);
    assert_eq!(rig.monitor.report(0).gate.backoffs, 0);
    rig.models[0].state().retries = 3;
    rig.run(5 * MS);
    let report = rig.monitor.report(0);
    assert_eq!((report.gate.busy_retries, report.gate.backoffs), (3, 1));
    assert!(report.queue_limit < 100 && rig.jobs[0].failed == 0);
}

#[test]
fn backing_off_saves_a_drive_that_collapses_past_some_depth() {
    let throughput = |policy| {
        let mut rig = Rig::with(1, policy);
        let mut free = Time::ZERO;
        rig.models[0].serve(move |_, now, depth| {
            free = now.max(free) + 20 * US + depth.saturating_sub(48) * US;
            (free, Ok(()))
        });
        rig.job(Op::Read, 256);
        rig.run(3 * SECOND);
        rig.run(2 * SECOND);
        assert_eq!(rig.jobs[0].failed, 0);
        rig.jobs[0].done
    };
    let with = throughput(HealthPolicy::default());
    let without = throughput(HealthPolicy { congested_after: MINUTE, ..Default::default() });
    assert!(with > 4 * without, "{with} with, {without} without");
}

#[test]
fn a_drive_that_is_only_far_away_keeps_its_depth() {
    let mut rig = Rig::new(1);
    rig.step = 100 * US;
    rig.models[0].delay(10 * MS);
    rig.job(Op::Read, 200);
    rig.run(20 * SECOND);
    assert!(rig.jobs[0].done > 200 * 2000 * 9 / 10, "{}", rig.jobs[0].done);
}

#[test]
fn the_limit_holds_across_pollers_and_starves_neither() {
    let mut rig = Rig::with(1, HealthPolicy { max_queue_limit: 16, ..HealthPolicy::default() });
    rig.models[0].delay(100 * US);
    rig.job(Op::Read, 200).pollers = 0..1;
    rig.job(Op::Read, 2).pollers = 1..2;
    rig.run(10 * MS);
    rig.models[0].state().most_in_flight = 0;
    rig.run(100 * MS);
    assert_eq!(rig.models[0].state().most_in_flight, 16);
    assert_eq!((rig.jobs[0].done, rig.jobs[1].done), (14_000, 2000));
}

#[test]
fn a_drive_that_refuses_more_than_it_holds_settles_near_that_depth() {
    let mut rig = Rig::new(1);
    rig.models[0].serve(|_, now, depth| match depth {
        ..=64 => (now + 200 * US, Ok(())),
        _ => (now, Err(IoError::Busy)),
    });
    rig.job(Op::Write, 300);
    rig.run(500 * MS);
    rig.run(500 * MS);
    assert!((40..=80).contains(&rig.monitor.report(0).queue_limit));
    assert!(rig.jobs[0].done > 64 * 2500 * 8 / 10 && rig.jobs[0].failed == 0);
    rig.jobs[0].depth = 0;
    rig.run(2 * SECOND);
    assert_eq!(rig.monitor.report(0).queue_limit, 1024);
}
