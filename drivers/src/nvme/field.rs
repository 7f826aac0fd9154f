//! Text in fields of a fixed length.

/// Fills a text field, cutting what does not fit. ASCII fields are padded with spaces, NQNs with 0.
pub fn padded<const N: usize>(text: &str, padding: u8) -> [u8; N] {
    std::array::from_fn(|at| text.as_bytes().get(at).copied().unwrap_or(padding))
}

/// Reads a text field, without its padding and with control characters replaced.
pub fn text(field: &[u8]) -> String {
    let bytes = field.split(|&byte| byte == 0).next().unwrap_or_default();
    String::from_utf8_lossy(bytes).trim().replace(char::is_control, "?")
}
