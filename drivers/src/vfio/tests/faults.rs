//! Controllers that fail, vanish, hang, or refuse commands.

use std::time::{Duration, Instant};

use super::firmware::final_status;
use super::model::{Model, State};
use super::rig::{Rig, wait_until};
use crate::IoError::{Aborted, Failed, Gone, Media};
use crate::nvme::{Status, admin, io};

/// A rig whose page 0 holds 1, and whose writes of 2 to the first `count` pages hang.
fn with_held_writes(count: usize) -> (Model, Rig) {
    let model = Model::new();
    let mut rig = Rig::new(&model);
    rig.write(0, 1).unwrap();
    model.state().holds_commands = true;
    (0..count as u64).for_each(|page| rig.start_write(page, 2));
    wait_until("the controller has them", || model.state().held.len() == count.min(63));
    (model, rig)
}

#[test]
fn a_fatal_status_or_a_pull_ends_every_command_once_the_device_is_closed() {
    type Switch = fn(&mut State) -> &mut bool;
    let cases: [(Switch, &str); 2] =
        [(|state| &mut state.fatal, "fatal error"), (|state| &mut state.pulled, "was removed")];
    for (fault, complaint) in cases {
        // More than a ring holds, so that some wait in the driver.
        let (model, mut rig) = with_held_writes(100);
        *fault(&mut model.state()) = true;
        assert_eq!(rig.results(100), [Err(Gone); 100]);
        assert!(!model.state().is_open(), "buffers came back while the device could reach them");
        assert!(rig.failure().contains(complaint), "{}", rig.failure());
        assert_eq!((rig.write(0, 3), rig.drive.health()), (Err(Gone), None));
        assert_eq!(rig.pool.free_bytes(), rig.pool.size());
        if model.state().pulled {
            assert!(rig.drive.reset().is_err());
        }
        *fault(&mut model.state()) = false;
        model.state().holds_commands = false;
        rig.reset();
        assert_eq!(rig.read(0), Ok(1));
    }
}

#[test]
fn an_abort_ends_its_victim_alone_and_is_not_retried() {
    let (model, mut rig) = with_held_writes(3);
    rig.queue.abort(0);
    assert_eq!(rig.results(1), [Err(Aborted)]);
    model.state().holds_commands = false;
    assert_eq!(rig.results(2), [Ok(()); 2]);
    assert_eq!([0, 1, 2].map(|page| rig.read(page)), [Ok(1), Ok(2), Ok(2)]);
}

#[test]
fn a_reset_fences_a_controller_that_ignores_both_abort_and_disable() {
    let (model, mut rig) = with_held_writes(1);
    model.state().ignores_aborts = true;
    model.state().ignores_disable = true;
    rig.queue.abort(0);
    let is_asked = || {
        model
            .state()
            .firmware
            .seen
            .iter()
            .any(|(queue, sqe)| (*queue, sqe.opcode) == (0, admin::ABORT))
    };
    wait_until("the abort arrives", is_asked);
    rig.drive.reset().unwrap();
    assert_eq!(rig.results(1), [Err(Gone)]);
    model.state().holds_commands = false;
    rig.queue = rig.drive.open_queue().unwrap();
    assert_eq!(rig.read(0), Ok(1));
}

#[test]
fn an_admin_completion_that_answers_nothing_fails_the_drive() {
    let model = Model::new();
    let rig = Rig::new(&model);
    model.state().post(0, 77, 0, 0);
    assert!(rig.failure().contains("unknown admin command 77"));
}

#[test]
fn dropping_the_drive_shuts_the_controller_down() {
    let model = Model::new();
    drop(Rig::new(&model));
    let state = model.state();
    assert_eq!((state.shutdowns, state.is_open()), (1, false));
}

#[test]
fn a_status_is_retried_five_times_unless_it_forbids_that() {
    let not_ready = Status::NAMESPACE_NOT_READY.0 << 1;
    for (status, failures, result, retries) in [
        (not_ready, 5, Ok(()), 5),
        (not_ready, 6, Err(Failed), 5),
        (final_status(Status::WRITE_FAULT), 1, Err(Media), 0),
    ] {
        let model = Model::new();
        let mut rig = Rig::new(&model);
        let mut statuses = vec![status; failures];
        model.state().firmware.refusal = Some(Box::new(move |_| statuses.pop()));
        assert_eq!((rig.write(0, 1), rig.queue.take_retries()), (result, retries));
        assert_eq!(model.state().firmware.io_seen(io::WRITE).len(), 1 + retries as usize);
        assert_eq!(rig.drive.last_failure().is_some(), result.is_err());
    }
}

#[test]
fn a_retry_waits_as_long_as_the_controller_asks_and_can_be_aborted_meanwhile() {
    let model = Model::new();
    model.state().firmware.retry_delay = 2;
    let mut rig = Rig::new(&model);
    let status = Status::COMMAND_INTERRUPTED.0 << 1 | Status::RETRY_AFTER_FIRST_DELAY;
    let mut statuses = vec![Some(status), None, Some(status)];
    model.state().firmware.refusal = Some(Box::new(move |_| statuses.pop().flatten()));
    let started = Instant::now();
    rig.write(0, 1).unwrap();
    // A lower bound, which no load on the machine can break.
    assert!(started.elapsed() >= Duration::from_millis(200));

    assert_eq!(rig.queue.take_retries(), 1);
    rig.start_write(0, 2);
    wait_until("it is put off", || {
        rig.queue.poll(0, &mut Vec::new());
        rig.queue.take_retries() == 1
    });
    model.state().holds_commands = true;
    rig.queue.abort(0);
    assert_eq!(rig.results(1), [Err(Aborted)]);
}
