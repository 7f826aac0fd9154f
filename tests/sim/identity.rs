//! Mistaken identity: second paths, paths that change, and a `state_dir` that is old or not ours.

use ballast::api::{Call, ErrorKind, Layout, VolumeSpec, VolumeState};
use ballast::health::DriveState;
use ballast::time::{MINUTE, SECOND};
use ballast::units::Size;
use serde_json::{Value, json};

use crate::drive::{Condition, Image};
use crate::scene::{BYTES, MANUAL, filled, pattern};
use crate::world::{World, config, volume_table};

fn backup(world: &mut World) -> Option<Vec<u8>> {
    world.run_for(SECOND);
    world.state_dir.lock().unwrap().records.clone()
}

fn start_from(world: &mut World, records: Option<Vec<u8>>, absent: &[usize]) {
    world.state_dir.lock().unwrap().records = records;
    world.start_without(absent);
    world.run_for(SECOND);
}

fn edited(records: Option<Vec<u8>>, edit: impl FnOnce(&mut Value)) -> Option<Vec<u8>> {
    let mut records = serde_json::from_slice(&records.unwrap()).unwrap();
    edit(&mut records);
    serde_json::to_vec(&records).ok()
}

fn names(world: &mut World) -> Vec<String> {
    world.status().volumes.into_iter().map(|volume| volume.name).collect()
}

fn reason(world: &mut World, drive: usize) -> String {
    let drive = world.status().drives.remove(drive);
    format!("{:?} {:?}", drive.reason, drive.next_step)
}

fn wipe(world: &mut World, drive: usize) -> Result<(), ErrorKind> {
    let call = Call::DriveWipe { drive: format!("d{drive}"), confirm: true };
    world.call(call).map(drop).map_err(|error| error.kind)
}

fn fail(world: &mut World, drive: usize, soft: bool) {
    world.call(Call::DriveFail { drive: format!("d{drive}"), soft, confirm: true }).unwrap();
}

fn create(world: &mut World, name: &str, drives: &[&str]) -> Result<(), ErrorKind> {
    let drives = drives.iter().map(|&drive| drive.into()).collect();
    let spec = VolumeSpec::new(name, Size(1 << 20), Layout::Mirror, drives);
    world.call(Call::VolumeCreate(spec)).map(drop).map_err(|error| error.kind)
}

fn delete(world: &mut World, name: &str) {
    world.call(Call::VolumeDelete { volume: name.into(), confirm: true }).unwrap();
}

fn move_member(world: &mut World, from: usize, to: usize) {
    world.replace(from, to);
    world.wait_for("the replacement", |status| {
        status.volumes[0].members.iter().all(|member| member.drive != format!("d{from}"))
    });
    world.run_for(SECOND);
}

/// A mirror on d0 and d1, whose spare d2 is another path to d0.
fn with_second_path(seed: u64, rest: &str) -> World {
    let mut world = World::new(seed, config(4, &volume_table("mirror", 2, 2, rest)));
    world.drives[2] = world.drives[0].clone();
    world.start();
    world.write("vol", 0, &pattern(1));
    world
}

#[test]
fn a_second_path_is_told_from_a_clone_and_only_the_clone_can_be_wiped() {
    let mut world = with_second_path(1, MANUAL);
    world.stop();
    world.restore(3, world.image(0));
    world.start();
    let advice = reason(&mut world, 2);
    assert!(advice.contains("second path to drive d0") && !advice.contains("wipe"), "{advice}");
    assert!(reason(&mut world, 3).contains("clone of drive d0"));
    assert_eq!((wipe(&mut world, 2), wipe(&mut world, 3)), (Err(ErrorKind::Refused), Ok(())));
    world.restart_without(&[]);
    assert_eq!(world.volume("vol").state, VolumeState::Online);
    world.assert_holds("vol", 1);
}

#[test]
fn a_second_path_is_not_wiped_while_it_looks_blank_or_the_first_is_failed() {
    let mut world = with_second_path(2, MANUAL);
    assert_eq!(wipe(&mut world, 2), Err(ErrorKind::Refused));
    fail(&mut world, 0, false);
    assert_eq!(wipe(&mut world, 2), Err(ErrorKind::Refused));
    assert_eq!(world.label(0).areas.len(), 1);
}

