//! Weighted choices whose weights each seed draws for itself.
//!
//! With every kind of event always on, they get in each other's way: a drive seldom stays away
//! for long if drives are also repaired all the time. So a seed switches some kinds off, and
//! favours a few of the rest.

use fastrand::Rng;

#[derive(Clone, Debug)]
pub struct Mix<T>(Vec<(T, u32)>);

impl<T: Copy> Mix<T> {
    /// Every kind, at its usual weight.
    pub fn usual(kinds: &[(T, u32)]) -> Self {
        Self(kinds.to_vec())
    }

    /// The first kind, and about half of the others, at up to 16 times their usual weights.
    pub fn draw(rng: &mut Rng, kinds: &[(T, u32)]) -> Self {
        let weigh = |(index, &(kind, usual)): (usize, &(T, u32))| {
            (index == 0 || rng.bool()).then(|| (kind, usual << rng.u8(..5)))
        };
        Self(kinds.iter().enumerate().filter_map(weigh).collect())
    }

    pub fn pick(&self, rng: &mut Rng) -> T {
        let mut left = rng.u32(..self.0.iter().map(|(_, weight)| weight).sum::<u32>());
        let is_picked = |&&(_, weight): &&(T, u32)| {
            let picked = left < weight;
            left = left.wrapping_sub(weight);
            picked
        };
        self.0.iter().find(is_picked).unwrap().0
    }
}

/// A probability, in sixteenths.
#[derive(Clone, Copy, Debug)]
pub struct Odds(pub u8);

impl Odds {
    pub fn draw(rng: &mut Rng, sixteenths: &[u8]) -> Self {
        Self(*rng.choice(sixteenths).unwrap())
    }

    pub fn hit(self, rng: &mut Rng) -> bool {
        rng.u8(..16) < self.0
    }
}
