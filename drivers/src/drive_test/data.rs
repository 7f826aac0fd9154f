//! The checks that a drive keeps what it is given. Each returns a few words on what it did.

use hugepages::{MAX_BUF, PAGE};

use super::rig::{Defect, Rig};
use crate::{Command, Op};

pub(super) fn identity(rig: &mut Rig) -> Result<String, Defect> {
    rig.drive.check()?;
    rig.read(0, rig.sector(), 0)?;
    rig.read(rig.info.size - rig.sector() as u64, rig.sector(), 0)?;
    match rig.drive.health() {
        Some(health) if health.critical_warning != 0 => {
            Err(Defect::Unhealthy(health.critical_warning))
        }
        Some(health) => Ok(format!(
            "both ends can be read; {}% used, {} media errors",
            health.percent_used, health.media_errors
        )),
        None => Ok("both ends can be read".into()),
    }
}

/// Every length up to four pages, where a command's list of pages changes its form, and then each
/// power of two with its neighbours, where drives split commands.
fn lengths(sector: usize) -> Vec<usize> {
    let powers = (4 * PAGE).ilog2() + 1..=MAX_BUF.ilog2();
    let long = powers.flat_map(|power| [(1 << power) - sector, 1 << power, (1 << power) + sector]);
    (sector..=4 * PAGE).step_by(sector).chain(long).filter(|&len| len <= MAX_BUF).collect()
}

pub(super) fn sizes(rig: &mut Rig) -> Result<String, Defect> {
    rig.fill()?;
    let (sector, mut count) = (rig.sector(), 0);
    for len in lengths(sector) {
        for shift in (0..PAGE).step_by(sector) {
            let page = rig.random.usize(1..(rig.expected.len() - len) / PAGE - 1);
            let start = page * PAGE + shift;
            // The place on the drive, the written buffer and the read one each take every
            // alignment within a page.
            let write = rig.noise(start..start + len, (shift + len) % PAGE, count % 2 == 0)?;
            rig.run(write)?;
            let found = rig.read(start as u64, len, PAGE - sector - shift)?;
            rig.compare(start, &found)?;
            count += 1;
        }
    }
    rig.verify(rig.area())?;
    Ok(format!("{count} writes of {sector} bytes to 1 MiB, at every alignment, read back"))
}

/// Finds a drive that is smaller than it claims, or drops the top bits of an address.
pub(super) fn addresses(rig: &mut Rig) -> Result<String, Defect> {
    rig.fill()?;
    let (spots, seed) = (rig.spots(), rig.random.u64(..));
    let content = |spot: u64| {
        let mut page = [0; PAGE];
        fastrand::Rng::with_seed(seed ^ spot).fill(&mut page);
        page
    };
    spots.iter().try_for_each(|&spot| rig.write(spot, &content(spot)))?;
    rig.run(Command::flush())?;
    for &offset in &spots {
        if rig.read(offset, PAGE, 0)?[..] != content(offset) {
            return Err(Defect::WrongData { offset });
        }
    }
    rig.verify(rig.area())?;
    Ok(format!("{} places over the whole drive keep their own data", spots.len() + 1))
}

pub(super) fn zeroing(rig: &mut Rig) -> Result<String, Defect> {
    let (sector, area) = (rig.sector(), rig.area());
    let small = [sector..2 * sector, 2 * PAGE..3 * PAGE, 4 * PAGE + sector..40 * PAGE - sector];
    let large = [MAX_BUF..2 * MAX_BUF, 2 * MAX_BUF + sector..area.end - PAGE - sector];
    rig.fill()?;
    for (index, range) in small.into_iter().chain(large).enumerate() {
        let zero = Command::range(Op::Zero, range.start as u64, range.len() as u32);
        rig.run(Command { fua: index % 2 == 0, ..zero })?;
        rig.expected[range.clone()].fill(0);
        rig.verify(range).map_err(|defect| match defect {
            Defect::WrongData { offset } => Defect::NotZeroed { offset },
            other => other,
        })?;
    }
    rig.verify(area)?;
    let how = if rig.drive.offloads_zeroing() { "Write Zeroes leaves" } else { "zeroing leaves" };
    Ok(format!("{how} zeros, and spares the neighbours"))
}

/// A discarded range may hold anything. But nothing else may change, and it must take new data.
pub(super) fn discard(rig: &mut Rig) -> Result<String, Defect> {
    rig.fill()?;
    let range = MAX_BUF - PAGE..2 * MAX_BUF + PAGE;
    rig.run(Command::range(Op::Deallocate, range.start as u64, range.len() as u32))?;
    let found = rig.read(MAX_BUF as u64, MAX_BUF, 0)?;
    let content = match found.iter().all(|&byte| byte == 0) {
        true => "reads as zeros",
        false if rig.compare(MAX_BUF, &found).is_ok() => "keeps its data",
        false => "reads as something else",
    };
    for start in [range.start, range.start + range.len() / 2] {
        let write = rig.noise(start..start + range.len() / 2, 0, false)?;
        rig.run(write)?;
    }
    rig.verify(rig.area())?;
    Ok(format!("a discarded range {content}, and can be written again"))
}
