//! Hosts against rebuild, at a real appliance's sizes. Time is virtual, and the work of a poller
//! takes some of it.

use ballast::api::{Call, Priority};
use ballast::raid::RequestKind::{Read, Write};
use ballast::time::{MILLISECOND, SECOND, Span};

use crate::drive::Condition;
use crate::load::{Figures, Load, USED};
use crate::real::{Drives, RATE, fill_with_zeros, real_world, set_drives, use_all_over};
use crate::rebuild::lose;
use crate::scene::{MANUAL, NO_CHECKSUMS};
use crate::world::{World, volume_table};

const USUAL_DRIVES: [Drives; 3] = [Drives::Instant, Drives::Flash, Drives::Limited];

/// A volume of four data columns that has lost d0, beside one free drive. To fill one takes
/// seconds, so only that on flash has checksums.
fn degraded(parity: usize, kind: Drives, pollers: usize) -> World {
    let checksums = kind == Drives::Flash;
    let rest = format!("checksums = {checksums}\n{MANUAL}");
    let table = volume_table(&format!("4+{parity}"), 1, 4 + parity, &rest);
    let mut world = real_world(5 + parity, &table.replace("1MiB", "512MiB"), pollers);
    if checksums {
        fill_with_zeros(&mut world, "vol");
    } else {
        use_all_over(&mut world, "vol", 4);
    }
    lose(&mut world, 0);
    set_drives(&mut world, kind);
    // The end is rebuilt last, so the hosts' reads cost the same throughout.
    world.load_start = world.volume("vol").size as usize - USED;
    world.take_work();
    world.work_takes_time = pollers == 1;
    world
}

fn set_policy(world: &mut World, key: &str, value: &str) {
    world.call(Call::PolicySet { key: format!("rebuild.{key}"), value: value.into() }).unwrap();
}

fn start_rebuild(world: &mut World) {
    world.replace(0, world.drives.len() - 1);
}

/// The hosts' figures and the bytes rebuilt, once a change has had time to take effect.
fn measure(world: &mut World, load: Load, span: Span) -> (Figures, u64) {
    load.run_for(world, 120 * MILLISECOND);
    let before = world.volume("vol").totals.rebuilt_bytes;
    let figures = load.run_for(world, span);
    (figures, world.volume("vol").totals.rebuilt_bytes - before)
}

/// Long enough for some thousands of requests.
fn span_for(kind: Drives, load: Load) -> Span {
    match (kind, load.depth) {
        (Drives::Limited, _) | (Drives::Flash, 1) => 600 * MILLISECOND,
        _ => 100 * MILLISECOND,
    }
}

#[test]
fn with_margin_left_hosts_keep_their_speed_and_the_rebuild_advances() {
    for kind in USUAL_DRIVES {
        let mut world = degraded(2, kind, 1);
        let loads = [1, 64].map(|depth| Load::small(Read, depth));
        let usual = loads.map(|load| measure(&mut world, load, span_for(kind, load)).0);
        // A drive that hosts keep busy may hold a step of the rebuild for a second.
        let least = if kind == Drives::Limited { 1500 * MILLISECOND } else { Span::ZERO };
        start_rebuild(&mut world);
        for (load, usual) in loads.into_iter().zip(usual) {
            let (during, rebuilt) = measure(&mut world, load, span_for(kind, load).max(least));
            let (iops, p99) =
                (100 * during.iops() / usual.iops(), 100 * during.p99() / usual.p99());
            let seen = format!("{kind:?} at depth {}: {iops}%, {p99}%, {rebuilt}", load.depth);
            println!("{seen}");
            assert!(iops >= 90 && p99 <= 150 && rebuilt > 0, "{seen}");
        }
    }
}

#[test]
fn while_a_volume_is_critical_hosts_get_their_share() {
    for kind in USUAL_DRIVES {
        let (mut world, load) = (degraded(1, kind, 1), Load::small(Read, 128));
        let usual = measure(&mut world, load, span_for(kind, load)).0.iops();
        start_rebuild(&mut world);
        for percent in [75, 25] {
            set_policy(&mut world, "host_share", &percent.to_string());
            let kept = 100 * measure(&mut world, load, span_for(kind, load)).0.iops() / usual;
            println!("{kind:?}: {kept}% for {percent}%");
            assert!(world.volume("vol").rebuild.is_some(), "the rebuild ended too soon");
            assert!(kept.abs_diff(percent) <= 10, "{kind:?}: {kept}% in place of {percent}%");
        }
    }
}

