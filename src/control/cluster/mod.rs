//! This appliance as a member of a cluster. `crate::cluster` has the terms.
//!
//! | File | Job |
//! | --- | --- |
//! | `contact` | Asking other members, and who counts as silent |
//! | `beats` | Heartbeats, and the volumes that the nodes offer each other |
//! | `site` | Keeping promises, and lending drives under them |
//! | `state_dir` | Whether this member's own records can be believed, and saved |
//! | `voters` | Watching the voters, and which of them count |
//! | `standby` | When it is this node's turn to claim a failover group |
//! | `takeover` | Claiming it, and why that is safe |
//! | `holding` | Serving a failover group, and letting it go |
//! | `filing` | Filing its group record with the voters, and keeping their roster |
//! | `sources` | Which node could serve which volume |
//! | `mailboxes` | Drive heartbeats and group records on the drives |
//! | `calls`, `status`, `hindrance` | The operator's side |

mod beats;
mod calls;
mod contact;
mod filing;
mod hindrance;
mod holding;
mod mailboxes;
mod site;
mod sources;
mod standby;
mod state_dir;
mod status;
mod takeover;
mod voters;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

pub use calls::Force;

use super::discovery::Phase;
use super::node::Node;
use crate::cluster::{Beat, Network, Offer, Peer, Reply, Request, Voters};
use crate::config::ClusterConfig;
use crate::format::group_record::{Ballot, GroupRecord, Progress, RecordVersion};
use crate::format::mailbox::DriveHeartbeat;
use crate::time::Span;

/// Ticks in a timeout. Silence is counted in ticks, so a node's own pause is nobody's silence.
const PATIENCE: u64 = 6;

pub struct Cluster {
    node: Rc<Node>,
    pub config: ClusterConfig,
    network: Arc<dyn Network>,
    groups: Vec<FailoverGroup>,
    ticks: Cell<u64>,
    contacts: RefCell<BTreeMap<Peer, contact::Contact>>,
    /// The partner's last.
    beat: RefCell<Beat>,
    /// The next heartbeat should not wait for its tick.
    has_news: Cell<bool>,
    /// Of the partner's offers, as last received.
    offers_mark: Cell<u64>,
    leaving: Cell<bool>,
    /// The mailboxes of this site's drives have been read.
    site_is_open: Cell<bool>,
    /// A save of this member's records has been failing or hanging for the timeout.
    cannot_save: Cell<bool>,
    /// By drive.
    drive_exports: RefCell<BTreeMap<usize, site::Exported>>,
}

#[derive(Default)]
struct FailoverGroup {
    /// Its owner's.
    name: String,
    voters: Voters,
    /// The highest that anybody has shown.
    ballot: RefCell<Ballot>,
    /// The holder's newest, and the tick at which it last gave a sign of life.
    heartbeat: RefCell<Option<DriveHeartbeat>>,
    alive_at: Cell<u64>,
    /// The newest that anybody has shown, which a quorum may never have had.
    newest: RefCell<Rc<GroupRecord>>,
    views: RefCell<BTreeMap<Peer, voters::View>>,
    /// Its volumes, for hosts to connect to while they are not served here.
    offers: RefCell<Option<Vec<Offer>>>,
    wish: Cell<Option<Wish>>,
    released_at: Cell<Option<u64>>,
    /// The tick at which this node last stopped holding it, for any reason.
    let_go_at: Cell<Option<u64>>,

    // As one of its sites.
    /// The first version of the records that has this site's promise as it is now.
    promise_recorded_in: Cell<u64>,
    promise_saved: RefCell<Progress>,

