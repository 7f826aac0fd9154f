//! When scrubs run, and how they outlast a restart. What they find is in `repair.rs`.

use ballast::api::{Call, Progress, Status, VolumeStatus};
use ballast::time::{HOUR, MILLISECOND, SECOND, Span};

use crate::drive::Condition;
use crate::scene::{MANUAL, filled, pattern};
use crate::world::{World, config};

const YEAR: i64 = 365 * 24 * HOUR.0.cast_signed();

fn running(volume: &VolumeStatus) -> Option<Progress> {
    volume.scrub.filter(|scrub| scrub.done_bytes < scrub.total_bytes)
}

fn due_in(world: &mut World) -> i64 {
    world.volume("vol").scrub_due_seconds.unwrap()
}

fn order(world: &mut World, volume: &str, stop: bool) {
    world.call(Call::Scrub { volume: volume.into(), stop }).unwrap();
}

/// Slows all drives alike, so that a scrub takes a while and none of them is singled out.
fn slow_down(world: &mut World, delay: Span) {
    (0..world.drives.len()).for_each(|drive| world.set_condition(drive, Condition::Slow(delay)));
}

#[test]
fn scrubs_come_round_from_the_end_of_the_last_and_the_result_outlasts_a_crash() {
    let mut world = filled(1, "4+2", 6, &format!("scrub_every = '20s'\n{MANUAL}"));
    world.corrupt(0, world.pages(0)[2], 99);
    world.run_for(10 * SECOND);
    world.restart_without(&[]);
    assert!((5..10).contains(&due_in(&mut world)) && world.volume("vol").last_scrub.is_none());
    world.run_for(10 * SECOND);
    let first = world.volume("vol").last_scrub.unwrap();
    assert_eq!((first.repaired_bytes, first.mismatches, first.skipped_members.len()), (4096, 0, 0));

    world.crash(true);
    world.start_without(&[3]);
    assert_eq!(world.volume("vol").last_scrub.as_ref(), Some(&first));
    world.run_for(21 * SECOND);
    let second = world.volume("vol").last_scrub.unwrap();
    assert!((20_000..21_000).contains(&(second.finished_unix_ms - first.finished_unix_ms)));
    assert_eq!((second.repaired_bytes, second.skipped_members), (0, vec!["d3".into()]));

    let (volume, key, value) = ("vol".into(), "scrub_every".into(), "off".into());
    world.call(Call::VolumeSet { volume, key, value, confirm: false }).unwrap();
    world.run_for(25 * SECOND);
    assert_eq!(world.times_told("scrub-finished"), 1);
}

#[test]
fn a_step_of_the_clock_neither_starts_a_scrub_nor_puts_it_off() {
    for step in [YEAR, -YEAR] {
        let mut world = filled(2, "mirror", 2, "scrub_every = '30s'");
        world.run_for(10 * SECOND);
        world.step_clock(step);
        assert!((15..20).contains(&due_in(&mut world)));
        // A new machine has the right time, so this one is set as wrong before anything runs.
        world.crash(true);
        world.boot();
        world.step_clock(step);
        assert!((12..19).contains(&due_in(&mut world)));
        assert!(world.volume("vol").last_scrub.is_none());
    }
}

#[test]
fn a_start_with_the_clock_far_behind_keeps_what_was_waited() {
    let mut world = filled(3, "mirror", 2, "scrub_every = '30s'");
    world.run_for(10 * SECOND);
    world.step_clock(YEAR);
    for _ in 0..2 {
        let before = due_in(&mut world);
        world.restart_without(&[]);
        world.run_for(3 * SECOND);
        assert!((before - 5..before).contains(&due_in(&mut world)));
    }
}

