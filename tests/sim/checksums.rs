//! Drives that give wrong bytes, and what checksums make of them.

use std::sync::Arc;

use ballast::api::{Call, DriveState, ErrorKind, VolumeState};
use ballast::control::Sizing;
use ballast::raid::RequestKind::{CompareAndWrite, Write};
use ballast::raid::{Backend, BufferUse, Limits, Request, RequestError};
use ballast::time::{MILLISECOND, SECOND, Span};

use crate::drive::{Commands, Condition, Lie, Lies, PAGE};
use crate::hosts::Hosts;
use crate::scene::{BYTES, MANUAL, NO_CHECKSUMS, filled, pattern, turn_checksums_on};
use crate::world::{World, config, volume_table};

/// A drive is not to be failed for what these scenarios do to it.
const PATIENT: &str = "[health]\nchecksum_error_limit = 0\n[rebuild]\nautomatic = false";
const BITMAP: &str = "consistency = 'bitmap'\n";

impl World {
    /// The pages of a drive's data or of its sum space.
    fn extent(&self, drive: usize, of_sums: bool) -> std::ops::Range<u64> {
        let area = &self.label(drive).areas[0];
        let extent = if of_sums { area.sums[0] } else { area.data[0] };
        extent.start / PAGE as u64..extent.end() / PAGE as u64
    }

    fn flip_all(&mut self, drive: usize, of_sums: bool) {
        for page in self.extent(drive, of_sums) {
            self.corrupt(drive, page, 7);
        }
    }

    fn checksum_errors(&mut self) -> Vec<u64> {
        self.status().drives.iter().map(|drive| drive.checksum_errors).collect()
    }

    fn assert_blames_only(&mut self, culprit: usize) {
        let errors = self.checksum_errors();
        let blamed: Vec<usize> = (0..errors.len()).filter(|&drive| errors[drive] > 0).collect();
        assert_eq!(blamed, [culprit]);
    }

    /// Starts a write without FUA, and does not wait for it.
    fn begin_write(&mut self, offset: u64, data: &[u8]) {
        let process = self.process();
        let (volume, engine) = (process.control.handle_of("vol").unwrap(), &mut process.engines[0]);
        let mut buf = engine.alloc(volume, data.len(), BufferUse::Write).unwrap();
        buf.copy_from_slice(data);
        let (offset, len) = (ballast::layout::VolumeOffset::new(offset), data.len() as u64);
        engine.submit(Request {
            volume,
            kind: Write,
            fua: false,
            offset,
            len,
            buf: Some(buf),
            tag: 0,
        });
    }

    fn write_to_cache(&mut self, offset: u64, data: &[u8]) {
        self.begin_write(offset, data);
        self.run_until("a write", |world| world.process().engines[0].next_done().is_some());
    }
}

#[test]
fn every_kind_of_lie_is_kept_from_hosts_and_a_scrub_repairs_it() {
    let layouts = [("mirror", 2, ""), ("2+1", 3, ""), ("2+1", 3, BITMAP), ("4+2", 6, "")];
    let lies = [None, Some(Lie::Lost), Some(Lie::Misdirected), Some(Lie::Torn)];
    for (seed, (layout, drives, rest)) in (0..).zip(layouts) {
        for (lie, block) in lies.into_iter().zip([512, 4096].into_iter().cycle()) {
            let mut world =
                filled(seed, layout, drives, &format!("block_size = {block}\n{rest}{PATIENT}"));
            let pages = world.extent(0, false);
            world.drives[0].state().lies = lie.map(|lie| Lies { lie, one_in: 1, pages });
            world.write("vol", 0, &pattern(2));
            world.drives[0].state().lies = None;
            world.restart_without(&[]);
            if lie.is_none() {
                world.flip_all(0, false);
            }
            assert!(world.read("vol", 0, BYTES / 2).unwrap() == pattern(2)[..BYTES / 2]);
            world.scrub();
            world.assert_blames_only(0);
            assert_eq!(world.volume("vol").totals.mismatches, 0);
            world.restart_without(&[1]);
            world.assert_holds("vol", 2);
        }
    }
}

