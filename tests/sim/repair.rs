//! Bad blocks, and silent damage on a volume with no checksums.

use ballast::raid::RequestError;

use crate::drive::Condition;
use crate::scene::{BYTES, MANUAL, NO_CHECKSUMS, filled, pattern};

#[test]
fn a_failed_read_is_served_from_redundancy_and_rewritten() {
    for (layout, drives) in [("mirror", 2), ("4+2", 6)] {
        let mut world = filled(1, layout, drives, "");
        let page = world.pages(0)[2];
        world.drives[0].state().bad.insert(page);
        world.assert_holds("vol", 1);
        world.run_until("the rewrite", |world| world.drives[0].state().bad.is_empty());
        world.restart_without(&[1]);
        world.assert_holds("vol", 1);
    }
}

#[test]
fn a_scrub_repairs_the_member_that_the_others_outvote() {
    for (layout, drives) in [("mirror", 3), ("4+2", 6)] {
        for culprit in 0..drives {
            let mut world = filled(2, layout, drives, NO_CHECKSUMS);
            let (page, good) = (world.pages(culprit)[2] + 1, world.image(culprit));
            world.corrupt(culprit, page, 99);
            world.scrub();
            let totals = world.volume("vol").totals;
            assert_eq!((totals.repaired_bytes, totals.mismatches), (4096, 0));
            assert!(world.image(culprit).0[&page] == good.0[&page]);
        }
    }
}

#[test]
fn a_scrub_reports_what_it_cannot_decide_and_does_not_guess() {
    for (layout, drives) in [("mirror", 2), ("4+1", 5)] {
        let mut world = filled(3, layout, drives, NO_CHECKSUMS);
        let page = world.pages(0)[2];
        world.corrupt(0, page, 99);
        let pages = |world: &crate::world::World| {
            (0..drives).map(|drive| world.image(drive).0[&page].clone()).collect::<Vec<_>>()
        };
        let before = pages(&world);
        world.scrub();
        let totals = world.volume("vol").totals;
        assert_eq!((totals.repaired_bytes, totals.mismatches), (0, 1));
        assert!(pages(&world) == before);
    }
}

#[test]
fn a_bad_block_met_by_a_rebuild_is_recorded_does_not_spread_and_is_cleared_by_a_write() {
    let mut world = filled(4, "4+1", 5, MANUAL);
    let page = world.pages(1)[2];
    world.set_condition(0, Condition::Vanished);
    world.drives[1].state().bad.insert(page);
    world.wait_for("the loss", |status| status.volumes[0].margin == 0);
    world.replace(0, 5);
    world.wait_until_whole();
    world.restart_without(&[0]);
    // These are the first units of the first two chunks. One was on the lost drive, and the other
    // is the bad block.
    let (lost, data) = ([0, 8192], pattern(1));
    assert_eq!(world.volume("vol").lost_bytes, 8192);
    for start in (0..BYTES).step_by(4096) {
        let expected = if lost.contains(&start) {
            Err(RequestError::Unreadable)
        } else {
            Ok(data[start..][..4096].to_vec())
        };
        assert!(world.read("vol", start as u64, 4096) == expected, "at {start}");
    }
    lost.into_iter().for_each(|start| world.write("vol", start as u64, &data[start..][..4096]));
    assert_eq!(world.volume("vol").lost_bytes, 0);
    world.restart_without(&[0, 2]);
    world.assert_holds("vol", 1);
}

#[test]
fn without_a_journal_a_crash_and_a_lost_drive_fail_reads_only_where_writes_were() {
    let mut world = filled(5, "2+1", 3, &format!("consistency = 'bitmap'\n{NO_CHECKSUMS}{MANUAL}"));
    world.restart_without(&[]);
    world.write("vol", 0, &pattern(1)[..4096]);
    world.crash(true);
    world.start_without(&[0]);
    assert_eq!(world.read("vol", 0, 4096), Err(RequestError::Unreadable));
    assert!(world.read("vol", 64 << 10, 64 << 10).unwrap() == pattern(1)[64 << 10..128 << 10]);
    world.restart_without(&[]);
    world.assert_holds("vol", 1);
}
