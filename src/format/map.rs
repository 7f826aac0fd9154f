//! The durable form of a volume's region maps.

use std::collections::BTreeMap;

use super::frame::FormatError;
use crate::layout::{MemberSet, RegionIndex, RegionState, set_bits};

pub const MAX_REGIONS: usize = 1 << 18;
const DURABLE: RegionState =
    RegionState::ALL.without(RegionState::SYNCING).without(RegionState::DISCARDING);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Map {
    states: Vec<RegionState>,
    /// How many regions are in each state, but for the empty one. Few states occur at once, so
    /// questions about the whole volume need no scan.
    counts: BTreeMap<RegionState, u32>,
}

impl Map {
    pub fn grow(&mut self, regions: usize) {
        self.states.resize(regions, RegionState::NONE);
    }

    pub fn regions(&self) -> u32 {
        self.states.len() as u32
    }

    pub fn get(&self, region: RegionIndex) -> RegionState {
        self.states[region]
    }

    /// An unwritten region has no other state.
    pub fn set(&mut self, region: RegionIndex, state: RegionState) {
        let state = if state.is_written() { state & DURABLE } else { RegionState::NONE };
        let old = std::mem::replace(&mut self.states[region], state);
        if state != RegionState::NONE {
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

    /// How many regions have any of these marks.
    pub fn count(&self, any: RegionState) -> u32 {
        self.states().filter(|(state, _)| state.has_any(any)).map(|(_, count)| count).sum()
    }

    /// The regions that have any of these marks.
    pub fn find(&self, any: RegionState) -> Vec<RegionIndex> {
        let found = RegionIndex::first(self.regions())
            .zip(&self.states)
            .filter(|(_, state)| state.has_any(any));
        found.map(|(region, _)| region).take(self.count(any) as usize).collect()
    }

    /// The room that [`Self::encode`] can need with this many members.
    pub fn max_bytes(members: usize) -> u64 {
        (8 + (members + 3) * MAX_REGIONS / 8) as u64
    }

    /// A word that says which bits are in use, then a bitmap of the regions for each of those.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let used = self.counts.keys().fold(0, |used, state| used | state.bits());
        out.extend(used.to_le_bytes());
        for bit in set_bits(used) {
            let byte = |eight: &[RegionState]| {
                eight
                    .iter()
                    .rev()
                    .fold(0, |byte, state| byte << 1 | (state.bits() >> bit & 1) as u8)
            };
            out.extend(self.states.chunks(8).map(byte));
        }
    }

    pub fn decode(bytes: &[u8], regions: usize, members: MemberSet) -> Result<Self, FormatError> {
        let (used, planes) = bytes.split_first_chunk().ok_or(FormatError::Damaged)?;
        let (used, plane_bytes) = (u64::from_le_bytes(*used), regions.div_ceil(8));
        if !Self::is_sound(RegionState::from_bits(used), members)
            || planes.len() != used.count_ones() as usize * plane_bytes
        {
            return Err(FormatError::Damaged);
        }
        let mut map = Self { states: vec![RegionState::NONE; regions], counts: BTreeMap::new() };
        for (bit, plane) in set_bits(used).zip(planes.chunks(plane_bytes.max(1))) {
            for (eight, &byte) in
                map.states.chunks_mut(8).zip(plane).filter(|(_, byte)| **byte != 0)
            {
                (0..).zip(eight).for_each(|(index, state)| {
                    *state |= RegionState::from_bits(u64::from(byte >> index & 1) << bit)
                });
            }
        }
        for run in map.states.chunk_by(RegionState::eq).filter(|run| run[0] != RegionState::NONE) {
            *map.counts.entry(run[0]).or_default() += run.len() as u32;
        }
        if map.counts.keys().all(|state| state.is_written()) {
            Ok(map)
        } else {
            Err(FormatError::Damaged)
        }
    }

    pub fn is_sound(state: RegionState, members: MemberSet) -> bool {
        DURABLE.has_all(state) && state.stale().is_subset(members)
    }
}
