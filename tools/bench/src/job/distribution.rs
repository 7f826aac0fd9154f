//! The values of `random_distribution`.

use super::error::ValueError;
use super::value::{self, Amount};

const MAX_ZONES: usize = 256;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Distribution {
    #[default]
    Uniform,
    Zipf(f64),
    Pareto(f64),
    /// For each direction, the zone of each of 100 equal chances. With none, all is one zone.
    Zoned([Vec<Zone>; 3]),
    /// The numbers of the blocks to visit, in order.
    Sequence(Vec<u64>),
}

/// A part of a job's range.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Zone {
    pub(crate) start: Amount,
    pub(crate) end: Amount,
}

impl Distribution {
    pub(super) fn parse(text: &str, decimal: bool) -> Result<Self, ValueError> {
        let (kind, shape) = text.split_once(':').unwrap_or((text, ""));
        let kinds = ["random", "zipf", "pareto", "zoned", "zoned_abs", "sequence"];
        match (value::choice(kind.trim(), &kinds)?, shape.trim().parse::<f64>()) {
            ("random", _) => Ok(Self::Uniform),
            ("zipf", Ok(theta)) if theta > 0.0 && theta <= 100.0 && theta != 1.0 => {
                Ok(Self::Zipf(theta))
            }
            ("pareto", Ok(power)) if power > 0.0 && power < 1.0 => Ok(Self::Pareto(power)),
            ("zipf" | "pareto", _) => Err(ValueError::Distribution),
            ("sequence", _) => {
                let block = |text| value::count(text, 0, u32::MAX.into());
                shape.split(',').map(block).collect::<Result<_, _>>().map(Self::Sequence)
            }
            (_, _) if shape.trim().is_empty() => Err(ValueError::Zones),
            (kind, _) => {
                let mut chances = Default::default();
                let parse = |text: &str| zones(text, kind == "zoned_abs", decimal);
                value::per_direction(shape, &mut chances, parse)?;
                Ok(Self::Zoned(chances))
            }
        }
    }
}

/// Reads `ACCESSES/SIZE:...`. Zones whose share of the range is left blank divide the rest.
fn zones(text: &str, in_bytes: bool, decimal: bool) -> Result<Vec<Zone>, ValueError> {
    let mut entries = Vec::new();
    for entry in text.split(':').map(str::trim).filter(|entry| !entry.is_empty()) {
        let (accesses, size) = entry.split_once('/').unwrap_or((entry, ""));
        let size = match size {
            _ if in_bytes => Some(value::size(size, decimal)?),
            "" => None,
            _ => Some(value::percent(size)?),
        };
        entries.push((value::percent(accesses)?, size));
    }
    let given = entries.iter().filter_map(|entry| entry.1).fold(0, u64::saturating_add);
    let accesses: u64 = entries.iter().map(|entry| entry.0).sum();
    if entries.len() > MAX_ZONES || accesses != 100 || (!in_bytes && given > 100) {
        return Err(ValueError::Zones);
    }
    let blanks = entries.iter().filter(|entry| entry.1.is_none()).count() as u64;
    let amount = if in_bytes { Amount::Bytes } else { Amount::Percent };
    let (mut chances, mut start) = (Vec::new(), 0u64);
    for (accesses, size) in entries {
        let end = start.saturating_add(size.unwrap_or_else(|| (100 - given) / blanks));
        let zone = Zone { start: amount(start), end: amount(end) };
        chances.extend(std::iter::repeat_n(zone, accesses as usize));
        start = end;
    }
    Ok(chances)
}