#[test]
fn a_scrub_resumes_with_its_findings_after_a_stop_a_crash_and_an_offline_spell() {
    for how in ["stop", "crash", "offline"] {
        let mut world = filled(4, "mirror", 3, MANUAL);
        (1..4).for_each(|part| world.write("vol", part << 18, &pattern(2)));
        world.restart_without(&[]);
        let (page, good) = (world.pages(0)[2], world.image(0));
        world.corrupt(0, page, 99);
        order(&mut world, "vol", false);
        let done = |status: &Status| running(&status.volumes[0]).unwrap().done_bytes;
        world.run_until("some progress", |world| done(&world.status()) >= 256 << 10);
        if how == "stop" {
            world.stop();
        } else {
            // The scrub waits for a stalled drive, and is then due to save its place.
            world.call(Call::DriveStall { drive: "d1".into() }).unwrap();
            world.run_for(11 * SECOND);
            world.call(Call::DriveOnline { drive: "d1".into() }).unwrap();
            world.run_until("more progress", |world| done(&world.status()) >= 768 << 10);
        }
        if how == "offline" {
            (0..3).for_each(|drive| world.set_condition(drive, Condition::Vanished));
            world.wait_for("the outage", |status| status.volumes[0].margin < 0);
            (0..3).for_each(|drive| world.set_condition(drive, Condition::Good));
        } else {
            world.crash(true);
            world.boot();
        }
        world.run_until("the return", |world| {
            world.status().volumes.first().is_some_and(|volume| volume.margin >= 0)
        });
        assert!(done(&world.status()) >= 256 << 10, "{how}");
        world.wait_for("the end", |status| status.volumes[0].last_scrub.is_some());
        assert_eq!(world.volume("vol").last_scrub.unwrap().repaired_bytes, 4096, "{how}");
        assert!(world.image(0).0[&page] == good.0[&page]);
    }
}

/// Mirrors `a` and `b` share d1, `b` and `c` share d2, and `far` shares nothing.
fn neighbours(every: &str) -> World {
    let volumes = [("a", 0), ("b", 1), ("c", 2), ("far", 4)];
    let table = |(name, first): (&str, usize)| {
        format!(
            "[[volume]]\nname = '{name}'\nsize = '1MiB'\nlayout = 'mirror'\n\
             drives = ['d{first}', 'd{}']\nscrub_every = '{every}'\n",
            first + 1
        )
    };
    let mut world = World::new(5, config(6, &(volumes.map(table).concat() + MANUAL)));
    world.start();
    volumes.iter().for_each(|(name, _)| world.write(name, 0, &pattern(1)));
    world
}

#[test]
fn scrubs_that_share_a_drive_take_turns() {
    for every in ["5s", "never"] {
        let mut world = neighbours(every);
        if every == "never" {
            slow_down(&mut world, MILLISECOND);
            world.call(Call::ScrubAll { stop: false }).unwrap();
        } else {
            // They all fall due while the appliance is stopped.
            world.stop();
            world.now += 10 * SECOND;
            slow_down(&mut world, MILLISECOND);
            world.start();
        }
        let mut side_by_side = false;
        world.run_until("the scrubs", |world| {
            let volumes = ["a", "b", "c", "far"].map(|name| world.volume(name));
            let [a, b, c, far] = volumes
                .each_ref()
                .map(|volume| running(volume).is_some_and(|scrub| scrub.done_bytes > 0));
            assert!(!(b && (a || c)), "two scrubs are at work on one drive");
            side_by_side |= far && (a || b || c);
            volumes.iter().all(|volume| volume.last_scrub.is_some())
        });
        assert!(side_by_side);
    }
}

#[test]
fn a_scrub_that_waits_for_a_drive_holds_up_no_other_and_stays_stopped() {
    let mut world = neighbours("5s");
    world.call(Call::DriveStall { drive: "d0".into() }).unwrap();
    order(&mut world, "a", false);
    world.run_for(8 * SECOND);
    assert!(world.volume("b").last_scrub.is_some());
    assert!(world.volume("a").scrub_due_seconds < Some(0));
    order(&mut world, "a", true);
    world.call(Call::DriveOnline { drive: "d0".into() }).unwrap();
    world.restart_without(&[]);
    world.run_for(SECOND);
    let a = world.volume("a");
    assert!(a.scrub.is_none() && a.last_scrub.is_none());
}
