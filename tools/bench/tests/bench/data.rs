//! What written data looks like, and patterns of offsets that the installed fio may not know.

use std::collections::BTreeSet;
use std::sync::mpsc;

use crate::rig::Rig;

fn written(line: &str) -> Vec<Vec<u8>> {
    let (rig, (sender, blocks)) = (Rig::new(), mpsc::channel());
    rig.hook(move |command| sender.send(command.buf.as_ref().unwrap().to_vec()).is_ok());
    rig.run(&format!("--rw=write --bs=1k {line}")).unwrap();
    blocks.try_iter().collect()
}

#[test]
fn data_compresses_as_much_as_was_asked() {
    for block in written("--size=4k --buffer_compress_percentage=75 --buffer_pattern=0x55") {
        assert!(block.chunks(512).all(|chunk| chunk[128..] == [0x55; 384]));
        assert!(block[..128] != [0x55; 128] && block[..128] != block[512..640]);
    }
}

/// The data is not seeded, so each range is over six standard deviations wide on either side.
#[test]
fn data_repeats_as_much_as_was_asked() {
    let set = "--dedupe_percentage=100 --dedupe_mode=working_set --dedupe_working_set_percentage=1";
    for (options, distinct) in [
        ("--dedupe_percentage=75".into(), 165..=335),
        (format!("{set} --numjobs=2"), 20..=20),
        (format!("{set} --numjobs=2 --dedupe_global"), 10..=10),
    ] {
        let blocks = BTreeSet::from_iter(written(&format!("--size=1000k {options}")));
        assert!(distinct.contains(&blocks.len()), "{options}: {}", blocks.len());
    }
}

fn blocks(line: &str) -> Vec<u64> {
    let rig = Rig::new();
    rig.run(&format!("--bs=512 {line}")).unwrap();
    rig.take_seen().iter().map(|io| io.1 / 512).collect()
}

#[test]
fn a_sequence_repeats_or_moves_on() {
    let job = "--rw=randread --size=3584 --random_distribution=sequence:2,0,1";
    assert_eq!(blocks(job), [2, 0, 1, 2, 0, 1, 2]);
    assert_eq!(blocks(&format!("{job} --random_sequence_stride")), [2, 0, 1, 5, 3, 4]);
}

#[test]
fn sprandom_leaves_older_regions_with_less_valid_data() {
    let writes = blocks("--rw=randwrite --size=5m --sprandom --spr_op=0.25 --spr_num_regions=5");
    let mut seen = BTreeSet::new();
    let mut is_valid: Vec<bool> = writes.iter().rev().map(|&block| seen.insert(block)).collect();
    is_valid.reverse();
    assert!(seen.len() > 10_100 && (12_600..=12_800).contains(&writes.len()));
    for (region, expected) in is_valid.chunks(2560).zip([0.63, 0.71, 0.79, 0.89, 1.0]) {
        let valid = region.iter().filter(|&&valid| valid).count() as f64 / region.len() as f64;
        assert!((valid - expected).abs() < 0.03, "{valid} instead of {expected}");
    }
}
