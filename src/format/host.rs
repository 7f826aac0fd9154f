//! A host that may use a volume, as the volume's record lists it.

use drivers::nvme::auth;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ListedHost {
    pub nqn: String,
    /// The host must prove that it has this.
    pub secret: Option<StoredSecret>,
    /// The appliance proves that it has this, if the host asks.
    pub controller_secret: Option<StoredSecret>,
}

/// Stored as `nvme gen-dhchap-key` prints it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredSecret(pub auth::Secret);

impl Serialize for StoredSecret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.reveal().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for StoredSecret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.trim().parse().map(Self).map_err(de::Error::custom)
    }
}
