//! Which parts of its stale regions each member lacks, so that only those are copied.
//!
//! The stale marks on the drives stay the truth: this lives in memory, and a stale region of which
//! it knows nothing is copied whole. So forgetting is always safe, and it is what happens when the
//! memory runs out or the volume is assembled anew.
//!
//! Pollers log every update. When a checkpoint has flushed an epoch, each of its updates is either
//! durable on a member or missed by it, and the member has a stale mark for each that it missed.
//! At that moment the update is added to the regions that are tracked, and dropped from the log.

use std::collections::BTreeMap;
use std::ops::Range;

use super::budget::Budget;
use crate::layout::{
    Epoch, Geometry, MAX_MEMBERS, MemberIndex, MemberOffset, MemberSet, RegionIndex, UNIT,
};
use crate::raid::channel::Update;

/// Units, counted from the start of their region.
type Units = Range<u32>;

/// What a range costs, with the slack of its vector, and what a region's list of them does.
const RANGE_COST: usize = 2 * size_of::<Units>();
const LIST_COST: usize = 96;
const UPDATE_COST: usize = 2 * size_of::<Update>();
/// A region that has a range for each this many units is copied faster whole.
const DENSEST: u32 = 4;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Tracking {
    /// The member is either whole in this region, or lacks all of it.
    #[default]
    Off,
    On,
    /// The region came into use without the member, which lacks its zeros as well as every update.
    Unzeroed,
}

/// The ranges of one region. The first `merged` are in order and do not touch.
#[derive(Default)]
struct List {
    ranges: Vec<Units>,
    merged: usize,
}

impl List {
    fn units(&self) -> u64 {
        self.ranges.iter().map(|range| range.len() as u64).sum()
    }

    fn merge(&mut self) {
        self.ranges.sort_unstable_by_key(|range| range.start);
        self.ranges.dedup_by(|next, last| {
            let touches = next.start <= last.end;
            last.end = if touches { last.end.max(next.end) } else { last.end };
            touches
        });
        self.merged = self.ranges.len();
    }
}

#[derive(Default)]
struct Gaps {
    /// By region, up to the last that has been tracked.
    tracking: Vec<Tracking>,
    tracked: u32,
    lists: BTreeMap<RegionIndex, List>,
    /// The sum over `lists`, which counts twice what has not been merged yet.
    units: u64,
}

impl Gaps {
    fn tracking(&self, region: RegionIndex) -> Tracking {
        self.tracking.get(region.index()).copied().unwrap_or_default()
    }
}

pub struct Missed {
    geometry: Geometry,
    budget: Budget,
    /// The updates that no checkpoint has flushed yet.
    log: Vec<Update>,
    /// The last epoch of which an update found no room in `log`.
    pub unlogged_epoch: Epoch,
    /// Only the members that are tracked in some region.
    members: BTreeMap<MemberIndex, Gaps>,
    /// By member, the epoch in which it was last dropped. Its cache may have lost what it was sent
    /// up to then.
    doubted_through: [Epoch; MAX_MEMBERS],
}

impl Missed {
    pub fn new(geometry: Geometry, budget: Budget) -> Self {
        Self {
            geometry,
            budget,
            log: Vec::new(),
            unlogged_epoch: Epoch::ZERO,
            members: BTreeMap::new(),
            doubted_through: [Epoch::ZERO; MAX_MEMBERS],
        }
    }

    pub fn log(&mut self, update: Update) {
        if self.budget.take(UPDATE_COST) {
            self.log.push(update);
        } else {
            self.unlogged_epoch = self.unlogged_epoch.max(update.epoch);
        }
    }

    /// Notes that `members` have been dropped, and that no poller writes to them after `epoch`.
    pub fn doubt(&mut self, members: MemberSet, epoch: Epoch) {
        members.iter().for_each(|member| self.doubted_through[member] = epoch);
    }

