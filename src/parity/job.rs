//! Runs planned rows over buffers in one pass, with any instruction set.

use super::field::{self, BLOCK, Multiplier, Multipliers};
use super::plan::Row;

/// What becomes of an output's old content.
#[derive(Clone, Copy, PartialEq)]
pub enum Store {
    Replace,
    Add,
}

/// Arithmetic on one [`BLOCK`]. Holding a value proves that the CPU has the instructions.
pub trait Simd: Copy {
    type Block: Copy;
    /// A running total, in whatever form is cheapest to add to.
    type Sum: Copy;

    fn load(self, bytes: &[u8; BLOCK]) -> Self::Block;
    fn store(self, block: Self::Block, bytes: &mut [u8; BLOCK]);
    fn xor(self, a: Self::Block, b: Self::Block) -> Self::Block;
    fn zero(self) -> Self::Sum;
    fn add(self, sum: Self::Sum, block: Self::Block) -> Self::Sum;
    fn add_product(self, sum: Self::Sum, block: Self::Block, by: &Multiplier) -> Self::Sum;
    fn total(self, sum: Self::Sum) -> Self::Block;
}

/// Checked work: each source is `len` bytes long, and the rows name no other sources.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    rows: &'a [Row],
    sources: &'a [&'a [u8]],
    store: Store,
    len: usize,
    multipliers: &'static Multipliers,
}

impl<'a> Job<'a> {
    #[inline]
    pub fn new(
        rows: &'a [Row],
        sources: &'a [&'a [u8]],
        outputs: &[Option<&mut [u8]>],
        store: Store,
    ) -> Self {
        let len = sources[0].len();
        assert!(len.is_multiple_of(BLOCK), "a shard is not whole blocks");
        assert!(sources.iter().all(|source| source.len() == len), "sources differ in length");
        assert!(outputs.iter().flatten().all(|out| out.len() == len), "outputs differ in length");
        assert!(rows.iter().all(|row| row.width == sources.len()), "wrong number of sources");
        Self { rows, sources, store, len, multipliers: field::multipliers() }
    }
}

// All of this is inlined into a function that enables the instruction set. A closure would not
// inherit the instruction set, hence the plain loops.
impl Job<'_> {
    /// Takes `N` blocks at a time: as many as the registers hold.
    #[inline(always)]
    pub fn run<S: Simd, const N: usize>(self, simd: S, outputs: &mut [Option<&mut [u8]>]) {
        let mut at = 0;
        while at + N * BLOCK <= self.len {
            self.step::<S, N>(simd, at, outputs);
            at += N * BLOCK;
        }
        while at < self.len {
            self.step::<S, 1>(simd, at, outputs);
            at += BLOCK;
        }
    }

    #[inline(always)]
    fn step<S: Simd, const N: usize>(self, simd: S, at: usize, outputs: &mut [Option<&mut [u8]>]) {
        assert!(at + N * BLOCK <= self.len);
        // SAFETY: the masks come from rows as wide as `sources`, and the range was just checked.
        let source = |mask: u32| unsafe {
            let source = self.sources.get_unchecked(mask.trailing_zeros() as usize);
            &*source.as_ptr().add(at).cast::<[[u8; BLOCK]; N]>()
        };
        let mut sums = [simd.zero(); N];
        for (row, output) in self.rows.iter().zip(outputs) {
            for product in &row.products {
                let first = source(product.sources);
                let mut blocks = [simd.load(&first[0]); N];
                for i in 1..N {
                    blocks[i] = simd.load(&first[i]);
                }
                for mask in Suffixes(product.sources & (product.sources - 1)) {
                    for (block, bytes) in blocks.iter_mut().zip(source(mask)) {
                        *block = simd.xor(*block, simd.load(bytes));
                    }
                }
                let by = &self.multipliers[usize::from(product.factor)];
                for i in 0..N {
                    sums[i] = simd.add_product(sums[i], blocks[i], by);
                }
            }
            for mask in Suffixes(row.plain) {
                for (sum, bytes) in sums.iter_mut().zip(source(mask)) {
                    *sum = simd.add(*sum, simd.load(bytes));
                }
            }
            let Some(output) = output else { continue };
            let (output, _) = output[at..at + N * BLOCK].as_chunks_mut();
            for i in 0..N {
                let mut total = simd.total(sums[i]);
                if self.store == Store::Add {
                    total = simd.xor(total, simd.load(&output[i]));
                }
                simd.store(total, &mut output[i]);
            }
        }
    }
}

/// A mask, then the mask without its lowest bit, and so on while any bit is left.
struct Suffixes(u32);

impl Iterator for Suffixes {
    type Item = u32;

    #[inline(always)]
    fn next(&mut self) -> Option<u32> {
        let mask = self.0;
        self.0 &= mask.checked_sub(1)?;
        Some(mask)
    }
}
