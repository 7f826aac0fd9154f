//! The cluster's shared secret, and what is derived from it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use drivers::nvme::auth::Secret;
use hmac::{Hmac, Mac};
use sha2::Sha256;

const LEAST_BYTES: usize = 32;
pub const TAG_BYTES: usize = 32;

pub struct Key(Vec<u8>);

impl Key {
    pub fn read(path: &Path) -> Result<Self, String> {
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|file| file.take(4096).read_to_end(&mut bytes));
        let why = match read {
            Ok(_) if bytes.trim_ascii().len() >= LEAST_BYTES => {
                return Ok(Self(bytes.trim_ascii().into()));
            }
            Ok(_) => format!("it has fewer than {LEAST_BYTES} characters"),
            Err(error) => error.to_string(),
        };
        Err(format!(
            "cannot use the cluster's secret in {}: {why}; make one with \
             `head -c 32 /dev/urandom | base64`, and give every member the same",
            path.display()
        ))
    }

    fn mac(&self, parts: &[&[u8]]) -> Hmac<Sha256> {
        let mut mac = Hmac::new_from_slice(&self.0).expect("a key of any length will do");
        for part in parts {
            Mac::update(&mut mac, &(part.len() as u64).to_le_bytes());
            Mac::update(&mut mac, part);
        }
        mac
    }

    pub fn tag(&self, parts: &[&[u8]]) -> [u8; TAG_BYTES] {
        self.mac(parts).finalize().into_bytes().into()
    }

    /// In constant time.
    pub fn verifies(&self, parts: &[&[u8]], tag: &[u8]) -> bool {
        self.mac(parts).verify_slice(tag).is_ok()
    }

    pub fn derive(&self, parts: &[&[u8]]) -> Self {
        Self(self.tag(parts).into())
    }

    /// The borrower's and the lender's DH-HMAC-CHAP keys for one drive export.
    pub fn drive_export_secrets(&self, token: u64) -> [Secret; 2] {
        ["borrower", "lender"]
            .map(|side| Secret::from_key(self.tag(&[side.as_bytes(), &token.to_le_bytes()])))
    }
}
