//! fio's log files: lines of `milliseconds, value, direction, block size, priority`, with an
//! offset before the priority if `log_offset` is set.

use std::fs::File;
use std::io::{self, BufWriter, Write};

use super::{Entry, Report};
use crate::job::Direction;
use crate::time::{MILLISECOND, SECOND};

/// The part of each file's name, and its place in the job's `logs`.
const KINDS: [(&str, usize); 4] = [("lat", 0), ("clat", 0), ("bw", 1), ("iops", 2)];

#[derive(Debug, thiserror::Error)]
#[error("cannot write {path:?}: {cause}")]
pub(crate) struct LogError {
    path: String,
    cause: io::Error,
}

impl Report {
    pub(crate) fn write_logs(&self) -> Result<(), LogError> {
        for (entry, number) in self.entries.iter().zip(1..) {
            for (kind, place) in KINDS {
                let Some(prefix) = &entry.job.logs[place] else { continue };
                let prefix = if prefix.is_empty() {
                    entry.job.name.replace('/', "_")
                } else {
                    prefix.clone()
                };
                let path = format!("{prefix}_{kind}.{number}.log");
                write(entry, kind, entry.job.logs_each(place), &path)
                    .map_err(|cause| LogError { path, cause })?;
            }
        }
        Ok(())
    }
}

fn write(entry: &Entry, kind: &str, each: bool, path: &str) -> io::Result<()> {
    let measured = &entry.outcome.measured;
    let mut lines = Vec::new();
    if each {
        lines.extend(measured.each.iter().map(|&(end, latency, io)| {
            let value = match kind {
                "bw" => u64::from(io.len) * SECOND / 1024 / latency.max(1),
                "iops" => 1,
                _ => latency,
            };
            (end, value, io.direction as usize, io.len, io.offset)
        }));
    } else {
        for (direction, timeline) in measured.timelines.iter().enumerate() {
            let samples = if kind.ends_with("lat") { timeline } else { entry.windows(direction) };
            lines.extend(samples.iter().filter_map(|sample| {
                let value = match kind {
                    "bw" => sample.per_second(sample.bytes) as u64 / 1024,
                    "iops" => sample.per_second(sample.ios).round() as u64,
                    _ if sample.ios == 0 => return None,
                    _ if entry.job.log_max => sample.max,
                    _ => sample.mean as u64,
                };
                Some((sample.end, value, direction, 0, 0))
            }));
        }
        lines.sort_by_key(|line| line.0);
    }
    let mut file = BufWriter::new(File::create(path)?);
    for (end, value, direction, len, offset) in lines {
        if direction != Direction::Flush as usize {
            write!(file, "{}, {value}, {direction}, {len}, ", end / MILLISECOND)?;
            if entry.job.log_offset {
                write!(file, "{offset}, ")?;
            }
            writeln!(file, "0")?;
        }
    }
    file.flush()
}