#[test]
fn a_spare_that_is_a_second_path_is_named_and_never_rebuilt_onto() {
    let mut world = with_second_path(3, "");
    world.run_for(SECOND);
    assert!(reason(&mut world, 2).contains("second path to drive d0"));
    fail(&mut world, 1, false);
    world.wait_for("the rebuild", |status| status.volumes[0].members[1].drive == "d3");
    world.assert_holds("vol", 1);
}

#[test]
fn one_blank_drive_never_becomes_both_halves_of_a_mirror() {
    for named in [&["d0", "d1"][..], &[]] {
        let mut world = World::new(4, config(3, ""));
        world.drives[1] = world.drives[0].clone();
        world.start();
        if named.is_empty() {
            create(&mut world, "vol", named).unwrap();
            assert_eq!(world.members("vol"), ["d0", "d2"]);
        } else {
            assert_eq!(create(&mut world, "vol", named), Err(ErrorKind::Refused));
        }
        assert!(reason(&mut world, 1).contains("second path to drive d0"));
    }
}

#[test]
fn an_old_vote_does_not_demote_the_newest_plex() {
    let mut world = filled(5, "mirror", 2, MANUAL);
    world.restart_without(&[1]);
    let (old, uuid) = (backup(&mut world), world.volume("vol").uuid);
    world.restart_without(&[]);
    world.wait_until_whole();
    world.restart_without(&[0]);
    world.write("vol", 0, &pattern(2));
    world.stop();
    start_from(&mut world, old.clone(), &[1]);
    world.assert_offline("vol", "force-online");
    world.stop();
    for absent in [&[0][..], &[]] {
        start_from(&mut world, old.clone(), absent);
        assert_eq!((names(&mut world), world.volume("vol").uuid), (vec!["vol".into()], uuid));
        world.assert_holds("vol", 2);
        world.stop();
    }
}

#[test]
fn an_old_vote_does_not_bring_back_a_plex_that_was_replaced() {
    let mut world = filled(6, "mirror", 2, MANUAL);
    let old = backup(&mut world);
    world.set_condition(0, Condition::Vanished);
    world.write("vol", 0, &pattern(2));
    move_member(&mut world, 0, 2);
    move_member(&mut world, 1, 3);
    world.stop();
    start_from(&mut world, old, &[]);
    assert_eq!(world.members("vol"), ["d2", "d3"]);
    world.assert_holds("vol", 2);
}

#[test]
fn a_vote_still_outranks_a_plex_that_was_forced_online_elsewhere() {
    let mut world = filled(7, "mirror", 2, MANUAL);
    world.restart_without(&[1]);
    world.write("vol", 0, &pattern(2));
    world.stop();
    let ours = world.state_dir.lock().unwrap().records.clone();
    start_from(&mut world, None, &[0]);
    world.call(Call::VolumeForceOnline { volume: "vol".into(), confirm: true }).unwrap();
    (0..3).for_each(|_| world.restart_without(&[0]));
    world.stop();
    start_from(&mut world, ours, &[]);
    world.assert_holds("vol", 2);
    world.assert_holds("vol(1)", 1);
}

#[test]
fn another_volumes_drive_shows_that_an_old_vote_names_a_stale_plex() {
    let mut world = filled(8, "mirror", 2, MANUAL);
    create(&mut world, "other", &["d2", "d3"]).unwrap();
    let old = backup(&mut world);
    world.set_condition(0, Condition::Vanished);
    world.write("vol", 0, &pattern(2));
    world.run_for(SECOND);
    world.stop();
    start_from(&mut world, old, &[1]);
    world.assert_offline("vol", "force-online");
    world.restart_without(&[]);
    world.assert_holds("vol", 2);
}

#[test]
fn the_newest_plex_is_not_freed_after_an_old_vote_has_had_it_replaced() {
    let mut world = filled(21, "mirror", 2, MANUAL);
    let old = backup(&mut world);
    world.set_condition(0, Condition::Vanished);
    world.write("vol", 0, &pattern(2));
    world.stop();
    start_from(&mut world, old, &[1]);
    move_member(&mut world, 1, 2);
    world.set_condition(1, Condition::Good);
    world.run_for(5 * SECOND);
    world.assert_holds("vol(1)", 2);
}

#[test]
fn a_backup_from_the_middle_of_a_creation_frees_nothing() {
    let mut world = filled(9, "2+1", 3, "");
    let uuid = world.volume("vol").uuid.to_string();
    let old = edited(backup(&mut world), |records| {
        records["volumes"][&uuid]["existence"] = json!("creating");
        records["volumes"][&uuid]["vote"] = Value::Null;
    });
    world.stop();
    start_from(&mut world, old, &[]);
    world.assert_holds("vol", 1);
}