#[test]
fn with_no_hosts_the_rebuild_keeps_every_poller_and_the_drives_busy() {
    let mut world = degraded(2, Drives::Limited, 3);
    start_rebuild(&mut world);
    world.run_for(200 * MILLISECOND);
    let (before, end) = (world.volume("vol").totals.rebuilt_bytes, world.now + SECOND);
    let mut idle = [Span::ZERO; 3];
    while world.now < end {
        let (began, engines) = (world.now, &world.process().engines);
        let is_idle: Vec<bool> = engines.iter().map(|engine| engine.is_idle()).collect();
        world.step();
        (0..3).filter(|&poller| is_idle[poller]).for_each(|at| idle[at] += world.now - began);
    }
    let rebuilt = world.volume("vol").totals.rebuilt_bytes - before;
    assert!(rebuilt >= RATE / 10 * 9, "{rebuilt}");
    assert!(idle.iter().all(|&time| time < SECOND / 10), "{idle:?}");
}

/// On these drives the speed of either side follows the number of jobs that it can have.
#[test]
fn a_critical_rebuild_takes_tasks_and_memory_from_hosts() {
    let writes = Load { kind: Write, depth: 200, lengths: &[32 << 10] };
    let [(with_margin, _), (critical, mut world)] = [2, 1].map(|parity| {
        let mut world = degraded(parity, Drives::Distant, 2);
        start_rebuild(&mut world);
        world.run_for(110 * MILLISECOND);
        let before = world.volume("vol").totals.rebuilt_bytes;
        world.run_for(20 * MILLISECOND);
        (world.volume("vol").totals.rebuilt_bytes - before, world)
    });
    assert!(critical > 2 * with_margin, "{critical} against {with_margin}");
    writes.run_for(&mut world, 50 * MILLISECOND);
    world.wait_until_whole();
}

#[test]
fn a_write_does_not_wait_behind_a_rebuild_that_is_held_back() {
    let mut world = degraded(2, Drives::Limited, 1);
    start_rebuild(&mut world);
    Load::small(Read, 16).run_for(&mut world, SECOND);
    // The gates go on holding the rebuild for a while, in the stripe that it has come to.
    let (offset, began) = (4 * world.volume("vol").totals.rebuilt_bytes, world.now);
    world.write("vol", offset, &[2; 4096]);
    assert!(world.now - began < 10 * MILLISECOND, "{}", world.now - began);
}

/// A mirror and a 2+2 volume lose the same drive. A third volume shares no drive with them.
#[test]
fn priority_follows_each_volumes_margin_as_far_as_its_scope() {
    let table = |name: &str, layout: &str, drives: &[&str]| {
        format!(
            "[[volume]]\nname = '{name}'\nsize = '64MiB'\nlayout = '{layout}'\n\
             drives = {drives:?}\n{NO_CHECKSUMS}"
        )
    };
    let tables = table("vol", "mirror", &["d0", "d1"])
        + &table("wide", "2+2", &["d0", "d1", "d2", "d3"])
        + &table("apart", "mirror", &["d4", "d5"]);
    let mut world = real_world(7, &(tables + MANUAL), 2);
    use_all_over(&mut world, "vol", 1);
    use_all_over(&mut world, "wide", 2);
    set_drives(&mut world, Drives::Limited);
    world.set_condition(0, Condition::Vanished);
    world.wait_for("the loss", |status| status.volumes.iter().any(|volume| volume.margin == 0));
    start_rebuild(&mut world);
    let goes_first = |world: &mut World| {
        world.run_for(200 * MILLISECOND);
        ["vol", "wide", "apart"].map(|name| world.volume(name).priority == Priority::Rebuild)
    };
    for (scope, expected) in [
        ("appliance", [true, true, true]),
        ("drives", [true, true, false]),
        ("volume", [true, false, false]),
    ] {
        set_policy(&mut world, "scope", scope);
        assert_eq!(goes_first(&mut world), expected, "with the scope {scope}");
    }
    world.run_until("the mirror's margin", |world| world.told("rebuild-finished"));
    assert_eq!(world.volume("vol").margin, 1);
    assert!(world.volume("wide").rebuild.is_some(), "the safer volume did not wait");
    assert_eq!(goes_first(&mut world), [false; 3]);
}