#[test]
fn a_read_repairs_what_it_finds_wrong() {
    let mut world = filled(1, "2+1", 3, PATIENT);
    let (page, good) = (world.pages(0)[2], world.image(0));
    world.corrupt(0, page, 99);
    world.assert_holds("vol", 1);
    world.run_for(SECOND);
    assert_eq!(world.checksum_errors(), [1, 0, 0, 0, 0]);
    assert!(**world.drives[0].state().page(page) == *good.0[&page]);
}

#[test]
fn a_hedge_that_finds_wrong_bytes_leaves_the_answer_to_the_slow_drive() {
    for (layout, drives) in [("mirror", 2), ("2+1", 3)] {
        let mut hedges = 0;
        // Each read meets drives that nobody suspects yet.
        for at in (0..BYTES).step_by(BYTES / 8 + PAGE) {
            let mut world = filled(at as u64, layout, drives, PATIENT);
            // This brings the sums into memory, so that the next read goes straight to a drive.
            world.assert_holds("vol", 1);
            world.flip_all(1, false);
            world.set_condition(0, Condition::Slow(10 * MILLISECOND));
            assert!(world.read("vol", at as u64, PAGE).unwrap() == pattern(1)[at..][..PAGE]);
            hedges += world.volume("vol").totals.hedges;
        }
        assert!(hedges > 0);
    }
}

#[test]
fn a_compare_is_made_with_the_right_bytes() {
    let mut world = filled(1, "2+1", 3, PATIENT);
    world.flip_all(0, false);
    let (old, new) = (pattern(1), pattern(2));
    for at in (0..BYTES).step_by(PAGE) {
        let both = [&old[at..][..PAGE], &new[at..][..PAGE]].concat();
        world.request("vol", CompareAndWrite, at as u64, &both).unwrap();
    }
    world.assert_holds("vol", 2);
}

#[test]
fn a_drive_that_keeps_lying_is_soft_failed_and_one_large_fault_is_not_enough() {
    // The two-way mirror's drive holds the last redundancy, and is borne with for longer.
    for (layout, drives, strikes) in [("2+2", 4, 5), ("mirror", 2, 20)] {
        let mut world = filled(1, layout, drives, MANUAL);
        for _ in 0..strikes {
            assert_eq!(world.status().drives[0].state, DriveState::Up);
            world.flip_all(0, false);
            world.scrub();
            world.run_for(2 * SECOND);
        }
        assert_eq!(world.status().drives[0].state, DriveState::SoftFailed);
        let errors = world.checksum_errors();
        world.restart_without(&[]);
        assert_eq!(world.status().drives[0].state, DriveState::SoftFailed);
        assert_eq!(world.checksum_errors(), errors);
    }
}

#[test]
fn wrong_pages_of_sums_are_gone_around_and_repaired() {
    for (layout, drives) in [("mirror", 2), ("4+1", 5)] {
        let mut world = filled(2, layout, drives, PATIENT);
        world.write("vol", 0, &pattern(2));
        world.stop();
        world.flip_all(0, true);
        world.start();
        world.assert_holds("vol", 2);
        world.scrub();
        world.restart_without(&[1]);
        world.assert_holds("vol", 2);
    }
}

#[test]
fn a_small_write_does_not_fold_damage_into_parity() {
    // One write finds its own old block wrong, and one a neighbour's.
    for (layout, drives, offset) in [("5+1", 6, 0), ("2+1", 3, 8192)] {
        let mut world = filled(3, layout, drives, PATIENT);
        world.corrupt(0, world.pages(0)[2], 99);
        let mut expected = pattern(1);
        expected[offset..][..4096].fill(7);
        world.write("vol", offset as u64, &[7; 4096]);
        world.assert_blames_only(0);
        world.restart_without(&[0]);
        assert!(world.read("vol", 0, BYTES).unwrap() == expected);
    }
}

#[test]
fn recovery_takes_the_last_writes_from_the_copy_that_is_right() {
    for liar in 0..2 {
        let mut world = filled(1, "mirror", 2, PATIENT);
        world.write("vol", 0, &pattern(2));
        world.crash(true);
        world.flip_all(liar, false);
        world.start_without(&[]);
        world.assert_holds("vol", 2);
    }
}