    // While it is held here.
    group_record: RefCell<GroupRecord>,
    /// The first version of the records that has that group record.
    recorded_in: Cell<u64>,
    /// The first version of the records after which a restart would not go on `alone`.
    rejoined_in: Cell<u64>,
    /// What each voter has acknowledged.
    filed: RefCell<BTreeMap<Peer, Progress>>,
    /// A version that a volume has waited for, and since which tick.
    awaited: RefCell<Option<(RecordVersion, u64)>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Wish {
    HandOver,
    Seize(Force),
}

impl Cluster {
    pub fn new(node: &Rc<Node>, config: &ClusterConfig, network: Arc<dyn Network>) -> Rc<Self> {
        let group = |(name, sites): (&str, std::collections::BTreeSet<&str>)| FailoverGroup {
            name: name.into(),
            voters: Voters {
                sites: sites.into_iter().map(|site| Peer::Site(site.into())).collect(),
                has_witness: !config.witness.is_empty(),
            },
            ..FailoverGroup::default()
        };
        let cluster = Rc::new(Self {
            node: node.clone(),
            config: config.clone(),
            network,
            groups: ClusterConfig::groups(&node.config.drives).into_iter().map(group).collect(),
            ticks: Cell::new(0),
            contacts: RefCell::default(),
            beat: RefCell::default(),
            has_news: Cell::new(false),
            offers_mark: Cell::new(0),
            leaving: Cell::new(false),
            site_is_open: Cell::new(false),
            cannot_save: Cell::new(false),
            drive_exports: RefCell::default(),
        });
        node.runtime.spawn(cluster.clone().run());
        cluster
    }

    async fn run(self: Rc<Self>) {
        let runtime = &self.node.runtime;
        runtime.spawn(self.clone().watch_state_dir());
        self.open_site().await;
        if self.config.is_node(&self.config.node) {
            runtime.spawn(self.clone().tick());
            runtime.spawn(self.clone().send_beats());
            for (index, group) in self.groups.iter().enumerate() {
                self.recall(group);
                runtime.spawn(self.clone().tend(index));
                if group.voters.has_witness {
                    runtime.spawn(self.clone().probe_witness(index));
                }
                for voter in group.voters.all() {
                    runtime.spawn(self.clone().watch(index, voter.clone()));
                }
            }
            let is_settled = |group: &FailoverGroup| match self.phase(group) {
                Phase::Standby => {
                    group.offers.borrow().is_some() || self.ticks.get() > 2 * PATIENCE
                }
                phase => phase == Phase::Serving,
            };
            runtime.until(|| self.groups.iter().all(is_settled)).await;
        }
        self.node.publish_catalog();
        self.node.ready.set(true);
    }

    async fn tend(self: Rc<Self>, index: usize) {
        let group = &self.groups[index];
        loop {
            self.acquire(group).await;
            self.hold(group).await;
        }
    }

    /// Answers the member called `from`.
    pub async fn answer(&self, from: &str, request: Request) -> Reply {
        let answer = match request {
            _ if !self.config.is_node(from) => Err(format!("{from} is not a node")),
            Request::Beat { beat, offers_known } => Ok(self.answer_beat(beat, offers_known)),
            Request::Yield { group } => {
                self.group(&group).and_then(|group| self.hand_over(group)).map(|()| Reply::Done)
            }
            request => self.answer_as_site(from, request).await,
        };
        answer.unwrap_or_else(Reply::Refused)
    }

    fn group(&self, name: &str) -> Result<&FailoverGroup, String> {
        let found = self.groups.iter().find(|group| group.name == name);
        found.ok_or_else(|| format!("{name:?} owns no drives"))
    }

    fn phase(&self, group: &FailoverGroup) -> Phase {
        self.node.phase(&group.name)
    }

    fn own_site(&self) -> Peer {
        Peer::Site(self.config.node.clone())
    }

    pub fn partner_name(&self) -> &str {
        self.config.partner().map_or("a node", |partner| &partner.name)
    }

    fn period(&self) -> Span {
        self.config.timeout / PATIENCE
    }

    /// A new ballot is a sign of its holder's life. If the failover group is held here, that now ends.
    fn note_ballot(&self, group: &FailoverGroup, ballot: &Ballot) {
        if *ballot > *group.ballot.borrow() {
            group.ballot.replace(ballot.clone());
            group.alive_at.set(self.ticks.get());
        }
    }

    fn note_heartbeat(&self, group: &FailoverGroup, heartbeat: DriveHeartbeat) {
        if heartbeat
            .group_id
            .zip(group.newest.borrow().group_id())
            .is_some_and(|(its, ours)| its != ours)
        {
            return;
        }
        self.note_ballot(group, &heartbeat.version.ballot);
        let is_new = group.heartbeat.borrow().as_ref().is_none_or(|last| heartbeat > *last);
        if is_new && heartbeat.version.ballot == *group.ballot.borrow() {
            group.heartbeat.replace(Some(heartbeat));
            group.alive_at.set(self.ticks.get());
        }
    }
}
