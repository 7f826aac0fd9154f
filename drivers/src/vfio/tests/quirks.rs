//! Controllers that depart from the specification, and the drive test that finds them out.

use std::time::Duration;

use hugepages::PAGE;

use super::firmware::final_status;
use super::model::Model;
use super::rig::Rig;
use crate::drive_test::{Outcome, Report, examine};
use crate::nvme::{Sqe, Status, admin, identify, io};
use crate::{Command, Op};

fn with_ids(vendor: u16, device: u16) -> Model {
    let model = Model::new();
    model.state().ids = (vendor, device);
    model
}

fn zero_first_page(rig: &mut Rig) -> u8 {
    rig.write(0, 1).unwrap();
    rig.run(Command::range(Op::Zero, 0, PAGE as u32)).unwrap();
    rig.read(0).unwrap()
}

fn admin_seen(model: &Model, opcode: u8) -> Vec<Sqe> {
    let seen = &model.state().firmware.seen;
    seen.iter()
        .filter(|(queue, sqe)| (*queue, sqe.opcode) == (0, opcode))
        .map(|seen| seen.1)
        .collect()
}

#[test]
fn a_broken_write_zeroes_is_avoided_by_the_table_by_the_config_or_on_request() {
    for (device, quirks, distrust, found) in [
        (0xf1a5, &[][..], false, 0),
        (0xf1a5, &["-broken-write-zeroes"], false, 1),
        (0x1234, &["broken-write-zeroes"], false, 0),
        (0x1234, &[], true, 0),
    ] {
        let model = with_ids(0x8086, device);
        model.state().firmware.lies_about_zeroing = true;
        let mut rig = Rig::open(&model, None, quirks).unwrap();
        if distrust {
            rig.drive.distrust_zeroing();
            rig.reset();
        }
        assert_eq!((zero_first_page(&mut rig), rig.drive.offloads_zeroing()), (found, found == 1));
    }
}

#[test]
fn a_refused_write_zeroes_falls_back_to_written_zeros() {
    let model = Model::new();
    let refusal =
        |sqe: &Sqe| (sqe.opcode == io::WRITE_ZEROES).then(|| final_status(Status::INVALID_FIELD));
    model.state().firmware.refusal = Some(Box::new(refusal));
    let mut rig = Rig::new(&model);
    assert_eq!([(); 2].map(|()| zero_first_page(&mut rig)), [0, 0]);
    let tried = model.state().firmware.io_seen(io::WRITE_ZEROES);
    let flags: Vec<u32> = tried.iter().map(|sqe| sqe.cdw12 & io::ZEROES_DEALLOCATE).collect();
    assert_eq!(flags, [io::ZEROES_DEALLOCATE, 0]);
}

#[test]
fn a_pm1725_gets_its_delay_and_its_true_queue_size() {
    let start = |quirks: &[&str]| {
        let model = with_ids(0x144d, 0xa821);
        model.state().claimed_entries = 1;
        model.state().settling_time = Duration::from_millis(2300);
        Rig::open(&model, None, quirks).and_then(|rig| rig.drive.reset()).map_err(|error| error.0)
    };
    assert!(start(&["-wrong-queue-size"]).unwrap_err().contains("it lacks"));
    assert!(start(&["-delay-before-ready"]).unwrap_err().contains("fatal error"));
    start(&[]).unwrap();
}

#[test]
fn the_other_quirks_change_how_the_controller_is_set_up() {
    let model = Model::new();
    let quirks =
        ["one-command", "page-admin-queue", "medium-priority", "basic-identify", "ignores-fua"];
    let mut rig = Rig::open(&model, None, &quirks).unwrap();
    assert_eq!(model.state().admin_entries(), 64);
    let create = admin_seen(&model, admin::CREATE_SQ)[0];
    assert_eq!((create.cdw10 >> 16, create.cdw11 >> 1 & 3), (1, 2));
    let asked: Vec<u8> =
        admin_seen(&model, admin::IDENTIFY).iter().map(|sqe| sqe.cdw10 as u8).collect();
    assert_eq!(asked, [identify::CONTROLLER, identify::NAMESPACE]);
    (0..5).for_each(|page| rig.start_write(page, 1));
    assert_eq!(rig.results(5), [Ok(()); 5]);
    let durable = Command::write(0, rig.pool.alloc(PAGE).unwrap(), true);
    rig.run(durable).unwrap();
    assert_eq!(model.state().firmware.io_seen(io::FLUSH).len(), 1);
}

fn tested(model: &Model, quirks: &[&str]) -> Report {
    let Rig { queue, drive, pool } = Rig::open(model, None, quirks).unwrap();
    drop(queue);
    examine(drive, pool, false).unwrap()
}

#[test]
fn the_drive_test_passes_on_a_sound_controller_with_one_queue_and_leaves_it_blank() {
    let model = Model::new();
    model.state().firmware.queues = 1;
    let report = tested(&model, &[]);
    assert!(report.passed() && report.to_string().contains("grants 1 of the 3"), "{report}");
    assert!(model.state().firmware.namespaces[&1].data.iter().all(|&byte| byte == 0));
}

#[test]
fn the_drive_test_fails_on_a_controller_that_lies_about_zeroing_and_names_the_cure() {
    let model = Model::new();
    model.state().firmware.lies_about_zeroing = true;
    let report = tested(&model, &[]);
    assert_eq!(report.names_of(Outcome::Failed), ["zeroing"], "{report}");
    assert!(report.to_string().contains("--quirk broken-write-zeroes"));
    assert!(tested(&model, &["broken-write-zeroes"]).passed());
}

#[test]
fn the_drive_test_fails_on_a_controller_that_is_smaller_than_it_claims() {
    let model = Model::new();
    model.state().firmware.real_size = 8 << 20;
    assert_eq!(tested(&model, &[]).names_of(Outcome::Failed), ["addresses"]);
}
