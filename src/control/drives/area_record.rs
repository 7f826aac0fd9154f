//! Reading the copy of a volume's record that one area holds.

use drivers::IoError;

use super::io::Io;
use crate::format::frame::{self, FormatError, Kind};
use crate::format::label::Area;
use crate::format::record::{Description, Record};
use crate::raid::ports::PortId;

/// An area of a drive that is open, and the record in it.
pub struct Found {
    pub port: PortId,
    pub area: Area,
    pub record: Result<Record, FormatError>,
    /// The superblock that is safe to overwrite.
    pub next_superblock: u64,
}

impl Found {
    pub fn description(&self) -> Option<&Description> {
        self.record.as_ref().ok().map(|record| &record.description)
    }
}

/// Without `with_log` the record may be out of date, but it names its volume.
pub async fn read_record(
    io: &Io,
    port: PortId,
    area: Area,
    with_log: bool,
) -> Result<Found, IoError> {
    let (head, room) = (area.head.start, area.superblock_bytes);
    let mut found = Found { port, area, record: Err(FormatError::Absent), next_superblock: 0 };
    for index in 0..2 {
        let frame =
            io.read_frame(port, head + index * room, room, Kind::Superblock, found.area.id).await?;
        let record = frame.and_then(|frame| {
            Record::from_superblock(frame::open(Kind::Superblock, found.area.id, &frame)?)
        });
        let rank = |record: &Result<Record, FormatError>| match record {
            Err(error) => (matches!(error, FormatError::Newer(_)), None, Some(*error)),
            Ok(record) => (false, Some(record.description.stamp), None),
        };
        if rank(&record) > rank(&found.record) {
            (found.record, found.next_superblock) = (record, index ^ 1);
        }
    }
    if let (true, Ok(record)) = (with_log, &mut found.record) {
        let log = io.read_record_log(port, head + 2 * room, found.area.id).await?;
        if let Err(error) = record.replay(found.area.id, &log) {
            found.record = Err(error);
        }
    }
    Ok(found)
}
