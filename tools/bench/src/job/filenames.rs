//! The drives that a `filename` names. fio puts colons between paths, and URIs have colons too.

use std::path::Path;

use drivers::{DriveError, DriveUri};

pub(crate) const MAX_FILES: usize = 64;
const SCHEMES: [&str; 5] = ["pci", "file", "ram", "null", "nvme-tcp"];

pub(crate) fn parse(filename: &str) -> Result<Vec<DriveUri>, DriveError> {
    // No argument or job file can hold a zero byte, so one can stand in for an escaped colon.
    let hidden = filename.replace("\\:", "\0");
    let parts: Vec<String> = hidden.split(':').map(|part| part.replace('\0', ":")).collect();
    let whole = parts.join(":");
    let is_one_uri = looks_like_uri(&whole) && !parts.iter().all(|part| has_scheme(part));
    let parts = if is_one_uri { vec![whole] } else { parts };
    parts.iter().filter(|part| !part.is_empty()).map(|part| drive(part)).collect()
}

fn has_scheme(text: &str) -> bool {
    let known = |scheme: &str| SCHEMES.iter().any(|known| known.eq_ignore_ascii_case(scheme));
    text.split_once(':').is_some_and(|(scheme, _)| known(scheme.trim()))
}

/// A misspelt URI counts too, so that it is refused instead of being created as several files.
fn looks_like_uri(text: &str) -> bool {
    let Some((_, rest)) = text.split_once(':') else { return false };
    let is_pci_address = format!("pci:{rest}").parse::<DriveUri>().is_ok();
    let has_uri_form = rest.is_empty() || rest.starts_with("//") || is_pci_address;
    has_scheme(text) || (has_uri_form && !text.starts_with(['/', '.']))
}

fn drive(name: &str) -> Result<DriveUri, DriveError> {
    if looks_like_uri(name) {
        return name.parse();
    }
    let is_null = ["/dev/null", "/dev/zero"].iter().any(|null| Path::new(name) == Path::new(null));
    Ok(if is_null { DriveUri::Null { untouched: false } } else { DriveUri::File(name.into()) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn colons_separate_paths_and_not_the_parts_of_a_uri() {
        for (filename, drives) in [
            ("a:b", "file:a file:b"),
            ("./a:/b\\:c:", "file:./a file:/b:c"),
            ("file:a:b", "file:a:b"),
            ("RAM:", "ram:"),
            ("/dev/null:/dev/zero", "null: null:"),
            ("pci:0000:01:00.0", "pci:0000:01:00.0"),
            ("pci\\:0000\\:01\\:00.0", "pci:0000:01:00.0"),
            ("pci\\:01\\:00.0:pci\\:02\\:00.0", "pci:0000:01:00.0 pci:0000:02:00.0"),
            ("nvme-tcp\\://127.0.0.1:4421/nqn.a:b", "nvme-tcp://127.0.0.1:4421/nqn.a:b"),
        ] {
            let found: Vec<_> = parse(filename).unwrap().iter().map(DriveUri::to_string).collect();
            assert_eq!(found.join(" "), drives);
        }
        for slip in ["rma:", "pcie:0000:01:00.0", "0000:01:00.0", "nvme_tcp://127.0.0.1/nqn.a"] {
            assert!(parse(slip).unwrap_err().0.contains("is not a drive URI"), "{slip}");
        }
    }
}
