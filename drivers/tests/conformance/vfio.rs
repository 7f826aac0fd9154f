//! NVMe controllers on VFIO. Each test overwrites the drive in BALLAST_TEST_DRIVE.

use std::fs;
use std::path::PathBuf;

use hugepages::{Arena, MAX_BUF, PAGE};

use crate::drivers::{self, Command, IoError, OpenOptions, PciDevice};
use crate::rig::{Rig, finish, named_uri, open, refusal, wait_until};
use crate::suite::{self, flood};

fn sysfs() -> PathBuf {
    PciDevice::new(named_uri().trim_start_matches("pci:")).path()
}

#[test]
fn a_missing_device_is_named() {
    let message = refusal("pci:ffff:ff:1f.7", None, 1);
    assert!(message.starts_with("pci:ffff:ff:1f.7: there is no such device"), "{message}");
}

#[test]
#[ignore = "needs the guest"]
fn the_drive_describes_itself() {
    let rig = Rig::named();
    let info = rig.drive.info();
    assert!(info.model.starts_with("QEMU") && info.serial.starts_with("drive"));
    assert!(info.domains[0].starts_with("pcie:0000:00:"));
    let health = rig.drive.health().unwrap();
    assert_eq!((health.critical_warning, health.temperature_kelvin), (0, 323));
}

#[test]
#[ignore = "needs the guest"]
fn a_device_that_the_kernel_wants_back_is_released_under_load_and_can_return() {
    let mut rig = Rig::named();
    let mut queue = rig.drive.open_queue().unwrap();
    rig.write(MAX_BUF as u64, PAGE, 0x31).unwrap();
    // Unbinding and removal ask in the same way, and block until every reference is gone.
    let unbind = sysfs().join("driver").canonicalize().unwrap().join("unbind");
    let address = named_uri().split_off("pci:".len());
    let removal = std::thread::spawn({
        let (unbind, address) = (unbind.clone(), address.clone());
        move || fs::write(unbind, address)
    });
    wait_until("commands fail", || {
        let count = flood(&mut rig, &mut *queue, 1);
        finish(&mut *queue, count).iter().any(|done| done.result == Err(IoError::Gone))
    });
    wait_until("the kernel has the device", || removal.is_finished());
    removal.join().unwrap().unwrap();
    assert!(rig.drive.check().unwrap_err().0.contains("the kernel took it back"));
    assert_eq!(rig.write(0, PAGE, 2), Err(IoError::Gone));
    assert!(rig.drive.reset().unwrap_err().0.contains("ballast setup"));

    fs::write(unbind.with_file_name("bind"), address).unwrap();
    rig.reset();
    assert!(rig.holds(MAX_BUF as u64, PAGE, 0x31));
}

#[test]
#[ignore = "needs the guest"]
fn a_controller_that_stops_by_itself_is_noticed() {
    let mut rig = Rig::named();
    fs::write(sysfs().join("reset"), "1").unwrap();
    assert_eq!(rig.run(Command::flush()).result, Err(IoError::Gone));
    assert!(rig.drive.check().is_err());
    rig.reset();
    rig.write(0, PAGE, 1).unwrap();
}

#[test]
#[ignore = "needs the guest, with a limit of 2 on VFIO's mappings"]
fn a_large_arena_takes_few_mappings_however_often_the_drive_is_reset() {
    const SIZE: usize = 256 << 20;
    let arena = Arena::with_small_pages(SIZE).unwrap();
    let _skipped = arena.pool(SIZE - 4 * MAX_BUF).unwrap();
    let pool = arena.pool(4 * MAX_BUF).unwrap();
    let options = OpenOptions { arena, size: None, queues: 1 };
    let drive = drivers::open(&named_uri().parse().unwrap(), &options).unwrap();
    assert!(drive.info().notes[0].contains("--huge-pages 256MiB"));
    let mut rig = Rig { queue: drive.open_queue().unwrap(), drive, pool };
    for byte in 1..=3 {
        rig.write(0, MAX_BUF, byte).unwrap();
        rig.reset();
        assert!(rig.holds(0, MAX_BUF, byte));
    }
}

#[test]
#[ignore = "needs the guest, and a controller with two I/O queues"]
fn few_queues_are_shared() {
    let mut rig = open(&named_uri(), None, 5).unwrap();
    assert!(rig.drive.info().notes.iter().any(|note| note.contains("grants 2 of the 5")));
    suite::many_threads_keep_their_own_data(&mut rig, 4);
    drop(rig);
    let rig = Rig::named();
    let _second = rig.drive.open_queue().unwrap();
    assert!(rig.drive.open_queue().err().unwrap().0.contains("in use"));
}

#[test]
#[ignore = "needs the guest, and a controller with two namespaces"]
fn each_namespace_can_be_named_but_only_one_at_a_time() {
    let uri = |nsid: u8| format!("{}?nsid={nsid}", named_uri());
    for nsid in [1, 2] {
        Rig::new(&uri(nsid)).write(0, PAGE, nsid).unwrap();
    }
    assert!(Rig::new(&uri(2)).holds(0, PAGE, 2));
    assert!(refusal(&uri(3), None, 1).contains("no namespace 3"));
    let mut first = Rig::named();
    assert!(refusal(&uri(2), None, 1).contains("only one of its namespaces"));
    assert!(first.holds(0, PAGE, 1));
}

#[test]
#[ignore = "needs the guest, and a drive that is throttled to a crawl"]
fn a_reset_ends_commands_that_the_drive_still_holds() {
    let mut rig = Rig::named();
    let mut old = rig.drive.open_queue().unwrap();
    for page in 0..8 {
        old.submit(Command::write(page * PAGE as u64, rig.filled(PAGE, 1), false).tagged(page), 0);
    }
    old.kick();
    old.abort(7);
    rig.reset();
    assert!(finish(&mut *old, 8).iter().all(|completion| completion.result == Err(IoError::Gone)));
    let last = 7 * PAGE as u64;
    rig.write(last, PAGE, 2).unwrap();
    assert!(rig.holds(last, PAGE, 2));
}

#[test]
#[ignore = "needs the guest, and function 0 of two controllers in one IOMMU group"]
fn twins_share_a_group_and_are_reset_apart() {
    let mut first = Rig::named();
    let mut second = Rig::new(&named_uri().replace(".0", ".1"));
    first.write(0, MAX_BUF, 1).unwrap();
    first.reset();
    second.write(0, MAX_BUF, 2).unwrap();
    assert!(first.holds(0, MAX_BUF, 1));
    drop(first);
    // Each attempt maps memory of its own, and the guest allows only a few mappings.
    for _ in 0..6 {
        assert!(refusal(&format!("{}?nsid=9", named_uri()), None, 1).contains("no namespace 9"));
    }
    assert!(second.holds(0, MAX_BUF, 2));
}
