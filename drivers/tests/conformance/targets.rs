//! The NVMe/TCP host against the habits of other people's targets.

use hugepages::{MAX_BUF, PAGE};

use crate::drivers::nvme::{Sqe, Status, io};
use crate::drivers::{Command, Drive, DriveUri, IoError, Op, TcpDrive, TcpOptions};
use crate::mock::{Mock, State};
use crate::rig::{Rig, finish, open, open_with_quirks, wait_until};
use crate::suite;

fn target(habits: impl FnOnce(&mut State)) -> Mock {
    let mock = Mock::start("127.0.0.1").unwrap();
    habits(&mut mock.state());
    mock
}

fn connected(habits: impl FnOnce(&mut State)) -> (Mock, Rig) {
    let mock = target(habits);
    let rig = Rig::new(&mock.uri("keep_alive=1s"));
    (mock, rig)
}

fn retryable(status: Status) -> u16 {
    status.0 << 1
}

fn fatal(status: Status) -> u16 {
    status.0 << 1 | Status::DO_NOT_RETRY
}

fn refuse(mock: &Mock, refusal: impl FnMut(&Sqe) -> Option<u16> + Send + 'static) {
    mock.state().refusal = Some(Box::new(refusal));
}

/// The opcodes of the I/O commands since the last call.
fn take_seen(mock: &Mock) -> Vec<u8> {
    mock.state().seen.drain(..).map(|sqe| sqe.opcode).collect()
}

fn deallocates(sqe: &Sqe) -> bool {
    sqe.opcode == io::WRITE_ZEROES && sqe.cdw12 & io::ZEROES_DEALLOCATE != 0
}

fn zero(rig: &mut Rig, len: usize) {
    rig.write(0, len, 1).unwrap();
    rig.run(Command::range(Op::Zero, 0, len as u32)).result.unwrap();
    assert!(rig.holds(0, len, 0));
}

fn failure(rig: &Rig) -> String {
    wait_until("the drive fails", || rig.drive.check().is_err());
    rig.drive.check().unwrap_err().0
}

#[test]
fn write_zeroes_asks_only_for_what_is_offered() {
    for (dlfeat, wzsl, commands) in [(0, 0, 1), (9, 6, 4)] {
        let (mock, mut rig) = connected(|state| (state.dlfeat, state.wzsl) = (dlfeat, wzsl));
        zero(&mut rig, MAX_BUF);
        let mut seen = mock.state().seen.clone();
        seen.retain(|sqe| sqe.opcode == io::WRITE_ZEROES);
        assert_eq!(seen.iter().map(deallocates).collect::<Vec<_>>(), vec![dlfeat == 9; commands]);
    }
}

#[test]
fn what_is_offered_and_refused_is_done_another_way_and_shown() {
    let (mock, mut rig) = connected(|state| state.dlfeat = 9);
    let has_note =
        |rig: &Rig, words: &str| rig.drive.info().notes.iter().any(|note| note.contains(words));
    refuse(&mock, |sqe| deallocates(sqe).then(|| fatal(Status::INVALID_FIELD)));
    zero(&mut rig, PAGE);
    assert!(
        has_note(&rig, "with deallocation but answers invalid field")
            && rig.drive.offloads_zeroing()
    );

    let is_optional = |sqe: &Sqe| matches!(sqe.opcode, io::WRITE_ZEROES | io::DATASET_MANAGEMENT);
    refuse(&mock, move |sqe| is_optional(sqe).then(|| fatal(Status::INVALID_OPCODE)));
    for refusals in [2, 0] {
        mock.state().seen.clear();
        zero(&mut rig, MAX_BUF);
        rig.run(Command::range(Op::Deallocate, 0, PAGE as u32)).result.unwrap();
        assert_eq!(mock.state().seen.iter().filter(|sqe| is_optional(sqe)).count(), refusals);
    }
    assert!(has_note(&rig, "zeros are written as data") && has_note(&rig, "discards are dropped"));
    assert_eq!((rig.drive.last_failure(), rig.queue.take_retries()), (None, 0));
}

#[test]
fn fua_is_followed_by_a_flush_unless_the_target_is_known_or_declared_to_honour_it() {
    for (model, has_cache, quirks, flushed) in [
        ("SPDK bdev Controller", true, &[][..], true),
        ("SPDK bdev Controller", false, &[], false),
        ("SPDK bdev Controller", true, &["-ignores-fua"], false),
        ("Linux", true, &[], false),
        ("Linux", true, &["ignores-fua"], true),
        ("Ballast", true, &[], false),
    ] {
        let mock = target(|state| (state.model, state.has_cache) = (model, has_cache));
        let mut rig = open_with_quirks(&mock.uri(""), None, 1, quirks).unwrap();
        rig.write(0, PAGE, 1).unwrap();
        let buf = rig.filled(PAGE, 2);
        rig.run(Command::write(0, buf, true)).result.unwrap();
        let expected = &[io::WRITE, io::WRITE, io::FLUSH][..2 + usize::from(flushed)];
        assert_eq!(take_seen(&mock), expected, "{model} {quirks:?}");
        rig.run(Command { fua: true, ..Command::range(Op::Zero, 0, 512) }).result.unwrap();
        assert_eq!(take_seen(&mock), [io::WRITE_ZEROES, io::FLUSH]);
    }
}

