//! Malformed PDUs end their connection; bad commands get their status. Nobody else notices.

use ballast::nvmf::limits;
use drivers::nvme::pdu::{self, Framing, Initialize, Terminate, Transfer};
use drivers::nvme::{Sgl, Sqe, Status, fabrics, identify, io};
use zerocopy::IntoBytes;

use crate::host::{Host, Link, initialize, read, write};
use crate::memory::{BLOCK, SIZE};
use crate::rig::Rig;

const FIELD: u16 = Terminate::INVALID_HEADER_FIELD;

#[test]
fn a_bad_start_is_terminated() {
    let rig = Rig::new();
    let good = initialize(Framing::default());
    let command = Link::silent(rig.address()).capsule(read(0, BLOCK), &[]);
    for (bytes, expected) in [
        (&b"GET / HTTP/1.1\r\n\r\n"[..], (FIELD, 0)),
        (&command, (Terminate::SEQUENCE_ERROR, 0)),
        (Initialize { pfv: 1, ..good }.as_bytes(), (Terminate::UNSUPPORTED_PARAMETER, 8)),
        (Initialize { pda: 32, ..good }.as_bytes(), (FIELD, 10)),
    ] {
        let mut link = Link::silent(rig.address());
        link.send(bytes);
        assert_eq!(link.termination(), expected);
    }
    let mut link = Link::open(rig.address(), Framing::default());
    link.send(good.as_bytes());
    assert_eq!(link.termination(), (Terminate::SEQUENCE_ERROR, 0));
    assert_eq!(rig.fabric.status().protocol_errors, 5);
}

#[test]
fn a_bad_header_names_its_field_and_spares_other_hosts() {
    let rig = Rig::new();
    let (_admin, mut bystander) = Host::new(&rig, 2).connect();
    for (at, value, expected) in [
        (0, pdu::RESPONSE, (FIELD, 0)),
        (1, pdu::HEADER_DIGEST, (FIELD, 1)),
        (1, pdu::DATA_DIGEST, (FIELD, 1)),
        (2, 24, (FIELD, 2)),
        (3, 8, (FIELD, 3)),
        (3, 73, (FIELD, 3)),
        (5, 0, (FIELD, 4)),
        (7, 0xff, (Terminate::LIMIT_EXCEEDED, 0)),
    ] {
        let (_admin, mut io) = Host::new(&rig, 1).connect();
        let sqe = write(0, BLOCK).with_sgl(Sgl::in_capsule(BLOCK as u32));
        let mut bytes = io.capsule(sqe, &[1; BLOCK - 8]);
        bytes[at] = value;
        io.send(&bytes);
        assert_eq!(io.termination(), expected, "byte {at}");
        assert_eq!(bystander.get(read(0, BLOCK), BLOCK).ok().data, [0; BLOCK]);
    }
}

#[test]
fn data_that_no_r2t_asked_for_is_terminated() {
    let rig = Rig::new();
    for (ttag, cid, offset, len, expected) in [
        (1, 0, 0, BLOCK, (FIELD, 10)),
        (0, 1, 0, BLOCK, (FIELD, 8)),
        (0, 0, 4, 4, (Terminate::OUT_OF_RANGE, 0)),
        (0, 0, 0, 2 * BLOCK, (Terminate::OUT_OF_RANGE, 0)),
    ] {
        let (_admin, mut io) = Host::new(&rig, 1).connect();
        io.start(write(0, BLOCK), BLOCK);
        let r2t = io.r2t();
        let wrong = Transfer { ttag: r2t.ttag + ttag, cid: r2t.cid + cid, ..r2t };
        io.send(&io.data_pdu(wrong, offset, &vec![1; len]));
        assert_eq!(io.termination(), expected);
    }
    rig.wait_until_empty();
    assert_eq!(rig.store().submitted, 0);
}

#[test]
fn a_wrong_data_digest_fails_the_command_and_a_wrong_header_digest_the_connection() {
    let rig = Rig::new();
    let framing = Framing { digests: pdu::HEADER_DIGEST | pdu::DATA_DIGEST, pda: 0 };
    let (_admin, mut io) = Host { framing, ..Host::new(&rig, 1) }.connect();
    io.start(write(0, 2 * BLOCK), 2 * BLOCK);
    let r2t = io.r2t();
    let mut bytes = [0, BLOCK].map(|offset| io.data_pdu(r2t, offset, &[1; BLOCK])).concat();
    bytes[100] ^= 1;
    io.send(&bytes);
    assert_eq!(io.answer().cqe.status_phase, Status::TRANSIENT_TRANSPORT_ERROR.0 << 1);
    assert_eq!(rig.store().submitted, 0);

    let mut bytes = io.capsule(read(0, BLOCK), &[]);
    bytes[20] ^= 1;
    io.send(&bytes);
    assert_eq!(io.termination().0, Terminate::HEADER_DIGEST_ERROR);
}

