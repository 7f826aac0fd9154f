use ballast::rebuild::{Hardware, Waits};
use ballast::time::{HOUR, MINUTE, SECOND, Span};

use crate::site::{Site, assert_says};

fn shelves() -> Site {
    Site::new(&[(20, "shelf:a rack:1"), (20, "shelf:b rack:1"), (20, "shelf:c rack:2")])
}

#[test]
fn a_lone_drive_is_dead_after_its_wait_and_until_it_returns() {
    let mut site = shelves().with_volume((2, 2), &[0, 1, 20, 40]);
    assert_eq!(site.missing([0]).verdict(0, HOUR).time_left, Some(15 * MINUTE));
    assert_eq!(site.verdict(0, HOUR + 14 * MINUTE).time_left, Some(MINUTE));
    assert!(site.verdict(0, HOUR + 15 * MINUTE).dead);
    assert!(site.missing(0..20).verdict(0, 2 * HOUR).dead);
    assert_eq!(site.missing([]).judge(3 * HOUR), []);
    assert_eq!(site.missing([0]).verdict(0, 4 * HOUR).time_left, Some(15 * MINUTE));
}

#[test]
fn the_verdict_follows_the_evidence_on_one_timer() {
    let mut site = shelves();
    assert!(!site.missing([0]).verdict(0, Span::ZERO).correlated);
    let verdict = site.missing(0..20).verdict(0, MINUTE);
    assert_eq!(verdict.time_left, Some(59 * MINUTE));
    assert_says(&verdict.reason, "all 20 drives of shelf:a");
    assert_says(&site.missing(0..40).verdict(0, 2 * MINUTE).reason, "rack:1");
    // The last to come back has a moment's grace, although its own wait is long over.
    assert_eq!(site.missing([0]).verdict(0, 30 * MINUTE).time_left, Some(2 * SECOND));
    assert!(site.verdict(0, 30 * MINUTE + 2 * SECOND).dead);
}

#[test]
fn the_same_count_is_significant_in_a_small_domain_and_not_in_a_large_one() {
    let mut site = Site::new(&[(20, "shelf:a"), (500, "room:b")]);
    assert!(!site.missing([0, 1]).verdict(0, Span::ZERO).correlated);
    assert_says(
        &site.missing([0, 1, 2]).verdict(0, Span::ZERO).reason,
        "3 of 20 drives of shelf:a",
    );
    assert!(!site.missing([20, 21, 22]).verdict(20, Span::ZERO).correlated);
    assert!(site.missing(20..26).verdict(20, Span::ZERO).correlated);
    site.policy.background_rate = 0.05;
    assert!(!site.missing([0, 1, 2]).verdict(0, Span::ZERO).correlated);
}

#[test]
fn independent_failures_are_called_correlated_no_more_often_than_the_level() {
    let mut site = shelves().with_policy("background_rate = 0.05\nsignificance = 0.05");
    let mut rng = fastrand::Rng::with_seed(1);
    let mut verdicts = Vec::new();
    for _ in 0..3000 {
        site.waits = Waits::default();
        verdicts.extend(site.missing((0..60).filter(|_| rng.f64() < 0.05)).judge(Span::ZERO));
    }
    let wrong = verdicts.iter().filter(|verdict| verdict.correlated).count();
    assert!(wrong > 0 && wrong * 20 <= verdicts.len(), "{wrong} of {}", verdicts.len());
}

#[test]
fn a_dark_shelf_does_not_excuse_a_lone_failure_in_its_rack() {
    assert!(!shelves().missing(0..21).verdict(20, Span::ZERO).correlated);
    assert!(!shelves().missing(5..21).verdict(20, Span::ZERO).correlated);
}

#[test]
fn the_appliance_is_a_domain_though_none_is_declared() {
    let verdict = |missing| Site::new(&[(12, "")]).missing(0..missing).verdict(0, Span::ZERO);
    assert_says(&verdict(5).reason, "5 of 12 drives of the appliance");
    assert!(verdict(3).correlated && !verdict(2).correlated);
}

#[test]
fn drives_long_dead_are_no_evidence() {
    let mut site = shelves();
    site.missing(0..5).judge(Span::ZERO);
    assert!(site.verdict(0, HOUR).dead);
    assert!(!site.missing(0..6).verdict(5, 2 * HOUR).correlated);
}

#[test]
fn neighbours_count_where_the_test_has_no_power() {
    let mut site = Site::new(&[(3, "bay:1 shelf:a"), (17, "shelf:a")]);
    assert_says(
        &site.missing([0, 1]).verdict(0, Span::ZERO).reason,
        "1 of its 2 neighbours in bay:1",
    );
    assert!(!site.missing([0, 3]).verdict(0, Span::ZERO).correlated);
}

