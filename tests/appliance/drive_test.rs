//! `ballast drive test`: what it prints, and how it ends.

use std::fs;

use serde_json::Value;

use crate::harness::{Rig, outcome};

#[test]
fn its_status_tells_a_pass_from_a_failure_and_from_a_drive_that_holds_data() {
    let rig = Rig::empty();
    let data = vec![7; 8 << 20];
    fs::write(rig.path("used.img"), &data).unwrap();
    rig.fails("drive test file:used.img", 5, "holds data, so it was only read");
    assert!(fs::read(rig.path("used.img")).unwrap() == data);
    let report = rig.ok("drive test file:used.img --force");
    for words in ["ok       reset under load", "write with FUA", "suit the preset"] {
        assert!(report.contains(words), "{report}");
    }

    let failed = outcome(&mut rig.command("drive test null: --json"));
    let report: Value = serde_json::from_str(&failed.out).unwrap();
    assert_eq!((failed.code, &report["checks"][1]["outcome"]), (1, &"failed".into()));
    rig.fails("drive test ram: --quirk -nonsense", 2, "broken-write-zeroes");
    rig.fails("drive test file:absent.img", 1, "absent.img does not exist");
}
