//! What is held against a drive: it lasts, it follows the drive, and the operator can clear it.

use ballast::api::{Call, DriveStatus, VolumeState};
use ballast::health::DriveState::{SoftFailed, Up};
use ballast::time::{MILLISECOND, MINUTE, SECOND};
use drivers::DriveHealth;

use crate::drive::Condition;
use crate::scene::{MANUAL, filled, pattern};
use crate::world::World;

fn drive(world: &mut World, index: usize) -> DriveStatus {
    world.status().drives.swap_remove(index)
}

fn clear(world: &mut World, index: usize) {
    world.call(Call::DriveClear { drive: format!("d{index}") }).unwrap();
}

/// Gives the drive a health log, which a restart has read at once.
fn restart_with_log(world: &mut World, index: usize, critical_warning: u8, media_errors: u64) {
    let log = DriveHealth { critical_warning, media_errors, ..DriveHealth::default() };
    world.drives[index].state().health = Some(log);
    world.restart_without(&[]);
    world.run_for(SECOND);
}

#[test]
fn an_automatic_soft_failure_and_the_counts_follow_the_drive_until_they_are_cleared() {
    let mut world = filled(1, "2+2", 4, &format!("[health]\nsoft_fail_after = '2s'\n{MANUAL}"));
    world.set_condition(0, Condition::Slow(100 * MILLISECOND));
    world.write("vol", 0, &pattern(2));
    world.wait_for("the verdict", |status| status.drives[0].state == SoftFailed);
    world.run_for(100 * MILLISECOND);
    world.crash(true);
    world.drives.swap(0, 1);
    world.start_without(&[]);
    let (moved, other) = (drive(&mut world, 1), drive(&mut world, 0));
    assert_eq!(
        [(moved.state, moved.stalls), (other.state, other.stalls)],
        [(SoftFailed, 1), (Up, 0)]
    );
    assert!(moved.reason.unwrap().contains("has been stalled for"));
    clear(&mut world, 1);
    world.crash(true);
    world.start();
    let cleared = drive(&mut world, 1);
    assert_eq!((cleared.state, cleared.stalls), (Up, 0));
    world.wait_until_whole();
    world.assert_holds("vol", 2);
}

#[test]
fn counts_are_saved_soon_at_first_then_seldom_and_at_a_stop() {
    let mut world = filled(2, "2+1", 3, MANUAL);
    let records = |world: &World| world.state_dir.lock().unwrap().records.clone();
    let first_page = world.pages(0)[2];
    let mut saved = Vec::new();
    for _ in 0..3 {
        world.drives[0].state().bad.extend(first_page..first_page + 4);
        world.assert_holds("vol", 1);
        world.run_for(11 * SECOND);
        saved.push(String::from_utf8(records(&world).unwrap()).unwrap());
    }
    assert!(saved[0].contains("media_errors") && saved[1] == saved[2]);
    let before = drive(&mut world, 0);
    world.restart_without(&[]);
    let after = drive(&mut world, 0);
    assert!(before.errors >= 3);
    assert_eq!((after.errors, after.gate.media_errors), (before.errors, before.gate.media_errors));
}

#[test]
fn a_warning_in_the_health_log_drains_a_drive_and_heat_or_old_errors_do_not() {
    for (warning, media_errors, why) in [
        (0b0001, 500, Some("spare capacity")),
        (0b0110, 500, Some("reliability")),
        (0, 510, Some("risen by 10")),
        (0b0010, 509, None),
    ] {
        let mut world = filled(3, "2+2", 4, "");
        restart_with_log(&mut world, 0, 0, 500);
        restart_with_log(&mut world, 0, warning, media_errors);
        world.wait_until_whole();
        let status = drive(&mut world, 0);
        assert_eq!(world.times_told("drive-warning"), usize::from(why.is_some()));
        assert_eq!(world.members("vol").contains(&"d0".into()), why.is_none());
        assert_eq!(status.state, if why.is_some() { SoftFailed } else { Up });
        assert!(status.reason.unwrap_or_default().contains(why.unwrap_or_default()));
        world.assert_holds("vol", 1);
    }
}

#[test]
fn a_drive_with_a_warning_keeps_the_last_redundancy_until_it_is_replaced_or_accepted() {
    let mut world = filled(4, "mirror", 2, MANUAL);
    world.drives[0].state().health =
        Some(DriveHealth { critical_warning: 4, ..Default::default() });
    world.run_for(MINUTE + SECOND);
    assert!(world.told("drive-warning"));
    restart_with_log(&mut world, 0, 4, 0);
    assert!(drive(&mut world, 0).reason.unwrap().contains("reliability"));
    assert_eq!((world.volume("vol").state, world.volume("vol").margin), (VolumeState::Online, 1));
    clear(&mut world, 0);
    restart_with_log(&mut world, 0, 4, 0);
    assert_eq!((drive(&mut world, 0).reason, world.told("drive-warning")), (None, false));

    restart_with_log(&mut world, 0, 5, 0);
    world.call(Call::PolicySet { key: "rebuild.automatic".into(), value: "true".into() }).unwrap();
    world.wait_for("the drain", |status| {
        assert_eq!(status.volumes[0].margin, 1);
        status.drives[0].state == SoftFailed
    });
    world.wait_until_whole();
    assert!(!world.members("vol").contains(&"d0".into()));
    world.assert_holds("vol", 1);
}