#[test]
fn recovery_does_not_finish_a_write_from_parity_that_was_wrong() {
    for (layout, drives) in [("4+1", 5), ("4+2", 6)] {
        let mut world = filled(3, layout, drives, PATIENT);
        world.corrupt(4, world.pages(4)[2], 99);
        // Only the parity is logged.
        world.set_condition(0, Condition::Stuck(Commands::DurableWrites));
        world.begin_write(0, &[7; 4096]);
        world.run_for(5 * MILLISECOND);
        let before = world.image(0);
        world.crash(true);
        world.restore(0, before);
        world.start_without(&[]);
        let block = world.read("vol", 0, 4096).unwrap();
        assert!(block == if drives == 6 { vec![7; 4096] } else { pattern(1)[..4096].to_vec() });
        assert_eq!(world.checksum_errors()[0], 0);
    }
}

#[test]
fn each_choice_of_parity_is_tried() {
    for wrong_parity in [4, 5] {
        let mut world = filled(4, "4+2", 6, PATIENT);
        [0, wrong_parity].into_iter().for_each(|it| world.corrupt(it, world.pages(it)[2], 99));
        world.assert_holds("vol", 1);
        world.scrub();
        world.restart_without(&[1, 2]);
        world.assert_holds("vol", 1);
    }
}

#[test]
fn a_rebuild_copies_no_damage() {
    let mut world = filled(5, "2+2", 4, PATIENT);
    world.flip_all(1, false);
    world.set_condition(0, Condition::Vanished);
    world.wait_for("the loss", |status| status.volumes[0].margin == 1);
    world.replace(0, 4);
    world.wait_until_whole();
    world.restart_without(&[0, 1, 2]);
    world.assert_holds("vol", 1);
}

#[test]
fn with_no_copy_right_a_read_fails_and_is_reported_and_a_write_ends_that() {
    let mut world = filled(6, "mirror", 2, PATIENT);
    for (drive, unit) in [(0, 0), (1, 1), (0, 2), (1, 2)] {
        world.corrupt(drive, world.pages(drive)[2] + unit, 99);
    }
    assert!(world.read("vol", 0, 8192).unwrap() == pattern(1)[..8192]);
    assert_eq!(world.read("vol", 8192, 4096), Err(RequestError::Unreadable));
    world.run_for(MILLISECOND);
    let events = world.process().control.events_after(0);
    let report = events.iter().find(|event| event.kind == "checksum-failed").unwrap();
    assert!(report.message.contains("bytes 8192 to 12288"), "{report:?}");
    world.write("vol", 8192, &pattern(1)[8192..12288]);
    world.assert_holds("vol", 1);
}

#[test]
fn a_member_that_missed_pages_of_sums_counts_as_lost_until_it_has_them() {
    let mut world = filled(7, "mirror", 2, MANUAL);
    world.set_condition(1, Condition::Vanished);
    for mark in 2..6 {
        world.write("vol", 0, &pattern(mark));
        world.run_for(300 * MILLISECOND);
    }
    world.set_condition(1, Condition::Good);
    world.wait_for("the margin", |status| status.volumes[0].margin == 1);
    world.crash(true);
    world.start_without(&[0]);
    world.assert_holds("vol", 5);
}

#[test]
fn with_a_bitmap_a_crash_and_a_lost_drive_cost_only_the_rows_that_were_cut() {
    let mut world = filled(8, "2+1", 3, &format!("{BITMAP}{MANUAL}"));
    world.write("vol", 32 << 10, &pattern(1)[32 << 10..][..4096]);
    // The new block reaches d1, and its parity never reaches d2.
    world.set_condition(2, Condition::Stuck(Commands::CachedWrites));
    world.begin_write(8192, &[7; 4096]);
    world.run_for(5 * MILLISECOND);
    let (before, page) = (world.image(2), world.pages(1)[2]);
    world.crash(true);
    world.restore(2, before);
    world.drives[1].state().durable.0.insert(page, Arc::new([7; PAGE]));
    world.start_without(&[0]);
    let mut expected = pattern(1);
    expected[8192..][..4096].fill(7);
    assert_eq!(world.read("vol", 0, 4096), Err(RequestError::Unreadable));
    assert!(world.read("vol", 4096, BYTES - 4096).unwrap() == expected[4096..]);
    world.restart_without(&[]);
    world.wait_until_whole();
    assert!(world.checksum_errors().iter().all(|&errors| errors == 0));
    world.restart_without(&[1]);
    assert!(world.read("vol", 0, BYTES).unwrap() == expected);
}

