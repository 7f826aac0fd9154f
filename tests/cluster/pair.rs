//! Nodes `a` and `b`. Each owns a mirror with a plex at each site: `vol0` is a's, and `vol1` b's.

use std::net::SocketAddr;
use std::ops::Range;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use ballast::api::{ClusterStatus, VolumeState};
use drivers::TcpUri;

use crate::etcd::Etcd;
use crate::harness::{Rig, drive, wait_for};
use crate::host::{Host, MIB};
use crate::links::{Link, new_address};

pub const A: usize = 0;
pub const B: usize = 1;
pub const NAMES: [&str; 2] = ["a", "b"];
/// The blocks that the tests use.
pub const BLOCKS: Range<u64> = 0..2 * MIB;
const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Third {
    None,
    Witness,
    /// It has all the drives.
    Shelf,
}

/// A node's ways out.
pub struct Links {
    pub interconnect: Link,
    pub site: Link,
    pub witness: Link,
}

pub struct Pair {
    pub nodes: [Rig; 2],
    pub links: [Links; 2],
    pub shelf: Option<Rig>,
    pub etcd: Option<Etcd>,
}

/// `addresses` are each node's for its site and for the interconnect, as this member sees them.
fn member(name: &str, addresses: [[SocketAddr; 2]; 2], third: Third, at: SocketAddr) -> Rig {
    let mut text = format!(
        "[cluster]\nname = 'pair'\nnode = '{name}'\nsecret_file = 'secret'\n\
         timeout = '{TIMEOUT:?}'\n"
    );
    match third {
        Third::None => {}
        Third::Witness => text += &format!("witness = ['http://{at}']\n"),
        Third::Shelf => {
            text += &format!("[[cluster.member]]\nname = 's'\naddress = '{at}'\nshelf = true\n")
        }
    }
    for (index, (node, [address, interconnect])) in NAMES.iter().zip(addresses).enumerate() {
        text += &format!(
            "[[cluster.member]]\nname = '{node}'\naddress = '{address}'\n\
             interconnect = '{interconnect}'\n"
        );
        for site in NAMES {
            text += &drive(&format!("{node}-at-{site}"));
            text += &format!(
                "owner = '{node}'\nsite = '{}'\n",
                if third == Third::Shelf { "s" } else { site }
            );
        }
        text += &format!(
            "[[volume]]\nname = 'vol{index}'\nsize = '64MiB'\nlayout = 'mirror'\n\
             drives = ['{node}-at-a', '{node}-at-b']\n"
        );
    }
    let rig = Rig::new(&format!("health.recover_after = '200ms'\n{text}"));
    std::fs::write(rig.path("secret"), "the secret of these tests, and of nothing else").unwrap();
    rig
}

/// Replaces `to`.
pub fn copy_folder(from: &Path, to: &Path) {
    if to.exists() {
        std::fs::remove_dir_all(to).unwrap();
    }
    assert!(Command::new("cp").arg("-a").args([from, to]).status().unwrap().success());
}

impl Pair {
    /// Not started.
    pub fn new(third: Third) -> Self {
        let etcd = (third == Third::Witness).then(Etcd::started);
        let third_at = etcd.as_ref().map_or_else(new_address, |etcd| etcd.address);
        let own = [(); 2].map(|()| [new_address(), new_address()]);
        let links = [B, A].map(|other| Links {
            site: Link::to(own[other][0]),
            interconnect: Link::to(own[other][1]),
            witness: Link::to(third_at),
        });
        let nodes = [A, B].map(|node| {
            let (mut addresses, links) = (own, &links[node]);
            addresses[1 - node] = [links.site.address, links.interconnect.address];
            member(NAMES[node], addresses, third, links.witness.address)
        });
        Self {
            nodes,
            links,
            shelf: (third == Third::Shelf).then(|| member("s", own, third, third_at)),
            etcd,
        }
    }

    /// With version 1 in both volumes.
    pub fn serving(third: Third) -> Self {
        let mut pair = Self::new(third);
        pair.shelf.iter_mut().for_each(Rig::start);
        pair.start_both();
        for node in [A, B] {
            pair.await_whole(node, node);
            pair.host(node, node).fill(BLOCKS, 1);
        }
        pair.await_healthy();
        pair
    }

    pub fn start_both(&mut self) {
        std::thread::scope(|scope| {
            self.nodes.iter_mut().for_each(|node| drop(scope.spawn(|| node.start())))
        });
    }

