//! Numbers as fio reads them. By default `k` and `kb` are 1024, and `kib` is 1000.

use drivers::Nanos;

use super::error::ValueError;
use crate::time::{MICROSECOND, MILLISECOND, SECOND};

/// Sums of a few such numbers cannot overflow.
const MAX_NUMBER: f64 = (1u64 << 60) as f64;
const MAX_NESTING: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Amount {
    Bytes(u64),
    Percent(u64),
}

impl Default for Amount {
    fn default() -> Self {
        Self::Bytes(0)
    }
}

impl Amount {
    pub(crate) fn parse(text: &str, decimal: bool) -> Result<Self, ValueError> {
        match text.strip_suffix('%') {
            Some(percent) => count(percent, 0, 1_000_000).map(Self::Percent),
            None => size(text, decimal).map(Self::Bytes),
        }
    }

    /// A share is rounded down to a multiple of `unit`.
    pub(crate) fn of(self, whole: u64, unit: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => whole.saturating_mul(percent) / 100 / unit * unit,
        }
    }
}

pub(crate) fn size(text: &str, decimal: bool) -> Result<u64, ValueError> {
    let factor = |unit: &str| {
        if matches!(unit, "" | "b") {
            return Some(1);
        }
        let power = "kmgtp".find(unit.get(..1)?)? as u32 + 1;
        let opposite = match &unit[1..] {
            "" | "b" => false,
            "i" | "ib" => true,
            _ => return None,
        };
        Some(if opposite == decimal { 1024u64 } else { 1000 }.pow(power))
    };
    evaluate(text, &factor).ok_or(ValueError::Size)
}

pub(crate) fn count(text: &str, min: u64, max: u64) -> Result<u64, ValueError> {
    (size(text, false).ok().filter(|count| (min..=max).contains(count)))
        .ok_or(ValueError::Count { min, max })
}

pub(crate) fn percent(text: &str) -> Result<u64, ValueError> {
    count(text.trim_end_matches('%'), 0, 100)
}

/// A list of cores or NUMA nodes, such as `0,2-3`.
pub(super) fn cpus(text: &str) -> Result<Vec<usize>, ValueError> {
    let last = rustix::thread::CpuSet::MAX_CPU as u64 - 1;
    let mut cpus = Vec::new();
    for part in text.split(',') {
        let (low, high) = part.split_once('-').unwrap_or((part, part));
        let low = count(low, 0, last)?;
        let range = low as usize..=count(high, low, last)? as usize;
        cpus.retain(|cpu| !range.contains(cpu));
        cpus.extend(range);
    }
    Ok(cpus)
}

/// A number with no unit counts in `bare`.
pub(crate) fn time(text: &str, bare: Nanos) -> Result<Nanos, ValueError> {
    let factor = |unit: &str| match unit {
        "" => Some(bare),
        "us" | "usec" => Some(MICROSECOND),
        "ms" | "msec" => Some(MILLISECOND),
        "s" | "sec" => Some(SECOND),
        "m" | "min" => Some(60 * SECOND),
        "h" => Some(3600 * SECOND),
        "d" => Some(24 * 3600 * SECOND),
        _ => None,
    };
    // As in fio, arithmetic on times counts in microseconds unless it has a unit.
    let in_sum =
        |unit: &str| if unit.is_empty() { Some(1) } else { Some(factor(unit)? / MICROSECOND) };
    let nanos = match text.starts_with('(') {
        true => evaluate(text, &in_sum).and_then(|micros| micros.checked_mul(MICROSECOND)),
        false => evaluate(text, &factor),
    };
    (nanos.filter(|&nanos| (nanos as f64) < MAX_NUMBER)).ok_or(ValueError::Time)
}

pub(crate) fn flag(text: &str) -> Result<bool, ValueError> {
    match text.to_ascii_lowercase().as_str() {
        "" | "1" | "true" | "yes" | "on" => Ok(true),
        "0" | "false" | "no" | "off" => Ok(false),
        _ => Err(ValueError::Flag),
    }
}

