//! Random I/O on every layout, with every tolerable loss of drives, against a plain byte array.

use ballast::api::VolumeState;
use ballast::raid::{RequestError, RequestKind};

use crate::drive::Condition;
use crate::storm::LAYOUTS;
use crate::world::{World, config, volume_table};

const BYTES: usize = 256 << 10;

fn random_io(world: &mut World, plain: &mut [u8], block: usize, requests: usize) {
    for _ in 0..requests {
        let start = world.rng.usize(..BYTES / block) * block;
        let most = [2 * block, 16 << 10, 100 << 10][world.rng.usize(..3)];
        let range = start..BYTES.min(start + world.rng.usize(1..=most / block) * block);
        match world.rng.u8(..6) {
            0 => {
                plain[range.clone()].fill(0);
                world.request("vol", RequestKind::Zero, start as u64, &plain[range]).unwrap();
            }
            1 => {
                let (old, new) = (plain[start..][..block].to_vec(), vec![world.rng.u8(..); block]);
                let wrong = [&old.iter().map(|byte| !byte).collect::<Vec<_>>()[..], &new].concat();
                assert_eq!(
                    world.request("vol", RequestKind::CompareAndWrite, start as u64, &wrong),
                    Err(RequestError::Miscompare)
                );
                world
                    .request(
                        "vol",
                        RequestKind::CompareAndWrite,
                        start as u64,
                        &[&old[..], &new].concat(),
                    )
                    .unwrap();
                plain[start..][..block].copy_from_slice(&new);
            }
            2 => assert!(world.read("vol", start as u64, range.len()).unwrap() == plain[range]),
            _ => {
                world.rng.fill(&mut plain[range.clone()]);
                world.write("vol", start as u64, &plain[range]);
            }
        }
    }
    assert!(world.read("vol", 0, BYTES).unwrap() == plain, "the volume differs from the array");
}

#[test]
fn every_layout_matches_a_byte_array_with_any_tolerable_drives_lost() {
    for (seed, (layout, copies, drives, margin)) in (0..).zip(LAYOUTS) {
        for block in [512, 4096] {
            let table = volume_table(
                layout,
                copies,
                drives,
                &format!("block_size = {block}\nchunk = '8KiB'\n[rebuild]\nautomatic = false"),
            );
            let mut world = World::new(seed, config(drives, &table));
            let mut plain = vec![0; BYTES];
            world.start();
            random_io(&mut world, &mut plain, block, 20);
            for lost in (1u32..1 << drives).filter(|lost| lost.count_ones() as usize <= margin) {
                let lost: Vec<usize> = (0..drives).filter(|drive| lost >> drive & 1 == 1).collect();
                lost.iter().for_each(|&drive| world.set_condition(drive, Condition::Vanished));
                random_io(&mut world, &mut plain, block, 8);
                assert_ne!(world.volume("vol").state, VolumeState::Offline);
                // A restart forgets that the drives flap, which would keep them out for long.
                world.stop();
                lost.iter().for_each(|&drive| world.set_condition(drive, Condition::Good));
                world.start();
                world.wait_until_whole();
            }
            random_io(&mut world, &mut plain, block, 8);
        }
    }
}

#[test]
fn drives_that_lie_about_zeroing_are_found_out_when_blank_and_after_a_restart() {
    let mut world = World::new(1, config(3, &volume_table("2+1", 1, 3, "chunk = '8KiB'")));
    world.drives.iter().for_each(|drive| drive.state().lies_about_zeroing = true);
    let mut plain = vec![0; BYTES];
    world.start();
    for start in [0, BYTES / 2] {
        // The first write to a region zeroes the rest of it, which starts as noise.
        plain[start..][..4096].fill(1);
        world.write("vol", start as u64, &[1; 4096]);
        assert!(world.read("vol", 0, BYTES).unwrap() == plain);
        world.crash(false);
        world.start();
    }
}
