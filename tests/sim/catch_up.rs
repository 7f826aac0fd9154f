//! A member that was away is given what it missed, and little more.

use ballast::api::MemberState;
use ballast::time::{MILLISECOND, SECOND};

use crate::drive::{Condition, PAGE};
use crate::scene::{BYTES, MANUAL, filled, pattern};
use crate::world::{REGION, World};

const LAYOUTS: [(&str, usize); 3] = [("mirror", 2), ("2+1", 3), ("2+2", 4)];

/// Writes one page of pattern 2 in each 72 KiB, so on different columns, and gives what the volume
/// then holds.
fn write_scattered(world: &mut World) -> Vec<u8> {
    let (mut content, new) = (pattern(1), pattern(2));
    for start in (0..BYTES).step_by(72 << 10).map(|start| start + 3 * PAGE) {
        content[start..][..PAGE].copy_from_slice(&new[start..][..PAGE]);
        world.write("vol", start as u64, &new[start..][..PAGE]);
    }
    content
}

/// Brings d0 back, and returns how many bytes were copied to it.
fn bring_back(world: &mut World) -> u64 {
    let before = world.volume("vol").totals.rebuilt_bytes;
    world.set_condition(0, Condition::Good);
    world.wait_until_whole();
    world.volume("vol").totals.rebuilt_bytes - before
}

fn assert_d0_holds(world: &mut World, content: &[u8]) {
    world.scrub();
    assert_eq!(world.volume("vol").totals.mismatches, 0);
    world.restart_without(&[1]);
    assert!(world.read("vol", 0, content.len()).unwrap() == content);
}

#[test]
fn only_the_pages_that_a_member_missed_are_copied() {
    for (layout, drives) in LAYOUTS {
        let mut world = filled(1, layout, drives, MANUAL);
        world.set_condition(0, Condition::Vanished);
        let content = write_scattered(&mut world);
        world.run_for(SECOND);
        let lacking = world.volume("vol").members[0].stale_bytes;
        assert!((1..=4 * PAGE as u64).contains(&lacking), "{layout} lacks {lacking}");
        assert_eq!(bring_back(&mut world), lacking, "{layout}");
        assert_d0_holds(&mut world, &content);
    }
}

#[test]
fn what_a_member_lost_from_its_cache_is_copied_too() {
    for (layout, drives) in LAYOUTS {
        let mut world = filled(2, layout, drives, MANUAL);
        // The first write after a lull is checkpointed at once, and the others stay in caches.
        world.write("vol", 0, &pattern(1)[..PAGE]);
        world.run_for(5 * MILLISECOND);
        world.drives[0].state().ignores_fua_of = Some(&[]);
        let content = write_scattered(&mut world);
        world.drives[0].state().ignores_fua_of = None;
        world.drives[0].state().lose_power();
        world.set_condition(0, Condition::Vanished);
        world.wait_for("the loss", |status| {
            status.volumes[0].members[0].state == MemberState::Missing
        });
        assert!(bring_back(&mut world) <= 4 * PAGE as u64, "{layout}");
        assert_d0_holds(&mut world, &content);
    }
}

#[test]
fn a_region_that_came_into_use_without_a_member_is_zeroed_there_and_not_copied() {
    for (layout, drives) in LAYOUTS {
        let mut world = filled(3, layout, drives, MANUAL);
        world.set_condition(0, Condition::Vanished);
        let mut content = [pattern(1), vec![0; BYTES]].concat();
        content[BYTES + PAGE..][..PAGE].fill(7);
        world.write("vol", (BYTES + PAGE) as u64, &[7; PAGE]);
        assert!(bring_back(&mut world) <= PAGE as u64, "{layout}");
        assert_d0_holds(&mut world, &content);
    }
}

#[test]
fn after_a_crash_whole_regions_are_copied() {
    let mut world = filled(4, "mirror", 2, MANUAL);
    world.set_condition(0, Condition::Vanished);
    let content = write_scattered(&mut world);
    world.crash(true);
    world.start_without(&[0]);
    assert!(bring_back(&mut world) >= 4 * u64::from(REGION));
    assert_d0_holds(&mut world, &content);
}