#[test]
fn with_a_bitmap_a_block_whose_write_never_landed_is_back_when_its_drive_is() {
    let mut world = filled(8, "2+1", 3, &format!("{BITMAP}{MANUAL}"));
    [0, 2]
        .into_iter()
        .for_each(|it| world.set_condition(it, Condition::Stuck(Commands::CachedWrites)));
    world.begin_write(0, &[7; 16 << 10]);
    world.run_for(5 * MILLISECOND);
    let (images, page) = ([0, 2].map(|drive| world.image(drive)), world.pages(1)[2]);
    world.crash(true);
    [0, 2].into_iter().zip(images).for_each(|(drive, image)| world.restore(drive, image));
    world.drives[1].state().durable.0.insert(page, Arc::new([7; PAGE]));
    world.start_without(&[0]);
    assert_eq!(world.read("vol", 0, 4096), Err(RequestError::Unreadable));
    world.restart_without(&[]);
    world.wait_until_whole();
    assert!(world.read("vol", 0, 8192).unwrap() == pattern(1)[..8192]);
}

#[test]
fn a_conversion_leaves_no_block_without_a_sum_however_long_its_commit_takes() {
    for factor in [1, 10, 30_000] {
        let mut world = filled(1, "mirror", 2, &format!("{NO_CHECKSUMS}{PATIENT}"));
        for drive in 0..2 {
            world.set_condition(drive, Condition::Slower(factor, Commands::DurableWrites));
        }
        world.call(turn_checksums_on()).unwrap();
        (0..2).for_each(|drive| world.set_condition(drive, Condition::Good));
        world.run_until("the conversion", |world| world.told("conversion-finished"));
        world.flip_all(0, false);
        world.scrub();
        assert_eq!(world.volume("vol").totals.mismatches, 0, "{factor}");
        world.restart_without(&[1]);
        world.assert_holds("vol", 1);
    }
}

#[test]
fn a_conversion_takes_no_sum_while_a_member_is_away() {
    let mut world = filled(9, "mirror", 2, &format!("{NO_CHECKSUMS}{PATIENT}"));
    let (page, good) = (world.pages(1)[2] + 60, world.image(1));
    world.corrupt(0, page, 99);
    world.call(turn_checksums_on()).unwrap();
    world.set_condition(1, Condition::Vanished);
    world.wait_for("the scrub", |status| status.volumes[0].last_scrub.is_some());
    assert!(world.volume("vol").converting);
    world.set_condition(1, Condition::Good);
    world.wait_until_whole();
    world.scrub();
    assert_eq!(world.volume("vol").totals.mismatches, 1);
    assert!(**world.drives[1].state().page(page) == *good.0[&page]);
}

#[test]
fn a_volume_whose_root_is_lost_waits_for_the_operator_and_then_fails_reads() {
    let mut world = filled(10, "mirror", 2, PATIENT);
    world.restart_without(&[]);
    world.run_for(SECOND);
    world.stop();
    (0..2).for_each(|drive| world.flip_all(drive, true));
    world.start();
    world.assert_offline("vol", "force-online");
    world.call(Call::VolumeForceOnline { volume: "vol".into(), confirm: true }).unwrap();
    assert!(world.told("data-lost"));
    world.restart_without(&[]);
    assert_eq!(world.read("vol", 0, 4096), Err(RequestError::Unreadable));
    world.write("vol", 0, &pattern(2));
    world.assert_holds("vol", 2);
}

/// Sectors of what the drives held while a block was blank must never pass for a part of it.
#[test]
fn a_block_that_is_torn_on_every_copy_has_only_sectors_that_were_written() {
    let mut adopted = 0;
    for seed in 0..40 {
        let mut world = World::new(seed, config(2, &volume_table("mirror", 2, 2, "")));
        world.drives.iter().for_each(|drive| drive.state().sector = 512);
        world.start();
        (1..=2).for_each(|value| world.write_to_cache(0, &[value; 4096]));
        world.crash(true);
        world.start();
        adopted += world.times_told("blocks-torn");
        let block = world.read("vol", 0, 4096).unwrap();
        assert!(block.chunks(512).all(|sector| (0..=2).any(|value| sector == [value; 512])));
    }
    assert!(adopted > 0);
}

