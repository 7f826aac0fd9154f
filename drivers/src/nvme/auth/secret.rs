//! Keys in the form that `nvme gen-dhchap-key` prints.

use std::fmt;
use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::hash::Hash;

/// Has no `Display` or `Serialize`, and a blank `Debug`, so that it cannot be shown by accident.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret {
    text: String,
    key: Vec<u8>,
    /// Ties the key to its owner's NQN.
    transform: Option<Hash>,
}

impl Secret {
    pub fn from_key(key: [u8; 32]) -> Self {
        let checked = [&key[..], &crc_fast::crc32_iso_hdlc(&key).to_le_bytes()].concat();
        let text = format!("DHHC-1:00:{}:", BASE64_STANDARD.encode(checked));
        Self { text, key: key.into(), transform: None }
    }

    pub(crate) fn parse(text: &str) -> Result<Self, SecretError> {
        let text = text.trim();
        let fields: Vec<&str> = text.strip_suffix(':').unwrap_or(text).splitn(3, ':').collect();
        let ["DHHC-1", transform, encoded] = fields[..] else { return Err(SecretError::Form) };
        let transform = match transform.parse() {
            Ok(0) => None,
            id => Some(id.ok().and_then(Hash::from_id).ok_or(SecretError::Hash)?),
        };
        let bytes = BASE64_STANDARD.decode(encoded).map_err(|_| SecretError::Base64)?;
        match bytes.split_last_chunk() {
            Some((key, _)) if ![32, 48, 64].contains(&key.len()) => Err(SecretError::Length),
            Some((key, crc)) if crc_fast::crc32_iso_hdlc(key) == u32::from_le_bytes(*crc) => {
                Ok(Self { text: text.into(), key: key.into(), transform })
            }
            _ => Err(SecretError::Checksum),
        }
    }

    /// The text that this was parsed from, for storing.
    pub fn reveal(&self) -> &str {
        &self.text
    }

    pub(super) fn key_for(&self, nqn: &str) -> Vec<u8> {
        match self.transform {
            Some(hash) => hash.hmac(&self.key, &[nqn.as_bytes(), b"NVMe-over-Fabrics"]),
            None => self.key.clone(),
        }
    }
}

/// Why some text is not a key. No variant holds any of the text.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SecretError {
    #[error("the key does not have the form DHHC-1:00:...:; {ADVICE}")]
    Form,
    #[error("the key names an unknown hash; {ADVICE}")]
    Hash,
    #[error("the key is not valid base64; {ADVICE}")]
    Base64,
    #[error("the key is not 32, 48 or 64 bytes long; {ADVICE}")]
    Length,
    #[error("the key fails its checksum; {ADVICE}")]
    Checksum,
}

const ADVICE: &str = "paste the whole line that `nvme gen-dhchap-key` prints";

impl FromStr for Secret {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text).map_err(|error| error.to_string())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
