//! The faults that an operator can inject into a drive.

use std::str::FromStr;

use drivers::Nanos;
use serde::{Deserialize, Serialize};

/// The drivers' [`drivers::Fault`] and [`drivers::Corruption`], which say what each does.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Fault {
    Delay { nanos: Nanos },
    Hang,
    Errors,
    Unplug,
    Pause { nanos: Nanos, period: Nanos },
    Rate { bytes_per_second: u64 },
    Corrupt { fraction: Fraction },
    LoseWrites { fraction: Fraction },
    Misdirect { fraction: Fraction },
}

/// A share from 0 to 1. As text it may be a percentage.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "f64", into = "f64")]
pub struct Fraction(f64);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a fraction; write a number from 0 to 1, such as 0.01")]
pub struct BadFraction(String);

impl TryFrom<f64> for Fraction {
    type Error = BadFraction;

    fn try_from(share: f64) -> Result<Self, BadFraction> {
        (0.0..=1.0).contains(&share).then_some(Self(share)).ok_or(BadFraction(share.to_string()))
    }
}

impl From<Fraction> for f64 {
    fn from(fraction: Fraction) -> Self {
        fraction.0
    }
}

impl FromStr for Fraction {
    type Err = BadFraction;

    fn from_str(text: &str) -> Result<Self, BadFraction> {
        let (number, whole) = text.trim().strip_suffix('%').map_or((text, 1.0), |n| (n, 100.0));
        let share = number.trim().parse::<f64>().ok().map(|number| number / whole);
        share.and_then(|share| share.try_into().ok()).ok_or_else(|| BadFraction(text.into()))
    }
}