    /// Starts to track `members`, which are whole in the region but for the updates still logged.
    pub fn track(&mut self, members: MemberSet, region: RegionIndex, unzeroed: bool) {
        for member in members.iter() {
            let known = self.members.get(&member).map_or(0, |gaps| gaps.tracking.len());
            let needed = known.max((region.index() + 1).next_power_of_two());
            if self.budget.take(needed - known) {
                let gaps = self.members.entry(member).or_default();
                gaps.tracking.resize(needed, Tracking::Off);
                gaps.tracked += u32::from(gaps.tracking(region) == Tracking::Off);
                gaps.tracking[region] = if unzeroed { Tracking::Unzeroed } else { Tracking::On };
            }
        }
    }

    /// Whether there is memory to spare for tracking a few members in this many regions.
    pub fn has_room_for(&self, regions: u32) -> bool {
        self.budget.left() >= 32 * regions as usize
    }

    /// Stops tracking `members` in the region, because they are whole there or lack all of it.
    pub fn forget(&mut self, members: MemberSet, region: RegionIndex) {
        self.members.retain(|&member, gaps| {
            if members.contains(member) && gaps.tracking(region) != Tracking::Off {
                gaps.tracking[region] = Tracking::Off;
                gaps.tracked -= 1;
                if let Some(list) = gaps.lists.remove(&region) {
                    gaps.units -= list.units();
                    self.budget.give(LIST_COST + list.ranges.len() * RANGE_COST);
                }
            }
            if gaps.tracked == 0 {
                self.budget.give(gaps.tracking.len());
            }
            gaps.tracked > 0
        });
    }

    /// Takes the updates up to `epoch` out of the log, and notes who missed each.
    pub fn retire(&mut self, epoch: Epoch) {
        let mut log = std::mem::take(&mut self.log);
        let tracked: MemberSet = self.members.keys().copied().collect();
        for update in log.extract_if(.., |update| update.epoch <= epoch) {
            self.budget.give(UPDATE_COST);
            (update.holders & tracked).iter().for_each(|member| self.add(member, &update));
        }
        log.shrink_to(2 * log.len());
        self.log = log;
    }

    fn add(&mut self, member: MemberIndex, update: &Update) {
        let region = self.geometry.region_of(update.band.at);
        let Some(gaps) = self.members.get_mut(&member) else { return };
        let was_missed =
            update.skipped.contains(member) || update.epoch <= self.doubted_through[member];
        match gaps.tracking(region) {
            Tracking::On if was_missed => {}
            Tracking::Unzeroed => {}
            Tracking::On | Tracking::Off => return,
        }
        let is_new = !gaps.lists.contains_key(&region);
        if !self.budget.take(RANGE_COST + if is_new { LIST_COST } else { 0 }) {
            return self.forget(MemberSet::of(member), region);
        }
        let start = ((update.band.at - self.geometry.span(region).start) / u64::from(UNIT)) as u32;
        let (list, len) = (gaps.lists.entry(region).or_default(), update.band.len.div_ceil(UNIT));
        list.ranges.push(start..start + len);
        gaps.units += u64::from(len);
        if list.ranges.len() > 2 * list.merged {
            let (count, units) = (list.ranges.len(), list.units());
            list.merge();
            gaps.units -= units - list.units();
            self.budget.give((count - list.merged) * RANGE_COST);
        }
        if list.merged as u32 > self.geometry.region / UNIT / DENSEST {
            self.forget(MemberSet::of(member), region);
        }
    }

    /// The regions in which any of `members` is tracked, in order.
    pub fn regions(&self, members: MemberSet) -> Vec<RegionIndex> {
        let ours = || self.members.iter().filter(|&(&member, _)| members.contains(member));
        let end = ours().map(|(_, gaps)| gaps.tracking.len()).max().unwrap_or(0);
        let is_tracked =
            |&region: &RegionIndex| ours().any(|(_, gaps)| gaps.tracking(region) != Tracking::Off);
        RegionIndex::first(end as u32).filter(is_tracked).collect()
    }

    /// The members that lack the region's zeros.
    pub fn unzeroed(&self, region: RegionIndex) -> MemberSet {
        let members = self.members.iter();
        let unzeroed = members.filter(|(_, gaps)| gaps.tracking(region) == Tracking::Unzeroed);
        unzeroed.map(|(&member, _)| member).collect()
    }

