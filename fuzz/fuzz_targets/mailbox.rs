//! The drive heartbeat and group record frames in a drive's mailbox, as they come and under a right
//! checksum.
#![no_main]

use std::fmt::Debug;

use ballast::format::frame::{self, Kind};
use ballast::format::group_record::GroupRecord;
use ballast::format::mailbox::{self, DriveHeartbeat, GROUP_RECORD_ROOM};
use ballast::layout::UNIT;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

const ADDRESSEE: u64 = 7;

/// Reads a place of `room` bytes as the control core does: the first unit, then as much as it says.
fn read<T>(place: &[u8], room: u64) -> Option<T>
where
    T: Debug + DeserializeOwned + PartialEq + Serialize,
{
    let mut place = place.to_vec();
    place.resize(place.len().max(UNIT as usize), 0);
    let size = frame::size(Kind::Mailbox, ADDRESSEE, &place[..UNIT as usize], room).ok()?;
    assert!(size <= room);
    place.resize(size as usize, 0);
    let content: T = mailbox::decode(ADDRESSEE, &place)?;
    assert_eq!(mailbox::decode::<T>(ADDRESSEE + 1, &place), None);
    let again = mailbox::decode(ADDRESSEE, &mailbox::encode(ADDRESSEE, &content));
    assert_eq!(again.as_ref(), Some(&content));
    Some(content)
}

fn frames(sound: &Value, input: &[u8]) -> Vec<Vec<u8>> {
    let seal = |payload: Vec<u8>| frame::seal(Kind::Mailbox, ADDRESSEE, &payload);
    let mut damaged = seal(sound.to_string().into());
    for &[at, byte] in input.as_chunks().0.iter().take(4) {
        damaged[usize::from(at) % (2 * frame::HEADER)] = byte;
    }
    [ballast_fuzz::variants(sound, input).map(seal).as_slice(), &[input.into(), damaged]].concat()
}

fn check_sound_frames() {
    let sealed = |content: Value| mailbox::encode(ADDRESSEE, &content);
    assert!(read::<DriveHeartbeat>(&sealed(ballast_fuzz::heartbeat()), UNIT.into()).is_some());
    assert!(
        read::<GroupRecord>(&sealed(ballast_fuzz::group_record()), GROUP_RECORD_ROOM).is_some()
    );
}

libfuzzer_sys::fuzz_target!(init: check_sound_frames(), |input: &[u8]| {
    for frame in frames(&ballast_fuzz::heartbeat(), input) {
        read::<DriveHeartbeat>(&frame, UNIT.into());
    }
    for frame in frames(&ballast_fuzz::group_record(), input) {
        read::<GroupRecord>(&frame, GROUP_RECORD_ROOM).into_iter().for_each(ballast_fuzz::file);
    }
});
