//! Block sizes: one, a range, or a weighted list.

use super::error::ValueError;
use super::value;

const MAX_BLOCK: u64 = 64 << 20;

/// Every size is a multiple of `min`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Sizes {
    pub(crate) min: u64,
    pub(crate) max: u64,
    /// A size for each of 100 equal chances. If empty, all multiples of `min` are equally likely.
    chances: Vec<u32>,
}

impl Default for Sizes {
    fn default() -> Self {
        Self::between(4096, 4096)
    }
}

impl Sizes {
    fn between(a: u64, b: u64) -> Self {
        let min = a.min(b);
        Self { min, max: a.max(b) / min * min, chances: Vec::new() }
    }

    pub(super) fn fixed(text: &str, decimal: bool) -> Result<Self, ValueError> {
        block(text, decimal).map(|size| Self::between(size, size))
    }

    pub(super) fn range(text: &str, decimal: bool) -> Result<Self, ValueError> {
        let (low, high) = text.split_once(['-', ':']).ok_or(ValueError::Range)?;
        Ok(Self::between(block(low, decimal)?, block(high, decimal)?))
    }

    pub(super) fn split(text: &str, decimal: bool) -> Result<Self, ValueError> {
        let mut entries = Vec::new();
        for entry in text.split(':').map(str::trim).filter(|entry| !entry.is_empty()) {
            let (size, percent) = entry.split_once('/').unwrap_or((entry, ""));
            let percent = Some(percent.trim_end_matches('%')).filter(|text| !text.is_empty());
            let percent = percent.map(|text| value::count(text, 0, 100)).transpose()?;
            entries.push((block(size, decimal)?, percent));
        }
        let given: u64 = entries.iter().filter_map(|&(_, percent)| percent).sum();
        let spare = 100u64.checked_sub(given).ok_or(ValueError::Shares)?;
        let blanks = entries.iter().filter(|(_, percent)| percent.is_none()).count() as u64;
        let share = |percent: Option<u64>| percent.unwrap_or_else(|| spare / blanks) as usize;
        entries.sort_by_key(|&(_, percent)| share(percent));
        let sizes = || entries.iter().map(|&(size, _)| size);
        let (min, max) = sizes().min().zip(sizes().max()).ok_or(ValueError::Split)?;
        let rounded = |size: u64| (size / min * min) as u32;
        let mut chances: Vec<u32> = (entries.iter())
            .flat_map(|&(size, percent)| std::iter::repeat_n(rounded(size), share(percent)))
            .collect();
        // As in fio, the likeliest size takes what is left over.
        chances.resize(100, rounded(sizes().next_back().unwrap_or(min)));
        Ok(Self { chances, ..Self::between(min, max) })
    }

    pub(super) fn keep_shares_of(&mut self, other: &Self) {
        let within =
            |&size: &u32| (u64::from(size) / self.min * self.min).clamp(self.min, self.max);
        self.chances = other.chances.iter().map(|size| within(size) as u32).collect();
    }

    /// A size of at most `room`, which is at least `min`.
    #[inline]
    pub(crate) fn pick(&self, room: u64, random: &mut fastrand::Rng) -> u64 {
        if self.min == self.max {
            return self.min;
        }
        if self.chances.is_empty() {
            return self.min * random.u64(1..=self.max.min(room) / self.min);
        }
        let from_chance = self.chances[random.usize(..100)..].iter().map(|&size| u64::from(size));
        { from_chance }.find(|&size| size <= room).unwrap_or(self.min)
    }
}

pub(super) fn block(text: &str, decimal: bool) -> Result<u64, ValueError> {
    match value::size(text, decimal)? {
        size @ 512..=MAX_BLOCK if size.is_multiple_of(512) => Ok(size),
        size => Err(ValueError::BlockSize(size)),
    }
}
