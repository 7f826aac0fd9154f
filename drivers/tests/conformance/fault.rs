//! The fault layer, on a RAM drive and a clock that the test moves.

use std::iter::once;

use hugepages::PAGE;

use crate::drivers::{Command, Corruption, Fault, Faults, IoError, Nanos, Queue};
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

fn page(number: u64) -> u64 {
    number * PAGE as u64
}

#[test]
fn corruption_flips_bits_in_its_share_of_the_reads_within_its_ranges() {
    let (mut rig, faults) = faulty();
    faults.corrupt(Corruption::FlipBits { fraction: 0.25 }, once(page(1)..page(2)));
    let mut wrong = |offset| (0..200).filter(|_| !rig.holds(offset, PAGE, 0)).count();
    assert!((30..70).contains(&wrong(page(1))));
    assert_eq!((wrong(page(0)), wrong(page(2))), (0, 0));
    faults.clear();
    assert_eq!(wrong(page(1)), 0);
}

#[test]
fn corruption_loses_writes_until_another_fault_replaces_it() {
    let (mut rig, faults) = faulty();
    faults.corrupt(Corruption::LoseWrites { fraction: 1.0 }, once(page(1)..page(2)));
    (0..3).for_each(|number| rig.write(page(number), PAGE, 1).unwrap());
    assert_eq!([0, 1, 2].map(|number| rig.holds(page(number), PAGE, 1)), [true, false, true]);
    faults.set(Fault::Delay { nanos: 0 });
    rig.write(page(1), PAGE, 2).unwrap();
    assert!(rig.holds(page(1), PAGE, 2) && faults.corruption().is_none());
}

#[test]
fn corruption_misdirects_a_write_to_one_other_place_in_its_range() {
    let (mut rig, faults) = faulty();
    let ranges = [page(2)..page(6), page(7)..page(8)];
    faults.corrupt(Corruption::Misdirect { fraction: 1.0 }, ranges);
    for byte in 1..=40 {
        let meant = 2 + u64::from(byte % 4);
        rig.write(page(meant), PAGE, byte).unwrap();
        let found: Vec<_> = (0..16).filter(|&at| rig.holds(page(at), PAGE, byte)).collect();
        assert!(matches!(found[..], [at @ 2..6] if at != meant), "{meant} went to {found:?}");
    }
    rig.write(page(7), PAGE, 99).unwrap();
    assert!(!(0..16).any(|at| rig.holds(page(at), PAGE, 99)));
}
