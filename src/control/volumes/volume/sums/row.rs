//! Deciding what one unit of a stripe holds after a crash, on a volume with no stripe journal.
//!
//! Each data block takes the newest of its versions that some member has or that parity gives back.
//! A write that was made durable is on every member that it was sent to, so nothing older than that
//! is ever chosen while one of those members is sound.

use crate::layout::{MemberIndex, ShardSet, Sum, UNIT};
use crate::parity::Code;

/// What one member holds.
pub struct Held<'a> {
    pub member: MemberIndex,
    pub shard: usize,
    /// `None` for a bad block.
    pub bytes: Option<&'a [u8]>,
    /// Its drive's sectors are smaller than a unit.
    pub can_tear: bool,
}

pub struct Row<'a> {
    pub code: &'static Code,
    pub parity: usize,
    /// For each data shard, the sums that it may have: newest first, and last the committed one.
    pub versions: Vec<Vec<Sum>>,
    pub copies: Vec<Held<'a>>,
}

#[derive(Clone)]
pub struct Choice {
    /// Which version it is. A torn block is none of them, and ranks below all.
    rank: usize,
    pub sum: Sum,
    pub bytes: Vec<u8>,
}

const TORN: usize = usize::MAX;

impl Choice {
    pub fn is_torn(&self) -> bool {
        self.rank == TORN
    }

    fn new(rank: usize, sum: Sum, bytes: &[u8]) -> Self {
        let sum = if sum == Sum::UNKNOWN { Sum::of(bytes) } else { sum };
        Self { rank, sum, bytes: bytes.into() }
    }
}

impl Row<'_> {
    /// The content of each data shard, where that can be told.
    pub fn choose(&self) -> Vec<Option<Choice>> {
        let mut chosen: Vec<_> = (0..self.versions.len()).map(|it| self.among_copies(it)).collect();
        if self.parity == 0 || self.stale_parity(&chosen).is_some_and(|stale| stale.is_empty()) {
            return chosen;
        }
        let is_open = |&shard: &usize| chosen[shard].is_none();
        let unknown: ShardSet = (0..chosen.len()).filter(is_open).collect();
        self.improve(&mut chosen, unknown);
        // One drive may also have lost or damaged a write that parity still has.
        for shard in 0..chosen.len() {
            if chosen[shard].as_ref().is_some_and(|choice| choice.rank > 0) {
                let unknown: ShardSet =
                    (0..chosen.len()).filter(|&it| chosen[it].is_none()).collect();
                self.improve(&mut chosen, unknown | ShardSet::of(shard));
            }
        }
        chosen
    }

    /// The sum for a shard that could not be chosen. A member that is absent may hold any of its
    /// versions, and is believed when it returns, unless one is blank and may be anything there.
    /// Otherwise only the newest is safe, as an older sum could let old data pass for new.
    pub fn sum_if_untold(&self, shard: usize) -> Sum {
        let is_absent = self.parity > 0 && self.copies.iter().all(|copy| copy.shard != shard);
        let are_written =
            self.versions[shard].iter().all(|&it| it != Sum::BLANK && it != Sum::LOST);
        if is_absent && are_written { Sum::UNKNOWN } else { self.versions[shard][0] }
    }

    fn among_copies(&self, shard: usize) -> Option<Choice> {
        let ours = || self.copies.iter().filter(move |copy| copy.shard == shard);
        let readable = || ours().filter_map(|copy| copy.bytes);
        let torn = || {
            let bytes = ours().filter(|copy| copy.can_tear).find_map(|copy| copy.bytes)?;
            Some(Choice::new(TORN, Sum::UNKNOWN, bytes))
        };
        for (rank, &sum) in self.versions[shard].iter().enumerate() {
            if sum == Sum::BLANK {
                // A second write of a tearable block began only once the first was durable.
                let blank = Choice::new(rank, sum, &[0; UNIT as usize]);
                let is_possible = rank == 0 || readable().next().is_some();
                return (rank >= 2).then(torn).flatten().or(is_possible.then_some(blank));
            } else if let Some(bytes) = readable().find(|bytes| sum.passes(bytes)) {
                return Some(Choice::new(rank, sum, bytes));
            }
        }
        (self.versions[shard].len() > 1).then(torn).flatten()
    }

    /// Reconstructs `erased` from each choice of parity, and keeps what is newer than was found.
    fn improve(&self, chosen: &mut [Option<Choice>], erased: ShardSet) {
        let k = chosen.len();
        let parity: Vec<_> =
            self.copies.iter().filter(|it| it.shard >= k && it.bytes.is_some()).collect();
        if erased.is_empty() || erased.len() > self.parity {
            return;
        }
        for picks in (0..1u32 << parity.len()).filter(|it| it.count_ones() as usize == erased.len())
        {
            let mut sources: Vec<(usize, Vec<u8>)> = Vec::new();
            let picked = parity.iter().enumerate().filter(|(index, _)| picks >> index & 1 == 1);
            sources.extend(picked.filter_map(|(_, copy)| Some((copy.shard, copy.bytes?.into()))));
            let kept = (0..k).filter(|&shard| !erased.contains(shard));
            sources.extend(kept.filter_map(|shard| Some((shard, chosen[shard].clone()?.bytes))));
            sources.sort_unstable_by_key(|(shard, _)| *shard);
            let have: ShardSet = sources.iter().map(|(shard, _)| *shard).collect();
            let sources: Vec<&[u8]> = sources.iter().map(|(_, bytes)| &bytes[..]).collect();
            for shard in erased.iter().filter(|_| have.len() == k) {
                let mut bytes = vec![0; UNIT as usize];
                self.code.reconstruct(have.bits(), &sources, shard, &mut bytes);
                let versions = &self.versions[shard];
                let rank =
                    versions.iter().position(|&sum| sum != Sum::UNKNOWN && sum.passes(&bytes));
                let best = chosen[shard].as_ref().map_or(TORN, |choice| choice.rank);
                if let Some(rank) = rank.filter(|&rank| rank < best) {
                    chosen[shard] = Some(Choice::new(rank, versions[rank], &bytes));
                }
            }
        }
    }

    /// The members whose parity is not that of `chosen`, each with what it should hold. `None`
    /// unless all the data is known.
    pub fn stale_parity(&self, chosen: &[Option<Choice>]) -> Option<Vec<(MemberIndex, Vec<u8>)>> {
        let data: Vec<&Choice> = chosen.iter().map(Option::as_ref).collect::<Option<_>>()?;
        let sources: Vec<&[u8]> = data.iter().map(|choice| &choice.bytes[..]).collect();
        let mut parity = vec![vec![0; UNIT as usize]; self.parity];
        self.code
            .encode(&sources, &mut parity.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>());
        let stale = self.copies.iter().filter_map(|copy| {
            let right = &parity[copy.shard.checked_sub(data.len())?];
            (copy.bytes != Some(right)).then(|| (copy.member, right.clone()))
        });
        Some(stale.collect())
    }
}
