//! What is known of volumes outside their own members, and which node of a cluster may say so.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// Says which members are current. It is written before the drives hear of the change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    pub generation: u64,
    /// The last generation known to be on all of its members.
    pub floor: u64,
    pub current: Vec<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Existence {
    /// Rolled back at the next start.
    Creating,
    Exists,
    /// Its areas are freed wherever they turn up, and the config does not bring it back.
    Deleted,
    /// As `Deleted`, but the config may create it again.
    RolledBack,
}

/// The operator's orders for a volume whose other site is lost, until it has come online.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Disaster {
    /// What hosts see from then on. `None` keeps what they saw.
    pub identity: Option<Uuid>,
    pub accept_stale: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KnownVolume {
    pub name: String,
    pub existence: Existence,
    /// All its drives are RAM, so it ends with the process.
    pub volatile: bool,
    pub native: bool,
    pub vote: Option<Vote>,
    /// The owner of its drives, in a cluster.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub estate: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disaster: Option<Disaster>,
}

impl KnownVolume {
    pub fn new(name: String, estate: &str, existence: Existence) -> Self {
        Self {
            name,
            existence,
            volatile: false,
            native: false,
            vote: None,
            estate: estate.into(),
            disaster: None,
        }
    }

    /// Its creator is gone, so a creation that was under way will never end.
    pub fn abandon_creation(&mut self) {
        if self.existence == Existence::Creating {
            self.existence = Existence::RolledBack;
        }
    }
}

/// A node's right to an estate. The higher of two wins, and the default is nobody's.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Title {
    pub epoch: u64,
    pub holder: String,
}

/// Orders the versions of a ledger.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Edition {
    pub title: Title,
    pub number: u64,
}

/// An estate's volumes and their votes, as its holder wrote them down.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ledger {
    pub edition: Edition,
    /// Those among whom its holder sought quorums.
    pub keepers: Vec<String>,
    pub volumes: BTreeMap<Uuid, KnownVolume>,
}

/// This node's last title to an estate, and how far its ledger had come.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Holding {
    pub edition: Edition,
    pub keepers: Vec<String>,
    /// The title was forced, and too few keepers have seen it since.
    pub alone: bool,
}

/// What each site and the witness keep for an estate.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deed {
    /// No lower title is obeyed.
    pub title: Title,
    pub ledger: Ledger,
}

impl Deed {
    /// Raises the fence to `title`, or gives the title that outranks it.
    pub fn admit(&mut self, title: &Title) -> Result<(), Title> {
        if *title < self.title {
            return Err(self.title.clone());
        }
        self.title.clone_from(title);
        Ok(())
    }

    /// Keeps the newer of the two ledgers, as messages may overtake each other.
    pub fn file(&mut self, ledger: Ledger) {
        if ledger.edition > self.ledger.edition {
            self.ledger = ledger;
        }
    }
}
