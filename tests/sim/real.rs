//! An appliance with the tables, buffers and regions of a real one, and four kinds of drive for it.

use ballast::control::Sizing;
use ballast::raid::Limits;
use ballast::time::{MICROSECOND, SECOND};

use crate::world::{World, config};

pub const MIB: u64 = 1 << 20;
pub const RATE: u64 = 32 * MIB;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Drives {
    Instant,
    Flash,
    Limited,
    /// They take 2 ms for any number of commands.
    Distant,
}

pub fn real_world(drives: usize, tables: &str, pollers: usize) -> World {
    let mut world = World::new(1, config(drives, tables));
    (world.limits, world.sizing) =
        (Limits::new(world.config.buffers.0 as usize), Sizing::default());
    (world.pollers, world.longest_step) = (pollers, 2 * MICROSECOND);
    world.drives.iter().for_each(|drive| drive.state().size = 1 << 30);
    world.drives.iter().for_each(|drive| drive.state().depth = 1024);
    world.start();
    world
}

/// With checksums, blocks that were never written are neither read nor rebuilt. The drives keep
/// zeros in next to no memory.
pub fn fill_with_zeros(world: &mut World, name: &str) {
    let zeros = vec![0; MIB as usize];
    for offset in (0..world.volume(name).size).step_by(zeros.len()) {
        world.write(name, offset, &zeros);
    }
    world.run_for(SECOND);
}

/// Writes a block in every region, so that all of a volume with no checksums has to be rebuilt.
pub fn use_all_over(world: &mut World, name: &str, data_columns: u64) {
    for offset in (0..world.volume(name).size).step_by((data_columns * MIB) as usize) {
        world.write(name, offset, &[1; 4096]);
    }
    world.run_for(SECOND);
}

pub fn set_drives(world: &mut World, kind: Drives) {
    for drive in &world.drives {
        let state = &mut *drive.state();
        (state.latency, state.rate) = match kind {
            Drives::Instant => (0..1, None),
            Drives::Flash => (70_000..90_000, None),
            Drives::Limited => (0..1, Some(RATE)),
            Drives::Distant => (2_000_000..2_000_001, None),
        };
    }
}
