//! The drive test's guard and report. The model of a PCIe controller has more drives that fail it.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::drivers::drive_test::{Options, Outcome, Report, run};
use crate::file::place;
use crate::mock::Mock;

fn tested(uri: &str, choose: impl FnOnce(&mut Options)) -> Report {
    let mut options = Options::default();
    choose(&mut options);
    run(&uri.parse().unwrap(), &options).unwrap()
}

#[test]
fn it_writes_only_to_a_drive_with_no_data_or_when_told_to() {
    const SIZE: u64 = 32 << 20;
    let (_folder, path, uri) = place();
    let marks: [(u64, &[u8], &str); 4] = [
        (0, b"XFSB", "an XFS file system"),
        (5 << 20, b"x", "data"),
        (16 << 20, b"x", "data"),
        (SIZE - 1, b"x", "data"),
    ];
    for (offset, mark, holds) in marks {
        let file = fs::File::create(&path).unwrap();
        file.set_len(SIZE).and_then(|()| file.write_all_at(mark, offset)).unwrap();
        let before = fs::read(&path).unwrap();
        let report = tested(&uri, |_| {});
        assert_eq!((report.holds, report.passed()), (Some(holds), false));
        assert_eq!(report.names_of(Outcome::Passed), ["identity", "latency"]);
        assert!(fs::read(&path).unwrap() == before);
    }
    let report = tested(&uri, |options| options.force = true);
    assert!(report.passed() && report.preset.is_some(), "{report}");
    assert!(report.latencies.iter().any(|latency| latency.name == "write with FUA"));
    assert!(fs::read(&path).unwrap().iter().all(|&byte| byte == 0));
}

#[test]
fn a_drive_that_keeps_nothing_fails() {
    assert!(tested("null:", |_| {}).names_of(Outcome::Failed).contains(&"reads and writes"));
}

#[test]
fn the_report_names_the_drive_only_if_asked_to() {
    for show_serial in [false, true] {
        let mock = Mock::start("127.0.0.1").unwrap();
        mock.state().model = "Model S3RIAL";
        // A broken answer makes the driver complain, which it does by the drive's name.
        mock.state().tamper = Some(Box::new(|pdus| pdus[0] = 0x44));
        let text = tested(&mock.uri(""), |options| options.show_serial = show_serial).to_string();
        assert!(text.contains("not NVMe/TCP"), "{text}");
        for private in ["S3RIAL", "nqn.2026-12.test", "127.0.0.1"] {
            assert_eq!(text.contains(private), show_serial, "{text}");
        }
    }
}