#[test]
fn type_supports_a_domains_evidence_and_is_not_enough_alone() {
    let correlated = |old_firmware: &[usize], missing: &[usize]| {
        let mut site = Site::new(&[(5, "shelf:a"), (3, ""), (8, "shelf:b"), (200, "")]);
        for (index, drive) in site.topology.drives.iter_mut().enumerate() {
            let firmware = if old_firmware.contains(&index) { "1" } else { "2" }.into();
            drive.hardware = Some(Hardware { model: "M".into(), firmware, domains: vec![] });
        }
        site.missing(missing.iter().copied()).verdict(0, Span::ZERO).correlated
    };
    assert!(correlated(&[0, 1, 8], &[0, 1, 8]));
    assert!(!correlated(&[], &[0, 1, 8]));
    assert!(!correlated(&[0, 8, 16], &[0, 8, 16]));
}

#[test]
fn found_domains_are_remembered_for_drives_that_cannot_be_opened() {
    let mut site = Site::new(&[(4, "")]);
    let found = Hardware { domains: vec!["pcie:0000:00:08.0".into()], ..Default::default() };
    site.topology.drives[..2].iter_mut().for_each(|drive| drive.hardware = Some(found.clone()));
    site.judge(Span::ZERO);
    site.topology.drives.iter_mut().for_each(|drive| drive.hardware = None);
    assert_says(&site.missing([0, 1]).verdict(0, Span::ZERO).reason, "pcie:0000:00:08.0");
}

#[test]
fn the_loss_of_both_feeds_is_a_common_cause() {
    let mut site = Site::new(&[(4, "power:a power:b"), (4, "power:b power:c")]);
    assert_says(&site.missing(0..4).verdict(0, Span::ZERO).reason, "power:a and power:b");
}

#[test]
fn risk_removes_a_lone_wait() {
    let mut site = shelves().with_volume((1, 0), &[0, 40]);
    site.topology.drives[20].known_bad = true;
    assert!(site.missing([0, 20]).verdict(20, Span::ZERO).dead);
    let verdict = site.verdict(0, 2 * SECOND);
    assert!(verdict.dead);
    assert_says(&verdict.reason, "v0 critical");
}

#[test]
fn a_shelf_that_leaves_drive_by_drive_is_not_rebuilt_at_once() {
    let mut site = shelves().with_volume((1, 0), &[0, 40]);
    assert!(!site.missing([0]).verdict(0, Span::ZERO).dead);
    assert!(!site.missing(0..20).verdict(0, SECOND).dead);
    assert_eq!(site.verdict(0, MINUTE).time_left, Some(4 * MINUTE));
}

#[test]
fn a_correlated_wait_is_capped_from_when_a_volume_became_critical() {
    let mut site = Site::new(&[(2, "shelf:a"), (3, "")]).with_volume((2, 2), &[0, 2, 3, 4]);
    site.missing([0, 1]).judge(Span::ZERO);
    assert_eq!(site.missing([0, 1, 2]).verdict(0, 20 * MINUTE).time_left, Some(5 * MINUTE));
    assert!(site.verdict(0, 25 * MINUTE).dead);
    assert_eq!(site.verdict(1, 26 * MINUTE).time_left, Some(34 * MINUTE));
}

#[test]
fn no_drive_of_an_offline_volume_is_given_up_on() {
    let mut site = Site::new(&[(6, "")]).with_volume((4, 2), &[0, 1, 2, 3, 4, 5]);
    site.missing(0..3).judge(Span::ZERO);
    assert!(site.judge(48 * HOUR).iter().all(|v| !v.dead && v.time_left.is_none()));
    assert!(!site.missing(0..2).verdict(0, 49 * HOUR).dead);
    assert!(site.verdict(0, 50 * HOUR).dead);
}

#[test]
fn a_clock_set_back_or_an_endless_wait_does_no_harm() {
    let mut site = shelves();
    site.missing([0]).judge(1000 * HOUR);
    assert_eq!(site.verdict(0, HOUR).time_left, Some(15 * MINUTE));
    site.policy.wait = Span::MAX;
    assert!(!site.verdict(0, 2 * HOUR).dead);
}

#[test]
fn the_stored_state_rests_while_nothing_happens() {
    let mut site = shelves().with_volume((1, 0), &[0, 40]);
    site.missing(0..21).judge(Span::ZERO);
    let stored = site.waits.clone();
    site.judge(MINUTE);
    assert_eq!(site.waits, stored);
}
