use crate::fleet::{Layout, Rule, Setup};
use crate::incidents::{Incident, SHELF_DRIVES, YEAR, incidents};

use ballast::time::{HOUR, MINUTE, Span, WallTime};

fn setup(rule: Rule) -> Setup {
    Setup { racks: 3, layout: Layout { k: 1, m: 2, copies: 1 }, rule, races: true }
}

#[test]
fn a_shelf_that_returns_within_its_wait_costs_only_what_was_written_meanwhile() {
    let cost = |away| {
        let shelf = || 0..SHELF_DRIVES;
        let incidents = [
            (WallTime::ZERO, Incident::Leave(shelf())),
            (WallTime::ZERO + away, Incident::Return(shelf())),
        ];
        setup(Rule::Ballast).run(&incidents, 24 * HOUR).rebuilt
    };
    let minute = cost(MINUTE);
    assert!(minute > 0);
    assert_eq!(cost(59 * MINUTE), 59 * minute);
    // Replacements start after an hour, and stop when the shelf is back.
    assert!((100 * minute..400 * minute).contains(&cost(63 * MINUTE)), "{}", cost(63 * MINUTE));
    assert!(cost(5 * HOUR) > 1000 * minute);
}

#[test]
fn a_seeded_season_rebuilds_less_than_either_fixed_rule() {
    let season = |rule| setup(rule).run(&incidents(3, YEAR / 4, 1), YEAR / 4);
    let ballast = season(Rule::Ballast);
    assert_eq!(season(Rule::Ballast), ballast);
    assert_eq!(ballast.offline_ms, 0);
    let later = season(Rule::After(15 * MINUTE));
    assert!(ballast.rebuilt < later.rebuilt, "{ballast:?} {later:?}");
    assert!(later.rebuilt < season(Rule::After(Span::ZERO)).rebuilt);
}
