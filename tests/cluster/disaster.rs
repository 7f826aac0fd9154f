//! Forced takeover, and healing afterwards.

use ballast::api::VolumeState::{Critical, Offline, Online};
use serde_json::{Value, json};

use crate::harness::wait_for;
use crate::host::{BLOCK, Host};
use crate::pair::{A, B, BLOCKS, Pair, Third};

/// Waits until `b` can no longer hope to hear from `a`.
fn await_silence(pair: &Pair) {
    let advice = || pair.cluster(B).groups.remove(A).next_step;
    wait_for("the advice", || advice().filter(|advice| advice.contains("takeover --force")));
    pair.await_link(B, "interconnect", false);
}

#[test]
fn a_lost_site_is_taken_over_by_force_and_heals() {
    let mut pair = Pair::serving(Third::None);
    let identity = pair.nodes[A].volume("vol0").uuid;
    pair.set_all_apart(true);
    pair.host(A, A).fill(0..4, 7);
    pair.nodes[A].crash();
    await_silence(&pair);
    pair.linger();
    assert!(pair.state(B, A).is_none(), "silence proves nothing");

    pair.nodes[B].fails("cluster takeover", 5, "--force");
    pair.nodes[B].fails("cluster takeover --force", 6, "Keep it down");
    pair.nodes[B].ok("cluster takeover --force --yes");
    assert_ne!(pair.nodes[B].volume("vol0").uuid, identity);
    let mut host = pair.host(B, A);
    host.check(BLOCKS, 1);
    host.fill(100..101, 2);
    pair.nodes[B].restart();

    pair.set_all_apart(false);
    pair.nodes[A].start();
    let outcast =
        || pair.nodes[B].status().volumes.into_iter().find(|volume| volume.name == "vol0(1)");
    let outcast = wait_for("the lost plex", || outcast().filter(|volume| volume.state == Online));
    assert!(!outcast.exported && pair.nodes[A].status().volumes.is_empty());
    let differences: Value = pair.nodes[B].json("volume diff vol0 vol0(1)");
    assert_eq!(
        differences,
        json!([{ "start": 0, "len": 4 * BLOCK }, { "start": 100 * BLOCK, "len": BLOCK }])
    );
    pair.nodes[B].ok("volume export vol0(1)");
    let mut old = Host::of(&pair.nodes[B], "vol0(1)");
    old.check(0..4, 7);
    assert!(!old.write(0..1, 9));

    pair.nodes[B].fails("volume resync vol0 --yes", 5, "not a read-only history");
    pair.nodes[B].fails("volume resync vol0(1)", 6, "overwritten");
    pair.nodes[B].ok("volume resync vol0(1) --yes");
    wait_for("the new plex", || (pair.nodes[B].volume("vol0").margin == 1).then_some(()));
    pair.give_back();
    pair.nodes[B].crash();
    pair.host(A, A).check_with(BLOCKS, |block| [1 + u64::from(block == 100); 2]);
}

#[test]
fn a_plex_known_to_be_out_of_date_must_be_asked_for_again() {
    let mut pair = Pair::serving(Third::None);
    let identity = pair.nodes[A].volume("vol0").uuid;
    pair.nodes[B].unplug("a-at-b");
    pair.host(A, A).fill(BLOCKS, 2);
    pair.await_state(A, A, Critical);
    pair.nodes[A].crash();
    pair.nodes[B].ok("fault a-at-b --clear");
    await_silence(&pair);

    pair.nodes[B].fails("cluster takeover --force --keep-identity --yes", 5, "out of date");
    assert_eq!(pair.state(B, A), Some(Offline));
    pair.nodes[B].ok("cluster takeover --force --accept-stale --yes");
    assert_eq!(pair.nodes[B].volume("vol0").uuid, identity);
    pair.host(B, A).check(BLOCKS, 1);

    pair.nodes[A].start();
    wait_for("the lost plex", || (pair.nodes[B].status().volumes.len() == 3).then_some(()));
    // It hands over only once a's heartbeats say that a could take the volumes.
    pair.linger();
    pair.nodes[B].stop();
    pair.await_state(A, A, Offline);
    pair.nodes[B].start();
    // The only plex is at b, which takes the volume if it is back before a has noticed.
    let serves = |&node: &usize| pair.state(node, A) == Some(Online);
    let holder = wait_for("vol0 to be served", || [A, B].into_iter().find(serves));
    pair.host(holder, A).check(BLOCKS, 1);
    pair.nodes[holder].await_volume("vol0(1)", Online);
    pair.nodes[holder].ok("volume delete vol0(1) --yes");
}
