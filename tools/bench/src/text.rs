//! Job and config files as people write them: in any editor's encoding, and with slips.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

const MAX_FILE: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum TextError {
    #[error("cannot read the file: {0}")]
    Unreadable(io::Error),
    #[error("a config or job file has at most 1MiB; is this one?")]
    TooLong,
    #[error("line {line} is not UTF-8; save the file as UTF-8")]
    InvalidUtf8 { line: usize },
    #[error("this UTF-16 text is damaged; save the file as UTF-8")]
    InvalidUtf16,
    #[error("this is neither UTF-8 nor UTF-16 text; save the file as UTF-8")]
    Binary,
}

/// Returns text with plain line ends. An error does not name the file.
pub fn read(file: &Path) -> Result<String, String> {
    load(file).map_err(|error| error.to_string())
}

pub(crate) fn load(file: &Path) -> Result<String, TextError> {
    let mut bytes = Vec::new();
    File::open(file)
        .and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
        .map_err(TextError::Unreadable)?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(TextError::TooLong);
    }
    decode(&bytes)
}

/// The word in `known` that `wrong` is likely to be a slip for.
pub fn nearest<'a>(wrong: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let wrong = wrong.to_lowercase();
    let scored = known.map(|right| (strsim::jaro_winkler(&wrong, right), right));
    scored.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|best| best.0 > 0.8).map(|best| best.1)
}

fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let text = match bytes {
        // These files start with ASCII, so a zero byte gives away UTF-16 that has no mark.
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let good = &bytes[..error.utf8_error().valid_up_to()];
            let line = 1 + good.iter().filter(|&&byte| byte == b'\n').count();
            TextError::InvalidUtf8 { line }
        }),
    }?;
    if text.contains('\0') {
        return Err(TextError::Binary);
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (pairs, rest) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    let text = String::from_utf16(&units).ok().filter(|_| rest.is_empty());
    text.ok_or(TextError::InvalidUtf16)
}
