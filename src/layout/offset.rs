//! Positions in a volume and in its members. The distance between two of a kind is in bytes.

use std::ops::{Add, AddAssign, Sub};

macro_rules! offset {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub struct $name(u64);

        impl $name {
            pub const ZERO: Self = Self(0);

            #[inline]
            pub const fn new(bytes: u64) -> Self {
                Self(bytes)
            }

            /// The bytes that lie before it.
            #[inline]
            pub const fn get(self) -> u64 {
                self.0
            }
        }

        impl Add<u64> for $name {
            type Output = Self;

            #[inline]
            fn add(self, bytes: u64) -> Self {
                Self(self.0 + bytes)
            }
        }

        impl AddAssign<u64> for $name {
            #[inline]
            fn add_assign(&mut self, bytes: u64) {
                self.0 += bytes;
            }
        }

        impl Sub for $name {
            type Output = u64;

            #[inline]
            fn sub(self, earlier: Self) -> u64 {
                self.0 - earlier.0
            }
        }
    };
}

offset! {
    /// A position in a volume, as hosts see it. Only the geometry turns it into a member's:
    ///
    /// ```
    /// use ballast::layout::{Geometry, RegionIndex, VolumeOffset};
    /// fn region(geometry: &Geometry, offset: VolumeOffset) -> RegionIndex {
    ///     geometry.region_of(geometry.chunk_piece(offset, 4096).band.at)
    /// }
    /// ```
    ///
    /// It cannot be passed as one:
    ///
    /// ```compile_fail,E0308
    /// use ballast::layout::{Geometry, RegionIndex, VolumeOffset};
    /// fn region(geometry: &Geometry, offset: VolumeOffset) -> RegionIndex {
    ///     geometry.region_of(offset)
    /// }
    /// ```
    VolumeOffset
}

offset! {
    /// A position in the address space that all members of a volume share.
    MemberOffset
}
