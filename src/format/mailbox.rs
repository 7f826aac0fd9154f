//! A drive's mailbox: the holder's pulse, and a copy of its ledger.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::frame::{self, Kind};
use super::label::{COPY_BYTES, RESERVED};
use super::ledger::Edition;
use crate::volume::UNIT;

pub const PULSE_AT: u64 = 2 * COPY_BYTES;
pub const LEDGER_AT: u64 = PULSE_AT + UNIT as u64;
pub const LEDGER_ROOM: u64 = RESERVED - LEDGER_AT;

/// A sign of life. Of two, the greater is the newer.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Pulse {
    /// Its title tells whether the estate is taken over. Every start makes a new edition.
    pub edition: Edition,
    pub sequence: u64,
    /// The last that the holder has heard from the other node.
    pub partner_sequence: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<Uuid>,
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
pub fn addressee(cluster: &str, estate: &str) -> u64 {
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, format!("{cluster}\0{estate}").as_bytes())
}

pub fn encode(addressee: u64, letter: &impl Serialize) -> Vec<u8> {
    let payload = serde_json::to_vec(letter).expect("a letter is plain data");
    frame::seal(Kind::Mailbox, addressee, &payload)
}

pub fn decode<T: DeserializeOwned>(addressee: u64, bytes: &[u8]) -> Option<T> {
    serde_json::from_slice(frame::open(Kind::Mailbox, addressee, bytes).ok()?).ok()
}
