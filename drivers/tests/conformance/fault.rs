//! The fault layer, on a RAM drive and a clock that the test moves.

use hugepages::PAGE;

use crate::drivers::{Command, Fault, Faults, IoError, Nanos, Queue};
use crate::rig::Rig;
use crate::suite;

fn faulty() -> (Rig, Faults) {
    let (rig, faults) = (Rig::new("ram:"), Faults::default());
    let drive = faults.wrap(rig.drive);
    (Rig { queue: drive.open_queue().unwrap(), drive, ..rig }, faults)
}

/// Submits a write of the byte `tag` to the first page.
fn start(rig: &mut Rig, tag: u8, now: Nanos) {
    let command = Command::write(0, rig.filled(PAGE, tag), false);
    rig.queue.submit(command.tagged(tag.into()), now);
    rig.queue.kick();
}

fn ended(queue: &mut Box<dyn Queue>, now: Nanos) -> Vec<(u64, Result<(), IoError>)> {
    let mut done = Vec::new();
    queue.poll(now, &mut done);
    done.iter().map(|completion| (completion.tag, completion.result)).collect()
}

#[test]
fn with_no_fault_the_drive_conforms() {
    suite::run(&mut faulty().0);
}

#[test]
fn a_delay_holds_each_command_for_its_time_unless_aborted() {
    let (mut rig, faults) = faulty();
    faults.set(Fault::Delay { nanos: 50 });
    (1..=3).for_each(|tag| start(&mut rig, tag, tag.into()));
    rig.queue.abort(2);
    assert_eq!(ended(&mut rig.queue, 50), [(2, Err(IoError::Aborted))]);
    assert_eq!(ended(&mut rig.queue, 51), [(1, Ok(()))]);
    assert_eq!(ended(&mut rig.queue, 53), [(3, Ok(()))]);
}

#[test]
fn a_hung_write_lands_late_but_never_after_a_reset() {
    let (mut rig, faults) = faulty();
    faults.set(Fault::Hang);
    start(&mut rig, 1, 0);
    rig.queue.abort(1);
    assert_eq!(ended(&mut rig.queue, 1 << 60), []);
    faults.clear();
    assert_eq!(ended(&mut rig.queue, 0), [(1, Ok(()))]);

    faults.set(Fault::Hang);
    start(&mut rig, 2, 0);
    rig.drive.reset().unwrap();
    assert_eq!(faults.current(), Some(Fault::Hang));
    assert_eq!(ended(&mut rig.queue, 0), [(2, Err(IoError::Gone))]);
    faults.clear();
    rig.queue = rig.drive.open_queue().unwrap();
    assert!(rig.holds(0, PAGE, 1));
}

#[test]
fn errors_change_nothing_and_pass() {
    let (mut rig, faults) = faulty();
    faults.set(Fault::Errors);
    assert_eq!(rig.write(0, PAGE, 1), Err(IoError::Failed));
    faults.clear();
    assert!(rig.holds(0, PAGE, 0));
}

#[test]
fn an_unplug_kills_even_a_queue_that_slept_through_it() {
    let (mut rig, faults) = faulty();
    rig.write(0, PAGE, 1).unwrap();
    faults.set(Fault::Unplug);
    assert!(rig.drive.check().is_err() && rig.drive.open_queue().is_err());
    faults.clear();
    assert_eq!(rig.write(0, PAGE, 2), Err(IoError::Gone));
    faults.set(Fault::Unplug);
    assert!(rig.drive.reset().is_err());
    faults.clear();
    rig.reset();
    assert!(rig.holds(0, PAGE, 1));
}

#[test]
fn a_pause_comes_round_each_period() {
    let (mut rig, faults) = faulty();
    faults.set(Fault::Pause { nanos: 20, period: 1000 });
    start(&mut rig, 1, 999);
    assert_eq!(ended(&mut rig.queue, 999), [(1, Ok(()))]);
    start(&mut rig, 2, 1005);
    assert_eq!(ended(&mut rig.queue, 1019), []);
    assert_eq!(ended(&mut rig.queue, 1020), [(2, Ok(()))]);
}

#[test]
fn queues_share_one_rate_in_order_of_arrival() {
    let (mut rig, faults) = faulty();
    faults.set(Fault::Rate { bytes_per_second: PAGE as u64 * 1_000_000 });
    start(&mut rig, 1, 0);
    let mut first = std::mem::replace(&mut rig.queue, rig.drive.open_queue().unwrap());
    start(&mut rig, 2, 0);
    assert_eq!(ended(&mut first, 999), []);
    assert_eq!(ended(&mut first, 1000), [(1, Ok(()))]);
    assert_eq!(ended(&mut rig.queue, 1999), []);
    assert_eq!(ended(&mut rig.queue, 2000), [(2, Ok(()))]);
}
