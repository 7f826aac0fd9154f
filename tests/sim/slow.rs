//! What hosts see of slow and hung drives. Time is virtual, so latencies are exact.

use ballast::health::DriveState;
use ballast::time::{MILLISECOND, SECOND, Span};

use crate::drive::Condition;
use crate::scene::{BYTES, MANUAL, filled, pattern};
use crate::world::World;

/// The longest of `count` random reads, each checked against pattern `mark`.
fn slowest_read(world: &mut World, mark: u64, count: usize) -> Span {
    let data = pattern(mark);
    let read = |_| {
        let (start, began) = (world.rng.usize(..BYTES / 4096) * 4096, world.now);
        assert!(world.read("vol", start as u64, 4096).unwrap() == data[start..][..4096]);
        world.now - began
    };
    (0..count).map(read).max().unwrap()
}

#[test]
fn a_slow_or_hung_drive_does_not_set_the_latency_of_reads() {
    for (layout, drives) in [("mirror", 2), ("5+1", 6), ("4+2", 6)] {
        for condition in [Condition::Slow(100 * MILLISECOND), Condition::Hung] {
            let mut world = filled(1, layout, drives, "");
            slowest_read(&mut world, 1, 5000);
            world.set_condition(0, condition);
            assert!(slowest_read(&mut world, 1, 2000) < 5 * MILLISECOND, "{layout} {condition:?}");
            assert!(world.told("drive-stalled") && world.volume("vol").totals.hedges_won > 0);
            world.set_condition(0, Condition::Good);
            world.wait_for("the recovery", |status| status.drives[0].state == DriveState::Up);
        }
    }
}

#[test]
fn writes_go_around_a_hung_drive_only_as_the_policy_allows() {
    for (layout, drives, policy, goes_around) in [
        ("4+2", 6, "if-redundant", true),
        ("mirror", 2, "if-redundant", false),
        ("mirror", 2, "always", true),
        ("4+2", 6, "never", false),
    ] {
        let mut world = filled(
            2,
            layout,
            drives,
            &format!("[health]\nwrite_around = '{policy}'\n[rebuild]\nautomatic = false"),
        );
        slowest_read(&mut world, 1, 5000);
        world.set_condition(0, Condition::Hung);
        let began = world.now;
        world.write("vol", 0, &pattern(2));
        // Otherwise it ends after `write_wait`, or with `never` when the drive is reset.
        assert_eq!(
            world.now - began < SECOND / 2,
            goes_around,
            "{layout} {policy} took {}",
            world.now - began
        );
        world.set_condition(0, Condition::Good);
        world.write("vol", 0, &pattern(3));
        world.wait_until_whole();
        world.restart_without(&[1]);
        world.assert_holds("vol", 3);
    }
}

#[test]
fn data_is_returned_when_more_drives_stall_than_there_is_parity_and_none_is_ejected() {
    for slow in [3, 6] {
        let mut world = filled(3, "4+2", 6, "");
        slowest_read(&mut world, 1, 5000);
        (0..slow).for_each(|drive| world.set_condition(drive, Condition::Slow(50 * MILLISECOND)));
        slowest_read(&mut world, 1, 300);
        world.write("vol", 0, &pattern(2));
        world.assert_holds("vol", 2);
        assert!(
            world
                .status()
                .drives
                .iter()
                .all(|drive| matches!(drive.state, DriveState::Up | DriveState::Stalled))
        );
    }
}

/// The drive is well again, but what it missed is on the others only.
#[test]
fn a_member_that_was_written_around_counts_against_the_margin_until_it_has_caught_up() {
    for catches_up in [false, true] {
        let rest = format!("consistency = 'bitmap'\n[health]\nwrite_around = 'always'\n{MANUAL}");
        let mut world = filled(4, "3+2", 5, &rest);
        slowest_read(&mut world, 1, 1000);
        world.set_condition(1, Condition::Slow(100 * MILLISECOND));
        world.write("vol", 0, &pattern(2));
        assert_eq!(world.volume("vol").margin, 1);
        world.set_condition(1, Condition::Good);
        if catches_up {
            world.wait_until_whole();
        }
        world.restart_without(&[0, 4]);
        if !catches_up {
            world.assert_offline("vol", "only on drives that are missing");
            world.restart_without(&[0]);
        }
        world.assert_holds("vol", 2);
    }
}
