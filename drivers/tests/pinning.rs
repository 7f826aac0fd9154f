//! How much memory file drives pin. The count is the whole process's, so this test runs alone.

use ballast_drivers::{DriveUri, OpenOptions, open};
use hugepages::Arena;

const MEMORY: usize = 16 << 20;

fn pinned_bytes() -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let (_, rest) = status.split_once("VmPin:").unwrap();
    rest.split_whitespace().next().unwrap().parse::<usize>().unwrap() << 10
}

fn kernel_version() -> (u32, u32) {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let mut numbers = release.split(['.', '-']).map(|number| number.parse().unwrap());
    (numbers.next().unwrap(), numbers.next().unwrap())
}

#[test]
fn all_queues_of_all_files_share_one_registration_where_the_kernel_can() {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let arena = Arena::with_small_pages(MEMORY).unwrap();
    let options = OpenOptions { arena, size: Some(1 << 20), queues: 3 };
    let drives =
        ["a", "b"].map(|name| open(&DriveUri::File(folder.path().join(name)), &options).unwrap());
    let queues: Vec<_> = (0..6).map(|index| drives[index % 2].open_queue().unwrap()).collect();
    let is_unregistered =
        drives.iter().any(|drive| drive.info().notes.iter().any(|note| note.contains("io_uring")));
    let registrations = pinned_bytes() / MEMORY;
    match (is_unregistered, kernel_version() >= (6, 12)) {
        (false, true) => assert_eq!(registrations, 1),
        (false, false) => assert_eq!(registrations, queues.len()),
        // The system forbids io_uring, or has too low a memlock limit.
        (true, _) => assert!(registrations < queues.len()),
    }
    drop((queues, drives));
    assert_eq!(pinned_bytes(), 0);
}
