//! Hosts that stop reading, stop sending or never start, and the memory that hosts cost.

use ballast::nvmf::limits;
use ballast::raid::MAX_TRANSFER;
use drivers::nvme::pdu::{self, Framing};
use drivers::nvme::{Sqe, log};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::host::{Host, Link, read, write};
use crate::memory::{self, BLOCK, SIZE};
use crate::rig::{BUFFER_BYTES, Rig, noise, wait_for};

/// As docs/hosts.md states it.
const BYTES_PER_CONNECTION: usize = 56 << 10;

fn one_poller() -> Rig {
    Rig::with(1, &["127.0.0.1:0"], memory::export())
}

fn write_and_read_back(link: &mut Link) {
    for len in [4096, MAX_TRANSFER] {
        let (data, lba) = (noise(len, fastrand::u64(..)), ((SIZE - len) / BLOCK) as u64);
        link.put(write(lba, len), &data[..]).ok();
        assert!(link.get(read(lba, len), len).ok().data == data);
    }
}

/// The kernel takes little on behalf of a host with this queue.
fn narrow_queue(host: &mut Host, qid: u16) -> Link {
    let link = host.queue(qid);
    rustix::net::sockopt::set_socket_recv_buffer_size(&link.stream, 64 << 10).unwrap();
    link
}

#[test]
fn hosts_that_stop_reading_hold_up_nobody_and_lose_nothing() {
    const LEN: usize = 256 << 10;
    const DEPTH: usize = 16;
    let rig = one_poller();
    let data = noise(DEPTH * LEN, 1);
    rig.store().bytes[..data.len()].copy_from_slice(&data);
    let mut host =
        Host { framing: Framing { digests: pdu::DATA_DIGEST, pda: 0 }, ..Host::new(&rig, 1) };
    let _admin = host.queue(0);
    let mut stalled: Vec<Link> = (1..=12).map(|qid| narrow_queue(&mut host, qid)).collect();
    for link in &mut stalled {
        (0..DEPTH).for_each(|index| _ = link.start(read((index * LEN / BLOCK) as u64, LEN), LEN));
    }
    wait_for("more reads than fit the buffers", || rig.store().submitted * LEN >= BUFFER_BYTES);
    write_and_read_back(&mut Host::new(&rig, 2).connect().1);
    for link in &mut stalled {
        for answer in (0..DEPTH).map(|_| link.answer().ok()) {
            // Connect took the first identifier.
            assert!(answer.data == data[usize::from(answer.cqe.cid - 2) * LEN..][..LEN]);
        }
    }
}

#[test]
fn hosts_that_stop_sending_hold_up_nobody_and_can_go_on() {
    let rig = one_poller();
    let mut host = Host::new(&rig, 1);
    let _admin = host.queue(0);
    let begin = |qid: u16| {
        let (mut link, data) = (host.queue(qid), noise(MAX_TRANSFER, qid.into()));
        link.start(write(0, data.len()), data.len());
        let r2t = link.r2t();
        let mut bytes = link.data_pdu(r2t, 0, &data);
        let rest = bytes.split_off(5000);
        link.send(&bytes);
        (link, rest, data)
    };
    let stalled: Vec<_> = (1..=20).map(begin).collect();
    write_and_read_back(&mut Host::new(&rig, 2).connect().1);
    for (mut link, rest, data) in stalled {
        link.send(&rest);
        link.answer().ok();
        assert!(rig.store().bytes[..data.len()] == data);
    }
}

#[test]
fn a_thousand_idle_and_stalled_connections_leave_a_host_served_within_bounded_memory() {
    const HOSTS: u8 = 200;
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let rig = one_poller();
    let (_admin, mut working) = Host::new(&rig, 0).connect();
    let before = rig.peak_heap_bytes();
    let mut idle = Vec::new();
    for mut host in (1..=HOSTS).map(|number| Host::new(&rig, number)) {
        let mut admin = host.queue(0);
        let [mut deaf, mut mute, mut stuck] = [1, 2, 3].map(|qid| narrow_queue(&mut host, qid));
        let len = [128 << 10, MAX_TRANSFER][usize::from(host.number % 2)];
        for _ in 0..16 {
            deaf.start(read(0, len), len);
            mute.start(write(0, len), len);
        }
        stuck.start(write(0, len), len);
        let r2t = stuck.r2t();
        stuck.send(&stuck.data_pdu(r2t, 0, &[1; 2000]));
        if host.number % 10 == 0 {
            (0..8).for_each(|_| _ = admin.start(Sqe::get_log(log::HEALTH, 0, 1 << 20), 1 << 20));
        }
        idle.extend([Link::silent(rig.address()), admin, deaf, mute, stuck]);
    }
    assert_eq!(idle.len(), 1000);
    (0..10).for_each(|_| write_and_read_back(&mut working));
    write_and_read_back(&mut Host::new(&rig, HOSTS + 1).connect().1);
    let used = rig.peak_heap_bytes() - before;
    assert!(used <= idle.len() * BYTES_PER_CONNECTION + limits::HEAP, "{used} bytes");

    rig.skip_seconds(16);
    idle[0].expect_close();
    drop((idle, _admin, working));
    rig.wait_until_empty();
}

#[test]
fn steady_io_allocates_nothing() {
    let rig = one_poller();
    let (_admin, mut link) = Host::new(&rig, 1).connect();
    let mut round = || {
        for len in [4096, 128 << 10].repeat(8) {
            link.start_with(write(0, len), &vec![1; len]);
            link.start(read(0, len), len);
        }
        (0..32).for_each(|_| _ = link.answer().ok());
    };
    rig.settle();
    let before = rig.allocations();
    (0..50).for_each(|_| round());
    rig.settle();
    assert_eq!(rig.allocations(), before);
}
