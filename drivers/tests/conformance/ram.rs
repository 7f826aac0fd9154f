//! RAM and null drives.

use hugepages::{MAX_BUF, PAGE};

use crate::drivers::{self, Command, Op};
use crate::rig::{Rig, SIZE, refusal};
use crate::suite;

#[test]
fn ram_conforms() {
    suite::run(&mut Rig::new("ram:"));
}

#[test]
fn sparse_ram_conforms() {
    let drive = drivers::open_sparse_ram(SIZE).unwrap();
    suite::run(&mut Rig { queue: drive.open_queue().unwrap(), drive, ..Rig::new("ram:") });
}

#[test]
fn zeroing_across_huge_pages_spares_the_neighbours() {
    let mut rig = Rig::new("ram:");
    let all = (0..SIZE).step_by(MAX_BUF);
    all.clone().for_each(|offset| rig.write(offset, MAX_BUF, 7).unwrap());
    rig.run(Command::range(Op::Zero, 512, SIZE as u32 - 1024)).result.unwrap();
    let read = all.flat_map(|offset| rig.read(offset, MAX_BUF).unwrap().to_vec());
    let kept = read.zip(0..).filter(|&(byte, _)| byte != 0).map(|(_, at)| at);
    assert!(kept.eq((0..512).chain(SIZE - 512..SIZE)));
}

#[test]
fn null_reads_as_zeros_unless_told_to_touch_nothing() {
    let mut rig = Rig::new("null:");
    rig.write(0, PAGE, 7).unwrap();
    assert!(rig.holds(0, PAGE, 0));
    assert!(Rig::new("null:?untouched").holds(0, PAGE, 0xee));
}

#[test]
fn impossible_sizes_are_refused() {
    assert!(refusal("ram:", None, 1).contains("needs a size"));
    assert!(refusal("ram:", Some(u64::MAX), 1).contains("no memory"));
    assert!(refusal("null:", Some(1), 1).contains("at least 512"));
}