#[test]
fn more_commands_than_the_queue_holds_are_terminated() {
    let rig = Rig::new();
    let (_admin, mut io) = Host { entries: 4, ..Host::new(&rig, 1) }.connect();
    rig.store().holds_writes = true;
    for _ in 0..5 {
        io.start_with(write(0, BLOCK), &[1; BLOCK]);
    }
    assert_eq!(io.termination(), (Terminate::SEQUENCE_ERROR, 0));
}

#[test]
fn a_bad_command_gets_the_status_that_the_specification_names() {
    let rig = Rig::new();
    let (_admin, mut link) = Host::new(&rig, 1).connect();
    let (one, last) = (read(0, BLOCK), (SIZE / BLOCK - 1) as u64);
    for (sqe, len, expected) in [
        (Sqe::new(0x7e, 1), 0, Status::INVALID_OPCODE),
        (fabrics::property_get(0), 0, Status::INVALID_OPCODE),
        (Sqe { nsid: 2, ..one }, BLOCK, Status::INVALID_NAMESPACE),
        (read(last, 2 * BLOCK), 2 * BLOCK, Status::LBA_OUT_OF_RANGE),
        (read(u64::MAX, BLOCK), BLOCK, Status::LBA_OUT_OF_RANGE),
        (Sqe::blocks(io::WRITE_ZEROES, 1, last, 2, false), 0, Status::LBA_OUT_OF_RANGE),
        (read(0, 2 << 20), 2 << 20, Status::INVALID_FIELD),
        (Sqe { flags: Sqe::FUSE_MASK, ..one }, BLOCK, Status::INVALID_FIELD),
        (one, 2 * BLOCK, Status::SGL_LENGTH_INVALID),
        (write(0, BLOCK), 0, Status::SGL_LENGTH_INVALID),
        (Sqe::deallocate(1, 2), 16, Status::SGL_LENGTH_INVALID),
    ] {
        let field = link.get(sqe, len).cqe.status_phase;
        assert_eq!(field, expected.0 << 1 | Status::DO_NOT_RETRY, "{sqe:?}");
    }
    let inline = Sgl::in_capsule(BLOCK as u32);
    for (sqe, expected) in [
        (one.with_sgl(inline), Status::SGL_TYPE_INVALID),
        (write(0, BLOCK).with_sgl(Sgl { kind: 0, ..inline }), Status::SGL_TYPE_INVALID),
        (write(0, BLOCK).with_sgl(Sgl { address: 4, ..inline }), Status::SGL_LENGTH_INVALID),
        (write(0, BLOCK).with_sgl(Sgl { address: 1 << 63, ..inline }), Status::SGL_OFFSET_INVALID),
    ] {
        let bytes = link.capsule(sqe, &[1; BLOCK]);
        link.send(&bytes);
        assert_eq!(link.statuses(), [expected]);
    }
    assert_eq!(rig.store().submitted, 0);
    link.get(one, BLOCK).ok();
}

#[test]
fn a_bad_connect_points_at_its_field() {
    const IN_DATA: u64 = 1 << 16;
    let rig = Rig::new();
    let mut host = Host::new(&rig, 1);
    let _queues = (host.queue(0), host.queue(1));
    for (mut host, qid, field) in [
        (Host { subsystem: "nqn.2026-12.io.ballast:other", ..host }, 0, IN_DATA | 256),
        (Host { entries: 1, ..host }, 0, 44),
        (Host { entries: limits::QUEUE_ENTRIES + 1, ..host }, 2, 44),
        (Host { controller: host.controller + 1, ..host }, 2, IN_DATA | 16),
        (Host { number: 2, ..host }, 2, IN_DATA | 16),
        (host, limits::IO_QUEUES + 1, 42),
    ] {
        let cqe = host.try_connect(qid).1;
        assert_eq!((cqe.status(), cqe.result), (Status::CONNECT_INVALID_PARAMETERS, field));
    }
    assert_eq!(host.try_connect(1).1.status(), Status::COMMAND_SEQUENCE_ERROR);

    let identify = Sqe::identify(identify::CONTROLLER, 0);
    let mut unconnected = Link::open(rig.address(), Framing::default());
    assert_eq!(unconnected.status(identify, identify::LEN), Status::COMMAND_SEQUENCE_ERROR);
    let mut disabled = host.try_connect(0).0;
    assert_eq!(disabled.status(identify, identify::LEN), Status::COMMAND_SEQUENCE_ERROR);
}
