//! Where an area's data goes on when its volume grows.

use super::label::{Area, Label, RESERVED};
use crate::layout::{Extent, UNIT};

/// Every member's extents must fit in its volume's record.
const MAX_EXTENTS: usize = 64;

fn total(extents: &[Extent]) -> u64 {
    extents.iter().map(|extent| extent.len).sum()
}

fn append(extents: &mut Vec<Extent>, more: Extent) {
    match extents.last_mut().filter(|last| last.end() == more.start) {
        Some(last) => last.len += more.len,
        None => extents.push(more),
    }
}

impl Area {
    /// Whether its data begins with `extents`. The last of them may have been lengthened.
    pub fn begins_with(&self, extents: &[Extent]) -> bool {
        let Some((last, whole)) = extents.split_last() else { return true };
        let is_last = |ours: &Extent| ours.start == last.start && ours.len >= last.len;
        self.data.starts_with(whole) && self.data.get(whole.len()).is_some_and(is_last)
    }

    /// What a growth that was cut short has left beyond `extents`, in bytes.
    pub fn surplus(&self, extents: &[Extent]) -> u64 {
        if self.begins_with(extents) { total(&self.data) - total(extents) } else { 0 }
    }
}

impl Label {
    /// Frees the [`Area::surplus`] of the area `id`.
    pub fn trim(&mut self, id: u64, extents: &[Extent]) {
        for area in self.areas.iter_mut().filter(|area| area.id == id && area.begins_with(extents))
        {
            area.data = extents.into();
        }
    }

    /// Lengthens the data of the area `id` to `bytes`, in whole regions, and gives its extents.
    pub fn grow(&mut self, id: u64, bytes: u64, region: u64, size: u64) -> Option<Vec<Extent>> {
        let index = self.areas.iter().position(|area| area.id == id)?;
        let needed = |label: &Self| bytes.saturating_sub(total(&label.areas[index].data));
        let end = self.areas[index].data.last()?.end();
        let in_place = needed(self).min(self.room_after(end, size) / region * region);
        append(&mut self.areas[index].data, Extent { start: end, len: in_place });
        let more = self.place(needed(self), region, size)?;
        let data = &mut self.areas[index].data;
        more.into_iter().for_each(|extent| append(data, extent));
        (data.len() <= MAX_EXTENTS).then(|| data.clone())
    }

    fn holes(&self, size: u64) -> Vec<Extent> {
        let mut free = self.free(size);
        free.take(free.bytes(), UNIT.into()).unwrap_or_default()
    }

    /// The free bytes that follow the extent which ends at `end`.
    fn room_after(&self, end: u64, size: u64) -> u64 {
        let next = end.next_multiple_of(RESERVED);
        let taken = self.areas.iter().flat_map(|area| area.data.iter().chain([&area.head]));
        let neighbour = taken.map(|extent| extent.start).filter(|&start| start >= end).min();
        let hole = self.holes(size).into_iter().find(|hole| hole.start == next);
        hole.map_or(next, |hole| hole.end()).min(neighbour.unwrap_or(u64::MAX)) - end
    }

    /// The middle of the largest hole leaves room to grow for both this area and the one before the
    /// hole. At its start, two volumes that grow in turn would each gain an extent every time.
    fn place(&self, bytes: u64, region: u64, size: u64) -> Option<Vec<Extent>> {
        let largest = self.holes(size).into_iter().max_by_key(|hole| hole.len);
        let Some(hole) = largest.filter(|hole| (1..=hole.len).contains(&bytes)) else {
            return self.free(size).take(bytes, region);
        };
        let step = region.max(RESERVED);
        Some(vec![Extent { start: hole.start + (hole.len - bytes) / 2 / step * step, len: bytes }])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = RESERVED;
    const DRIVE: u64 = 4096 * MIB;

    /// Areas 0 and 1, each with 1 MiB of head and of data, one after the other.
    fn label() -> Label {
        let area = |id: u64| Area {
            id,
            volume: uuid::Uuid::nil(),
            name: String::new(),
            superblock_bytes: 0,
            head: Extent { start: (1 + 2 * id) * MIB, len: MIB },
            data: vec![Extent { start: (2 + 2 * id) * MIB, len: MIB }],
        };
        let json = serde_json::json!({
            "drive": uuid::Uuid::nil(), "node": uuid::Uuid::nil(), "name": "", "transaction": 1,
            "features": [], "areas": [area(0), area(1)],
        });
        serde_json::from_value(json).unwrap()
    }

    #[test]
    fn two_areas_that_grow_in_turn_fill_the_drive_with_few_extents() {
        let mut label = label();
        for mib in 2..=2046 {
            for id in 0..2 {
                let before = label.areas[id].data.clone();
                let after = label.grow(id as u64, mib * MIB, MIB, DRIVE).unwrap();
                assert!(after.len() < 16 && label.areas[id].surplus(&before) == MIB, "{after:?}");
            }
        }
        assert_eq!(label.free(DRIVE).bytes(), 0);
        assert_eq!(Label::decode(&label.encode()).as_ref(), Ok(&label));
        assert_eq!(label.grow(0, 2047 * MIB, MIB, DRIVE), None);
    }

    #[test]
    fn trimming_undoes_a_growth_and_spares_other_extents() {
        let (mut label, before) = (label(), label());
        label.grow(1, 9 * MIB, MIB, DRIVE).unwrap();
        label.trim(1, &before.areas[0].data);
        assert_eq!(label.areas[1].surplus(&before.areas[1].data), 8 * MIB);
        label.trim(1, &before.areas[1].data);
        assert_eq!(label, before);
    }
}
