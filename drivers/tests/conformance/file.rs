//! Files: their fallbacks, their lock, and what can happen to them behind Ballast's back.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use hugepages::{MAX_BUF, PAGE};
use rustix::fs::FallocateFlags;
use tempfile::TempDir;

use crate::drivers::{Command, IoError, Op};
use crate::rig::{Rig, SIZE, refusal};
use crate::suite;

pub fn place() -> (TempDir, PathBuf, String) {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = folder.path().join("drive");
    let uri = format!("file:{}", path.display());
    (folder, path, uri)
}

/// Makes one system call fail on this thread and its children, as a container's filter does.
fn forbid(call: libc::c_long, errno: i32) {
    let statement = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        statement(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        statement(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, call as u32),
        statement(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ERRNO | errno as u32),
        statement(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    rustix::thread::set_no_new_privs(true).unwrap();
    // SAFETY: the kernel copies the program, which is valid for the length of the call.
    let status = unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) };
    assert_eq!(status, 0);
}

#[test]
fn a_file_conforms() {
    let (_folder, _, uri) = place();
    suite::run(&mut Rig::new(&uri));
}

#[test]
fn a_file_conforms_without_io_uring_and_fallocate_and_says_so() {
    let (_folder, _, uri) = place();
    let restricted = std::thread::spawn(move || {
        forbid(libc::SYS_io_uring_setup, libc::EPERM);
        forbid(libc::SYS_fallocate, libc::EOPNOTSUPP);
        let mut rig = Rig::new(&uri);
        assert!(rig.drive.info().notes.iter().any(|note| note.contains("worker threads")));
        suite::run(&mut rig);
    });
    restricted.join().unwrap();
}

#[test]
fn a_file_is_created_only_with_a_size_and_stays_sparse() {
    let (_folder, path, uri) = place();
    assert!(refusal(&uri, None, 1).contains("give a size"));
    assert!(!path.exists());
    let mut rig = Rig::new(&uri);
    let allocated = || fs::metadata(&path).unwrap().blocks() * 512;
    assert_eq!(rig.drive.info().size, SIZE);
    rig.write(0, MAX_BUF, 1).unwrap();
    rig.run(Command::range(Op::Zero, 0, MAX_BUF as u32)).result.unwrap();
    assert!(allocated() < MAX_BUF as u64);
}

#[test]
fn a_reserved_file_stays_reserved() {
    for while_open in [false, true] {
        let (_folder, path, uri) = place();
        let file = fs::File::create(&path).unwrap();
        file.set_len(SIZE).unwrap();
        let early = while_open.then(|| Rig::new(&uri));
        rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, SIZE).unwrap();
        let mut rig = early.unwrap_or_else(|| Rig::new(&uri));
        rig.drive.check().unwrap();
        rig.write(0, MAX_BUF, 1).unwrap();
        for (op, offset) in [(Op::Zero, 0), (Op::Deallocate, SIZE / 2)] {
            rig.run(Command::range(op, offset, 2 * MAX_BUF as u32)).result.unwrap();
        }
        assert!(rig.holds(0, MAX_BUF, 0));
        assert!(file.metadata().unwrap().blocks() * 512 >= SIZE);
    }
}

#[test]
fn an_existing_file_keeps_its_size_and_content() {
    let (_folder, path, uri) = place();
    fs::write(&path, [3; 2 * PAGE + 100]).unwrap();
    let mut rig = Rig::new(&uri);
    assert_eq!(rig.drive.info().size, 2 * PAGE as u64);
    assert!(rig.holds(0, 2 * PAGE, 3));
}

#[test]
fn a_file_is_locked_until_its_drive_is_dropped() {
    let (folder, _, uri) = place();
    let mut first = Rig::new(&uri);
    first.reset();
    assert!(refusal(&uri, None, 1).contains("in use by another process"));
    drop(first);
    Rig::new(&uri);
    assert!(refusal(&format!("file:{}", folder.path().display()), None, 1).contains("neither"));
}

#[test]
fn a_removed_file_is_noticed_not_recreated_and_taken_back() {
    let (_folder, path, uri) = place();
    let mut rig = Rig::new(&uri);
    rig.write(0, PAGE, 5).unwrap();
    let aside = path.with_extension("aside");
    fs::rename(&path, &aside).unwrap();
    assert!(rig.drive.check().unwrap_err().0.contains("was removed"));
    assert_eq!(rig.write(0, PAGE, 6), Err(IoError::Gone));
    assert!(rig.drive.reset().is_err() && !path.exists());

    fs::rename(&aside, &path).unwrap();
    rig.reset();
    assert!(rig.holds(0, PAGE, 5));
}

#[test]
fn a_replaced_or_cut_file_is_noticed() {
    let (_folder, path, uri) = place();
    let mut rig = Rig::new(&uri);
    fs::remove_file(&path).unwrap();
    fs::write(&path, [7; 4 * PAGE]).unwrap();
    assert!(rig.drive.check().unwrap_err().0.contains("was replaced"));
    rig.reset();
    assert_eq!(rig.drive.info().size, 4 * PAGE as u64);
    assert!(rig.holds(0, 4 * PAGE, 7));

    fs::write(&path, [7; PAGE]).unwrap();
    assert_eq!(rig.read(0, 4 * PAGE).err(), Some(IoError::Gone));
    assert!(rig.drive.check().unwrap_err().0.contains("was cut"));
    assert!(rig.drive.reset().is_err());
}

#[test]
#[ignore = "BALLAST_TEST_DRIVE must name a new file on a file system of 2 to 7 MiB"]
fn a_full_file_system_fails_writes_and_keeps_the_rest() {
    let mut rig = Rig::named();
    let results: Vec<_> = (0..SIZE).step_by(MAX_BUF).map(|at| rig.write(at, MAX_BUF, 4)).collect();
    assert_eq!((results[0], results[7]), (Ok(()), Err(IoError::Failed)));
    assert!(rig.holds(0, MAX_BUF, 4));
}
