//! What becomes of a drive after trouble.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ballast::health::DriveState::{self, Dead, Down, Gone, SoftFailed, Stalled, Up};
use ballast::health::{Action, Move, Role};
use ballast::time::{MILLISECOND as MS, MINUTE, SECOND, Span, Time};
use drivers::{IoError, Op};
use proptest::prelude::*;

use crate::model::NEVER;
use crate::rig::Rig;

/// Three drives under a light load, in turns long enough to cover minutes.
fn coarse(op: Op) -> Rig {
    let mut rig = Rig::new(3);
    rig.step = MS;
    rig.job(op, 2);
    rig.run(SECOND);
    rig
}

fn repairs(rig: &Rig) -> Vec<u64> {
    let offset = |(_, action): &(Time, Action)| match *action {
        Action::Repair { drive: 0, offset, .. } => Some(offset),
        _ => None,
    };
    rig.log.iter().filter_map(offset).collect()
}

#[test]
fn a_drive_stays_stalled_while_it_is_slow_and_then_returns() {
    let mut rig = coarse(Op::Read);
    rig.models[0].delay(50 * MS);
    rig.run(MINUTE);
    rig.models[0].flash(0);
    rig.until(0, Up, SECOND);
    rig.run(MINUTE);
    assert_eq!((rig.changes(0), rig.log.len()), (vec![Stalled, Up], 2));
}

#[test]
fn a_command_that_never_ends_leads_to_abort_then_reset_then_down() {
    let mut rig = coarse(Op::Read);
    rig.models[0].delay(NEVER);
    rig.run(9 * SECOND);
    assert_eq!((rig.changes(0), rig.models[0].state().aborts), (vec![Stalled], 0));
    rig.run(10 * SECOND);
    assert!(rig.models[0].state().aborts > 0 && rig.log.len() == 1);
    rig.run(2 * SECOND);
    assert_eq!(rig.log[1].1, Action::Reset { drive: 0 });
    rig.until(0, Down, 21 * SECOND);
    assert!(rig.monitor.report(0).why.contains("even after a reset"));
    rig.run(10 * MINUTE);
    assert!(!rig.changes(0).contains(&Up) && rig.changes(0).contains(&SoftFailed));
    assert!(rig.jobs[0].done > 100_000 && rig.jobs[0].failed == 0);
}

#[test]
fn drives_that_all_hang_are_left_alone_for_minutes() {
    let mut rig = coarse(Op::Read);
    rig.models.iter().for_each(|model| model.delay(NEVER));
    rig.run(3 * MINUTE);
    rig.assert_quiet();
    assert_eq!(rig.models[0].state().aborts, 0);
    rig.run(MINUTE);
    assert!(rig.log.iter().any(|(_, action)| *action == Action::Reset { drive: 0 }));
}

#[test]
fn a_long_stall_soft_fails_a_drive_unless_it_is_indispensable() {
    let mut rig = coarse(Op::Read);
    rig.monitor.set_role(0, Role { indispensable: true, ..rig.role(0) });
    rig.models[0].delay(50 * MS);
    rig.run(6 * MINUTE);
    assert_eq!(rig.changes(0), [Stalled]);
    rig.monitor.set_role(0, rig.role(0));
    rig.until(0, SoftFailed, SECOND);
    rig.models[0].flash(0);
    rig.monitor.lost(0, "unplugged", rig.now);
    rig.run(MINUTE);
    assert_eq!(rig.changes(0), [Stalled, SoftFailed, Dead, SoftFailed]);
}

#[test]
fn each_relapse_lengthens_the_wait_and_many_soft_fail_the_drive() {
    let mut rig = coarse(Op::Read);
    let mut waits = Vec::new();
    for _ in 1..rig.monitor.policy().soft_fail_count {
        rig.models[0].delay(500 * MS);
        rig.until(0, Stalled, SECOND);
        rig.models[0].flash(0);
        waits.push(rig.until(0, Up, 10 * SECOND));
    }
    assert!(waits[..5].is_sorted() && waits[0] < 2 * SECOND && waits[4] >= 4 * SECOND, "{waits:?}");
    rig.models[0].delay(500 * MS);
    rig.until(0, SoftFailed, SECOND);
}

