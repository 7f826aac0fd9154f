//! Persistent reservations, with the test in the control core's place.

use ballast::nvmf::{AnaState, Export};
use drivers::nvme::log::{self, ReservationEntry, ReservationNotification, ReservationStatus};
use drivers::nvme::{Sqe, Status, admin, io};

use crate::host::{Host, Link, read, write};
use crate::memory::{self, BLOCK};
use crate::rig::{Rig, wait_for};

const OK: Status = Status::SUCCESS;
const CONFLICT: Status = Status::RESERVATION_CONFLICT;

const REGISTER: (u8, u32) = (io::RESERVATION_REGISTER, 0);
const UNREGISTER: (u8, u32) = (io::RESERVATION_REGISTER, 1);
const REPLACE: (u8, u32) = (io::RESERVATION_REGISTER, 2);
const ACQUIRE: (u8, u32) = (io::RESERVATION_ACQUIRE, 0);
const PREEMPT_AND_ABORT: (u8, u32) = (io::RESERVATION_ACQUIRE, 2);
const RELEASE: (u8, u32) = (io::RESERVATION_RELEASE, 0);
const CLEAR: (u8, u32) = (io::RESERVATION_RELEASE, 1);

fn command((opcode, action): (u8, u32), kind: u32) -> Sqe {
    Sqe { cdw10: action | kind << 8, ..Sqe::new(opcode, 1) }
}

fn start(link: &mut Link, action: (u8, u32), kind: u32, keys: [u64; 2]) {
    link.start_with(command(action, kind), keys.map(u64::to_le_bytes).as_flattened());
}

/// Stores whatever change the command asks for.
fn run(rig: &mut Rig, link: &mut Link, action: (u8, u32), kind: u32, keys: [u64; 2]) -> Status {
    start(link, action, kind, keys);
    wait_for("an answer", || {
        if let Some(change) = rig.fabric.next_reservation_change() {
            rig.catalog.exports[0].reservations.clone_from(&change.state);
            rig.fabric.acknowledge(change, true);
        }
        link.has_input()
    });
    link.answer().cqe.status()
}

/// Hosts 1 to 3. The first two are registered, with their numbers as keys.
fn hosts(rig: &mut Rig) -> ([Link; 3], [Link; 3]) {
    let mut hosts = [1, 2, 3].map(|number| Host::new(rig, number));
    let admins = hosts.each_mut().map(|host| host.queue(0));
    let mut links = hosts.each_mut().map(|host| host.queue(1));
    for (link, key) in links.iter_mut().zip(1..=2) {
        assert_eq!(run(rig, link, REGISTER, 0, [0, key]), OK);
    }
    (admins, links)
}

fn access(link: &mut Link) -> &'static str {
    link.start(read(0, BLOCK), BLOCK);
    link.start_with(write(0, BLOCK), &[1; BLOCK]);
    match link.statuses() {
        [OK, OK] => "rw",
        [OK, CONFLICT] => "r",
        [CONFLICT, CONFLICT] => "",
        other => panic!("{other:?}"),
    }
}

#[test]
fn each_kind_admits_the_holder_registrants_and_strangers_as_specified() {
    let mut rig = Rig::new();
    let (_admins, mut links) = hosts(&mut rig);
    let others = [["r", "r"], ["", ""], ["rw", "r"], ["rw", ""], ["rw", "r"], ["rw", ""]];
    for (kind, [registrant, stranger]) in (1..).zip(others) {
        assert_eq!(run(&mut rig, &mut links[0], ACQUIRE, kind, [1, 0]), OK);
        assert_eq!(links.each_mut().map(access), ["rw", registrant, stranger], "kind {kind}");
        assert_eq!(run(&mut rig, &mut links[0], RELEASE, kind, [1, 0]), OK);
        assert_eq!(links.each_mut().map(access), ["rw"; 3]);
    }
}

#[test]
fn keys_and_holders_are_checked() {
    let mut rig = Rig::new();
    let (_admins, mut links) = hosts(&mut rig);
    for (step, (host, action, kind, keys, expected)) in [
        (2, ACQUIRE, 1, [0, 0], CONFLICT),
        (0, ACQUIRE, 1, [2, 0], CONFLICT),
        (0, ACQUIRE, 7, [1, 0], Status::INVALID_FIELD),
        (0, REGISTER, 0, [0, 9], CONFLICT),
        (0, REPLACE, 0, [1, 9], OK),
        (0, ACQUIRE, 2, [9, 0], OK),
        (0, ACQUIRE, 1, [9, 0], CONFLICT),
        (0, RELEASE, 1, [9, 0], Status::INVALID_FIELD),
        (1, RELEASE, 2, [2, 0], OK),
        (1, ACQUIRE, 2, [2, 0], CONFLICT),
        (1, PREEMPT_AND_ABORT, 2, [2, 5], CONFLICT),
        (0, UNREGISTER, 0, [9, 0], OK),
        (1, ACQUIRE, 2, [2, 0], OK),
        (1, CLEAR, 0, [2, 0], OK),
        (1, ACQUIRE, 2, [2, 0], CONFLICT),
    ]
    .into_iter()
    .enumerate()
    {
        assert_eq!(run(&mut rig, &mut links[host], action, kind, keys), expected, "step {step}");
    }
    assert_eq!(links.each_mut().map(access), ["rw"; 3]);
}

