//! A healthy volume beside stuck ones, over NVMe/TCP. Nothing depends on how fast the test runs.

use crate::harness::{Rig, drives, wait_for};
use crate::host::{BLOCK, Host, MIB};

/// The hung drives are never stalled, raced or reset, so what waits for them waits for ever.
const PATIENT: &str = "[health]\nwrite_around = 'never'\nhedge_percent = 0\nstall_after = '1h'\n\
                       min_work_percent = 0\nslow_after = '1h'\nabort_after = '1h'\n\
                       reset_after = '1h'\n";
/// A mirror reads this much with one command.
const CHUNK: u64 = 256 << 10;

#[test]
fn a_volume_is_served_while_stuck_ones_hold_all_that_they_can() {
    let mirror = |(name, drives): (&str, [&str; 2])| {
        format!(
            "[[volume]]\nname = '{name}'\nsize = '16MiB'\nlayout = 'mirror'\ndrives = {drives:?}\n"
        )
    };
    let volumes = [("reads", ["d1", "d2"]), ("writes", ["d1", "d2"]), ("well", ["d3", "d4"])];
    let mut rig = Rig::new(&(drives(4) + &volumes.map(mirror).concat() + PATIENT));
    let config = rig.read("ballast.toml");
    let pollers = config.lines().find(|line| line.starts_with("pollers")).unwrap();
    rig.edit_config(pollers, &format!("{}]", pollers.split([',', ']']).next().unwrap()));
    rig.start();
    let connect = |name| -> Vec<Host> { (0..6).map(|_| Host::of(&rig, name)).collect() };
    let (mut readers, mut writers) = (connect("reads"), connect("writes"));
    readers[0].fill(0..MIB, 1);
    rig.ok("fault d1 --hang");
    rig.ok("fault d2 --hang");

    // The poller has 16 MiB for hosts, and each volume's hosts ask for more.
    for reader in &mut readers {
        (0..3).for_each(|_| reader.start_read(0..MIB));
    }
    wait_for("the reads to take three quarters of the buffers", || {
        assert!(readers.iter_mut().all(|reader| reader.take_ended() == 0));
        let status = rig.status();
        let held =
            status.drives[..2].iter().map(|drive| u64::from(drive.in_flight) + drive.gate.waiting);
        (held.sum::<u64>() * CHUNK >= 12 * MIB * BLOCK).then_some(())
    });
    for writer in &mut writers {
        (0..3).for_each(|index| writer.start_write(index * MIB..(index + 1) * MIB, 1));
        (0..64).for_each(|block| writer.start_write(3 * MIB + block..3 * MIB + block + 1, 1));
    }

    let mut host = Host::of(&rig, "well");
    for version in 1..=4 {
        assert!(readers.iter_mut().chain(&mut writers).all(|stuck| stuck.take_ended() == 0));
        assert!(host.write(0..MIB, version) && host.write(MIB..MIB + 1, version));
        host.check(0..MIB + 1, version);
    }

    rig.ok("fault d1 --clear");
    rig.ok("fault d2 --clear");
    let mut left = readers.len() * 3 + writers.len() * (3 + 64);
    wait_for("every request that waited to end", || {
        left -= readers.iter_mut().chain(&mut writers).map(Host::take_ended).sum::<usize>();
        (left == 0).then_some(())
    });
    writers[0].check(0..3 * MIB + 64, 1);
}
