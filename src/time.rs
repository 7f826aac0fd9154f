//! Points in time and lengths of time, in nanoseconds, with only the arithmetic that makes sense.
//!
//! The drivers take a bare `u64`, and so do atomic counters: `.0` converts at those edges.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Div, Mul, Rem, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub const MICROSECOND: Span = Span::micros(1);
pub const MILLISECOND: Span = Span::millis(1);
pub const SECOND: Span = Span::secs(1);
pub const MINUTE: Span = Span::minutes(1);
pub const HOUR: Span = Span::minutes(60);

/// A length of time. It is read, shown and serialized as people write it: see [`crate::units`].
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub u64);

/// A point on the monotonic clock, which starts with the process. It is never stored or sent.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

/// A point on the wall clock, since 1970. It outlasts a restart, but anybody may set that clock,
/// so safety never depends on it.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct WallTime(pub u64);

impl Span {
    pub const fn micros(count: u64) -> Self {
        Self(count * 1000)
    }

    pub const fn millis(count: u64) -> Self {
        Self::micros(count * 1000)
    }

    pub const fn secs(count: u64) -> Self {
        Self::millis(count * 1000)
    }

    pub const fn minutes(count: u64) -> Self {
        Self::secs(count * 60)
    }

    #[inline]
    pub fn saturating_mul(self, factor: u64) -> Self {
        Self(self.0.saturating_mul(factor))
    }

    /// The mean of `count` spans whose sum this is, if there are any.
    #[inline]
    pub fn checked_div(self, count: u64) -> Option<Self> {
        self.0.checked_div(count).map(Self)
    }

    /// How many of `unit` it takes to cover this span.
    pub fn div_ceil(self, unit: Self) -> u64 {
        self.0.div_ceil(unit.0)
    }
}

/// Each line gives an operator, the types of its operands, and the type of its result.
macro_rules! operators {
    ($($trait:ident::$method:ident($left:ident, $right:ident) -> $result:ident;)*) => {$(
        impl $trait<$right> for $left {
            type Output = $result;

            #[inline(always)]
            fn $method(self, right: $right) -> $result {
                $result(self.0.$method(right.0))
            }
        }
    )*};
}

operators! {
    Add::add(Span, Span) -> Span;
    Sub::sub(Span, Span) -> Span;
    Add::add(Time, Span) -> Time;
    Sub::sub(Time, Span) -> Time;
    Sub::sub(Time, Time) -> Span;
    Rem::rem(Time, Span) -> Span;
    Add::add(WallTime, Span) -> WallTime;
    Sub::sub(WallTime, WallTime) -> Span;
}

/// What all three types have in common.
macro_rules! common {
    ($($name:ident),*) => {$(
        impl $name {
            pub const ZERO: Self = Self(0);
            pub const MAX: Self = Self(u64::MAX);

            #[inline(always)]
            pub fn saturating_add(self, span: Span) -> Self {
                Self(self.0.saturating_add(span.0))
            }

            /// By how much this exceeds `other`, or zero if it does not.
            #[inline(always)]
            pub fn saturating_sub(self, other: Self) -> Span {
                Span(self.0.saturating_sub(other.0))
            }
        }

        /// The bare number of nanoseconds.
        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl AddAssign<Span> for $name {
            #[inline(always)]
            fn add_assign(&mut self, span: Span) {
                self.0 += span.0;
            }
        }
    )*};
}

common!(Span, Time, WallTime);

impl Mul<u64> for Span {
    type Output = Self;

    #[inline(always)]
    fn mul(self, factor: u64) -> Self {
        Self(self.0 * factor)
    }
}

impl Mul<Span> for u64 {
    type Output = Span;

    #[inline(always)]
    fn mul(self, span: Span) -> Span {
        span * self
    }
}

impl Div<u64> for Span {
    type Output = Self;

    #[inline(always)]
    fn div(self, parts: u64) -> Self {
        Self(self.0 / parts)
    }
}

impl Div for Span {
    type Output = u64;

    #[inline(always)]
    fn div(self, unit: Self) -> u64 {
        self.0 / unit.0
    }
}

impl Sum for Span {
    fn sum<I: Iterator<Item = Self>>(spans: I) -> Self {
        spans.fold(Self::ZERO, Self::add)
    }
}

impl From<Span> for Duration {
    fn from(span: Span) -> Self {
        Self::from_nanos(span.0)
    }
}
