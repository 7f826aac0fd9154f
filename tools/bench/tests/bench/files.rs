//! What jobs do to files: creating, filling, caching and deleting them.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::rig::{Rig, assert_fails, assert_notes};

#[test]
fn no_file_is_created_where_that_is_forbidden() {
    let rig = Rig::new();
    for line in ["--readonly", "--allow_file_create=0", "--allow_file_create=0 --rw=write"] {
        assert_fails(
            rig.command(&format!("--filename=@new --size=64k {line}")),
            "forbids creating",
        );
        assert!(!rig.path("new").exists());
    }
    rig.save("new", "");
    rig.command("--filename=@new --size=64k").unwrap();
    rig.command("--filename=@new --readonly --allow_file_create=0").unwrap();
}

#[test]
fn unlink_deletes_a_file_with_data_only_by_force() {
    let rig = Rig::new();
    rig.command("--filename=@a:@b --rw=write --size=64k --unlink").unwrap();
    assert!(!rig.path("a").exists() && !rig.path("b").exists());
    rig.save("old", [1; 8192]);
    assert_fails(rig.command("--filename=@old --unlink"), "add --force");
    assert_fails(rig.command("--filename=@old --unlink --force --readonly"), "--readonly forbids");
    assert!(rig.path("old").exists());
    rig.command("--filename=@old --unlink --force").unwrap();
    assert!(!rig.path("old").exists());
    assert_notes(&rig.run("--size=4k --unlink").unwrap(), "unlink has no effect");
}

#[test]
fn each_of_several_files_is_guarded_flushed_and_verified() {
    let rig = Rig::new();
    let job = "--filename=@a:@b --size=1m --rw=randwrite --iodepth=8 --verify=md5 --end_fsync \
               --file_service_type=random";
    let report = &rig.command(job).unwrap()["jobs"][0];
    assert_eq!(report["verified_bytes"], 1 << 20);
    assert_eq!(report["sync"]["total_ios"], 2);
    rig.command(&format!("{job} --verify_only")).unwrap();
    let written = fs::read(rig.path("a")).unwrap();
    rig.save("a", vec![0; written.len()]);
    assert_fails(rig.command(job), "/b holds data");
    rig.save("a", written);
    rig.save("b", vec![0; 512 << 10]);
    assert_fails(rig.command(&format!("{job} --verify_only")), "it holds zeros");
}

/// The job has a size, so that it does not fill the file system that the tests run on.
#[test]
fn fill_device_takes_its_space_first_and_stops_at_the_end_of_a_drive() {
    let rig = Rig::new();
    let job = "--rw=write --bs=1m --fill_device";
    rig.command(&format!("{job} --filename=@new --size=4m --number_ios=1")).unwrap();
    assert!(fs::metadata(rig.path("new")).unwrap().blocks() * 512 >= 4 << 20);
    let report = rig.command(&format!("{job} --filename=@new --size=8m --force")).unwrap();
    assert_eq!(report["jobs"][0]["write"]["io_bytes"], 4 << 20);
    assert_notes(&report, "does not make a file larger");
}

#[test]
fn overwrite_fills_a_new_file_first() {
    let rig = Rig::new();
    for (name, is_filled) in [("0", false), ("1", true)] {
        let job = format!("--filename=@{name} --overwrite={name}");
        rig.command(&format!("{job} --rw=write --size=64k --number_ios=1")).unwrap();
        assert_eq!(fs::read(rig.path(name)).unwrap()[4096..] != [0; 60 << 10], is_filled);
    }
}

#[test]
fn only_buffered_io_passes_through_the_page_cache() {
    let rig = Rig::new();
    let cached = || rig.tool("fincore", &["--bytes", "--noheadings", "--output=RES", "file"]);
    rig.command("--filename=@file --rw=write --size=256k --buffered=0").unwrap();
    assert_eq!(cached().trim(), "0");
    let read = "--filename=@file --number_ios=1 --buffered";
    rig.command("--filename=@file --rw=write --direct=0 --end_fsync --force").unwrap();
    rig.command(&format!("{read} --invalidate=0")).unwrap();
    assert_eq!(cached().trim(), "262144");
    rig.command(read).unwrap();
    assert_ne!(cached().trim(), "262144");
    assert_notes(&rig.run("--size=4k --buffered").unwrap(), "direct=0 has no effect");
}