#[test]
fn a_deleted_volume_is_freed_when_it_turns_up_unless_it_was_served_since() {
    for served_elsewhere in [false, true] {
        let mut world = filled(10, "mirror", 2, MANUAL);
        world.restart_without(&[0, 1]);
        delete(&mut world, "vol");
        let ours = backup(&mut world);
        world.stop();
        if served_elsewhere {
            start_from(&mut world, None, &[]);
            world.write("vol", 0, &pattern(2));
            world.stop();
        }
        start_from(&mut world, ours, &[]);
        assert_eq!(world.label(0).areas.len(), usize::from(served_elsewhere));
        assert_eq!(world.read("vol", 0, BYTES).ok(), served_elsewhere.then(|| pattern(2)));
    }
}

#[test]
fn a_volume_that_was_deleted_after_the_backup_does_not_come_back() {
    let mut world = filled(11, "mirror", 2, "");
    let old = backup(&mut world);
    delete(&mut world, "vol");
    world.stop();
    start_from(&mut world, old, &[]);
    assert!(names(&mut world).is_empty());
    world.stop();
    start_from(&mut world, None, &[]);
    world.assert_offline("vol", "it was deleted");
    create(&mut world, "vol", &[]).unwrap();
    assert_eq!(names(&mut world), ["vol"]);
}

#[test]
fn a_listed_volume_that_has_moved_is_not_created_again() {
    for by_first_release in [false, true] {
        let mut world = filled(12, "mirror", 2, MANUAL);
        move_member(&mut world, 0, 2);
        move_member(&mut world, 1, 3);
        world.stop();
        for drive in (0..2).filter(|_| by_first_release) {
            let mut label = world.label(drive);
            label.traces.clear();
            label.transaction += 1;
            let page = std::sync::Arc::new(label.encode().try_into().unwrap());
            world.drives[drive].state().durable.0.insert(0, page);
        }
        start_from(&mut world, None, &[2, 3]);
        world.assert_offline("vol", "shows that it has existed");
        (2..4).for_each(|drive| world.set_condition(drive, Condition::Good));
        world.wait_until_whole();
        world.assert_holds("vol", 1);
    }
}

#[test]
fn a_listed_volume_is_not_placed_afresh_while_drives_that_may_hold_it_are_down() {
    let mut world = filled(13, "mirror", 2, MANUAL);
    world.stop();
    world.config.volumes[0].drives.clear();
    start_from(&mut world, None, &[0, 1]);
    world.assert_offline("vol", "may already be on d0, d1");
    world.restart_without(&[]);
    world.assert_holds("vol", 1);
}

#[test]
fn another_appliances_state_dir_takes_no_name() {
    let theirs = backup(&mut filled(140, "mirror", 2, ""));
    let mut world = filled(14, "mirror", 2, "");
    world.stop();
    start_from(&mut world, theirs, &[]);
    world.assert_holds("vol", 1);
    world.restart_without(&[]);
    world.assert_holds("vol", 1);
}

#[test]
fn a_failure_follows_the_drive_when_paths_swap() {
    for (soft, by_first_release) in [(false, false), (true, false), (false, true)] {
        let mut world = filled(15, "4+1", 5, MANUAL);
        fail(&mut world, 1, soft);
        world.write("vol", 0, &pattern(2));
        let records = edited(backup(&mut world), |records| {
            records.as_object_mut().unwrap().retain(|key, _| key != "failures" || !by_first_release)
        });
        world.stop();
        world.drives.swap(0, 1);
        start_from(&mut world, records, &[]);
        for _ in 0..2 {
            let failed = if soft { DriveState::SoftFailed } else { DriveState::Dead };
            let drives = world.status().drives;
            assert_eq!((drives[0].state, drives[1].state), (failed, DriveState::Up));
            world.assert_holds("vol", 2);
            world.restart_without(&[]);
            world.run_for(SECOND);
        }
        world.call(Call::DriveOnline { drive: "d0".into() }).unwrap();
        world.wait_until_whole();
    }
}

#[test]
fn an_old_failure_does_not_shut_out_a_drive_that_was_restored() {
    let mut world = filled(16, "mirror", 2, MANUAL);
    fail(&mut world, 1, false);
    let old = backup(&mut world);
    world.call(Call::DriveOnline { drive: "d1".into() }).unwrap();
    world.wait_until_whole();
    world.restart_without(&[0]);
    world.write("vol", 0, &pattern(2));
    world.stop();
    start_from(&mut world, old, &[0]);
    world.assert_holds("vol", 2);
}