    pub fn cluster(&self, node: usize) -> ClusterStatus {
        self.nodes[node].status().cluster.unwrap()
    }

    /// Of each failover group, as `node` sees it.
    pub fn ballots(&self, node: usize) -> Vec<(Option<String>, u64)> {
        self.cluster(node).groups.into_iter().map(|group| (group.holder, group.term)).collect()
    }

    /// Of `owner`'s volume at `node`, once no resync is under way.
    pub fn state(&self, node: usize, owner: usize) -> Option<VolumeState> {
        let mut volumes = self.nodes[node].status().volumes.into_iter();
        let volume =
            volumes.find(|volume| volume.name == format!("vol{owner}") && volume.rebuild.is_none());
        volume.map(|volume| volume.state)
    }

    #[track_caller]
    pub fn await_state(&self, node: usize, owner: usize, state: VolumeState) {
        let what = format!("vol{owner} to be {state:?} at {}", NAMES[node]);
        wait_for(&what, || (self.state(node, owner) == Some(state)).then_some(()));
    }

    pub fn await_whole(&self, node: usize, owner: usize) {
        self.await_state(node, owner, VolumeState::Online);
    }

    pub fn await_link(&self, node: usize, name: &str, up: bool) -> Option<String> {
        let link =
            || self.cluster(node).links.into_iter().find(|link| link.name == name && link.up == up);
        wait_for(&format!("the {name} to change"), link).reason
    }

    pub fn etcd(&mut self) -> &mut Etcd {
        self.etcd.as_mut().unwrap()
    }

    pub fn passes_check(&self, node: usize) -> bool {
        self.nodes[node].command("status --check").output().unwrap().status.success()
    }

    /// As `status --check` on both nodes, but for drives that a busy machine makes stall.
    pub fn await_healthy(&self) {
        for node in [A, B] {
            let is_in_order = || {
                let ClusterStatus { links, groups, .. } = self.cluster(node);
                links.iter().all(|link| link.up) && groups.iter().all(|it| it.reason.is_none())
            };
            self.await_whole(node, node);
            wait_for("the cluster to be in order", || is_in_order().then_some(()));
        }
    }

    /// Waits until `node` fails its check, and gives these words about `owner`'s volumes.
    #[track_caller]
    pub fn await_reason(&self, node: usize, owner: usize, words: &str) {
        let reason = || self.cluster(node).groups.remove(owner).reason;
        wait_for(words, || reason().filter(|why| why.contains(words) && !self.passes_check(node)));
    }

    pub fn has_event(&self, node: usize, kind: &str) -> bool {
        self.nodes[node].events().iter().any(|event| event.kind == kind)
    }

    pub fn await_event(&self, node: usize, kind: &str) {
        wait_for(kind, || self.has_event(node, kind).then_some(()));
    }

    /// Cuts the sites apart, and has `a` write version 2 of its volume alone.
    pub fn leave_b_behind(&self) {
        self.set_all_apart(true);
        self.host(A, A).fill(BLOCKS, 2);
        self.await_state(B, B, VolumeState::Critical);
    }

    /// Both volumes are whole and at home.
    pub fn give_back(&self) {
        for node in [A, B] {
            for link in self.cluster(node).links {
                self.await_link(node, &link.name, true);
            }
        }
        let give_back =
            || self.nodes[B].command("cluster giveback").output().unwrap().status.success();
        wait_for("the giveback", || give_back().then_some(()));
        [A, B].into_iter().for_each(|node| self.await_whole(node, node));
    }

    pub fn host(&self, node: usize, owner: usize) -> Host {
        let nqn = format!("nqn.2026-12.io.ballast:vol{owner}");
        let uri = TcpUri::new("127.0.0.1", self.nodes[node].address().port(), &nqn);
        wait_for("a connection", || Host::connect(&uri).ok())
    }

    pub fn set_apart(&self, node: usize, cut: bool) {
        self.links[node].interconnect.set_cut(cut);
        self.links[node].site.set_cut(cut);
    }

    pub fn set_all_apart(&self, cut: bool) {
        [A, B].into_iter().for_each(|node| self.set_apart(node, cut));
    }

    /// Long enough for a takeover to have come, if one were coming.
    pub fn linger(&self) {
        std::thread::sleep(2 * TIMEOUT);
    }
}
