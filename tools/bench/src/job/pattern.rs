//! The bytes of `verify_pattern` and `buffer_pattern`.

use super::error::ValueError;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Byte {
    Fixed(u8),
    /// This byte of the block's offset, counted from the least significant.
    OfOffset(u8),
}

/// It has at least one byte, and repeats to fill a block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pattern(Vec<Byte>);

impl Pattern {
    /// Reads any series of `0xHEX`, decimal numbers, `"text"` and `%o`.
    pub(super) fn parse(mut text: &str) -> Result<Self, ValueError> {
        let mut bytes = Vec::new();
        while !text.is_empty() {
            text = match text.strip_prefix("%o") {
                Some(rest) => {
                    bytes.extend((0..8).map(Byte::OfOffset));
                    rest
                }
                None => {
                    let (fixed, rest) = literal(text).ok_or(ValueError::Pattern)?;
                    bytes.extend(fixed.into_iter().map(Byte::Fixed));
                    rest
                }
            };
        }
        if bytes.is_empty() { Err(ValueError::Pattern) } else { Ok(Self(bytes)) }
    }

    /// Fills `data`, which begins `skipped` bytes into the block at `offset`.
    pub(crate) fn fill(&self, offset: u64, skipped: u64, data: &mut [u8]) {
        let (before, after) = self.0.split_at((skipped % self.0.len() as u64) as usize);
        for (place, byte) in data.iter_mut().zip(after.iter().chain(before)) {
            *place = match *byte {
                Byte::Fixed(byte) => byte,
                Byte::OfOffset(index) => offset.to_le_bytes()[usize::from(index)],
            };
        }
        let mut filled = self.0.len();
        while filled < data.len() {
            data.copy_within(..filled.min(data.len() - filled), filled);
            filled *= 2;
        }
    }
}

/// The bytes of the text or number that `text` begins with, and what follows it.
fn literal(text: &str) -> Option<(Vec<u8>, &str)> {
    if let Some(quoted) = text.strip_prefix('"') {
        return quoted.split_once('"').map(|(inside, rest)| (inside.into(), rest));
    }
    let is_hex = |text: &str| text.starts_with("0x") || text.starts_with("0X");
    // A number's digits end where the next number's 0x begins.
    let end_of_digits = |from: usize, radix| {
        let ends = |&(at, c): &(usize, char)| !c.is_digit(radix) || is_hex(&text[from + at..]);
        text[from..].char_indices().find(ends).map_or(text.len(), |(at, _)| from + at)
    };
    if is_hex(text) {
        let end = end_of_digits(2, 16);
        let byte = |digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
        let bytes: Vec<u8> = text.as_bytes()[2..end].rchunks(2).rev().filter_map(byte).collect();
        return (end > 2).then(|| (bytes, &text[end..]));
    }
    // A decimal number is stored low byte first, in as few bytes as hold it.
    let (digits, rest) = text.split_at(end_of_digits(usize::from(text.starts_with('-')), 10));
    let number: i32 = digits.parse().ok()?;
    let len = (4 - number.leading_zeros() as usize / 8).max(1);
    Some((number.to_le_bytes()[..len].into(), rest))
}