#[test]
fn durable_writes_share_a_flush_and_its_failure() {
    let (mock, mut rig) = connected(|state| state.has_cache = true);
    refuse(&mock, |sqe| (sqe.opcode == io::FLUSH).then(|| fatal(Status::INTERNAL_ERROR)));
    let count = rig.queue.depth();
    for page in 0..count as u64 {
        let write = Command::write(page * PAGE as u64, rig.filled(PAGE, 1), true);
        rig.queue.submit(write.tagged(page), 0);
    }
    wait_until("the target has them all", || {
        rig.queue.kick();
        mock.state().seen.len() == count
    });
    assert!(finish(&mut *rig.queue, count).iter().all(|done| done.result == Err(IoError::Failed)));
    // The answer to the last write may not have arrived with the others.
    assert!(matches!(take_seen(&mock)[count..], [io::FLUSH] | [io::FLUSH, io::FLUSH]));
    assert!(rig.drive.last_failure().unwrap().contains("flush: internal error (0x006)"));
}

#[test]
fn it_conforms_with_flushes_after_fua_on_one_shared_queue() {
    let mock = target(|state| (state.has_cache, state.queues) = (true, 1));
    let mut rig = open(&mock.uri("keep_alive=1s"), None, 5).unwrap();
    assert!(rig.drive.info().notes.iter().any(|note| note.contains("grants 1 of the 5")));
    suite::many_threads_keep_their_own_data(&mut rig, 4);
    suite::run(&mut rig);
}

#[test]
fn access_denied_is_a_media_error_and_a_read_of_it_is_not_retried() {
    let (mock, mut rig) = connected(|_| {});
    refuse(&mock, |sqe| (sqe.lba() == 0).then(|| retryable(Status::ACCESS_DENIED)));
    assert_eq!((rig.read(0, PAGE).err(), take_seen(&mock).len()), (Some(IoError::Media), 1));
    assert!(rig.holds(PAGE as u64, PAGE, 0));
}

#[test]
fn a_status_is_retried_five_times_unless_it_forbids_that() {
    let not_ready = Status::NAMESPACE_NOT_READY;
    for (status, failures, result, retries) in [
        (retryable(not_ready), 5, Ok(()), 5),
        (retryable(not_ready), 6, Err(IoError::Failed), 5),
        (fatal(not_ready), 1, Err(IoError::Failed), 0),
        (retryable(Status::ANA_INACCESSIBLE), 1, Err(IoError::Failed), 0),
    ] {
        let (mock, mut rig) = connected(|_| {});
        // Only the first of the write's several pieces fails.
        let mut statuses = vec![status; failures];
        refuse(&mock, move |sqe| if sqe.lba() == 0 { statuses.pop() } else { None });
        assert_eq!((rig.write(0, 20 * PAGE, 7), rig.queue.take_retries()), (result, retries));
        assert_eq!(rig.holds(0, 20 * PAGE, 7), result.is_ok());
    }
}

#[test]
fn a_drive_that_a_cluster_member_exports_is_not_retried() {
    let mock = target(|_| {});
    refuse(&mock, |_| Some(retryable(Status::NAMESPACE_NOT_READY)));
    let Ok(DriveUri::Tcp(uri)) = mock.uri("").parse() else { unreachable!() };
    let drive =
        TcpDrive::connect(&uri, TcpOptions { borrowed: true, ..TcpOptions::default() }).unwrap();
    let mut queue = drive.open_queue().unwrap();
    queue.submit(Command::flush(), 0);
    assert_eq!(
        (finish(&mut *queue, 1)[0].result, take_seen(&mock).len()),
        (Err(IoError::Failed), 1)
    );
}

#[test]
fn a_swap_is_found_by_a_notice_or_else_with_a_keep_alive() {
    for gives_notices in [true, false] {
        let (mock, mut rig) = connected(|state| state.gives_notices = gives_notices);
        // Notices that change nothing come first, so the host must have asked for more.
        for nsid in [7, 1].into_iter().filter(|_| gives_notices) {
            mock.announce_change(nsid);
            wait_until("the log is read", || mock.state().changed == 0);
            rig.write(0, PAGE, 1).unwrap();
        }
        mock.state().nguid = 2;
        if gives_notices {
            mock.announce_change(1);
        }
        assert!(failure(&rig).contains("no longer the same namespace"));
        take_seen(&mock);
        assert_eq!((rig.write(0, PAGE, 2), take_seen(&mock)), (Err(IoError::Gone), vec![]));
    }
}

#[test]
fn a_namespace_without_identifiers_is_given_up_at_a_notice_that_names_it() {
    let (mock, mut rig) = connected(|state| (state.gives_notices, state.nguid) = (true, 0));
    mock.announce_change(7);
    wait_until("the log is read", || mock.state().changed == 0);
    rig.write(0, PAGE, 1).unwrap();
    mock.announce_change(1);
    assert!(failure(&rig).contains("has no identifier"));
}

#[test]
fn after_invalid_namespace_nothing_is_sent_or_believed_until_the_identity_is_confirmed() {
    for status in [fatal(Status::INVALID_NAMESPACE), retryable(Status::INTERNAL_PATH_ERROR)] {
        for (nguid, result, writes) in [(1, Ok(()), 2), (2, Err(IoError::Gone), 1)] {
            let (mock, mut rig) = connected(|state| state.gives_notices = true);
            let mut statuses = vec![status];
            refuse(&mock, move |_| statuses.pop());
            mock.state().nguid = nguid;
            let (written, read) = (rig.filled(PAGE, 1), rig.filled(PAGE, 0));
            rig.queue.submit(Command::write(0, written, false), 0);
            // The target answers this from whichever namespace it has by then.
            rig.queue.submit(Command::read(PAGE as u64, read).tagged(1), 0);
            assert!(finish(&mut *rig.queue, 2).iter().all(|done| done.result == result));
            assert_eq!(take_seen(&mock).iter().filter(|&&seen| seen == io::WRITE).count(), writes);
        }
    }
}
