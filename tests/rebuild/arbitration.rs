use ballast::rebuild::{MemberFacts, Scope, arbitrate};

use crate::site::Site;

/// Drive 0 is missing from a 2+2 volume and a mirror, which rebuild onto drives 6 and 7.
fn rebuilding() -> Site {
    let mut site = Site::new(&[(10, "")])
        .with_policy("host_share = 'low'")
        .with_volume((2, 2), &[0, 1, 2, 3])
        .with_volume((1, 0), &[0, 4])
        .with_volume((1, 0), &[8, 9]);
    for (volume, drive) in site.missing([0]).topology.volumes.iter_mut().zip([6, 7]) {
        volume.columns[0].push(MemberFacts { drive, current: false });
        volume.backlog = drive as u64;
    }
    site
}

#[test]
fn the_scope_says_how_far_a_critical_volumes_priority_reaches() {
    let mut site = rebuilding();
    for (scope, volumes, drives) in [
        (Scope::Volume, [false, true, false], &[0, 4, 7][..]),
        (Scope::Drives, [true, true, false], &[0, 1, 2, 3, 4, 6, 7]),
        (Scope::Appliance, [true, true, true], &[0, 1, 2, 3, 4, 6, 7, 8, 9]),
    ] {
        site.policy.scope = scope;
        let decision = arbitrate(&site.policy, &site.topology);
        assert_eq!(decision.rebuild_first, volumes);
        let expected: Vec<_> = (0..10).map(|drive| drives.contains(&drive).then_some(25)).collect();
        assert_eq!(decision.host_percent, expected);
    }
}

#[test]
fn hosts_go_first_again_in_mid_rebuild_once_there_is_margin() {
    let mut site = rebuilding();
    site.missing([]);
    let decision = arbitrate(&site.policy, &site.topology);
    assert_eq!(decision.running.len(), 2);
    assert_eq!(decision.host_percent, [None; 10]);
}

#[test]
fn a_critical_volume_with_nowhere_to_rebuild_holds_no_host_back() {
    let mut site = rebuilding();
    site.topology.volumes[1].backlog = 0;
    assert_eq!(arbitrate(&site.policy, &site.topology).rebuild_first, [false; 3]);
}

#[test]
fn slots_go_to_the_least_protected() {
    let mut site = rebuilding();
    assert_eq!(arbitrate(&site.policy, &site.topology).running, [1, 0]);
    site.policy.slots = 1;
    assert_eq!(arbitrate(&site.policy, &site.topology).running, [1]);
}