#[test]
fn a_volume_is_converted_while_it_is_served() {
    for (layout, drives, rest) in [("mirror", 2, ""), ("2+1", 3, ""), ("2+1", 3, BITMAP)] {
        let rest = format!("{rest}{NO_CHECKSUMS}{PATIENT}");
        let mut world =
            World::new(9, config(drives, &volume_table(layout, 4 - drives, drives, &rest)));
        let mut hosts = Hosts::new(BYTES, 4096, false);
        let mut serve = |world: &mut World, span: Span| {
            let end = world.now + span;
            while world.now < end || hosts.in_flight() > 0 {
                if world.now < end && hosts.in_flight() < 4 {
                    hosts.send_any(world);
                }
                world.step();
                hosts.collect(world);
            }
        };
        world.start();
        serve(&mut world, 10 * MILLISECOND);
        let Call::VolumeSet { volume, key, value, .. } = turn_checksums_on() else {
            unreachable!()
        };
        let question =
            world.call(Call::VolumeSet { volume, key, value, confirm: false }).unwrap_err();
        assert_eq!(question.kind, ErrorKind::NeedsConfirmation);
        assert!(
            question.message.contains("take 1MiB") && question.message.contains("first release")
        );
        assert!(world.label(0).features.is_empty());
        world.process().control.call(turn_checksums_on(), |answer| drop(answer.unwrap()));
        serve(&mut world, 30 * MILLISECOND);
        world.wait_for("the conversion", |status| status.volumes[0].checksums);
        assert_eq!(world.label(0).features, ["checksums"]);
        world.restart_without(&[]);
        let before = world.read("vol", 0, BYTES).unwrap();
        world.flip_all(0, false);
        assert!(world.read("vol", 0, BYTES).unwrap() == before);
        world.assert_blames_only(0);
    }
}

#[test]
fn a_volume_goes_without_checksums_only_if_they_do_not_fit_and_were_not_asked_for() {
    for (checksums, state) in
        [("", VolumeState::Online), ("checksums = 'on'", VolumeState::Offline)]
    {
        let table = volume_table("mirror", 2, 2, checksums).replace("1MiB", "12MiB");
        let mut world = World::new(10, config(2, &table));
        world.start();
        let volume = world.volume("vol");
        assert_eq!((volume.state, volume.checksums), (state, false));
        assert_eq!(world.told("no-checksums"), state == VolumeState::Online);
    }
}

/// With production's sizes, and a cache for a thousandth of the leaves.
#[test]
fn scattered_writes_to_a_terabyte_outlast_merges_a_crash_and_a_rebuild() {
    for (layout, copies, drives) in [("mirror", 2, 2), ("2+1", 1, 3)] {
        let table = volume_table(layout, copies, drives, MANUAL).replace("1MiB", "1TiB");
        let mut world = World::new(11, config(drives + 1, &table));
        (world.limits, world.sizing) = (Limits::new(64 << 20), Sizing::default());
        world.drives.iter().for_each(|drive| drive.state().size = 1100 << 30);
        world.start();
        let used = world.status().drives.iter().map(|it| it.size - it.free).sum::<u64>() as f64;
        let data = (1u64 << 40) as f64 * if copies == 2 { 2.0 } else { 1.5 };
        assert!(used / data < 1.01, "{}", used / data);
        let place = |index: u64| index.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 39 << 15;
        let bytes = |index: u64| vec![index as u8 | 1; 32 << 10];
        (0..550).for_each(|index| world.write_to_cache(place(index), &bytes(index)));
        world.request("vol", ballast::raid::RequestKind::Flush, 0, &[]).unwrap();
        world.crash(true);
        world.start_without(&[0]);
        world.replace(0, drives);
        world.wait_until_whole();
        assert!(world.volume("vol").totals.rebuilt_bytes < 550 * (300 << 10));
        world.restart_without(&[0, 1]);
        for index in (0..550).step_by(7) {
            assert!(world.read("vol", place(index), 32 << 10).unwrap() == bytes(index));
            assert!(world.read("vol", place(index) ^ 32 << 10, 4096).unwrap() == [0; 4096]);
        }
    }
}
