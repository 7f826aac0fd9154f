//! Rewrites a weighted sum of shards so that it needs few multiplications.
//!
//! A multiplication costs about ten XORs, and `a·x + (a + b)·y = a·(x + y) + b·y`. So a sum needs
//! one multiplication per linearly independent weight, not one per shard, and none for weight 1.
//! Both parities of 4+2 together take two multiplications, and those of 8+2 three.

/// The XOR of some sources, times a factor.
pub struct Product {
    /// A mask; never empty.
    pub sources: u32,
    pub factor: u8,
}

/// A weighted sum of sources: the XOR of the products and of the plain sources.
pub struct Row {
    pub products: Box<[Product]>,
    /// A mask.
    pub plain: u32,
    /// Every mask of this row lies below this bit.
    pub width: usize,
}

impl Row {
    pub fn new(mut weights: Vec<u8>) -> Self {
        let mut products = Vec::new();
        let mut plain = 0;
        for bit in (0..u8::BITS).rev() {
            let has_bit = |weight: &u8| weight >> bit == 1;
            let Some(factor) = weights.iter().copied().filter(has_bit).min() else { continue };
            let mut sources = 0;
            for (source, weight) in weights.iter_mut().enumerate().filter(|(_, w)| has_bit(w)) {
                *weight ^= factor;
                sources |= 1 << source;
            }
            match factor {
                1 => plain = sources,
                _ => products.push(Product { sources, factor }),
            }
        }
        Self { products: products.into(), plain, width: weights.len() }
    }
}

/// Plans each sum as its difference from the one before, which the kernel still holds in
/// registers. The first two parities mostly differ by a plain XOR of the data.
pub fn chain(sums: impl Iterator<Item = Vec<u8>>) -> Vec<Row> {
    let mut before = Vec::new();
    sums.map(|weights| {
        before.resize(weights.len(), 0);
        let difference = weights.iter().zip(&before).map(|(now, before)| now ^ before).collect();
        before = weights;
        Row::new(difference)
    })
    .collect()
}
