//! The NVMe/TCP host against a target that is awkward, broken or gone.

use std::io::Write;
use std::net::TcpListener;
use std::time::{Duration, Instant};

use hugepages::PAGE;

use crate::drivers::{Command, IoError};
use crate::mock::{Mock, Tamper};
use crate::rig::{Rig, finish, refusal, wait_until};
use crate::suite;

/// A response with no digest, and where its command identifier lies.
const RESPONSE: usize = 24;
const CID: usize = 20;

fn connected(query: &str) -> (Mock, Rig) {
    let mock = Mock::start("127.0.0.1").unwrap();
    let rig = Rig::new(&mock.uri(query));
    (mock, rig)
}

#[test]
fn it_conforms_with_any_digests_and_limits() {
    for (digest, frugal) in [("none", false), ("both", true), ("header", false), ("data", false)] {
        let mock = Mock::start("::1").or_else(|_| Mock::start("127.0.0.1")).unwrap();
        mock.state().frugal = frugal;
        suite::run(&mut Rig::new(&mock.uri(&format!("digest={digest}"))));
    }
}

#[test]
fn pdus_may_arrive_in_any_fragments() {
    let (mock, mut rig) = connected("digest=both");
    mock.state().dribble = true;
    for (len, byte) in [(512, 1), (PAGE, 2), (9 * PAGE, 3)] {
        rig.write(0, len, byte).unwrap();
        assert!(rig.holds(0, len, byte));
    }
}

#[test]
fn a_broken_answer_ends_the_association_and_a_reset_restores_it() {
    let cases: [(&str, &str, Tamper); 8] = [
        ("", "does not have", Box::new(|pdus| pdus[8] ^= 1)),
        ("", "does not have", Box::new(|pdus| pdus[24 + PAGE + CID + 1] ^= 0x40)),
        ("", "moved data", Box::new(|pdus| pdus[13] = 2)),
        ("", "malformed", Box::new(|pdus| pdus[7] = 0x7f)),
        ("", "not NVMe/TCP", Box::new(|pdus| pdus[0] = 0x44)),
        ("", "before all the data", Box::new(|pdus| drop(pdus.drain(..pdus.len() - RESPONSE)))),
        ("", "fatal status", Box::new(|pdus| pdus[0] = 3)),
        ("digest=header", "digest", Box::new(|pdus| pdus[20] ^= 1)),
    ];
    for (query, complaint, tamper) in cases {
        let (mock, mut rig) = connected(query);
        rig.write(0, PAGE, 5).unwrap();
        mock.state().tamper = Some(tamper);
        assert_eq!(rig.read(0, PAGE).err(), Some(IoError::Gone), "{complaint}");
        let message = rig.drive.check().unwrap_err().0;
        assert!(message.contains(complaint), "{message}");
        mock.state().tamper = None;
        rig.reset();
        assert!(rig.holds(0, PAGE, 5));
    }
}

#[test]
fn a_repeated_completion_ends_no_other_command() {
    let (mock, mut rig) = connected("");
    let mut first = None;
    mock.state().tamper =
        Some(Box::new(move |pdus| *pdus = first.get_or_insert(pdus.clone()).clone()));
    rig.run(Command::flush()).result.unwrap();
    assert_eq!(rig.run(Command::flush()).result, Err(IoError::Gone));
}

#[test]
fn damaged_data_fails_only_its_read() {
    let (mock, mut rig) = connected("digest=data");
    mock.state().tamper = Some(Box::new(|pdus| pdus[100] ^= 1));
    assert_eq!(rig.read(0, PAGE).err(), Some(IoError::Failed));
    mock.state().tamper = None;
    assert!(rig.holds(0, PAGE, 0));
}

#[test]
fn no_damage_to_a_header_panics_or_passes_for_data() {
    for (at, flip) in (0..24).flat_map(|at| [(at, 1), (at, 0x10), (at, 0x80)]) {
        let (mock, mut rig) = connected("");
        let cutter = mock.clone();
        mock.state().tamper = Some(Box::new(move |pdus| {
            pdus[at] ^= flip;
            // The host may be left waiting for bytes that the damage promised.
            let cutter = cutter.clone();
            std::thread::spawn(move || {
                (std::thread::sleep(Duration::from_millis(50)), cutter.cut())
            });
        }));
        assert!(rig.read(0, PAGE).map_or(true, |data| data.iter().all(|&byte| byte == 0)));
    }
}

#[test]
fn an_idle_drive_keeps_alive_and_notices_silence_or_a_cut() {
    let (mock, mut rig) = connected("keep_alive=1s");
    wait_until("keep-alives come", || mock.state().keep_alives >= 2);
    mock.cut();
    wait_until("the cut is noticed", || rig.drive.check().is_err());
    rig.reset();
    mock.state().ignores_keep_alive = true;
    wait_until("the silence is noticed", || rig.drive.check().is_err());
    assert_eq!(rig.write(0, PAGE, 1), Err(IoError::Gone));
}

#[test]
fn a_reset_waits_out_writes_in_doubt() {
    for cut in [true, false] {
        let (mock, mut rig) = connected("keep_alive=1s");
        mock.state().holds_writes = true;
        let buf = rig.filled(PAGE, 1);
        rig.queue.submit(Command::write(0, buf, false), 0);
        rig.queue.kick();
        wait_until("the target has the write", || mock.state().held == 1);
        let start = Instant::now();
        if cut {
            mock.cut();
        }
        rig.drive.reset().unwrap();
        // A lower bound, which no load on the machine can break.
        assert!(start.elapsed() >= Duration::from_secs(2));
        assert_eq!(finish(&mut *rig.queue, 1)[0].result, Err(IoError::Gone));
    }
}

#[test]
fn another_namespace_at_the_same_address_is_refused() {
    let (mock, mut rig) = connected("");
    mock.state().nguid = 2;
    assert!(rig.drive.reset().unwrap_err().0.contains("no longer the same namespace"));
    assert!(rig.drive.check().is_err() && rig.drive.open_queue().is_err());
    mock.state().nguid = 1;
    rig.reset();
    assert!(rig.holds(0, PAGE, 0));
}

#[test]
fn another_protocol_is_explained() {
    let web = TcpListener::bind("127.0.0.1:0").unwrap();
    let uri = format!("nvme-tcp://{}/nqn.a", web.local_addr().unwrap());
    let server = std::thread::spawn(move || {
        let mut socket = web.accept().unwrap().0;
        socket.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").map(|()| socket)
    });
    assert!(refusal(&uri, None, 1).contains("not NVMe/TCP"));
    server.join().unwrap().unwrap();
}
