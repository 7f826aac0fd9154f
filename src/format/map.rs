//! The durable form of a volume's region maps.

use std::collections::BTreeMap;

use super::frame::FormatError;
use crate::raid::regions::{INTENT, NEEDS_RESYNC, RegionState, STALE, WRITTEN};
use crate::raid::{Members, bits};

pub const MAX_REGIONS: usize = 1 << 18;
const DURABLE: RegionState = STALE | WRITTEN | INTENT | NEEDS_RESYNC;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Map {
    states: Vec<RegionState>,
    /// How many regions are in each state, but for the empty one. Few states occur at once, so
    /// questions about the whole volume need no scan.
    counts: BTreeMap<RegionState, u32>,
}

impl Map {
    pub fn grow(&mut self, regions: usize) {
        self.states.resize(regions, 0);
    }

    pub fn regions(&self) -> u32 {
        self.states.len() as u32
    }

    pub fn get(&self, region: u32) -> RegionState {
        self.states[region as usize]
    }

    /// An unwritten region has no other state.
    pub fn set(&mut self, region: u32, state: RegionState) {
        let state = if state & WRITTEN == 0 { 0 } else { state & DURABLE };
        let old = std::mem::replace(&mut self.states[region as usize], state);
        if state != 0 {
            *self.counts.entry(state).or_default() += 1;
        }
        if let Some(count) = self.counts.get_mut(&old) {
            *count -= 1;
            if *count == 0 {
                self.counts.remove(&old);
            }
        }
    }

    /// Each state that a written region is in, and how many are.
    pub fn states(&self) -> impl Iterator<Item = (RegionState, u32)> {
        self.counts.iter().map(|(&state, &count)| (state, count))
    }

    /// How many regions have any of these bits.
    pub fn count(&self, any: RegionState) -> u32 {
        self.states().filter(|(state, _)| state & any != 0).map(|(_, count)| count).sum()
    }

    /// The regions that have any of these bits.
    pub fn find(&self, any: RegionState) -> Vec<u32> {
        let found = (0..).zip(&self.states).filter(|(_, state)| *state & any != 0);
        found.map(|(region, _)| region).take(self.count(any) as usize).collect()
    }

    /// The room that [`Self::encode`] can need with this many members.
    pub fn max_bytes(members: usize) -> u64 {
        (8 + (members + 3) * MAX_REGIONS / 8) as u64
    }

    /// A word that says which bits are in use, then a bitmap of the regions for each of those.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let used = self.counts.keys().fold(0, |used, state| used | state);
        out.extend(used.to_le_bytes());
        for bit in bits(used) {
            let byte = |eight: &[RegionState]| {
                eight.iter().rev().fold(0, |byte, state| byte << 1 | (state >> bit & 1) as u8)
            };
            out.extend(self.states.chunks(8).map(byte));
        }
    }

    pub fn decode(bytes: &[u8], regions: usize, members: Members) -> Result<Self, FormatError> {
        let (used, planes) = bytes.split_first_chunk().ok_or(FormatError::Damaged)?;
        let (used, plane_bytes) = (u64::from_le_bytes(*used), regions.div_ceil(8));
        if !Self::is_sound(used, members)
            || planes.len() != used.count_ones() as usize * plane_bytes
        {
            return Err(FormatError::Damaged);
        }
        let mut map = Self { states: vec![0; regions], counts: BTreeMap::new() };
        for (bit, plane) in bits(used).zip(planes.chunks(plane_bytes.max(1))) {
            for (eight, &byte) in
                map.states.chunks_mut(8).zip(plane).filter(|(_, byte)| **byte != 0)
            {
                (0..)
                    .zip(eight)
                    .for_each(|(index, state)| *state |= u64::from(byte >> index & 1) << bit);
            }
        }
        for run in map.states.chunk_by(u64::eq).filter(|run| run[0] != 0) {
            *map.counts.entry(run[0]).or_default() += run.len() as u32;
        }
        if map.counts.keys().all(|state| state & WRITTEN != 0) {
            Ok(map)
        } else {
            Err(FormatError::Damaged)
        }
    }

    pub fn is_sound(state: RegionState, members: Members) -> bool {
        state & !(DURABLE & !STALE | members) == 0
    }
}
