//! The equations that tie the shards of a stripe together, and their solutions.

use reed_solomon_simd::engine::Naive;
use reed_solomon_simd::rate::{DefaultRateEncoder, RateEncoder};

use super::field::{self, BLOCK};

/// The parity-check matrix: in a whole stripe, each row's weighted sum of the shards is zero.
pub struct Checks(Vec<Vec<u8>>);

impl Checks {
    pub fn new(k: usize, m: usize) -> Self {
        if m == 0 {
            return Self(Vec::new());
        }
        Self(encode_unit_vectors(k, m).expect("the crate supports every layout"))
    }

    /// For each of the `m` shards in `absent`, its weights on the other shards; both ascending.
    pub fn solve(&self, absent: u32) -> Vec<Vec<u8>> {
        let is_absent = |shard: &usize| absent & 1 << shard != 0;
        let mut rows = self.0.clone();
        for (at, shard) in (0..u32::BITS as usize).filter(is_absent).enumerate() {
            let usable = (at..rows.len()).find(|&row| rows[row][shard] != 0);
            rows.swap(at, usable.expect("any k shards determine the rest"));
            let inverse = field::inverse(rows[at][shard]);
            let pivot: Vec<u8> = rows[at].iter().map(|&w| field::multiply(w, inverse)).collect();
            for row in &mut rows {
                let factor = row[shard];
                row.iter_mut().zip(&pivot).for_each(|(w, &p)| *w ^= field::multiply(p, factor));
            }
            rows[at] = pivot;
        }
        for row in &mut rows {
            *row = (0..row.len()).filter(|s| !is_absent(s)).map(|s| row[s]).collect();
        }
        rows
    }
}

/// Symbol `i` is 1 in data shard `i` alone, so symbol `i` of a parity is that shard's weight.
fn encode_unit_vectors(k: usize, m: usize) -> Result<Vec<Vec<u8>>, reed_solomon_simd::Error> {
    // The crate's faster engines each build 8 MiB of tables.
    let mut encoder = DefaultRateEncoder::new(k, m, BLOCK, Naive::new(), None)?;
    for shard in 0..k {
        let mut unit = [0; BLOCK];
        unit[shard] = 1;
        encoder.add_original_shard(unit)?;
    }
    let encoded = encoder.encode()?;
    let check = |(parity, block): (usize, &[u8])| {
        assert!(block[BLOCK / 2..].iter().all(|&high| high == 0), "a weight exceeds a byte");
        block[..k].iter().copied().chain((0..m).map(|other| u8::from(other == parity))).collect()
    };
    Ok(encoded.recovery_iter().enumerate().map(check).collect())
}
