//! The check that keeps jobs from overwriting other people's data.

use drivers::{Command, PROBE_BYTES};
use hugepages::Pool;

use super::channel::Channel;
use super::error::{ProbeError, RunError};
use super::target::Target;
use crate::time::{Clock, SECOND};

/// Between its ends, a drive is looked at in this many places.
const SPOT_CHECKS: u64 = 64;
const SPOT: u64 = 64 << 10;

/// Fails unless the drive reads as zeros at both ends, at `starts` and at spots in between.
pub(super) fn refuse_if_used(
    target: &Target,
    starts: &[u64],
    queues: usize,
    pool: &mut Pool,
    clock: &Clock,
) -> Result<(), RunError> {
    if target.blank {
        return Ok(());
    }
    let queues = if target.is_engine() { queues } else { 1 };
    let mut channels = (0..queues).map(|_| Channel::open(target)).collect::<Result<Vec<_>, _>>()?;
    let (name, size) = (&target.name, target.info.size);
    let mut read = |offset: u64, len: u64| {
        read(&mut channels, pool, offset, len.min(size - offset), clock)
            .map_err(|cause| RunError::Unreadable { drive: name.clone(), cause })
    };
    let ends = PROBE_BYTES as u64;
    let (head, tail) = (read(0, ends)?, read(size.saturating_sub(ends), ends)?);
    let used = |data: &[u8]| data.iter().any(|&byte| byte != 0);
    let mut found = drivers::probe(&head, &tail, size);
    found = found.or((used(&head) || used(&tail)).then_some("data"));
    let spots = (1..SPOT_CHECKS).map(|spot| size / SPOT_CHECKS * spot / SPOT * SPOT);
    for offset in spots.chain(starts.iter().copied()) {
        if found.is_none() && used(&read(offset, SPOT)?) {
            found = Some("data");
        }
    }
    found.map_or(Ok(()), |what| Err(RunError::InUse { drive: name.clone(), what }))
}

/// Reads through the first channel, and keeps them all turning.
fn read(
    channels: &mut [Channel],
    pool: &mut Pool,
    offset: u64,
    len: u64,
    clock: &Clock,
) -> Result<Vec<u8>, ProbeError> {
    let buf = pool.alloc(len as usize).ok_or(ProbeError::NoBuffer)?;
    let start = clock.now();
    channels[0].submit(0, start, |_| Command::read(offset, buf));
    let mut done = Vec::new();
    loop {
        let now = clock.now();
        for channel in channels.iter_mut().rev() {
            channel.exchange(now, &mut done);
        }
        match done.pop() {
            Some(end) => {
                return end
                    .result
                    .map(|()| end.buf.as_deref().unwrap_or_default().to_vec())
                    .map_err(ProbeError::Io);
            }
            None if now - start > 30 * SECOND => return Err(ProbeError::Silent),
            None => channels[0].rest(now - start, SECOND / 1000),
        }
    }
}
