//! A quorum and a current plex exist, so the volume must be served; or status must say why not.

use std::fs;

use ballast::api::VolumeState::{Critical, Offline};
use rustix::fs::{CWD, FileType, Mode, mknodat};

use crate::harness::wait_for;
use crate::pair::{A, B, BLOCKS, Pair, Third};

/// Every save begins by opening this.
const DRAFT: &str = "state/node.json.new";

/// `b` holds vol0, of which it has only an old plex.
fn with_stale_holder() -> Pair {
    let mut pair = Pair::serving(Third::Witness);
    pair.leave_b_behind();
    pair.nodes[A].crash();
    pair.await_state(B, A, Offline);
    pair
}

#[test]
fn a_holder_that_cannot_serve_gives_way() {
    let mut pair = with_stale_holder();
    pair.nodes[A].start();
    pair.await_state(A, A, Critical);
    pair.host(A, A).check(BLOCKS, 2);
    let ballots = pair.ballots(A);
    pair.linger();
    assert_eq!(pair.ballots(A), ballots, "b took it back");
}

#[test]
fn a_stale_plex_is_accepted_with_a_witness_too() {
    let mut pair = with_stale_holder();
    let identity = pair.nodes[B].volume("vol0").uuid;
    pair.nodes[B].fails("cluster takeover --force --yes", 5, "--accept-stale");
    pair.nodes[B].ok("cluster takeover --force --accept-stale --yes");
    assert_ne!(pair.nodes[B].volume("vol0").uuid, identity);
    assert!(pair.ballots(B)[A].1 > 1_000_000, "the lost site could outrank this term");
    pair.host(B, A).check(BLOCKS, 1);

    pair.set_all_apart(false);
    pair.nodes[A].start();
    let resync = || pair.nodes[B].command("volume resync vol0(1) --yes").output().unwrap();
    wait_for("the lost plex", || resync().status.success().then_some(()));
    pair.give_back();
    pair.await_healthy();
    pair.host(A, A).check(BLOCKS, 1);
}

#[test]
fn a_partner_that_cannot_save_holds_up_no_vote() {
    let pair = Pair::serving(Third::Witness);
    wait_for("a save to end", || fs::create_dir(pair.nodes[B].path(DRAFT)).ok());
    [A, B].into_iter().for_each(|node| pair.await_reason(node, A, "its state_dir cannot be"));
    // Both holders must vote: a beside a site that cannot save, and b without its own.
    for (owner, site, drive) in [(A, B, "a-at-b"), (B, A, "b-at-a")] {
        pair.nodes[site].unplug(drive);
        pair.host(owner, owner).fill(BLOCKS, 2);
        pair.nodes[site].ok(&format!("fault {drive} --clear"));
        pair.await_whole(owner, owner);
    }
    fs::remove_dir(pair.nodes[B].path(DRAFT)).unwrap();
    pair.await_healthy();
}

#[test]
fn a_holder_whose_save_hangs_leaves_the_volume_to_the_quorum() {
    let pair = Pair::serving(Third::Witness);
    let (draft, mode) = (pair.nodes[A].path(DRAFT), Mode::RUSR | Mode::WUSR);
    wait_for("a save to end", || mknodat(CWD, &draft, FileType::Fifo, mode, 0).ok());
    pair.await_reason(B, A, "site a cannot store a vote");
    pair.set_all_apart(true);
    pair.await_state(B, A, Critical);
    pair.host(B, A).check(BLOCKS, 1);
}

#[test]
fn a_full_witness_is_named_and_force_does_without_it() {
    let mut pair = Pair::serving(Third::Witness);
    pair.etcd().fill();
    [A, B].into_iter().for_each(|node| pair.await_reason(node, A, "database space exceeded"));
    pair.nodes[A].crash();
    [A, B].into_iter().for_each(|owner| pair.await_reason(B, owner, "nobody is known to serve"));
    pair.nodes[B].ok("cluster takeover --force --yes");
    [A, B].into_iter().for_each(|owner| pair.host(B, owner).check(BLOCKS, 1));
}

#[test]
fn the_standby_knows_that_its_plex_is_behind() {
    let pair = Pair::serving(Third::Witness);
    pair.nodes[B].unplug("a-at-b");
    pair.await_reason(B, A, "vol0 has no current plex away from a");
}

#[test]
fn the_holder_fails_its_check_while_only_the_other_node_lacks_the_witness() {
    let mut pair = Pair::serving(Third::Witness);
    pair.links[B].witness.set_cut(true);
    pair.await_reason(A, A, "b does not reach witness");

    // Nor does a foreign value in place of the holder's drive heartbeat stop the takeover.
    pair.links[B].witness.set_cut(false);
    pair.await_healthy();
    assert!(pair.etcd().put("ballast/pair/a/pulse", b"something else"));
    pair.nodes[A].crash();
    pair.await_state(B, A, Critical);
}
