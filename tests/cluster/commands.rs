//! The operator's commands on a node of a cluster.

use serde_json::Value;

use crate::harness::wait_for;
use crate::pair::{A, B, BLOCKS, Pair, Third};

#[test]
fn a_new_name_and_a_read_only_export_move_with_the_volume_and_top_shows_where_it_is() {
    let pair = Pair::serving(Third::None);
    let [a, b] = &pair.nodes;
    a.fails("volume rename vol0 vol1", 5, "already");
    a.fails("drive rename a-at-a bay1", 5, "config");
    a.ok("volume rename vol0 db");
    a.ok("volume export db --read-only --yes");
    let ballots = pair.ballots(B);
    b.says("cluster takeover --dry-run", "would move the volumes of a to b");
    assert_eq!(pair.ballots(B), ballots);

    let take_over = || b.command("cluster takeover").output().unwrap().status.success();
    wait_for("the takeover", || take_over().then_some(()));
    assert!(b.volume("db").read_only);
    let mut host = pair.host(B, A);
    host.check(BLOCKS, 1);
    assert!(!host.write(0..1, 2));

    let top = b.ok("top -n 1 -i 50ms");
    let has_row = |start: [&str; 2]| top.lines().any(|it| it.split_whitespace().take(2).eq(start));
    assert!(top.contains("ballast b of pair") && has_row(["a", "b"]), "{top}");
    assert!(has_row(["LINK", "STATE"]) && top.contains("interconnect"), "{top}");
    assert_eq!(b.json::<Value>("top -n 1 -i 50ms")["cluster"]["node"], "b");
}
