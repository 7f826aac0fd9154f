//! A drive's mailbox: the holder's heartbeat, and a copy of its group record.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::frame::{self, Kind};
use super::group_record::RecordVersion;
use super::label::{COPY_BYTES, RESERVED};
use crate::layout::UNIT;

pub const HEARTBEAT_AT: u64 = 2 * COPY_BYTES;
pub const GROUP_RECORD_AT: u64 = HEARTBEAT_AT + UNIT as u64;
pub const GROUP_RECORD_ROOM: u64 = RESERVED - GROUP_RECORD_AT;

/// A sign of life. Of two, the greater is the newer.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DriveHeartbeat {
    /// Its ballot tells whether the failover group is taken over. Every start makes a new version.
    #[serde(rename = "edition")]
    pub version: RecordVersion,
    pub sequence: u64,
    /// The last that the holder has heard from the other node.
    pub partner_sequence: u64,
    #[serde(rename = "group", default, skip_serializing_if = "Option::is_none")]
    pub group_id: Option<Uuid>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shortfall: Option<Shortfall>,
}

/// Some volumes are offline at a holder that does not reach every site.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Shortfall {
    /// How many volumes it does serve.
    pub online: usize,
    pub unreached: Vec<String>,
}

/// Stands in a frame's header, so that the mailbox of a drive from elsewhere is never believed.
pub fn addressee(cluster: &str, group: &str) -> u64 {
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, format!("{cluster}\0{group}").as_bytes())
}

pub fn encode(addressee: u64, content: &impl Serialize) -> Vec<u8> {
    let payload = serde_json::to_vec(content).expect("the content is plain data");
    frame::seal(Kind::Mailbox, addressee, &payload)
}

pub fn decode<T: DeserializeOwned>(addressee: u64, bytes: &[u8]) -> Option<T> {
    serde_json::from_slice(frame::open(Kind::Mailbox, addressee, bytes).ok()?).ok()
}
