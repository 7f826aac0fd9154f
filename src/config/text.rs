//! Reads a file in the encodings that editors save.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::ConfigError;
use crate::units::Size;

const MAX_FILE: u64 = 1 << 20;

pub fn read(file: &Path) -> Result<String, ConfigError> {
    let fail = |why: String| ConfigError(format!("{}: {why}", file.display()));
    let mut bytes = Vec::new();
    File::open(file)
        .and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
        .map_err(|error| fail(format!("cannot read the config file: {error}")))?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(fail(format!("a config file has at most {}; is this one?", Size(MAX_FILE))));
    }
    decode(&bytes).map_err(fail)
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        // A config starts with ASCII, so a zero byte gives away UTF-16 that has no mark.
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let good = &bytes[..error.utf8_error().valid_up_to()];
            let line = 1 + good.iter().filter(|&&byte| byte == b'\n').count();
            format!("line {line} is not UTF-8; save the file as UTF-8")
        }),
    }?;
    if text.contains('\0') {
        return Err("this is neither UTF-8 nor UTF-16 text; save the file as UTF-8".into());
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, rest) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    let text = String::from_utf16(&units).ok().filter(|_| rest.is_empty());
    text.ok_or_else(|| "this UTF-16 text is damaged; save the file as UTF-8".into())
}