    /// The region has been zeroed on `members`, and every update from before that has been retired.
    pub fn note_zeroed(&mut self, members: MemberSet, region: RegionIndex) {
        for member in (members & self.unzeroed(region)).iter() {
            self.members.entry(member).and_modify(|gaps| gaps.tracking[region] = Tracking::On);
        }
    }

    /// All that `members` lack of the region, in order, or `None` if one of them needs it whole.
    pub fn spans(
        &self,
        members: MemberSet,
        region: RegionIndex,
    ) -> Option<Vec<Range<MemberOffset>>> {
        let mut all = List::default();
        for member in members.iter() {
            let gaps =
                self.members.get(&member).filter(|it| it.tracking(region) == Tracking::On)?;
            all.ranges.extend(gaps.lists.get(&region).iter().flat_map(|list| list.ranges.clone()));
        }
        all.merge();
        let at = |unit: u32| self.geometry.span(region).start + u64::from(unit) * u64::from(UNIT);
        Some(all.ranges.into_iter().map(|range| at(range.start)..at(range.end)).collect())
    }

    /// In how many regions the member is tracked, and about how many bytes it lacks in them.
    pub fn totals(&self, member: MemberIndex) -> (u32, u64) {
        self.members.get(&member).map_or((0, 0), |gaps| {
            let most = u64::from(gaps.tracked) * u64::from(self.geometry.region);
            (gaps.tracked, most.min(gaps.units * u64::from(UNIT)))
        })
    }
}

impl Drop for Missed {
    fn drop(&mut self) {
        let lists = self.members.values().flat_map(|gaps| gaps.lists.values());
        let lists: usize = lists.map(|list| LIST_COST + list.ranges.len() * RANGE_COST).sum();
        let maps: usize = self.members.values().map(|gaps| gaps.tracking.len()).sum();
        self.budget.give(self.log.len() * UPDATE_COST + lists + maps);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::vec;
    use proptest::{prop_assert, prop_assert_eq};

    use super::*;
    use crate::layout::Band;
    use crate::raid::VolumeHandle;

    const REGION_UNITS: u64 = 256;

    proptest::proptest! {
        #[test]
        fn what_was_skipped_is_known_exactly_or_not_at_all_and_the_memory_comes_back(
            updates in vec((0..2 * REGION_UNITS / 4, 1u32..5, proptest::bool::ANY), 0..80),
            bytes in 0usize..12_000,
        ) {
            let region = REGION_UNITS as u32 * UNIT;
            let geometry = Geometry { k: 1, m: 0, chunk: region, block: UNIT, region, journal: 0 };
            let (budget, member) = (Budget::new(bytes), MemberSet::of(MemberIndex::new(1)));
            let mut missed = Missed::new(geometry, budget.clone());
            RegionIndex::first(2).for_each(|region| missed.track(member, region, false));
            let (mut epoch, mut expected) = (Epoch::ZERO, BTreeSet::new());
            for (place, units, is_skipped) in updates {
                epoch = epoch.next();
                let at = MemberOffset::new(place * 4 * u64::from(UNIT));
                let (band, volume) = (Band { at, len: units * UNIT }, VolumeHandle(0));
                let skipped = if is_skipped { member } else { MemberSet::EMPTY };
                missed.log(Update { volume, epoch, band, holders: member, skipped });
                if is_skipped && missed.unlogged_epoch < epoch {
                    expected.extend(band.units().map(|unit| unit.at));
                }
                missed.retire(epoch);
            }
            for region in RegionIndex::first(2) {
                let Some(spans) = missed.spans(member, region) else {
                    prop_assert!(bytes < 4000, "it gave up with memory to spare");
                    continue;
                };
                let units = spans.into_iter().flat_map(|span| {
                    Band { at: span.start, len: (span.end - span.start) as u32 }.units()
                });
                let found: Vec<_> = units.map(|unit| unit.at).collect();
                let wanted: Vec<_> = expected.range(geometry.span(region)).copied().collect();
                prop_assert_eq!(found, wanted);
            }
            drop(missed);
            prop_assert_eq!(budget.left(), bytes);
        }
    }
}
