//! Failure domains: the evidence that makes a missing drive wait, and how long it then waits.

use ballast::api::{Call, DriveStatus};
use ballast::health::DriveState::{Dead, Down};
use ballast::time::{HOUR, MINUTE, SECOND};

use crate::drive::Condition;
use crate::world::{World, config, volume_table};

/// Groups of drives, numbered in order, each group with its domains between spaces.
fn site(groups: &[(usize, &str)], tables: &str) -> World {
    let domains: Vec<_> = groups.iter().flat_map(|&(count, names)| vec![names; count]).collect();
    let mut world = World::new(1, config(domains.len(), tables));
    for (drive, names) in domains.into_iter().enumerate() {
        world.spec(drive).domains = names.split_whitespace().map(String::from).collect();
    }
    world
}

/// What is said of the first of `drives` soon after they have all vanished.
fn vanish(world: &mut World, drives: &[usize]) -> DriveStatus {
    drives.iter().for_each(|&drive| world.set_condition(drive, Condition::Vanished));
    world.run_for(3 * SECOND);
    world.status().drives.swap_remove(drives[0])
}

fn verdict(mut world: World, drives: &[usize]) -> String {
    world.start();
    vanish(&mut world, drives).verdict.unwrap()
}

#[track_caller]
fn assert_says(text: &str, words: &str) {
    assert!(text.contains(words), "{text:?} lacks {words:?}");
}

#[test]
fn each_kind_of_evidence_makes_a_failure_correlated() {
    let nested = "[rebuild.within]\n'shelf:a' = ['rack:1']\n'shelf:b' = ['rack:1']";
    let racked = site(&[(1, "shelf:a"), (1, "shelf:b"), (3, "")], nested);
    assert_says(&verdict(racked, &[0, 1]), "all 2 drives of rack:1");
    let fed = site(&[(2, "power:a power:b"), (3, "power:b power:c")], "");
    assert_says(&verdict(fed, &[0, 1]), "power:a and power:b");
    let shelf = || site(&[(10, "shelf:a"), (2, "")], "");
    assert_says(&verdict(shelf(), &[0, 1, 2]), "3 of 10 drives of shelf:a");
    assert_says(&verdict(shelf(), &[0, 1]), "lone failure");
    let bay = site(&[(3, "bay:1"), (5, "")], "");
    assert_says(&verdict(bay, &[0, 1]), "1 of its 2 neighbours in bay:1");
}

#[test]
fn a_firmware_that_the_missing_drives_share_supports_weak_evidence() {
    for (old_firmware, words) in [([0, 1], "model and firmware"), ([0, 5], "lone failure")] {
        let world = site(&[(5, "shelf:a"), (5, "")], "");
        for (index, drive) in world.drives.iter().enumerate() {
            drive.state().firmware = if old_firmware.contains(&index) { "1" } else { "2" };
        }
        assert_says(&verdict(world, &[0, 1]), words);
    }
}

#[test]
fn a_correlated_wait_ends_and_ends_sooner_for_a_critical_volume() {
    let waits = "[rebuild]\nwait = '5s'\ncorrelated_wait = '1m'\ncritical_wait = '20s'";
    for (layout, wait) in [("2+3", MINUTE), ("3+2", 20 * SECOND)] {
        let mut world = site(&[(2, "shelf:a"), (5, "")], &volume_table(layout, 1, 5, waits));
        world.start();
        vanish(&mut world, &[0, 1]);
        world.run_for(wait - 4 * SECOND);
        assert_eq!(world.status().drives[0].state, Down, "{layout}");
        world.run_for(4 * SECOND);
        assert_eq!(world.status().drives[0].state, Dead, "{layout}");
        world.wait_until_whole();
    }
}

#[test]
fn declared_maintenance_excuses_a_lone_drive_unless_another_feed_covers_it() {
    let mut world = site(&[(1, "power:a"), (1, "power:a power:b"), (4, "")], "");
    world.start();
    let (domain, duration) = ("power:a".into(), 2 * HOUR);
    world.call(Call::DomainMaintain { domain, duration, confirm: false, force: false }).unwrap();
    assert_says(&vanish(&mut world, &[1]).verdict.unwrap(), "lone failure");
    world.set_condition(1, Condition::Good);
    let excused = vanish(&mut world, &[0]);
    assert!(excused.wait_seconds_left > Some(7000), "{excused:?}");
}

#[test]
fn a_volume_is_placed_so_that_it_outlives_any_one_shelf() {
    let table = "[[volume]]\nname = 'vol'\nsize = '1MiB'\nlayout = '4+2'\nchunk = '8KiB'";
    for lost in [0..4, 4..6, 6..8] {
        let mut world = site(&[(4, "shelf:a"), (2, "shelf:b"), (2, "shelf:c")], table);
        world.start();
        vanish(&mut world, &Vec::from_iter(lost));
        assert_eq!(world.volume("vol").margin, 0);
    }
}
