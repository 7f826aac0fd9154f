//! The commands that reach the volume.

use ballast::nvmf::{AnaState, Condition};
use ballast::raid::RequestError;
use drivers::nvme::{ALL_NAMESPACES, DsmRange, Sgl, Sqe, Status, io, log};

use crate::host::{Host, Link, read, write};
use crate::memory::{BLOCK, SIZE};
use crate::rig::{Rig, noise};

fn compare(lba: u64, len: usize) -> Sqe {
    Sqe { opcode: io::COMPARE, ..write(lba, len) }
}

fn fused(lba: u64, len: usize) -> [Sqe; 2] {
    [
        Sqe { flags: Sqe::FUSE_FIRST, ..compare(lba, len) },
        Sqe { flags: Sqe::FUSE_SECOND, ..write(lba, len) },
    ]
}

#[test]
fn flush_fua_zeroes_and_deallocate_reach_the_volume() {
    let rig = Rig::new();
    let (_admin, mut link) = Host::new(&rig, 1).connect();
    link.put(Sqe::blocks(io::WRITE, 1, 0, 8, true), &[1u8; 8 * BLOCK]).ok();
    link.get(Sqe::new(io::FLUSH, ALL_NAMESPACES), 0).ok();
    link.get(Sqe::blocks(io::WRITE_ZEROES, 1, 1, 1, false), 0).ok();
    let range = |lba, blocks| DsmRange { attributes: 0, blocks, lba };
    link.put(Sqe::deallocate(1, 3), &[range(3, 2), range(0, 0), range(7, 1)]).ok();
    let refused = link.put(Sqe::deallocate(1, 2), &[range(0, 1), range(1 << 40, 1)]);
    assert_eq!(refused.cqe.status(), Status::LBA_OUT_OF_RANGE);
    link.put(Sqe { cdw11: 0, ..Sqe::deallocate(1, 1) }, &range(0, 8)).ok();

    let store = rig.store();
    assert!(
        store.bytes[..8 * BLOCK] == [1, 0, 1, 0, 0, 1, 1, 0].map(|byte| [byte; BLOCK]).concat()
    );
    assert_eq!((store.flushes, store.fua_writes), (1, 1));
}

#[test]
fn data_may_lie_at_an_offset_in_the_capsule() {
    let rig = Rig::new();
    let (_admin, mut link) = Host::new(&rig, 1).connect();
    let data = noise(2 * BLOCK, 1);
    let sgl = Sgl { address: 16, ..Sgl::in_capsule(BLOCK as u32) };
    let bytes = link.capsule(write(0, BLOCK).with_sgl(sgl), &data);
    link.send(&bytes);
    link.answer().ok();
    assert_eq!(rig.store().bytes[..BLOCK], data[16..][..BLOCK]);
}

#[test]
fn compare_sees_one_wrong_bit() {
    let rig = Rig::new();
    let (_admin, mut link) = Host::new(&rig, 1).connect();
    for len in [BLOCK, 1 << 20] {
        let mut data = noise(len, 1);
        link.put(write(0, len), &data[..]).ok();
        link.put(compare(0, len), &data[..]).ok();
        data[len - 1] ^= 1;
        assert_eq!(link.put(compare(0, len), &data[..]).cqe.status(), Status::COMPARE_FAILURE);
    }
}

#[test]
fn a_broken_pair_fails_as_a_whole() {
    let rig = Rig::new();
    let (_admin, mut link) = Host::new(&rig, 1).connect();
    let ([first, second], ones) = (fused(0, BLOCK), [1; 2 * BLOCK]);
    let plain = write(9, BLOCK);
    for (pair, len, expected) in [
        ([first, second], BLOCK, [Status::COMPARE_FAILURE, Status::FUSED_FAILED]),
        ([first, plain], BLOCK, [Status::FUSED_MISSING, Status::SUCCESS]),
        ([plain, second], BLOCK, [Status::SUCCESS, Status::FUSED_MISSING]),
        ([first, fused(1, BLOCK)[1]], BLOCK, [Status::INVALID_FIELD; 2]),
        (
            [first, Sqe { nsid: 2, ..second }],
            BLOCK,
            [Status::FUSED_FAILED, Status::INVALID_NAMESPACE],
        ),
        (fused(0, 2 * BLOCK), 2 * BLOCK, [Status::ATOMIC_WRITE_UNIT_EXCEEDED; 2]),
    ] {
        for start in [Link::start_with, Link::start_solicited] {
            pair.iter().for_each(|&sqe| _ = start(&mut link, sqe, &ones[..len]));
            assert_eq!(link.statuses(), expected);
        }
    }
    assert_eq!(rig.store().bytes[..2 * BLOCK], [0; 2 * BLOCK]);
}

