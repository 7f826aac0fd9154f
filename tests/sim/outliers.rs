//! Drives that are some times slower than their peers, under the default policy.

use ballast::api::{Call, Preset};
use ballast::health::DriveState;
use ballast::raid::RequestKind::{self, Read, Write};
use ballast::time::{MILLISECOND, SECOND, Span};

use crate::drive::{Commands, Condition, SimDrive};
use crate::load::{
    Layout, Load, MIRROR, MIRRORED_PARITY, RAID_5, RAID_6, flash_world, on_flash, started,
};
use crate::scene::MANUAL;

const FOUND_WITHIN: Span = Span::millis(70);
/// Stands for a hang among the factors.
const HUNG: u64 = 0;

/// Makes `slow` drives `factor` times slower, and checks what hosts see.
fn check(layout: Layout, slow: usize, kind: RequestKind, depth: usize, factor: u64, both: bool) {
    let mut world = on_flash(factor, layout, MANUAL);
    let commands = match kind {
        _ if both => Commands::All,
        Read => Commands::Reads,
        _ => Commands::Writes,
    };
    let load = Load::small(kind, depth);
    load.run(&mut world, 300);
    let healthy = load.run(&mut world, 1000);
    let condition = if factor == HUNG {
        Condition::Stuck(commands)
    } else {
        Condition::Slower(factor, commands)
    };
    // The third is the other copy of the first one's column, if the layout is mirrored parity.
    [0, 1, 3].into_iter().take(slow).for_each(|drive| world.set_condition(drive, condition));
    let (began, mut looked, mut found) = (world.now, world.now, None);
    let meanwhile = load.run_until(&mut world, |world, _| {
        if world.now >= looked + MILLISECOND {
            looked = world.now;
            found = (world.times_told("drive-stalled") >= slow).then_some(world.now - began);
        }
        found.is_some() || world.now - began > FOUND_WITHIN
    });
    let case = format!("{layout:?}, {slow} at {condition:?}, {kind:?} at depth {depth}");
    let found = found.unwrap_or_else(|| panic!("{case}: not found"));
    // Writes go around a drive that works only while some redundancy remains.
    let goes_around = layout == MIRRORED_PARITY || (layout, slow) == (RAID_6, 1);
    if kind == Write && !goes_around {
        return println!("{case}: found in {found:#}");
    }
    load.run(&mut world, 300);
    let after = load.run(&mut world, 1000);
    let shown = [&healthy, &meanwhile, &after].map(|it| format!("{}/s {:#}", it.iops(), it.p99()));
    println!("{case}: found in {found:#}; before, meanwhile and after: {shown:?}");
    assert!(after.iops() * 10 >= healthy.iops() * 7 && after.p99() <= 2 * healthy.p99(), "{case}");
    assert_eq!(world.times_told("drive-stalled"), slow, "{case}");
}

#[test]
fn a_slower_drive_is_found_and_avoided() {
    check(MIRROR, 1, Read, 1, 5, false);
    check(MIRROR, 1, Write, 32, 5, false);
    check(RAID_5, 1, Read, 32, 5, true);
    check(RAID_5, 1, Write, 1, 20, false);
    check(RAID_6, 2, Read, 1, 20, false);
    check(RAID_6, 1, Write, 32, 20, true);
    check(MIRRORED_PARITY, 1, Write, 1, 5, false);
    check(MIRRORED_PARITY, 1, Read, 1, 600, true);
}

#[test]
fn slow_drives_are_found_when_they_are_most_of_those_that_are_read() {
    check(MIRRORED_PARITY, 3, Read, 1, 20, true);
}

#[test]
#[ignore = "the whole table takes minutes"]
fn a_slower_drive_is_found_and_avoided_in_every_case() {
    let layouts = [(MIRROR, 1), (RAID_5, 1), (RAID_6, 1), (RAID_6, 2), (MIRRORED_PARITY, 1)];
    let loads = [(Read, 1), (Read, 32), (Write, 1), (Write, 32)];
    let faults = [(5, false), (20, false), (600, false), (HUNG, true), (5, true)];
    let fails = |&case: &usize| {
        // Each combination comes once, in an order that mixes them from the start.
        let ((layout, slow), (kind, depth)) = (layouts[case % 5], loads[case % 4]);
        let (factor, both) = faults[(case / 20 + case % 20 / 4) % 5];
        std::panic::catch_unwind(|| check(layout, slow, kind, depth, factor, both)).is_err()
    };
    assert_eq!((0..100).filter(fails).count(), 0);
}