#[test]
fn a_failed_drive_that_was_removed_stays_failed_until_it_is_added_again() {
    let mut world = filled(22, "mirror", 2, MANUAL);
    fail(&mut world, 0, false);
    move_member(&mut world, 0, 2);
    world.call(Call::DriveRemove { drive: "d0".into() }).unwrap();
    world.stop();
    world.drives.swap(0, 3);
    world.start();
    let state_of_d3 = |world: &mut World| world.status().drives[2].state;
    assert!(!state_of_d3(&mut world).is_open());
    world.call(Call::DriveRemove { drive: "d3".into() }).unwrap();
    let spec = world.spec(3).clone();
    world.call(Call::DriveAdd(spec)).unwrap();
    assert!(state_of_d3(&mut world).is_open());
}

#[test]
fn a_member_at_the_path_of_a_removed_drive_is_found() {
    let mut world = filled(17, "2+0", 2, "");
    for drive in ["d2", "d3"] {
        world.call(Call::DriveRemove { drive: drive.into() }).unwrap();
    }
    world.stop();
    world.drives.swap(1, 2);
    world.start();
    world.run_for(SECOND);
    world.assert_holds("vol", 1);
    assert!(world.status().drives.iter().map(|drive| &drive.name).eq(["d0", "d1", "d2"]));
}

#[test]
fn a_wait_follows_the_drive_when_another_takes_its_path() {
    let mut world = filled(18, "4+2", 6, "[rebuild]\nwait = '20s'");
    world.restart_without(&[0]);
    world.run_for(12 * SECOND);
    world.stop();
    world.drives.swap(0, 1);
    world.start_without(&[1]);
    world.run_for(4 * SECOND);
    assert!(!world.told("rebuild-started"));
    world.run_for(6 * SECOND);
    assert!(world.told("rebuild-started"));
}

#[test]
fn an_old_wait_does_not_count_against_a_drive_that_has_been_back() {
    let mut world = filled(18, "4+2", 6, "[rebuild]\nwait = '30s'");
    world.restart_without(&[0]);
    let old = backup(&mut world);
    world.restart_without(&[]);
    world.wait_until_whole();
    world.stop();
    world.now += MINUTE;
    start_from(&mut world, old, &[0]);
    assert!(world.status().drives[0].wait_seconds_left > Some(25));
}

#[test]
fn a_blank_file_at_a_mistyped_path_is_rebuilt_onto_only_after_the_wait() {
    let mut world =
        World::new(19, config(2, &volume_table("mirror", 2, 2, "[rebuild]\nwait='20s'")));
    world.spec(1).size = Some(Size(16 << 20));
    world.start();
    world.write("vol", 0, &pattern(1));
    world.stop();
    world.restore(1, Image::default());
    world.start();
    world.run_for(10 * SECOND);
    let verdict = world.status().drives[1].verdict.clone().unwrap();
    assert!(verdict.contains("check its path") && !verdict.contains("known to be bad"));
    assert!(world.image(1).0.is_empty());
    world.wait_until_whole();
}

#[test]
fn drives_that_keep_no_data_are_used_only_by_name_and_status_says_so() {
    let mut world = World::new(20, config(4, &volume_table("mirror", 2, 2, "")));
    world.spec(2).uri = "null:".parse().unwrap();
    world.spec(3).uri = "ram:".parse().unwrap();
    world.start();
    create(&mut world, "other", &[]).unwrap();
    assert_eq!(world.members("other"), ["d0", "d1"]);
    delete(&mut world, "other");
    assert!(world.call(Call::VolumeAddPlex { volume: "vol".into(), drives: Vec::new() }).is_err());
    fail(&mut world, 1, false);
    assert!(world.call(Call::DriveReplace { drive: "d1".into(), with: None }).is_err());
    world.run_for(5 * SECOND);
    assert_eq!(world.members("vol"), ["d0", "d1"]);
    move_member(&mut world, 1, 3);
    assert!(world.volume("vol").reason.unwrap().contains("depends on d3"));
    world.set_condition(0, Condition::Vanished);
    world.run_for(SECOND);
    assert!(world.volume("vol").reason.unwrap().contains("without d0, it depends on d3"));
}