#[test]
fn preemption_waits_for_the_victims_running_writes_and_stops_its_later_ones() {
    let mut rig = Rig::new();
    let ([mut victims_admin, _others @ ..], [mut victim, mut winner, _]) = hosts(&mut rig);
    assert_eq!(run(&mut rig, &mut victim, ACQUIRE, 1, [1, 0]), OK);
    victim.start(write(1, BLOCK), BLOCK);
    let r2t = victim.r2t();
    rig.store().holds_writes = true;
    victim.start_with(write(0, BLOCK), &[1; BLOCK]);
    wait_for("the write to run", || rig.store().submitted == 1);

    start(&mut winner, PREEMPT_AND_ABORT, 1, [2, 1]);
    rig.fabric.acknowledge(rig.next_reservation_change(), true);
    rig.settle();
    assert!(!winner.has_input());
    rig.release_writes();
    winner.answer().ok();
    victim.send(&victim.data_pdu(r2t, 0, &[1; BLOCK]));
    assert_eq!(victim.statuses(), [CONFLICT, OK]);
    assert_eq!(rig.store().bytes[BLOCK..][..BLOCK], [0; BLOCK]);

    assert_eq!(victims_admin.get(Sqe::new(admin::ASYNC_EVENT, 0), 0).ok().cqe.result, 0x80_00_06);
    let told: ReservationNotification = victims_admin.log(log::RESERVATION);
    assert_eq!((told.count, told.kind, told.nsid), (1, 1, 1));
}

#[test]
fn a_change_counts_only_once_stored_and_changes_take_turns() {
    let mut rig = Rig::new();
    let (_admins, [mut first, mut second, mut stranger]) = hosts(&mut rig);
    start(&mut first, ACQUIRE, 2, [1, 0]);
    let change = rig.next_reservation_change();
    start(&mut second, ACQUIRE, 1, [2, 0]);
    assert_eq!(access(&mut stranger), "rw");
    rig.settle();
    assert!(!first.has_input() && rig.fabric.next_reservation_change().is_none());

    rig.fabric.acknowledge(change, false);
    assert_eq!(first.statuses(), [Status::INTERNAL_ERROR]);
    rig.fabric.acknowledge(rig.next_reservation_change(), true);
    second.answer().ok();
    assert_eq!(access(&mut stranger), "r");
}

#[test]
fn reservations_survive_a_restart_and_a_takeover() {
    let mut rig = Rig::new();
    let (_admins, mut links) = hosts(&mut rig);
    assert_eq!(run(&mut rig, &mut links[1], ACQUIRE, 1, [2, 0]), OK);
    let stored = &rig.catalog.exports[0];

    let restarted = Rig::with(1, &["127.0.0.1:0"], stored.clone());
    let standby = Export { ana: AnaState::Inaccessible, ..memory::export() };
    let mut partner = Rig::with(1, &["127.0.0.1:0"], standby);
    let early = Host::new(&partner, 1).connect();
    partner.change(|export| *export = stored.clone());
    for (_admin, mut link) in [Host::new(&restarted, 1).connect(), early] {
        assert_eq!(access(&mut link), "r");
        let report = Sqe { cdw10: 47, cdw11: 1, ..Sqe::new(io::RESERVATION_REPORT, 1) };
        let status: ReservationStatus = link.get(report, 192).parse();
        assert_eq!((status.generation, status.rtype, status.regctl.get()), (2, 1, 2));
        let [_, _, holder]: [ReservationEntry; 3] = link.get(report, 192).parse();
        assert_eq!((holder.rcsts, holder.rkey, holder.hostid), (1, 2, [2; 16]));
    }
}

#[test]
fn a_record_that_makes_no_sense_keeps_hosts_out_until_it_is_cleared() {
    let export = Export { reservations: vec![0xff; 7], ..memory::export() };
    let mut rig = Rig::with(1, &["127.0.0.1:0"], export);
    let (_admins, mut links) = hosts(&mut rig);
    assert_eq!(access(&mut links[0]), "");
    assert_eq!(run(&mut rig, &mut links[0], CLEAR, 0, [1, 0]), OK);
    assert_eq!(access(&mut links[2]), "rw");
}
