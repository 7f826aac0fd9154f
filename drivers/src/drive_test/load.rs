//! The checks with many commands at once. Each returns a few words on what it did.

use std::time::Instant;

use hugepages::{MAX_BUF, PAGE};

use super::rig::{Defect, Rig, finish};
use crate::{Command, Completion, DriveInfo, IoError, Op, Queue};

/// Two queues this deep have a page of the area for each command, on the smallest drive.
const MOST_COMMANDS: usize = 512;
const ROUNDS: usize = 4;

/// Fills `queue` with writes or reads of pages from `first` on. Each is tagged with its offset.
fn flood(rig: &mut Rig, queue: &mut dyn Queue, op: Op, first: usize) -> Result<usize, Defect> {
    let count = queue.depth().min(MOST_COMMANDS);
    for start in (first..).step_by(PAGE).take(count) {
        let command = match op {
            Op::Write => rig.noise(start..start + PAGE, 0, start % (4 * PAGE) == 0)?,
            _ => {
                let mut buf = rig.buffer(PAGE, 0)?;
                buf.fill(0xee);
                Command::read(start as u64, buf)
            }
        };
        queue.submit(command.tagged(start as u64), 0);
    }
    queue.kick();
    Ok(count)
}

/// Waits for a flood, each of whose commands must complete once.
fn drain(queue: &mut dyn Queue, first: usize, count: usize) -> Result<Vec<Completion>, Defect> {
    let mut done = finish(queue, count)?;
    done.sort_unstable_by_key(|completion| completion.tag);
    let sent = (first as u64..).step_by(PAGE).take(count);
    if done.iter().map(|completion| completion.tag).eq(sent) {
        Ok(done)
    } else {
        Err(Defect::Stray)
    }
}

fn failed(op: Op, completion: &Completion, cause: IoError) -> Defect {
    Defect::Command { op, offset: completion.tag, len: PAGE as u32, cause }
}

pub(super) fn depth(rig: &mut Rig) -> Result<String, Defect> {
    rig.fill()?;
    let mut queues = [rig.drive.open_queue()?, rig.drive.open_queue()?];
    let (firsts, mut count) = ([0, MOST_COMMANDS * PAGE], 0);
    for op in [[Op::Write, Op::Read]; ROUNDS].concat() {
        for (queue, first) in queues.iter_mut().zip(firsts) {
            count = flood(rig, &mut **queue, op, first)?;
        }
        for (queue, first) in queues.iter_mut().zip(firsts) {
            for completion in drain(&mut **queue, first, count)? {
                completion.result.map_err(|cause| failed(op, &completion, cause))?;
                rig.compare(
                    completion.tag as usize,
                    completion.buf.as_deref().unwrap_or_default(),
                )?;
            }
        }
    }
    rig.verify(rig.area())?;
    Ok(format!("two queues of {count} commands each, kept full"))
}

/// A reset may end a write in any state, but must leave nothing that lands later.
pub(super) fn reset(rig: &mut Rig) -> Result<String, Defect> {
    rig.fill()?;
    let (old_data, mut old_queue) = (rig.expected.clone(), rig.drive.open_queue()?);
    let count = flood(rig, &mut *old_queue, Op::Write, 0)?;
    let (drive, started) = (rig.drive.clone(), Instant::now());
    // Some drives finish a reset only once the old queues have been polled.
    let (done, reset) = std::thread::scope(|scope| {
        let reset = scope.spawn(|| drive.reset());
        let done = drain(&mut *old_queue, 0, count);
        (done, reset.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    let took = started.elapsed();
    reset?;
    if rig.read(0, PAGE, 0).is_ok() {
        return Err(Defect::NotFenced);
    }
    rig.queue = rig.drive.open_queue()?;
    let described =
        |info: &DriveInfo| (info.size, info.sector, info.model.clone(), info.serial.clone());
    if described(&rig.drive.info()) != described(&rig.info) {
        return Err(Defect::OtherDrive);
    }
    let mut cut_short = 0;
    for completion in done? {
        match completion.result {
            Ok(()) => {}
            Err(IoError::Gone | IoError::Aborted) => cut_short += 1,
            Err(cause) => return Err(failed(Op::Write, &completion, cause)),
        }
        // Even a write that completed may be lost, as no Flush has followed it.
        let (start, sector) = (completion.tag as usize, rig.sector());
        let found = rig.read(completion.tag, PAGE, 0)?;
        for (block, at) in found.chunks(sector).zip((start..).step_by(sector)) {
            if !old_data[at..].starts_with(block) && !rig.expected[at..].starts_with(block) {
                return Err(Defect::Garbled { offset: at as u64 });
            }
        }
    }
    for start in (0..count * PAGE).step_by(MAX_BUF) {
        let write = rig.noise(start..start + MAX_BUF, 0, true)?;
        rig.run(write)?;
    }
    rig.verify(rig.area())?;
    Ok(format!(
        "took {} ms, cut {cut_short} of {count} writes short, lost no flushed data",
        took.as_millis()
    ))
}
