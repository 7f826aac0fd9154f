//! Sets of members and sets of shards, each in one machine word.

use std::ops::{BitAnd, BitAndAssign, BitOr, BitOrAssign, Not};

use super::index::MemberIndex;

/// The positions of the bits that are set in `word`, lowest first.
#[inline]
pub fn set_bits(mut word: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (word != 0).then(|| word.trailing_zeros() as usize);
        word &= word.wrapping_sub(1);
        bit
    })
}

macro_rules! set {
    ($(#[$doc:meta])* $name:ident($word:ty) of $item:ty, $to_bit:path, $from_bit:path) => {
        $(#[$doc])*
        ///
        /// `a & b` is the intersection, `a | b` the union, and `a & !b` the difference.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct $name($word);

        impl $name {
            pub const EMPTY: Self = Self(0);
            pub const ALL: Self = Self(<$word>::MAX);

            /// The set that holds only `item`.
            #[inline]
            pub fn of(item: $item) -> Self {
                Self(1 << $to_bit(item))
            }

            #[inline]
            pub const fn from_bits(bits: $word) -> Self {
                Self(bits)
            }

            #[inline]
            pub const fn bits(self) -> $word {
                self.0
            }

            #[inline]
            pub const fn is_empty(self) -> bool {
                self.0 == 0
            }

            #[inline]
            pub const fn len(self) -> usize {
                self.0.count_ones() as usize
            }

            #[inline]
            pub fn contains(self, item: $item) -> bool {
                self.0 >> $to_bit(item) & 1 == 1
            }

            #[inline]
            pub const fn intersects(self, other: Self) -> bool {
                self.0 & other.0 != 0
            }

            #[inline]
            pub const fn is_subset(self, other: Self) -> bool {
                self.0 & !other.0 == 0
            }

            #[inline]
            pub fn insert(&mut self, item: $item) {
                *self |= Self::of(item);
            }

            #[inline]
            pub fn remove(&mut self, item: $item) {
                *self = self.without(item);
            }

            #[inline]
            pub fn without(self, item: $item) -> Self {
                self & !Self::of(item)
            }

            /// Its item, if it has exactly one.
            #[inline]
            pub fn sole(self) -> Option<$item> {
                self.0.is_power_of_two().then(|| $from_bit(self.0.trailing_zeros() as usize))
            }

            /// How many of its items come before `item`.
            #[inline]
            pub fn rank(self, item: $item) -> usize {
                Self(self.0 & (Self::of(item).0 - 1)).len()
            }

            /// Its items, lowest first.
            #[inline]
            pub fn iter(self) -> impl Iterator<Item = $item> {
                set_bits(self.0.into()).map($from_bit)
            }

            /// Those of its items that pass `test`, which sees them lowest first.
            #[inline]
            pub fn filter(self, mut test: impl FnMut($item) -> bool) -> Self {
                self.iter().filter(|&item| test(item)).collect()
            }
        }

        impl FromIterator<$item> for $name {
            #[inline]
            fn from_iter<I: IntoIterator<Item = $item>>(items: I) -> Self {
                items.into_iter().fold(Self::EMPTY, |set, item| set | Self::of(item))
            }
        }

        impl BitAnd for $name {
            type Output = Self;

            #[inline]
            fn bitand(self, other: Self) -> Self {
                Self(self.0 & other.0)
            }
        }

        impl BitOr for $name {
            type Output = Self;

            #[inline]
            fn bitor(self, other: Self) -> Self {
                Self(self.0 | other.0)
            }
        }

        impl Not for $name {
            type Output = Self;

            #[inline]
            fn not(self) -> Self {
                Self(!self.0)
            }
        }

        impl BitAndAssign for $name {
            #[inline]
            fn bitand_assign(&mut self, other: Self) {
                self.0 &= other.0;
            }
        }

        impl BitOrAssign for $name {
            #[inline]
            fn bitor_assign(&mut self, other: Self) {
                self.0 |= other.0;
            }
        }
    };
}

set! {
    /// A set of members of one volume.
    MemberSet(u64) of MemberIndex, MemberIndex::index, MemberIndex::new
}

set! {
    /// A set of shards of one stripe, which are numbered data first, then parity.
    ShardSet(u32) of usize, usize::from, usize::from
}

impl ShardSet {
    /// `count` adjacent shards, from `first` on.
    #[inline]
    pub const fn run(first: u8, count: u8) -> Self {
        Self(((1 << count) - 1) << first)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::btree_set;
    use proptest::prop_assert_eq;

    use super::*;

    proptest::proptest! {
        #[test]
        fn sets_agree_with_ordered_sets(
            a in btree_set(0usize..32, 0..6),
            b in btree_set(0usize..32, 0..20),
            item in 0usize..32,
        ) {
            let pack = |set: &BTreeSet<usize>| set.iter().copied().collect::<ShardSet>();
            let (ours, theirs) = (pack(&a), pack(&b));
            prop_assert_eq!(ours.iter().collect::<Vec<_>>(), Vec::from_iter(a.clone()));
            prop_assert_eq!(ours & !theirs, pack(&(&a - &b)));
            prop_assert_eq!((ours | theirs).len(), (&a | &b).len());
            prop_assert_eq!(ours.is_subset(theirs), a.is_subset(&b));
            prop_assert_eq!(ours.intersects(theirs), !a.is_disjoint(&b));
            prop_assert_eq!(theirs.contains(item), b.contains(&item));
            prop_assert_eq!(theirs.rank(item), b.range(..item).count());
            prop_assert_eq!(ours.sole(), a.first().copied().filter(|_| a.len() == 1));
        }
    }
}