#[test]
fn a_bad_block_is_repaired_and_retested() {
    for repairable in [true, false] {
        let mut rig = coarse(Op::Read);
        let bad = Arc::new(AtomicBool::new(true));
        let still_bad = bad.clone();
        rig.models[0].serve(move |command, now, _| {
            let hit = command.offset == 8192 && still_bad.load(Ordering::Relaxed);
            (now, if hit { Err(IoError::Media) } else { Ok(()) })
        });
        rig.until(0, Stalled, MINUTE);
        bad.store(!repairable, Ordering::Relaxed);
        rig.until(0, Up, 2 * SECOND);
        assert_eq!(repairs(&rig), vec![8192; if repairable { 1 } else { 3 }]);
    }
}

#[test]
fn a_range_that_stays_slow_on_a_fast_drive_is_rewritten() {
    let mut rig = coarse(Op::Read);
    rig.models[0].latency(|command, _| if command.offset == 8192 { 100 * MS } else { Span::ZERO });
    rig.until(0, Stalled, MINUTE);
    rig.until(0, Up, 2 * SECOND);
    assert_eq!(repairs(&rig).first(), Some(&8192));
}

#[test]
fn a_drive_that_keeps_failing_goes_down_and_is_tried_less_and_less() {
    for (op, error) in
        [(Op::Write, IoError::Failed), (Op::Read, IoError::Failed), (Op::Read, IoError::Gone)]
    {
        let mut rig = coarse(op);
        rig.models[0].serve(move |_, now, _| (now, Err(error)));
        rig.until(0, Down, SECOND);
        rig.run(MINUTE);
        let changes = rig.changes(0);
        assert!(changes.len() < 40, "{op:?} {error}: {} changes", changes.len());
        assert!(changes.iter().filter(|&&state| state == Up).count() <= 2);
        rig.models[0].flash(0);
        rig.until(0, Up, 20 * SECOND);
    }
}

#[test]
fn an_operators_move_holds_until_it_is_undone() {
    let mut rig = coarse(Op::Read);
    for (how, state) in [(Move::Stall, Stalled), (Move::Down, Down), (Move::SoftFail, SoftFailed)] {
        rig.monitor.command(0, how, rig.now).unwrap();
        rig.run(20 * SECOND);
        assert_eq!(rig.monitor.state(0), state);
        rig.monitor.command(0, Move::Up, rig.now).unwrap();
        rig.until(0, Up, SECOND);
    }
    let refusal = rig.monitor.command(0, Move::Gone, rig.now).unwrap_err().to_string();
    assert_eq!(
        refusal,
        "a drive that is up cannot be made gone; soft-fail it or take it down first"
    );
    for how in [Move::Down, Move::Dead, Move::Gone] {
        rig.monitor.command(0, how, rig.now).unwrap();
        rig.run(20 * SECOND);
    }
    assert!(rig.changes(0).ends_with(&[Down, Dead, Gone]));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]
    #[test]
    fn any_mix_of_moves_and_faults_keeps_to_the_table(
        steps in prop::collection::vec((0..11usize, 0..1500u64), 1..30),
    ) {
        let moves = [Move::Up, Move::Stall, Move::SoftFail, Move::Down, Move::Dead, Move::Gone];
        let mut rig = coarse(Op::Read);
        for (step, wait) in steps {
            match step {
                6 => rig.monitor.lost(0, "unplugged", rig.now),
                7 => rig.models[0].delay(NEVER),
                8 => rig.models[0].serve(|_, now, _| (now, Err(IoError::Media))),
                9 => rig.models[0].serve(|_, now, _| (now, Err(IoError::Busy))),
                10 => rig.models[0].flash(0),
                _ => _ = rig.monitor.command(0, moves[step], rig.now),
            }
            rig.run((wait + 1) * MS);
        }
        // The rig reopens a drive after the monitor's tick, so that change comes with the next.
        let mut last = Vec::new();
        rig.monitor.tick(rig.now, &mut last);
        rig.log.extend(last.into_iter().map(|action| (rig.now, action)));
        let path: Vec<DriveState> = std::iter::once(Up).chain(rig.changes(0)).collect();
        prop_assert!(path.windows(2).all(|pair| pair[0].can_become(pair[1])));
        prop_assert_eq!(path.last(), Some(&rig.monitor.state(0)));
    }
}
