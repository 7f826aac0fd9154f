//! Ways to choose among `n` blocks.

use fastrand::Rng;

use super::error::WorkloadError;

/// A gibibyte of map.
const MAX_MAPPED_BLOCKS: u64 = 1 << 33;

/// A permutation that takes no memory: a keyed bijection on the next power of two.
pub(super) struct Shuffle {
    blocks: u64,
    mask: u64,
    shift: u32,
    keys: [u64; 3],
    dealt: u64,
}

impl Shuffle {
    pub(super) fn new(blocks: u64, random: &mut Rng) -> Self {
        let span = blocks.next_power_of_two();
        let keys = std::array::from_fn(|_| random.u64(..));
        Self { blocks, mask: span - 1, shift: span.ilog2() / 2 + 1, keys, dealt: 0 }
    }

    #[inline]
    fn at(&self, mut index: u64) -> u64 {
        loop {
            for key in self.keys {
                index = (index ^ key).wrapping_mul(0x9e37_79b9_7f4a_7c15) & self.mask;
                index ^= index >> self.shift;
            }
            if index < self.blocks {
                return index;
            }
        }
    }

    pub(super) fn round_ended(&self) -> bool {
        self.dealt == self.blocks
    }

    pub(super) fn end_round(&mut self) {
        self.dealt = self.blocks;
    }

    #[inline]
    pub(super) fn next(&mut self, random: &mut Rng) -> u64 {
        if self.round_ended() {
            *self = Self::new(self.blocks, random);
        }
        self.dealt += 1;
        self.at(self.dealt - 1)
    }
}

/// fio's random map: an I/O starts at a block not yet touched, and stops short of one that was.
pub(super) struct Coverage {
    touched: Vec<u64>,
    /// A bit for each word of `touched` that is full, to cross long runs quickly.
    full: Vec<u64>,
    blocks: u64,
    free: u64,
}

impl Coverage {
    pub(super) fn new(blocks: u64) -> Result<Self, WorkloadError> {
        if blocks > MAX_MAPPED_BLOCKS {
            return Err(WorkloadError::TooManyBlocks);
        }
        let words = blocks.div_ceil(64) as usize;
        Ok(Self {
            touched: vec![0; words],
            full: vec![0; words.div_ceil(64)],
            blocks,
            free: blocks,
        })
    }

    pub(super) fn end_round(&mut self) {
        self.free = 0;
    }

    pub(super) fn any_free(&mut self, random: &mut Rng) -> u64 {
        if self.free == 0 {
            self.touched.fill(0);
            self.full.fill(0);
            self.free = self.blocks;
        }
        self.free_from(random.u64(..self.blocks)).or_else(|| self.free_from(0)).unwrap_or(0)
    }

    fn free_from(&self, block: u64) -> Option<u64> {
        let word = block / 64;
        let near = first_clear(&self.touched[..=word as usize], block);
        let far = || first_clear(&self.touched, first_clear(&self.full, word + 1)? * 64);
        near.or_else(far).filter(|&block| block < self.blocks)
    }

    /// Returns how many of the `wanted` blocks from `first` on were free in a row.
    pub(super) fn take(&mut self, first: u64, wanted: u64) -> u64 {
        let mut taken = 0;
        for block in first..first + wanted {
            let (index, bit) = ((block / 64) as usize, 1 << (block % 64));
            if self.touched[index] & bit != 0 {
                break;
            }
            self.touched[index] |= bit;
            self.full[index / 64] |= u64::from(self.touched[index] == u64::MAX) << (index % 64);
            taken += 1;
        }
        self.free -= taken;
        taken
    }
}

fn first_clear(words: &[u64], from: u64) -> Option<u64> {
    let mut skipped = (1 << (from % 64)) - 1;
    words.iter().zip(0..).skip((from / 64) as usize).find_map(|(&word, index)| {
        let word = word | std::mem::take(&mut skipped);
        (word != u64::MAX).then(|| index * 64 + u64::from(word.trailing_ones()))
    })
}

/// Ranks drawn by a power law, and scattered so that the popular blocks are not neighbours.
pub(super) struct Skew {
    law: Law,
    scatter: Shuffle,
}

enum Law {
    /// The approximation that fio uses, so that both give the same popularity.
    Zipf {
        zeta: f64,
        zeta_of_two: f64,
        eta: f64,
        alpha: f64,
    },
    Pareto {
        exponent: f64,
    },
}

impl Skew {
    pub(super) fn zipf(blocks: u64, theta: f64, random: &mut Rng) -> Self {
        // The tail of the sum is close to its integral.
        let (n, summed) = (blocks as f64, blocks.min(10_000));
        let integral = |x: f64| (x + 0.5).powf(1.0 - theta) / (1.0 - theta);
        let head: f64 = (1..=summed).map(|rank| (rank as f64).powf(-theta)).sum();
        let zeta = head + (integral(n) - integral(summed as f64));
        let zeta_of_two = 1.0 + 0.5f64.powf(theta);
        let eta = (1.0 - (2.0 / n).powf(1.0 - theta)) / (1.0 - zeta_of_two / zeta);
        let law = Law::Zipf { zeta, zeta_of_two, eta, alpha: 1.0 / (1.0 - theta) };
        Self { law, scatter: Shuffle::new(blocks, random) }
    }

    pub(super) fn pareto(blocks: u64, power: f64, random: &mut Rng) -> Self {
        let law = Law::Pareto { exponent: power.ln() / (1.0 - power).ln() };
        Self { law, scatter: Shuffle::new(blocks, random) }
    }

    pub(super) fn next(&self, random: &mut Rng) -> u64 {
        let (blocks, chance) = (self.scatter.blocks, random.f64());
        let rank = match self.law {
            Law::Zipf { zeta, zeta_of_two, .. } if chance * zeta < zeta_of_two => chance * zeta,
            Law::Zipf { eta, alpha, .. } => blocks as f64 * (eta * chance - eta + 1.0).powf(alpha),
            Law::Pareto { exponent } => (blocks - 1) as f64 * chance.powf(exponent),
        };
        self.scatter.at((rank as u64).min(blocks - 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_round_touches_every_block_once() {
        let random = &mut Rng::with_seed(1);
        for blocks in [1, 2, 63, 64, 65, 4096, 10_000] {
            let (mut shuffle, mut coverage) =
                (Shuffle::new(blocks, random), Coverage::new(blocks).unwrap());
            for _ in 0..2 {
                let shuffled: Vec<u64> = (0..blocks).map(|_| shuffle.next(random)).collect();
                let mut covered = Vec::new();
                while (covered.len() as u64) < blocks {
                    let first = coverage.any_free(random);
                    covered.extend(first..first + coverage.take(first, (blocks - first).min(5)));
                }
                for mut seen in [shuffled, covered] {
                    assert!(blocks < 63 || !seen.is_sorted());
                    seen.sort_unstable();
                    assert!(seen.into_iter().eq(0..blocks));
                }
            }
        }
    }
}
