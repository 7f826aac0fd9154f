//! What the members of a cluster say to each other.
//!
//! The first release ignores fields that it does not know, and fails on such variants. So each
//! later field has a default, and [`Reply::Voted`] goes only to a member that sent [`Expected`].

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::api::{HostSpec, MAX_HOSTS};
use crate::format::ledger::{Edition, Ledger, Lineage, Progress, Title};
use crate::format::mailbox::Pulse;
use crate::volume::Geometry;

/// With room for an ordinal.
const MAX_NAME: usize = 80;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Peer {
    /// The other node, over the interconnect.
    Partner,
    /// A member, as the place where drives are.
    Site(String),
    Witness,
}

impl Peer {
    /// Whether it is displayed as `name`, which is how ledgers list a voter.
    pub fn is_named(&self, name: &str) -> bool {
        match self {
            Self::Partner => false,
            Self::Site(site) => name.strip_prefix("site ") == Some(site),
            Self::Witness => name == "witness",
        }
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Partner => f.write_str("interconnect"),
            Self::Site(name) => write!(f, "site {name}"),
            Self::Witness => f.write_str("witness"),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// The answer has the offers too, unless the asker knows them by this mark.
    Beat { beat: Beat, offers_known: u64 },
    /// Asks the holder to hand the estate over.
    Yield { estate: String },
    Look {
        estate: String,
        for_pulse: bool,
        #[serde(default)]
        known: Option<Known>,
    },
    /// Fences off every lower title, and asks for the ledger.
    Claim {
        estate: String,
        title: Title,
        #[serde(default)]
        expected: Option<Expected>,
    },
    /// Fences off every lower title too.
    File {
        estate: String,
        ledger: Ledger,
        #[serde(default)]
        expected: Option<Expected>,
    },
    /// For the witness: whether it could store a vote now. It refuses if it is not one store.
    Probe { estate: String },
    /// For the witness, which has no mailbox.
    Post { estate: String, pulse: Pulse },
    /// Ends the drive's last loan, so that none of its writes can land, and starts a new one.
    Borrow {
        drive: String,
        title: Title,
        #[serde(default)]
        lineage: Option<Lineage>,
    },
}

/// What a node that looks at a voter knows of it already.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Known {
    pub seen: Vec<Progress>,
    /// The incarnation and edition of the ledger that need not be sent again.
    pub cached: Option<(Uuid, Edition)>,
}

/// What a node that asks for a vote takes the voter to be.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Expected {
    pub seen: Vec<Progress>,
    pub lineage: Lineage,
}

/// A voter's account of itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    /// Only what is durable.
    pub progress: Progress,
    pub ledger: Option<Box<Ledger>>,
    pub cannot_save: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    Beat {
        beat: Beat,
        offers_mark: u64,
        offers: Option<BTreeMap<String, Vec<Offer>>>,
    },
    Seen {
        title: Title,
        pulse: Option<Pulse>,
        #[serde(default)]
        report: Option<Report>,
    },
    /// In place of `Granted` or `Done`.
    Voted(Report),
    Granted(Ledger),
    Lent {
        token: u64,
    },
    Done,
    Outranked(Title),
    /// The member is there, and says why not.
    Refused(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    Starting,
    Serving,
    /// The other node is asked to take it.
    Released,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Beat {
    pub sequence: u64,
    pub estates: BTreeMap<String, (Pulse, Stage)>,
    /// Those that answer the sender.
    pub reaches: Vec<Peer>,
    /// It is stopping, and will take nothing.
    pub leaving: bool,
    /// The estates for which it has no quorum.
    #[serde(default)]
    pub cannot_take: Vec<String>,
    /// By estate, what it sees in the way of a takeover.
    #[serde(default)]
    pub hindrances: BTreeMap<String, String>,
    /// By estate, what the witness has acknowledged to it. A copy of that witness holds less.
    #[serde(default)]
    pub witnessed: BTreeMap<String, Progress>,
}

/// A volume as hosts see it, so that they can connect through the node that does not hold it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    pub name: String,
    pub uuid: Uuid,
    pub size: u64,
    pub geometry: Geometry,
    pub read_only: bool,
    pub allow_any_host: bool,
    pub hosts: Vec<HostSpec>,
}

impl Offer {
    pub fn is_sound(&self) -> bool {
        self.geometry.is_valid() && self.name.len() <= MAX_NAME && self.hosts.len() <= MAX_HOSTS
    }
}
