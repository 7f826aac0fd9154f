//! Recognising what other programs put on a drive. tests/guest adds LVM.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use crate::drivers::{BALLAST_LABEL, PROBE_BYTES, probe};

fn probe_file(path: &Path) -> Option<&'static str> {
    let file = File::open(path).unwrap();
    let size = file.metadata().unwrap().len();
    let [head, tail] = [0, size - PROBE_BYTES as u64].map(|offset| {
        let mut bytes = vec![0; PROBE_BYTES];
        file.read_exact_at(&mut bytes, offset).unwrap();
        bytes
    });
    probe(&head, &tail, size)
}

/// Each script gets a blank image as `$0`. Those whose tool is missing are skipped.
fn recognises(cases: &[(&str, &str)]) {
    let folder = tempfile::tempdir().unwrap();
    let image = folder.path().join("image");
    for (script, name) in cases {
        File::create(&image).unwrap().set_len((320 << 20) + 5 * 512).unwrap();
        let script = format!("PATH=$PATH:/usr/sbin:/sbin; set -e; {script}");
        let output = Command::new("sh").args(["-c", &script]).arg(&image).output().unwrap();
        if output.status.code() == Some(127) {
            eprintln!("skipped, for want of its tool: {script}");
            continue;
        }
        assert!(output.status.success(), "{script}: {output:?}");
        let found = probe_file(&image);
        assert!(found.is_some_and(|found| found.contains(name)), "{script}: {found:?}");
        fs::remove_file(&image).unwrap();
    }
}

#[test]
fn what_real_tools_make_is_named() {
    let luks = "echo key | cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000";
    recognises(&[
        ("mkfs.ext2 -q $0", "ext2"),
        ("mkfs.ext4 -q $0", "ext2/3/4"),
        ("mkfs.xfs -q $0", "XFS"),
        ("mkfs.btrfs -q $0", "btrfs"),
        ("mkfs.vfat -F 16 $0", "FAT"),
        ("mkfs.vfat -F 32 $0", "FAT"),
        ("mkntfs -qQF $0", "NTFS"),
        ("mkswap $0", "swap"),
        ("mkswap -p 65536 $0", "swap"),
        ("make-bcache -B -w 512 $0", "bcache"),
        (&format!("{luks} --type luks1 $0"), "LUKS"),
        (&format!("{luks} --type luks2 $0"), "LUKS"),
        ("echo , | sfdisk -X dos $0", "MBR"),
        ("echo , | sfdisk -X gpt $0", "GPT"),
        ("echo , | sfdisk -X gpt $0; dd if=/dev/zero of=$0 bs=1M count=1 conv=notrunc", "GPT"),
    ]);
}

#[test]
#[ignore = "needs root, loop devices and md"]
fn md_members_of_every_version_are_named() {
    let on_loop = |script: &str| format!("d=$(losetup -f --show $0); {script}; losetup -d $d");
    for version in ["0.90", "1.0", "1.1", "1.2"] {
        let create = format!("mdadm -C /dev/md7 -R -e {version} -l 1 -n 2 $d missing");
        recognises(&[(&on_loop(&format!("{create}; mdadm -S /dev/md7")), "md RAID")]);
    }
}

#[test]
fn signatures_are_found_at_either_end_and_noise_has_none() {
    let size = 1 << 30;
    let with = |at: usize, magic: &[u8]| {
        let mut bytes = vec![0; PROBE_BYTES];
        bytes[at..at + magic.len()].copy_from_slice(magic);
        bytes
    };
    assert_eq!(probe(&with(0, b"BALLAST\0"), &[], size), Some(BALLAST_LABEL));
    assert!(probe(&with(0, b"bluestore block device\n"), &[], size).unwrap().contains("Ceph"));
    let uberblock = with(PROBE_BYTES - 4096, &0x00ba_b10c_u64.to_le_bytes());
    assert!(probe(&[], &uberblock, size).unwrap().contains("ZFS"));

    let mut noise = vec![0; PROBE_BYTES];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    noise[510..512].copy_from_slice(b"\x55\xaa");
    noise[1080..1082].copy_from_slice(b"\x53\xef");
    for size in [0, 1, 511, 70_000, size, u64::MAX] {
        assert_eq!(probe(&noise, &noise, size), None);
    }
}
