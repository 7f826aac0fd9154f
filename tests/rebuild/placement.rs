use ballast::rebuild::{Hardware, PlacementError, margin};
use ballast::time::{HOUR, WallTime};
use proptest::prelude::*;

use crate::site::{GIB, Site, assert_says};

fn replacement(site: &Site, leaving: usize) -> Result<usize, PlacementError> {
    site.placer().replacement(&site.topology, &site.waits, &site.topology.volumes[0], leaving, GIB)
}

fn warnings(site: &Site) -> Vec<String> {
    site.placer().warnings(&site.topology, &site.topology.volumes[0])
}

/// By trying every order of losses.
fn fewest_fatal_losses(k: usize, copies: &[u8]) -> u32 {
    let lose = |column: usize| {
        let mut rest = copies.to_vec();
        u32::from(std::mem::take(&mut rest[column])) + fewest_fatal_losses(k, &rest)
    };
    let alive: Vec<_> = (0..copies.len()).filter(|&column| copies[column] > 0).collect();
    if alive.len() < k { 0 } else { alive.into_iter().map(lose).min().unwrap() }
}

/// Whether some way of filling the slots from shelves with `room` survives each shelf's loss.
fn feasible((k, m): (usize, usize), slots: usize, room: &mut [usize], shelves: &[usize]) -> bool {
    let survives = |lost: usize| {
        let columns = k + m;
        let left = |column| (column..slots).step_by(columns).any(|s| shelves.get(s) != Some(&lost));
        (0..columns).filter(|&column| left(column)).count() >= k
    };
    (0..room.len()).all(survives)
        && (shelves.len() == slots
            || (0..room.len()).any(|shelf| {
                room[shelf] > 0 && {
                    room[shelf] -= 1;
                    let works = feasible((k, m), slots, room, &[shelves, &[shelf]].concat());
                    room[shelf] += 1;
                    works
                }
            }))
}

proptest! {
    #[test]
    fn margin_is_one_less_than_the_fewest_fatal_losses(
        k in 1..5usize,
        copies in prop::collection::vec(0..4u8, 1..7),
    ) {
        prop_assert_eq!(margin(k, &copies), fewest_fatal_losses(k, &copies).checked_sub(1));
    }
}

#[test]
fn placement_is_safe_whenever_a_full_search_finds_that_it_can_be() {
    let mut rng = fastrand::Rng::with_seed(5);
    let mut safe = 0;
    for _ in 0..3000 {
        let (shape, copies) = ((rng.usize(1..=3), rng.usize(0..=2)), rng.usize(1..=2));
        let slots = (shape.0 + shape.1) * copies;
        let mut room: Vec<_> = (0..rng.usize(1..=4)).map(|_| rng.usize(1..=5)).collect();
        let groups: Vec<_> = room.iter().copied().zip(["a", "b", "c", "d"]).collect();
        let mut site = Site::new(&groups);
        site.topology.drives.iter_mut().for_each(|drive| drive.free += rng.u64(..GIB));
        let Ok(chosen) = site.placer().volume(&site.topology, shape, copies, GIB) else {
            assert!(site.topology.drives.len() < slots);
            continue;
        };
        assert_eq!(std::collections::BTreeSet::from_iter(&chosen).len(), slots);
        if feasible(shape, slots, &mut room, &[]) {
            assert_eq!(warnings(&site.with_volume(shape, &chosen)), [""; 0], "{groups:?}");
            safe += 1;
        }
    }
    assert!(safe > 500);
}

#[test]
fn a_new_volume_takes_no_spare_and_no_unfit_drive() {
    let mut site = Site::new(&[(7, "")]);
    site.missing([0]).topology.drives[1].spare = true;
    site.topology.drives[2].free = GIB - 1;
    site.topology.drives[3].known_bad = true;
    assert_eq!(site.placer().volume(&site.topology, (2, 1), 1, GIB), Ok(vec![4, 5, 6]));
    let error = site.placer().volume(&site.topology, (2, 2), 1, GIB).unwrap_err();
    assert_says(&error, "4 drives with 1GiB free");
    assert_says(&error, "there are 3");
}

#[test]
fn a_new_plex_keeps_each_columns_copies_apart() {
    let site = Site::new(&[(2, "shelf:a"), (2, "shelf:b")]).with_volume((2, 0), &[0, 2]);
    assert_eq!(site.placer().plex(&site.topology, &site.topology.volumes[0], GIB), Ok(vec![3, 1]));
}

#[test]
fn a_replacement_is_safe_first_and_a_spare_second() {
    let mut site = Site::new(&[(2, "shelf:a"), (2, "shelf:b"), (1, "shelf:c")]);
    site = site.with_volume((1, 0), &[0, 2]);
    site.missing([0]).topology.drives[3].spare = true;
    site.topology.drives[1].free = 2 * GIB;
    assert_eq!(replacement(&site, 0), Ok(1), "the only spare shares the survivor's shelf");
    site.topology.drives[4].spare = true;
    assert_eq!(replacement(&site, 0), Ok(4));
    site.waits.maintain("shelf:c", HOUR, WallTime::ZERO);
    assert_eq!(replacement(&site, 0), Ok(1));
    assert_eq!(replacement(site.missing([0, 1, 4]), 0), Ok(3), "an unsafe copy beats none");
}

#[test]
fn a_spare_that_would_let_one_loss_make_the_volume_critical_comes_last() {
    let mut site = Site::new(&[(2, "a"), (2, "b"), (1, "c")]).with_volume((1, 2), &[0, 2, 4]);
    site.missing([0]).topology.drives[3].spare = true;
    assert_eq!(replacement(&site, 0), Ok(1));
}

#[test]
fn without_a_fit_spare_the_error_says_what_is_needed() {
    let mut site = Site::new(&[(4, "")]).with_volume((2, 1), &[0, 1, 2]);
    site.topology.drives[3].spare = true;
    site.topology.drives[3].free = GIB / 2;
    let error = replacement(site.missing([0]), 0).unwrap_err();
    assert_says(&error, "needs 1GiB");
    assert_says(&error, "spare d3 is too small, with 512MiB free");
    assert_says(&replacement(site.missing([0, 3]), 0).unwrap_err(), "no spare");
    assert_says(&replacement(site.missing([0, 1]), 0).unwrap_err(), "offline");
    assert_says(&replacement(&site, 3).unwrap_err(), "no member on drive d3");
}

#[test]
fn a_drive_that_a_volume_depends_on_is_not_dispensable() {
    let mut site = Site::new(&[(4, "")]).with_volume((2, 1), &[0, 1, 2]);
    assert_eq!(site.topology.check_dispensable(1), Ok(()));
    assert_eq!(site.missing([0]).topology.check_dispensable(0), Ok(()));
    assert_says(&site.topology.check_dispensable(1).unwrap_err(), "v0 cannot do without drive d1");
    assert_eq!(site.topology.check_dispensable(3), Ok(()));
}

#[test]
fn only_a_single_avoidable_loss_is_warned_of() {
    let feeds = "power:a power:b";
    let mut site = Site::new(&[(3, &format!("shelf:a {feeds}")), (3, feeds)]);
    site = site.with_volume((4, 2), &[0, 1, 2, 3, 4, 5]);
    let found = Hardware { domains: vec!["pcie:root".into()], ..Default::default() };
    site.topology.drives.iter_mut().for_each(|drive| drive.hardware = Some(found.clone()));
    let [warning] = &warnings(&site)[..] else { panic!("{:?}", warnings(&site)) };
    assert_says(warning, "if shelf:a is lost, which holds its drives d0, d1, d2");
}
