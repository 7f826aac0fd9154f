//! Each severity of the queue limit, reached through engines of a real appliance's size.

use ballast::api::Call;
use ballast::raid::Limits;
use ballast::raid::RequestKind::{Read, Write};
use ballast::time::{MILLISECOND, SECOND, Span};

use crate::drive::{Commands, Condition};
use crate::load::{Load, MIRROR, flash_world, started};
use crate::scene::NO_CHECKSUMS;
use crate::world::World;

const NO_LIMIT: u32 = 1024;

/// A mirror on one poller, whose drives have queues of `depth`. Latency alone is never an event.
/// With checksums, its writes would wait for their journal, and not in those queues.
fn mirror(depth: usize, health: &str) -> World {
    let rest = format!("{NO_CHECKSUMS}[health]\ncongested_after = '1h'\n{health}");
    let mut world = flash_world(1, MIRROR, &rest);
    (world.pollers, world.limits) = (1, Limits::new(64 << 20));
    world.drives.iter().for_each(|drive| drive.state().depth = depth);
    started(world)
}

/// The limits of the mirror's drives after `span` of `load`, whose requests then end.
fn limits_after(world: &mut World, load: Load, span: Span) -> [u32; 2] {
    let (end, mut limits) = (world.now + span, None);
    load.run_until(world, |world, _| {
        if world.now >= end {
            limits = Some([0, 1].map(|drive| world.status().drives[drive].queue_limit));
            (0..2).for_each(|drive| world.set_condition(drive, Condition::Good));
        }
        limits.is_some()
    });
    limits.unwrap()
}

#[test]
fn a_full_queue_is_an_event_and_one_with_room_is_not() {
    for (depth, limit) in [(32, 32 - 10), (128, NO_LIMIT)] {
        let mut world = mirror(depth, "");
        assert_eq!(limits_after(&mut world, Load::small(Read, 100), 2 * MILLISECOND), [limit; 2]);
    }
}

#[test]
fn a_timeout_is_an_event_whoever_is_to_blame_and_a_hung_drives_limit_stays_down() {
    for (hung, span) in [(1, 25 * SECOND), (4, 8 * SECOND)] {
        let mut world = mirror(1024, "write_around = 'never'");
        (0..hung).for_each(|drive| world.set_condition(drive, Condition::Stuck(Commands::All)));
        let end = world.now + span;
        let load = Load::small(Write, 64);
        let mut limits = Vec::new();
        // With one hung, the requests end at its reset, and the time after that counts too.
        load.run_until(&mut world, |world, done| {
            if world.now >= end - SECOND || done > 0 {
                world.run_for(end.saturating_sub(world.now));
                limits = world.status().drives.iter().map(|drive| drive.queue_limit).collect();
                (0..hung).for_each(|drive| world.set_condition(drive, Condition::Good));
            }
            !limits.is_empty()
        });
        assert!(limits[0] <= 64 - 20, "{limits:?}");
        assert_eq!(limits[1], if hung == 1 { NO_LIMIT } else { 64 - 20 });
        world.wait_for("the limit to climb", |status| status.drives[0].queue_limit == NO_LIMIT);
    }
}

#[test]
fn running_out_of_buffers_or_tasks_backs_off_the_drive_that_holds_them() {
    let large = Load { kind: Write, depth: 1000, lengths: &[256 << 10] };
    for (load, is_short) in
        [(large, true), (Load::small(Write, 2000), true), (Load::small(Write, 16), false)]
    {
        let mut world =
            mirror(4096, "stall_after = '1h'\nmin_work_percent = 0\noutlier_factor = 0");
        world.set_condition(0, Condition::Stuck(Commands::All));
        let [slow, healthy] = limits_after(&mut world, load, 10 * MILLISECOND);
        assert_eq!((slow < NO_LIMIT, healthy), (is_short, NO_LIMIT), "at depth {}", load.depth);
    }
}

#[test]
fn a_graver_event_of_the_same_burst_takes_only_the_difference_and_defer_takes_more() {
    for (utilization, after_full, after_timeout) in [("normal", 54, 44), ("defer", 44, 24)] {
        for (span, limit) in [(10 * MILLISECOND, after_full), (100 * MILLISECOND, after_timeout)] {
            let health = format!("utilization = '{utilization}'\nwrite_around = 'never'");
            let mut world = mirror(64, &health);
            world.set_condition(0, Condition::Stuck(Commands::All));
            let limits = limits_after(&mut world, Load::small(Write, 100), span);
            assert_eq!(limits[0], limit, "{utilization} after {span}");
        }
    }
}

#[test]
fn a_latency_that_comes_from_the_depth_is_an_event() {
    let mut world = mirror(1024, "");
    let (key, value) = ("health.congested_after".into(), "2ms".into());
    world.call(Call::PolicySet { key, value }).unwrap();
    world.drives.iter().for_each(|drive| drive.state().rate = Some(100 << 20));
    // Each drive serves 50 commands in 2 ms, and is offered 100.
    let [limit, _] = limits_after(&mut world, Load::small(Read, 200), 40 * MILLISECOND);
    assert!((30..100).contains(&limit), "{limit}");
}
