//! How long single commands take, and which health preset that suits.

use std::time::{Duration, Instant};

use hugepages::PAGE;

use super::report::Latency;
use super::rig::{Defect, Rig};
use crate::{Command, Op};

/// Each measurement ends with whichever of these comes first.
const SAMPLES: usize = 1000;
const LONGEST: Duration = Duration::from_secs(3);

/// The `nvme` preset calls a read slow after 2 ms, and a drive stalled after 25 ms. It suits a
/// drive whose 99th percentiles are under the first, and well under the second.
const FAST_READ_US: u64 = 2000;
const FAST_WRITE_US: u64 = 10_000;

fn measure(
    rig: &mut Rig,
    name: &'static str,
    op: Op,
    fua: bool,
    span: u64,
) -> Result<Latency, Defect> {
    let (started, mut times) = (Instant::now(), Vec::with_capacity(SAMPLES));
    while times.is_empty() || (times.len() < SAMPLES && started.elapsed() < LONGEST) {
        let offset = rig.random.u64(..span / PAGE as u64) * PAGE as u64;
        let command = match op {
            Op::Write => rig.noise(offset as usize..offset as usize + PAGE, 0, fua)?,
            _ => Command::read(offset, rig.buffer(PAGE, 0)?),
        };
        let sent = Instant::now();
        rig.run(command)?;
        times.push(sent.elapsed().as_micros() as u64);
    }
    times.sort_unstable();
    let at = |percent: usize| times[(times.len() - 1) * percent / 100];
    Ok(Latency { name, samples: times.len(), p50_us: at(50), p99_us: at(99), max_us: at(100) })
}

/// Returns the latencies, and the preset that they suit.
pub(super) fn survey(
    rig: &mut Rig,
    may_write: bool,
) -> Result<(Vec<Latency>, &'static str), Defect> {
    // Flash answers at once for blocks that were never written, and a disk for those that are in
    // its cache. So both are read, and the slower counts.
    let (area, whole) = (rig.expected.len() as u64, rig.info.size);
    let mut latencies = vec![measure(rig, "read, anywhere", Op::Read, false, whole)?];
    if may_write {
        latencies.push(measure(rig, "read, of written blocks", Op::Read, false, area)?);
    }
    let mut is_fast = latencies.iter().all(|reads| reads.p99_us < FAST_READ_US);
    if may_write {
        for (name, fua) in [("write", false), ("write with FUA", true)] {
            let writes = measure(rig, name, Op::Write, fua, area)?;
            is_fast &= writes.p99_us < FAST_WRITE_US;
            latencies.push(writes);
        }
    }
    Ok((latencies, if is_fast { "nvme" } else { "disk" }))
}
