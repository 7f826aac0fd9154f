//! Each test for a stall by itself, and what follows a stall.

use ballast::api::Call;
use ballast::health::DriveState;
use ballast::raid::RequestKind::{Read, Write};
use ballast::time::{MILLISECOND, SECOND};
use drivers::Op;

use crate::drive::{Commands, Condition};
use crate::load::{Load, MIRROR, RAID_5, RAID_6, on_flash};
use crate::scene::{MANUAL, filled};
use crate::world::World;

fn why_stalled(world: &mut World) -> Option<String> {
    let events = world.process().control.events_after(0);
    events.into_iter().find(|event| event.kind == "drive-stalled").map(|event| event.message)
}

#[test]
fn each_of_the_four_tests_stalls_a_drive() {
    let (slow, flush) = (Condition::Slow(8 * MILLISECOND), Commands::Only(Op::Flush));
    for (condition, kind, others_off, words) in [
        (Condition::Slow(100 * MILLISECOND), Read, "", "a read took over"),
        (slow, Read, "min_work_percent = 0", "reads were slow"),
        (slow, Read, "slow_after = '1h'\nadaptive = false", "of the expected work"),
        (Condition::Stuck(flush), Write, "cached_writes = 100", "work that should have ended"),
    ] {
        let health = format!("[health]\noutlier_factor = 0\n{others_off}");
        let mut world = on_flash(1, RAID_5, &health);
        world.set_condition(0, condition);
        let end = world.now + 3 * SECOND;
        Load::small(kind, 4).run_until(&mut world, |world, _| {
            let is_over = world.now >= end || world.told("drive-stalled");
            if is_over {
                world.set_condition(0, Condition::Good);
            }
            is_over
        });
        let why = why_stalled(&mut world).unwrap_or_default();
        assert!(why.contains(words), "{why:?} lacks {words:?}");
    }
}

#[test]
fn a_bad_block_stalls_its_drive_until_it_has_been_repaired_and_retested() {
    let mut world = filled(1, "4+2", 6, "");
    let page = world.pages(0)[2];
    world.drives[0].state().bad.insert(page);
    world.assert_holds("vol", 1);
    world.wait_for("the stall", |status| status.drives[0].state == DriveState::Stalled);
    world.wait_for("the recovery", |status| status.drives[0].state == DriveState::Up);
    assert!(world.drives[0].state().bad.is_empty());
}

#[test]
fn a_drive_that_stalls_again_and_again_is_soft_failed() {
    let mut world = on_flash(2, RAID_6, &format!("[health]\nsoft_fail_count = 3\n{MANUAL}"));
    for stalls in 1.. {
        world.set_condition(0, Condition::Stuck(Commands::Reads));
        Load::small(Read, 1).run_until(&mut world, |world, _| {
            let has_stalled = world.times_told("drive-stalled") == stalls;
            if has_stalled {
                world.set_condition(0, Condition::Good);
            }
            has_stalled
        });
        world.wait_for("a verdict", |status| status.drives[0].state != DriveState::Stalled);
        if world.status().drives[0].state == DriveState::SoftFailed {
            return assert_eq!(stalls, 3);
        }
        assert!(stalls < 3);
    }
}

#[test]
fn a_soft_failed_drive_is_read_only_when_no_other_has_the_data() {
    let mut world = filled(3, "mirror", 2, MANUAL);
    world.call(Call::DriveFail { drive: "d0".into(), soft: true, confirm: true }).unwrap();
    world.run_for(SECOND);
    let before = world.drives[0].state().long_reads;
    world.assert_holds("vol", 1);
    assert_eq!(world.drives[0].state().long_reads, before);
    let page = world.pages(1)[2];
    world.drives[1].state().bad.insert(page);
    world.assert_holds("vol", 1);
    assert!(world.drives[0].state().long_reads > before);
}

#[test]
fn thresholds_rise_to_suit_drives_that_are_all_slower() {
    for is_adaptive in [true, false] {
        let mut world = on_flash(4, MIRROR, &format!("[health]\nadaptive = {is_adaptive}"));
        world.drives.iter().for_each(|drive| drive.state().latency = 900_000..1_000_000);
        let mut hedges_after = |span| {
            Load::small(Read, 2).run_for(&mut world, span);
            world.volume("vol").totals.hedges
        };
        let (early, late) = (hedges_after(3 * SECOND), hedges_after(SECOND));
        assert_eq!(early == late, is_adaptive, "{early} hedges, and then {late}");
    }
}
