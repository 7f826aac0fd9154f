//! Voters that have forgotten, or are not the one meant.

use std::fs;

use ballast::api::VolumeState::{Critical, Offline};
use rustix::process::{Signal, kill_process};

use crate::etcd::Etcd;
use crate::harness::wait_for;
use crate::pair::{A, B, BLOCKS, Pair, Third, copy_folder};

/// The sites are apart, `a` writes and dies, and the witness that knew of that forgets.
fn outlives_forgetting(mut pair: Pair, forget: fn(&mut Etcd)) {
    pair.leave_b_behind();
    pair.nodes[A].crash();
    forget(pair.etcd());
    pair.await_reason(B, A, "the witness has no vote");
    pair.linger();
    assert!(pair.state(B, A).is_none(), "b took over on the word of a witness that forgot");

    // Each node has the only current plex of its own volume, so it may teach the witness.
    pair.nodes[A].start();
    pair.await_state(A, A, Critical);
    pair.host(A, A).check(BLOCKS, 2);
    pair.set_all_apart(false);
    pair.await_healthy();
    pair.nodes[A].crash();
    pair.await_state(B, A, Critical);
    pair.host(B, A).check(BLOCKS, 2);
}

#[test]
fn a_wiped_witness_counts_for_nothing() {
    outlives_forgetting(Pair::serving(Third::Witness), Etcd::wipe);
}

#[test]
fn a_restored_witness_counts_for_nothing() {
    let mut pair = Pair::serving(Third::Witness);
    pair.etcd().back_up();
    pair.await_healthy();
    outlives_forgetting(pair, Etcd::restore);
}

#[test]
fn the_holder_teaches_a_new_witness() {
    let mut pair = Pair::serving(Third::Witness);
    pair.etcd().wipe();
    pair.await_event(A, "voter-changed");
    pair.await_healthy();
    wait_for("the check to pass", || pair.passes_check(B).then_some(()));
    pair.host(A, A).fill(BLOCKS, 2);
    pair.nodes[A].crash();
    pair.await_state(B, A, Critical);
    pair.host(B, A).check(BLOCKS, 2);
}

#[test]
fn a_deposed_holder_gains_nothing_from_a_wiped_witness() {
    let mut pair = Pair::serving(Third::Witness);
    let mut host = pair.host(A, A);
    kill_process(pair.nodes[A].pid(), Signal::STOP).unwrap();
    pair.set_all_apart(true);
    pair.await_state(B, A, Critical);
    pair.host(B, A).fill(BLOCKS, 2);
    pair.nodes[B].crash();
    pair.etcd().wipe();
    kill_process(pair.nodes[A].pid(), Signal::CONT).unwrap();
    assert!(!host.write(0..1, 9), "a acknowledged a write");
    pair.linger();
    // It may claim the group with no votes, and then needs the plex that it cannot reach.
    assert!(matches!(pair.state(A, A), None | Some(Offline)));
}

/// Both nodes say that `b` has the wrong witness, and its word makes no second holder.
fn b_cannot_take_over_through_another_etcd(pair: &mut Pair) {
    pair.give_back();
    [A, B].into_iter().for_each(|node| pair.await_reason(node, A, "the etcd that the holder uses"));
    pair.leave_b_behind();
    pair.linger();
    assert!(pair.state(B, A).is_none());
}

#[test]
fn two_witnesses_are_named_and_make_no_second_holder() {
    let (mut pair, other) = (Pair::serving(Third::Witness), Etcd::started());
    let [first, second] =
        [pair.links[B].witness.address, other.address].map(|at| format!("'http://{at}'"));
    pair.nodes[B].edit_config(&first, &format!("{first}, {second}"));
    pair.nodes[B].restart();
    pair.await_reason(B, A, "more than one store answers as witness");

    pair.nodes[B].edit_config(&format!("{first}, "), "");
    pair.nodes[B].restart();
    b_cannot_take_over_through_another_etcd(&mut pair);
}

#[test]
fn a_copy_of_the_witness_makes_no_second_holder() {
    let mut pair = Pair::serving(Third::Witness);
    pair.nodes[B].stop();
    let copy = pair.etcd().copy();
    pair.nodes[B]
        .edit_config(&pair.links[B].witness.address.to_string(), &copy.address.to_string());
    pair.nodes[B].start();
    b_cannot_take_over_through_another_etcd(&mut pair);
}

#[test]
fn a_witness_of_another_cluster_of_the_same_name_is_left_alone() {
    let (mut first, mut second) = (Pair::serving(Third::Witness), Pair::new(Third::Witness));
    let (ballots, shared) = (first.ballots(A), first.etcd().address.to_string());
    for (node, links) in second.nodes.iter().zip(&second.links) {
        node.edit_config(&links.witness.address.to_string(), &shared);
    }
    second.start_both();
    second.await_whole(A, A);
    second.await_reason(A, A, "another cluster of this name");
    drop(second);
    assert_eq!(first.ballots(A), ballots);
    first.nodes[A].crash();
    first.await_state(B, A, Critical);
    first.host(B, A).check(BLOCKS, 1);
}