#[test]
fn fused_pairs_stay_atomic_among_large_writes() {
    const HOSTS: u8 = 4;
    const STEPS: u8 = 25;
    let rig = Rig::new();
    let count = |host: Host| {
        let (_admin, mut link) = host.connect();
        let (large, mut steps) = (noise(256 << 10, host.number.into()), 0);
        let start =
            if host.number.is_multiple_of(2) { Link::start_with } else { Link::start_solicited };
        while steps < STEPS {
            let old = link.get(read(0, BLOCK), BLOCK).ok().data;
            let [first, second] = fused(0, BLOCK);
            link.start_with(write(8, large.len()), &large);
            start(&mut link, first, &old);
            link.start_solicited(second, &[old[0] + 1; BLOCK]);
            link.start_with(write(1024, large.len()), &large);
            match link.statuses() {
                [
                    Status::SUCCESS,
                    Status::COMPARE_FAILURE,
                    Status::FUSED_FAILED,
                    Status::SUCCESS,
                ] => {}
                statuses => {
                    assert_eq!(statuses, [Status::SUCCESS; 4]);
                    steps += 1;
                }
            }
        }
    };
    std::thread::scope(|scope| {
        for host in (0..HOSTS).map(|number| Host::new(&rig, number)) {
            scope.spawn(move || count(host));
        }
    });
    assert_eq!(rig.store().bytes[..BLOCK], [HOSTS * STEPS; BLOCK]);
}

#[test]
fn queues_deeper_than_the_buffers_and_the_backend_all_finish() {
    const DEPTH: usize = 100;
    const LEN: usize = 128 << 10;
    let rig = Rig::new();
    let data = &noise(SIZE, 1);
    let work = |host: Host| {
        let (_admin, mut link) = host.connect();
        link.piece = 50_000;
        let lba = |index: usize| (index * LEN / BLOCK) as u64;
        for (index, part) in data.chunks(LEN).take(DEPTH).enumerate() {
            link.start_with(write(lba(index), LEN), part);
        }
        assert_eq!(link.statuses(), [Status::SUCCESS; DEPTH]);
        let cids: Vec<u16> =
            (0..DEPTH).map(|index| link.start(read(lba(index), LEN), LEN)).collect();
        for answer in (0..DEPTH).map(|_| link.answer().ok()) {
            assert!(answer.data == data[usize::from(answer.cqe.cid - cids[0]) * LEN..][..LEN]);
        }
    };
    std::thread::scope(|scope| {
        for host in (0..16).map(|number| Host::new(&rig, number)) {
            scope.spawn(move || work(host));
        }
    });
    rig.wait_until_empty();
}

#[test]
fn a_volume_that_cannot_serve_keeps_its_hosts_and_says_why() {
    let mut rig = Rig::new();
    let (_admin, mut link) = Host::new(&rig, 1).connect();
    let mut attempt = || {
        link.start(read(0, BLOCK), BLOCK);
        link.start_with(write(0, BLOCK), &[1; BLOCK]);
        link.statuses()
    };
    rig.change(|export| export.health.condition = Condition::Offline);
    assert_eq!(attempt(), [Status::NAMESPACE_NOT_READY; 2]);
    rig.change(|export| export.ana = AnaState::Inaccessible);
    assert_eq!(attempt(), [Status::ANA_INACCESSIBLE; 2]);
    rig.change(|export| export.ana = AnaState::Change);
    assert_eq!(attempt(), [Status::ANA_TRANSITION; 2]);
    assert_eq!(rig.store().submitted, 0);
    rig.change(|export| {
        (export.ana, export.health, export.read_only) =
            (AnaState::NonOptimized, Default::default(), true)
    });
    assert_eq!(attempt(), [Status::SUCCESS, Status::WRITE_PROTECTED]);
    rig.change(|export| export.read_only = false);
    assert_eq!(attempt(), [Status::SUCCESS; 2]);
}

#[test]
fn lost_data_is_a_media_error_and_is_logged() {
    let rig = Rig::new();
    let (mut admin, mut link) = Host::new(&rig, 1).connect();
    rig.store().error = Some(RequestError::Unreadable);
    let answer = link.get(read(77, BLOCK), BLOCK);
    assert_eq!((answer.cqe.status(), answer.data.len()), (Status::UNRECOVERED_READ_ERROR, 0));
    let entry: log::ErrorEntry = admin.log(log::ERROR);
    assert_eq!((entry.count, entry.sq_id, entry.cid, entry.lba), (1, 1, answer.cqe.cid, 77));
    assert_eq!(admin.log::<log::Health>(log::HEALTH).error_log_entries, 1);
}
