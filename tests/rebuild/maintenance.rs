use ballast::rebuild::Impact;
use ballast::time::{HOUR, MINUTE, Span, WallTime};

use crate::site::{Site, assert_says};

fn impact(site: &Site, domain: &str) -> Impact {
    site.waits.maintenance_impact(&site.policy, &site.topology, domain).unwrap()
}

fn nested() -> Site {
    let within = "[within]
        'shelf:a' = ['rack:1']
        'shelf:b' = ['rack:1']
        'rack:1' = ['power:a', 'power:b']
        'power:a' = ['site:x']
        'power:b' = ['site:x']";
    Site::new(&[(2, "shelf:a"), (2, "shelf:b"), (2, "shelf:c")])
        .with_policy(within)
        .with_volume((4, 2), &[0, 1, 2, 3, 4, 5])
        .with_volume((1, 0), &[0, 2, 4])
}

#[test]
fn an_outage_reaches_everything_within_the_domain() {
    let site = nested();
    assert_eq!(impact(&site, "shelf:a").critical, ["v0"]);
    for domain in ["rack:1", "site:x"] {
        let Impact { drives, critical, offline } = impact(&site, domain);
        assert_eq!(drives, ["d0", "d1", "d2", "d3"]);
        assert_eq!((critical, offline), (vec!["v1".into()], vec!["v0".into()]));
    }
}

#[test]
fn one_feed_is_harmless_until_the_other_is_declared() {
    let mut site = nested();
    assert_eq!(impact(&site, "power:a"), Impact::default());
    site.waits.maintain("power:b", HOUR, WallTime::ZERO);
    assert_eq!(impact(&site, "power:a").offline, ["v0"]);
    assert!(!site.missing([0]).verdict(0, Span::ZERO).correlated);
    site.waits.maintain("power:a", 3 * HOUR, WallTime::ZERO);
    let verdict = site.verdict(0, Span::ZERO);
    assert_says(&verdict.reason, "maintenance of power:a and power:b");
    assert_eq!(verdict.time_left, Some(HOUR));
}

#[test]
fn drives_that_are_missing_already_count() {
    assert_eq!(impact(nested().missing([5]), "shelf:a").offline, ["v0"]);
}

#[test]
fn an_unknown_domain_is_refused_with_the_known_ones() {
    let site = nested();
    let error = site.waits.maintenance_impact(&site.policy, &site.topology, "shelf:z").unwrap_err();
    assert_says(&error, "shelf:a, shelf:b, shelf:c");
}

#[test]
fn a_declared_outage_is_waited_out_unless_a_volume_is_critical() {
    let mut site = nested();
    site.waits.maintain("rack:1", 2 * HOUR, WallTime::ZERO);
    assert_eq!(site.missing([0]).verdict(0, Span::ZERO).time_left, Some(2 * HOUR));
    assert_eq!(site.missing([0, 1]).verdict(0, MINUTE).time_left, Some(5 * MINUTE));
    assert!(!site.missing([0]).verdict(0, 2 * HOUR).correlated);
    assert_eq!(site.waits.maintenance().count(), 0);
}