#[test]
fn reads_are_steered_around_a_drive_that_is_too_quick_to_stall() {
    for layout in [MIRROR, RAID_5] {
        let mut world = on_flash(1, layout, "[health]\nhedge_percent = 0");
        let load = Load::small(Read, 1);
        let healthy = load.run(&mut world, 500);
        world.set_condition(0, Condition::Slower(3, Commands::Reads));
        let steered = load.run(&mut world, 2000);
        assert!(steered.p99() < 2 * healthy.p99(), "{layout:?}: {:#}", steered.p99());
        assert!(!world.told("drive-stalled"));
        world.set_condition(0, Condition::Good);
        load.run_for(&mut world, 100 * MILLISECOND);
        let before = world.status().drives[0].commands;
        load.run(&mut world, 500);
        assert!(world.status().drives[0].commands > before + 50, "{layout:?}");
    }
}

#[test]
fn a_drive_that_is_slow_at_writes_alone_stays_out_until_they_are_fast() {
    let mut world = on_flash(2, RAID_6, "");
    let load = Load::small(Write, 1);
    world.set_condition(0, Condition::Slower(5, Commands::Writes));
    for _ in 0..5 {
        load.run_for(&mut world, 60 * MILLISECOND);
        world.run_for(2 * SECOND);
    }
    assert_eq!((world.times_told("drive-stalled"), world.told("member-joined")), (1, false));
    world.set_condition(0, Condition::Good);
    world.wait_until_whole();
}

#[test]
fn mixed_sizes_on_jittery_drives_stall_none_and_hedge_under_one_percent() {
    for layout in [MIRROR, RAID_6] {
        let mut world = on_flash(3, layout, "");
        world.drives.iter().for_each(|drive| drive.state().latency = 10_000..190_000);
        for (round, depth) in [1, 24, 2, 8].into_iter().enumerate() {
            for kind in [Read, Write] {
                world.pause(round % 3, 3 * MILLISECOND);
                Load { kind, depth, lengths: &[4096, 4096, 8192, 65536] }.run(&mut world, 300);
            }
        }
        let totals = world.volume("vol").totals;
        assert!(!world.told("drive-stalled") && totals.hedges * 100 < totals.reads, "{totals:?}");
    }
}

#[test]
fn a_disk_with_its_own_preset_mirrors_flash_and_is_hardly_read() {
    for preset in [Some(Preset::Disk), None] {
        let mut world = flash_world(4, MIRROR, MANUAL);
        world.spec(0).preset = preset;
        let mut world = started(world);
        world.set_condition(0, Condition::Slower(100, Commands::All));
        Load::small(Write, 1).run(&mut world, 50);
        let reads = Load::small(Read, 1).run(&mut world, 2000);
        assert!(reads.p99() < MILLISECOND / 5, "{:#}", reads.p99());
        assert_eq!(world.told("drive-stalled"), preset.is_none());
    }
}

#[test]
fn an_added_drive_keeps_its_preset_where_the_first_release_does_not_look() {
    let mut world = flash_world(5, MIRROR, "");
    world.drives.push(SimDrive::new(world.rng.fork(), 4096));
    world.start();
    let mut spec = world.spec(0).clone();
    (spec.name, spec.uri) = ("d4".into(), "file:/sim/d4".parse().unwrap());
    spec.preset = Some(Preset::Disk);
    world.call(Call::DriveAdd(spec)).unwrap();
    world.stop();
    let records = world.state_dir.lock().unwrap().records.clone().unwrap();
    let records: serde_json::Value = serde_json::from_slice(&records).unwrap();
    assert_eq!(records["added_drives"][0].get("preset"), None);
    world.start();
    let drive = &world.status().drives[4];
    assert_eq!((drive.state, drive.gate.stall_after_us), (DriveState::Up, 900_000));
}
