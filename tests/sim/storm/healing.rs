//! The end of a storm's faults, and what must hold afterwards.

use std::cell::Cell;
use std::rc::Rc;

use ballast::api::{Call, MemberState, Status, VolumeState};
use ballast::health::DriveState;
use ballast::time::{MILLISECOND, MINUTE};

use super::mishaps::OTHER;
use super::victims::Victims;
use super::{Storm, bystander};
use crate::drive::Condition;
use crate::machine::Saves;

fn is_whole(status: &Status) -> bool {
    let volume = &status.volumes[0];
    volume.state == VolumeState::Online
        && volume.members.iter().all(|member| member.state == MemberState::Current)
        && volume.rebuild.is_none()
        && status.troubles.is_empty()
        && status.drives.iter().all(|drive| drive.state == DriveState::Up)
}

impl Storm {
    /// Ends every fault, does what an operator would, and waits until the volume is whole.
    pub(super) fn heal(&mut self) {
        self.make_whole();
        // A drive that is found out may be failed, and is then left out of that scrub.
        while std::mem::take(&mut self.has_hidden_damage) {
            let before = self.checksum_errors();
            self.scrub();
            self.has_hidden_damage = !is_whole(&self.world.status());
            self.make_whole();
            self.has_hidden_damage |= self.checksum_errors() != before;
        }
        self.victims = Victims::default();
        (self.crashed, self.vote_may_lag) = (false, false);
    }

    fn checksum_errors(&mut self) -> Vec<u64> {
        self.world.status().drives.iter().map(|drive| drive.checksum_errors).collect()
    }

    /// From its beginning to its end.
    fn scrub(&mut self) {
        let answers = Rc::new(Cell::new(0));
        for (stop, count) in [(true, 1), (false, 2)] {
            let (call, answered) = (Call::Scrub { volume: "vol".into(), stop }, answers.clone());
            self.world.process().control.call(call, move |_| answered.set(count));
            self.run_until("a call", MINUTE, |_| answers.get() == count);
        }
        for round in 0.. {
            let status = self.world.status();
            if status.volumes[0].scrub.is_some_and(|scrub| scrub.done_bytes == scrub.total_bytes) {
                break;
            }
            assert!(round < 2000, "the scrub never ended: {:#?}", self.world.summary());
            self.follow_advice(&status, false);
            let end = self.world.now + MILLISECOND * (2 << round.min(6));
            self.run_until("time to pass", MINUTE, |storm| storm.world.now >= end);
        }
    }

    fn make_whole(&mut self) {
        self.world.set_saves(Saves::Succeed);
        for drive in 0..self.world.drives.len() {
            self.world.set_condition(drive, Condition::Good);
            let mut state = self.world.drives[drive].state();
            state.bad.clear();
            state.lies = None;
        }
        // A drive is still slow for as long as it has a command from before.
        self.run_until("slow commands to end", MINUTE, |storm| {
            !storm.world.drives.iter().any(|drive| drive.state().is_late())
        });
        for round in 0.. {
            let end = self.world.now + MILLISECOND * (1 << round.min(7));
            self.run_until("time to pass", MINUTE, |storm| storm.world.now >= end);
            let status = self.world.status();
            let is_stray =
                |name: &str| !["vol", bystander::NAME].contains(&name) && !name.starts_with(OTHER);
            let has_strays = status.volumes.iter().any(|volume| is_stray(&volume.name));
            assert!(!has_strays, "a volume has appeared: {:#?}", self.world.summary());
            if is_whole(&status) && self.hosts.in_flight() == 0 {
                break;
            }
            assert!(round < 2000, "the volume never became whole: {:#?}", self.world.summary());
            self.follow_advice(&status, round % 16 == 15);
        }
    }

    /// Every drive is back by now, so a member that stays missing was on one that was swapped.
    fn follow_advice(&mut self, status: &Status, gives_up_on_missing: bool) {
        let control = &self.world.process().control;
        for member in status.volumes[0].members.iter().filter(|_| gives_up_on_missing) {
            if member.state == MemberState::Missing {
                control.call(Call::DriveReplace { drive: member.drive.clone(), with: None }, drop);
            }
        }
        for drive in status.drives.iter().filter(|drive| drive.state != DriveState::Up) {
            control.call(Call::DriveOnline { drive: drive.name.clone() }, drop);
        }
    }

    /// Every copy and all parity must agree in the end.
    pub(super) fn check_members_agree(&mut self) {
        // The repair of a bad block that was met earlier would be counted as the scrub's.
        self.world.run_for(100 * MILLISECOND);
        let before = self.world.volume("vol").totals;
        self.world.scrub();
        let after = self.world.volume("vol").totals;
        let found = (after.mismatches, after.repaired_bytes - before.repaired_bytes);
        assert_eq!(found, (0, 0), "members disagree");
    }

    /// Whatever calls were cut short, the drives end up holding the volume's members and no more.
    pub(super) fn check_no_space_leaked(&mut self) {
        for other in self.world.status().volumes.into_iter().skip(1) {
            self.world.call(Call::VolumeDelete { volume: other.name, confirm: true }).unwrap();
        }
        let (volume, drives) = (self.world.volume("vol"), self.world.drives.len());
        let expected = vec![self.plan.member_bytes(volume.size); volume.members.len()];
        let end = self.world.now + MINUTE;
        loop {
            let labels = (0..drives).filter_map(|drive| self.world.try_label(drive));
            let areas = labels.flat_map(|label| label.areas);
            let found: Vec<u64> =
                areas.map(|area| area.data.iter().map(|extent| extent.len).sum()).collect();
            if found == expected {
                return;
            }
            assert!(self.world.now < end, "space has leaked: {found:?} in place of {expected:?}");
            self.world.run_for(100 * MILLISECOND);
        }
    }
}