pub(crate) fn choice(text: &str, choices: &[&'static str]) -> Result<&'static str, ValueError> {
    let found = choices.iter().find(|choice| choice.eq_ignore_ascii_case(text));
    found.copied().ok_or_else(|| ValueError::Choice(choices.to_vec()))
}

/// `READ,WRITE,TRIM`. The last value covers the rest, and an empty one leaves its place as it is.
pub(crate) fn per_direction<T>(
    text: &str,
    places: &mut [T; 3],
    parse: impl Fn(&str) -> Result<T, ValueError>,
) -> Result<(), ValueError> {
    let parts: Vec<&str> = text.split(',').map(str::trim).collect();
    if parts.len() > places.len() {
        return Err(ValueError::TooManyDirections);
    }
    for (index, place) in places.iter_mut().enumerate() {
        match parts[index.min(parts.len() - 1)] {
            "" => {}
            part => *place = parse(part)?,
        }
    }
    Ok(())
}

type Factor<'a> = &'a dyn Fn(&str) -> Option<u64>;

/// One number with a unit, or arithmetic on such numbers. Fractions are refused, because fio
/// would silently drop them and the unit with them.
fn evaluate(text: &str, factor: Factor) -> Option<u64> {
    let words: Vec<&str> = text.split_whitespace().collect();
    let digit = |c: char| c.is_ascii_digit();
    if words.windows(2).any(|pair| pair[0].ends_with(digit) && pair[1].starts_with(digit)) {
        return None;
    }
    let text = words.concat().to_ascii_lowercase();
    // Outside brackets, `1-5` is a range, which no caller takes.
    if text.contains('-') && !text.starts_with('(') {
        return None;
    }
    let mut parser = Parser { rest: &text, factor };
    let value = parser.sum(0)?;
    (parser.rest.is_empty() && (0.0..MAX_NUMBER).contains(&value)).then_some(value as u64)
}

struct Parser<'a> {
    rest: &'a str,
    factor: Factor<'a>,
}

impl Parser<'_> {
    fn eat(&mut self, sign: char) -> bool {
        self.rest.strip_prefix(sign).map(|rest| self.rest = rest).is_some()
    }

    fn sum(&mut self, nesting: usize) -> Option<f64> {
        let mut value = self.product(nesting)?;
        loop {
            match () {
                () if self.eat('+') => value += self.product(nesting)?,
                () if self.eat('-') => value -= self.product(nesting)?,
                () => return Some(value),
            }
        }
    }

    fn product(&mut self, nesting: usize) -> Option<f64> {
        let mut value = self.term(nesting)?;
        loop {
            match () {
                () if self.eat('*') => value *= self.term(nesting)?,
                () if self.eat('/') => value /= self.term(nesting)?,
                () => return Some(value),
            }
        }
    }

    fn term(&mut self, nesting: usize) -> Option<f64> {
        if nesting < MAX_NESTING && self.eat('(') {
            return self.sum(nesting + 1).filter(|_| self.eat(')'));
        }
        let end = self.rest.find(|c: char| !c.is_ascii_alphanumeric()).unwrap_or(self.rest.len());
        let word;
        (word, self.rest) = self.rest.split_at(end);
        let (word, radix) = word.strip_prefix("0x").map_or((word, 10), |hex| (hex, 16));
        let end = word.find(|c: char| !c.is_digit(radix)).unwrap_or(word.len());
        let number = u64::from_str_radix(&word[..end], radix).ok()?;
        Some(number as f64 * (self.factor)(&word[end..])? as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_follow_fio_and_its_base() {
        for (text, bytes) in [
            ("4k", 4096),
            ("4 KB", 4096),
            ("4KiB", 4000),
            ("1g", 1 << 30),
            ("0x1000", 4096),
            ("(2 * (1m + 4k) - 8k)", 2 << 20),
        ] {
            assert_eq!(size(text, false), Ok(bytes), "{text}");
        }
        assert_eq!((size("4k", true), size("4KiB", true)), (Ok(4000), Ok(4096)));
        for text in ["", "k", "1.5g", "-1", "4x", "1 2", "9999999p", "(1", "(1/0)", "8-4", "4é"] {
            assert!(size(text, false).is_err(), "{text}");
        }
        assert!(size(&"(".repeat(100_000), false).is_err());
    }

    #[test]
    fn times_follow_fio() {
        assert_eq!(time("2", SECOND), Ok(2 * SECOND));
        assert_eq!(time("2M", SECOND), Ok(120 * SECOND));
        assert_eq!(time("500 ms", SECOND), Ok(500 * MILLISECOND));
        assert_eq!(time("(2*3s)", SECOND), Ok(6 * SECOND));
    }
}
