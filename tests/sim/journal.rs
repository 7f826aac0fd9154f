//! Ways in which a journalled volume could come back from a crash with a stripe half written.

use std::ops::Range;

use ballast::api::VolumeState;
use ballast::layout::{Geometry, VolumeOffset};
use ballast::raid::RequestKind;
use ballast::time::{MILLISECOND, SECOND, Span};

use crate::drive::{Condition, PAGE};
use crate::hosts::Hosts;
use crate::machine::Saves;
use crate::model::SECTOR;
use crate::scene::{BYTES, MANUAL};
use crate::world::{JOURNAL, World, config, volume_table};

const CHUNK: u32 = 8 << 10;

/// One poller, and hosts that have written the whole of a volume with two drives to spare.
struct Scene {
    world: World,
    hosts: Hosts,
}

impl Scene {
    fn new(seed: u64, layout: &str, drives: usize) -> Self {
        let rest = format!("chunk = {CHUNK}\n[health]\nwrite_around = 'never'\n{MANUAL}");
        let mut world =
            World::new(seed, config(drives + 2, &volume_table(layout, 1, drives, &rest)));
        world.pollers = 1;
        world.start();
        let mut scene = Self { world, hosts: Hosts::new(BYTES, PAGE, true) };
        scene.write(0..BYTES / SECTOR);
        scene.run_for(SECOND);
        scene
    }

    fn write(&mut self, sectors: Range<usize>) {
        self.hosts.send(&mut self.world, RequestKind::Write, sectors);
    }

    fn run_for(&mut self, span: Span) {
        self.world.run_for(span);
        self.hosts.collect(&mut self.world);
    }

    fn cut_power(&mut self) {
        self.world.crash(true);
        self.world.set_saves(Saves::Succeed);
        self.hosts.crash();
    }

    /// The model checks each answer.
    fn read_everything(&mut self) {
        for range in self.hosts.all_ranges() {
            self.hosts.send(&mut self.world, RequestKind::Read, range).unwrap();
        }
        self.run_for(SECOND);
        assert_eq!(self.hosts.in_flight(), 0);
    }

    /// Fills the journal of a 4+1 volume behind a write that waits for d0, so that no record
    /// can say that the later updates were whole. They are all acknowledged.
    fn overtake_a_stuck_write(&mut self) {
        let geometry = Geometry { k: 4, m: 1, chunk: CHUNK, block: 4096, region: 0, journal: 0 };
        let avoids_d0 = |&block: &usize| {
            let piece = geometry.chunk_piece(VolumeOffset::new((block * PAGE) as u64), PAGE as u64);
            [piece.first.into(), 4].iter().all(|&shard| geometry.column(piece.band.at, shard) != 0)
        };
        // The first stripe is left to the stuck write, which is a whole one and reads nothing.
        let blocks: Vec<usize> = (8..BYTES / PAGE).filter(avoids_d0).collect();
        self.world.set_condition(0, Condition::Hung);
        self.write(0..64);
        for _ in 0..12 {
            for _ in 0..8 {
                let block = *self.world.rng.choice(&blocks).unwrap();
                self.write(block * 8..block * 8 + 8);
            }
            self.run_for(MILLISECOND);
        }
    }

    /// The first page of each half of a drive's journal.
    fn log_heads(&self, drive: usize) -> [u64; 2] {
        let first = self.world.pages(drive)[1];
        [first, first + u64::from(JOURNAL) / 2 / PAGE as u64]
    }
}

#[test]
fn no_write_skips_a_member_unmarked_until_its_removal_is_durable() {
    for seed in 0..4 {
        let mut scene = Scene::new(seed, "2+2", 4);
        scene.world.replace(0, 4);
        scene.world.run_until("the removal of d0 to begin", |world| {
            !world.members("vol").contains(&"d0".into())
        });
        scene.world.set_saves(Saves::Hang);
        scene.run_for(MILLISECOND);
        scene.write(0..128);
        scene.run_for(10 * MILLISECOND);
        scene.cut_power();
        scene.world.start_without(&[4]);
        scene.read_everything();
    }
}

#[test]
fn updates_that_a_damaged_log_has_lost_are_neither_dropped_nor_replayed_out_of_order() {
    for (seed, drive) in (0..8).zip((1..5).cycle()) {
        let mut scene = Scene::new(seed, "4+1", 5);
        scene.overtake_a_stuck_write();
        scene.cut_power();
        for page in scene.log_heads(drive) {
            if seed < 4 {
                scene.world.corrupt(drive, page, 99);
            } else {
                scene.world.drives[drive].state().bad.insert(page);
            }
        }
        scene.world.start_without(&[]);
        scene.world.wait_until_whole();
        scene.read_everything();
        scene.world.scrub();
        assert_eq!(scene.world.volume("vol").totals.mismatches, 0);
    }
}

#[test]
fn an_unreadable_log_beyond_the_margin_keeps_the_volume_offline_until_the_lost_drive_returns() {
    let mut scene = Scene::new(1, "4+1", 5);
    // The first write after a lull is checkpointed at once, and the second stays in the journal.
    for _ in 0..2 {
        scene.write(0..64);
        scene.run_for(5 * MILLISECOND);
    }
    scene.cut_power();
    let heads = scene.log_heads(1);
    scene.world.drives[1].state().bad.extend(heads);
    scene.world.start_without(&[2]);
    scene.world.assert_offline("vol", "missing or damaged");
    scene.world.set_condition(2, Condition::Good);
    scene.world.wait_for("the volume", |status| status.volumes[0].state == VolumeState::Online);
    scene.read_everything();
}

#[test]
fn a_record_that_a_killed_process_left_in_a_cache_is_made_durable_before_it_is_replayed() {
    for seed in 0..8 {
        let mut scene = Scene::new(seed, "2+1", 3);
        scene.world.restart_without(&[0]);
        scene.write(0..32);
        scene.run_for(5 * MILLISECOND);
        // This leaves the record as one whose FUA write was still under way could be.
        scene.world.drives[1].state().ignores_fua_of = Some(b"BLSTJRNL");
        scene.write(16..32);
        scene.run_for(MILLISECOND);
        scene.world.crash(false);
        scene.world.drives[1].state().ignores_fua_of = None;
        scene.world.boot();
        let writes = scene.world.drives[1].state().writes;
        scene.world.run_until("the recovery", |world| world.drives[1].state().writes > writes);
        scene.cut_power();
        scene.world.start();
        scene.read_everything();
    }
}

#[test]
fn a_log_that_has_failed_keeps_room_for_the_updates_that_it_missed() {
    let mut scene = Scene::new(1, "2+1", 3);
    scene.world.restart_without(&[0]);
    scene.write(0..32);
    scene.run_for(5 * MILLISECOND);
    // While the control core does not run, the volume stays online and only d2's log takes records.
    scene.hosts.may_be_offline = true;
    scene.world.pause(1, 50 * MILLISECOND);
    scene.world.set_condition(1, Condition::Vanished);
    for stripes in [0..1, 1..7, 7..9, 9..16] {
        stripes.for_each(|stripe| scene.write(stripe * 32..stripe * 32 + 32));
        scene.run_for(MILLISECOND);
    }
    scene.run_for(100 * MILLISECOND);
    assert_eq!(scene.world.volume("vol").state, VolumeState::Offline);
    (0..2).for_each(|drive| scene.world.set_condition(drive, Condition::Good));
    scene.world.wait_until_whole();
    scene.hosts.may_be_offline = false;
    scene.read_everything();
}
