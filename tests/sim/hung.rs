//! Writes when the drive that holds the last redundancy hangs, and when it only seems to.

use ballast::api::{Call, VolumeState};
use ballast::raid::RequestKind::{Flush, Write};
use ballast::time::{MILLISECOND, SECOND, Span};
use drivers::Op;

use crate::drive::{Commands, Condition};
use crate::load::{Load, MIRROR, MIRRORED_PARITY, RAID_5, USED, on_flash};
use crate::scene::{MANUAL, NO_CHECKSUMS, pattern};
use crate::world::World;

const LONGEST_STOP: Span = Span::millis(1500);

/// Writes a new region, which is zeroed and marked, and flushes. Returns how long that took.
fn write_every_way(world: &mut World, round: u64) -> Span {
    let began = world.now;
    // The first regions after those in use were zeroed ahead.
    world.write("vol", USED as u64 + (4 + round) * (128 << 10), &[1; 32 << 10]);
    world.request("vol", Flush, 0, &[]).unwrap();
    world.now - began
}

#[test]
fn writes_stop_once_and_briefly_whatever_a_drive_hangs_in() {
    for (layout, commands, depth) in [
        (MIRROR, Commands::All, 1),
        (MIRROR, Commands::Writes, 32),
        (MIRROR, Commands::Only(Op::Flush), 0),
        (MIRROR, Commands::Only(Op::Zero), 0),
        (MIRROR, Commands::DurableWrites, 0),
        (RAID_5, Commands::All, 32),
        (RAID_5, Commands::Writes, 1),
    ] {
        // With checksums, a new region is not zeroed.
        let checksums = commands != Commands::Only(Op::Zero);
        let mut world = on_flash(1, layout, &format!("checksums = {checksums}\n{MANUAL}"));
        let load = Load::small(Write, depth.max(1));
        load.run(&mut world, 100);
        world.set_condition(0, Condition::Stuck(commands));
        let stop = match depth {
            0 => write_every_way(&mut world, 0),
            _ => load.run(&mut world, 200).longest(),
        };
        println!("{layout:?} {commands:?} at depth {depth}: writes stop for {stop:#}");
        assert!(
            (900 * MILLISECOND..LONGEST_STOP).contains(&stop),
            "{layout:?} {commands:?}: {stop:#}"
        );
        // The drive is reset, taken down and opened again meanwhile.
        for round in 1..=5 {
            world.run_for(9 * SECOND);
            assert!(write_every_way(&mut world, round) < 20 * MILLISECOND);
        }
        assert!(!world.told("member-joined"), "{layout:?} {commands:?}");
        world.write("vol", 0, &pattern(2));
        world.set_condition(0, Condition::Good);
        world.wait_until_whole();
        world.restart_without(&[1]);
        world.assert_holds("vol", 2);
    }
}

/// Some writes go to all three, and to only one drive that works.
#[test]
fn writes_stop_briefly_when_most_of_the_drives_of_a_write_hang() {
    for chunk in 0..6 {
        let mut world = on_flash(1, MIRRORED_PARITY, MANUAL);
        let load = Load::small(Write, 1);
        load.run(&mut world, 100);
        world.load_start = chunk * 8192;
        for drive in [0, 1, 3] {
            world.set_condition(drive, Condition::Stuck(Commands::Writes));
        }
        let stop = load.run(&mut world, 20).longest();
        assert!(stop < LONGEST_STOP, "from {}: {stop:#}", world.load_start);
    }
}

#[test]
fn a_drive_that_hangs_wholly_in_a_flush_of_a_full_cache_is_not_given_the_flushs_time() {
    let mut world = on_flash(2, MIRROR, MANUAL);
    Load { kind: Write, depth: 4, lengths: &[128 << 10] }.run(&mut world, 300);
    world.set_condition(0, Condition::Stuck(Commands::All));
    let began = world.now;
    world.request("vol", Flush, 0, &[]).unwrap();
    assert!(world.now - began < LONGEST_STOP, "{:#}", world.now - began);
}

#[test]
fn a_long_flush_of_a_full_cache_keeps_the_redundancy() {
    // With checksums, the small journal here has the cache flushed before it can fill.
    let mut world = on_flash(3, MIRROR, &format!("{NO_CHECKSUMS}{MANUAL}"));
    Load { kind: Write, depth: 4, lengths: &[128 << 10] }.run(&mut world, 300);
    world.set_condition(0, Condition::Slower(20_000, Commands::Only(Op::Flush)));
    let began = world.now;
    world.request("vol", Flush, 0, &[]).unwrap();
    assert!(world.now - began > SECOND && !world.told("member-dropped"));
}

/// The two drives that are in no volume go on, so they do not show that the pause is shared.
#[test]
fn drives_that_pause_together_keep_the_redundancy() {
    for (layout, head_start) in [(MIRROR, 0), (MIRROR, 30), (RAID_5, 0), (RAID_5, 30)] {
        let mut world = on_flash(4, layout, MANUAL);
        Load::small(Write, 1).run(&mut world, 100);
        let began = world.now;
        Load::small(Write, 1).run_until(&mut world, |world, _| {
            for drive in 0..layout.2 {
                let lead = if drive == 0 { head_start * MILLISECOND } else { Span::ZERO };
                let paused =
                    (50 * MILLISECOND - lead..3 * SECOND + lead).contains(&(world.now - began));
                let condition = if paused { Condition::Hung } else { Condition::Good };
                world.drives[drive].state().condition = condition;
            }
            world.now - began > 3100 * MILLISECOND
        });
        assert!(!world.told("member-dropped"), "{layout:?} {head_start}");
    }
}

#[test]
fn the_wait_is_a_setting_and_never_overrides_it() {
    for (key, value, expected) in [("write_wait", "200ms", 200), ("write_around", "never", 20_000)]
    {
        let mut world = on_flash(5, MIRROR, MANUAL);
        world.call(Call::PolicySet { key: format!("health.{key}"), value: value.into() }).unwrap();
        world.set_condition(1, Condition::Stuck(Commands::All));
        let stop = Load::small(Write, 1).run(&mut world, 1).longest() / MILLISECOND;
        assert!((expected - 20..expected + 300).contains(&stop), "{key}: {stop} ms");
    }
}

#[test]
fn a_slow_drive_keeps_the_last_redundancy_until_the_advice_is_taken() {
    for (layout, factor) in [(MIRROR, 600), (RAID_5, 20)] {
        let mut world = on_flash(6, layout, MANUAL);
        let load = Load::small(Write, 1);
        world.set_condition(0, Condition::Slower(factor, Commands::Writes));
        load.run_for(&mut world, 2 * SECOND);
        let volume = world.volume("vol");
        assert_eq!((volume.state, volume.margin), (VolumeState::Online, 1));
        assert!(volume.reason.unwrap().contains("d0, because it holds the last redundancy"));
        assert!(volume.next_step.unwrap().contains("policy set health.write_around always"));
        assert_eq!(world.times_told("drive-stalled"), 1);
        let key = "health.write_around".into();
        world.call(Call::PolicySet { key, value: "always".into() }).unwrap();
        assert!(load.run(&mut world, 2000).p99() < MILLISECOND / 2);
    }
}