#[test]
fn a_wiped_site_counts_for_nothing() {
    let mut pair = Pair::serving(Third::Witness);
    // Only the two sites hear of this vote.
    pair.etcd().crash();
    pair.nodes[B].unplug("a-at-b");
    pair.host(A, A).fill(BLOCKS, 2);
    pair.nodes.iter_mut().for_each(|node| node.crash());
    fs::remove_dir_all(pair.nodes[B].path("state")).unwrap();
    pair.etcd().start();
    pair.nodes[B].start();
    pair.await_reason(B, A, "site b has no vote");
    pair.linger();
    assert!(pair.state(B, A).is_none());

    pair.nodes[A].start();
    pair.give_back();
    pair.await_healthy();
    pair.host(A, A).check(BLOCKS, 2);
}

#[test]
fn votes_that_may_have_been_overruled_prove_nothing() {
    let mut pair = Pair::serving(Third::None);
    pair.leave_b_behind();
    pair.nodes[A].crash();
    fs::remove_dir_all(pair.nodes[A].path("state")).unwrap();
    let [drive, aside] = ["a-at-a.img", "aside"].map(|name| pair.nodes[A].path(name));
    fs::rename(&drive, &aside).unwrap();
    pair.nodes[A].start();
    pair.set_all_apart(false);
    let is_withheld = |node: usize| {
        let volumes = pair.nodes[node].status().volumes;
        let volume = volumes.iter().find(|volume| volume.name == "vol0")?;
        assert_eq!(volume.state, Offline, "the old plex is served");
        volume.reason.as_ref()?.contains("no vote says").then_some(())
    };
    wait_for("the doubt", || [A, B].into_iter().find_map(is_withheld));

    pair.nodes[A].crash();
    fs::rename(&aside, &drive).unwrap();
    pair.nodes[A].start();
    pair.give_back();
    pair.host(A, A).check(BLOCKS, 2);
}

#[test]
fn a_restored_node_does_not_take_up_its_old_term() {
    let mut pair = Pair::serving(Third::None);
    let [state, backup] = ["state", "backup"].map(|name| pair.nodes[A].path(name));
    pair.nodes[A].crash();
    copy_folder(&state, &backup);
    pair.nodes[A].start();
    pair.give_back();
    pair.await_healthy();
    pair.nodes[A].stop();
    pair.host(B, A).fill(BLOCKS, 2);
    pair.nodes[B].crash();

    copy_folder(&backup, &state);
    pair.nodes[A].start();
    pair.await_reason(A, A, "site a has no vote");
    assert!(pair.state(A, A).is_none());
    pair.nodes[B].start();
    pair.give_back();
    pair.host(A, A).check(BLOCKS, 2);
}

#[test]
fn the_drives_make_up_for_a_shelf_that_forgot() {
    let mut pair = Pair::serving(Third::Shelf);
    let shelf = pair.shelf.as_mut().unwrap();
    shelf.crash();
    fs::remove_dir_all(shelf.path("state")).unwrap();
    shelf.start();
    let has_noticed = |node: usize| pair.has_event(node, "votes-forgotten");
    wait_for("a new term", || [A, B].into_iter().any(has_noticed).then_some(()));
    pair.give_back();
    pair.await_healthy();
    pair.host(A, A).check(BLOCKS, 1);
}

#[test]
fn another_clusters_state_is_never_believed() {
    let (mut pair, mut other) = (Pair::serving(Third::None), Pair::serving(Third::None));
    other.nodes[A].stop();
    other.nodes[B].crash();
    pair.nodes[B].crash();
    let ballots = pair.ballots(A);

    // With the other cluster's drives too, the member is a stranger.
    other.nodes[B]
        .edit_config(&other.nodes[B].read("ballast.toml"), &pair.nodes[B].read("ballast.toml"));
    other.nodes[B].start();
    pair.await_reason(A, A, "different clusters");
    pair.host(A, A).fill(BLOCKS, 2);
    assert_eq!(pair.ballots(A), ballots);
    other.nodes[B].crash();

    copy_folder(&other.nodes[B].path("state"), &pair.nodes[B].path("state"));
    pair.nodes[B].start();
    pair.give_back();
    pair.await_healthy();
    assert_eq!(pair.ballots(A)[A], ballots[A]);
    pair.host(A, A).check(BLOCKS, 2);
    pair.host(B, B).check(BLOCKS, 1);
}

#[test]
fn a_mistyped_name_gives_no_vote() {
    let mut pair = Pair::serving(Third::Witness);
    pair.nodes[B].stop();
    pair.host(A, A).fill(BLOCKS, 2);
    let (ballots, config) = (pair.ballots(A), pair.nodes[B].read("ballast.toml"));
    let swapped = config.replace("'a'", "'?'").replace("'b'", "'a'").replace("'?'", "'b'");
    for wrong in [config.replace("'pair'", "'Pair'"), swapped] {
        fs::write(pair.nodes[B].path("ballast.toml"), wrong).unwrap();
        pair.nodes[B].start();
        pair.linger();
        assert!(pair.nodes[B].status().volumes.iter().all(|volume| volume.state == Offline));
        assert_eq!(pair.ballots(A), ballots);
        pair.nodes[B].crash();
    }
    fs::write(pair.nodes[B].path("ballast.toml"), config).unwrap();
    pair.nodes[B].start();
    pair.give_back();
    pair.host(A, A).check(BLOCKS, 2);
}
