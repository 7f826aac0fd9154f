//! What goes wrong in a storm, while the appliance runs and when it crashes.

use std::sync::Arc;

use ballast::api::{Call, Layout, VolumeSpec};
use ballast::format::label::{self, Label};
use ballast::raid::RequestKind;
use ballast::time::{MILLISECOND, MINUTE, SECOND, Span};
use ballast::units::Size;
use uuid::Uuid;

use super::Storm;
use super::bystander::LONGEST_WAIT;
use super::plan::Mishap;
use crate::drive::{Commands, Condition, Image, PAGE, SIZE};
use crate::machine::Saves;
use crate::model::SECTOR;
use crate::scene::turn_checksums_on;
use crate::world::World;

/// The volume that no host uses.
pub const OTHER: &str = "work";

/// Puts another drive in this one's place. Most have a label with no areas, because a drive with
/// none is searched for foreign data at every start, which takes longer than all the rest.
pub fn insert_empty_drive(world: &mut World, drive: usize) {
    let mut image = Image::default();
    if world.rng.u8(..32) != 0 {
        let label = Label {
            drive: Uuid::from_u128(world.rng.u128(..)),
            node: Uuid::from_u128(1),
            name: format!("d{drive}"),
            transaction: 1,
            features: Vec::new(),
            areas: Vec::new(),
            traces: Vec::new(),
        };
        let page = Arc::new(label.encode().try_into().unwrap());
        let places = label::copies(SIZE).concat();
        image.0.extend(places.iter().map(|offset| (offset / PAGE as u64, Arc::clone(&page))));
    }
    world.note(format_args!("d{drive} is a new one, with {} copies of a label", image.0.len()));
    let mut state = world.drives[drive].state();
    state.lose_power();
    state.bad.clear();
    (state.durable, state.condition, state.lies) = (image, Condition::Good, None);
}

impl Storm {
    pub(super) fn mishap(&mut self) {
        self.bystander.iter_mut().for_each(|bystander| bystander.disturb(self.world.now));
        let rng = &mut self.world.rng;
        let (mishap, any_drive) =
            (self.plan.mishaps.pick(rng), rng.usize(..self.plan.exposed_drives()));
        let (delay, size) = (MILLISECOND * (1 << rng.u8(..8)), Size(rng.u64(4..12) << 18));
        match mishap {
            Mishap::DriveVanishes => self.harm(Condition::Vanished),
            Mishap::DriveHangs => self.harm(Condition::Hung),
            Mishap::DriveFails => self.harm(Condition::Failing),
            Mishap::DriveSlows => self.harm(Condition::Slow(delay)),
            Mishap::DriveSlowsMildly => {
                let commands = [Commands::All, Commands::Reads, Commands::Writes][rng.usize(..3)];
                let factor = [5, 20, 100][rng.usize(..3)];
                self.harm(Condition::Slower(factor, commands));
            }
            Mishap::BadBlocks => self.spoil_blocks(false),
            Mishap::FreshBadBlocks => self.spoil_blocks(true),
            Mishap::DriveLies => self.make_a_drive_lie(),
            Mishap::DriveRecovers => {
                let drive = rng.choice(&self.victims.drives).map_or(any_drive, |&drive| drive);
                self.world.set_condition(drive, Condition::Good);
                self.world.drives[drive].state().lies = None;
            }
            Mishap::ShortLull => self.lull(300 * MILLISECOND),
            Mishap::LongLull => {
                let span = if rng.u8(..8) == 0 { 7 * SECOND } else { 1500 * MILLISECOND };
                self.lull(span);
            }
            Mishap::CorePauses => {
                let (core, span) =
                    (rng.usize(..=self.world.pollers), Span(rng.u64(..5 * MILLISECOND.0)));
                self.world.pause(core, span);
            }
            Mishap::SavesFail => self.break_state_dir(Saves::Fail),
            Mishap::SavesHang => self.break_state_dir(Saves::Hang),
            Mishap::Scrub => self.operate(Call::Scrub { volume: "vol".into(), stop: false }),
            // Without a journal no replacement ends until the lost member is being replaced too, so
            // this could use up the last free drive and leave the operator to buy another.
            Mishap::Replace | Mishap::ReplaceAndCancel
                if self.plan.bitmap_parity && self.victims.has_lost_a_member() => {}
            Mishap::Replace => {
                self.operate(Call::DriveReplace { drive: format!("d{any_drive}"), with: None });
            }
            Mishap::ReplaceAndCancel => {
                let drive = format!("d{any_drive}");
                let start = Call::DriveReplace { drive: drive.clone(), with: None };
                self.interrupt_replacement(start, Call::DriveReplaceCancel { drive });
            }
            Mishap::DriveRacesSpare => {
                let Some(drive) = self.victim().map(|drive| format!("d{drive}")) else { return };
                let start = Call::DriveFail { drive: drive.clone(), soft: false, confirm: true };
                self.interrupt_replacement(start, Call::DriveOnline { drive });
            }
            Mishap::Grow => {
                self.operate(Call::VolumeGrow { volume: "vol".into(), size: size.into() })
            }
            Mishap::Convert => self.operate(turn_checksums_on()),
            Mishap::OperatorFailsDrive => self.fail_drive(),
            Mishap::OtherVolume => self.change_other_volume(size),
        }
    }

    /// Makes a call and does not wait for its answer, so a crash may cut it short.
    fn operate(&mut self, call: Call) {
        self.world.note(format_args!("{call:?}"));
        self.world.process().control.call(call, drop);
        self.consider_cut(self.plan.cut_in_call);
    }

    /// Makes one call, and the other within a few round trips of the replacement that it starts.
    fn interrupt_replacement(&mut self, start: Call, interruption: Call) {
        let (before, end) = (self.tally.replacements, self.world.now + 120 * MILLISECOND);
        self.world.note(format_args!("{start:?}"));
        self.world.process().control.call(start, drop);
        self.run_until("a replacement", MINUTE, |storm| {
            storm.tally.replacements > before || storm.world.now >= end || storm.is_cut_due()
        });
        if self.world.rng.u8(..3) == 0 {
            self.load();
        }
        self.operate(interruption);
    }

    fn fail_drive(&mut self) {
        let Some(drive) = self.victim() else { return };
        let soft = self.world.rng.bool();
        self.operate(Call::DriveFail { drive: format!("d{drive}"), soft, confirm: true });
    }

    fn change_other_volume(&mut self, size: Size) {
        let volume = OTHER.into();
        let call = match self.world.process().control.handle_of(OTHER) {
            None => Call::VolumeCreate(VolumeSpec::new(OTHER, size, Layout::Mirror, Vec::new())),
            Some(_) if self.world.rng.bool() => Call::VolumeGrow { volume, size: size.into() },
            Some(_) => Call::VolumeDelete { volume, confirm: true },
        };
        self.operate(call);
    }

    fn break_state_dir(&mut self, saves: Saves) {
        let longest = [5 * MILLISECOND, 200 * MILLISECOND][self.world.rng.usize(..2)];
        self.saves_resume_at = Some(self.world.now + Span(self.world.rng.u64(..longest.0)));
        self.vote_may_lag = true;
        self.world.set_saves(saves);
    }

    /// A drive that may be harmed.
    pub(super) fn victim(&mut self) -> Option<usize> {
        let drive = self.victims.choose(&mut self.world, &self.plan)?;
        self.hosts.may_be_unreadable |= self.plan.bitmap_parity && self.crashed;
        // With a bitmap, a drive that is absent after a crash is believed about the last writes.
        let is_liar = self.has_hidden_damage && self.liars.contains(&format!("d{drive}"));
        (!is_liar || !self.plan.bitmap_parity).then_some(drive)
    }

    fn harm(&mut self, condition: Condition) {
        let Some(drive) = self.victim() else { return };
        if self.world.drives[drive].state().condition != Condition::Vanished {
            self.world.set_condition(drive, condition);
            if condition == Condition::Hung && drive < self.plan.drives && self.is_online {
                self.flood();
            }
        }
    }

    /// The usual load is too light to use up a poller's tables, and so to test the bystander.
    fn flood(&mut self) {
        let Some(bystander) = self.bystander.as_mut().filter(|it| it.floods_left > 0) else {
            return;
        };
        bystander.floods_left -= 1;
        for start in (0..self.plan.bytes / SECTOR).step_by(PAGE / SECTOR) {
            self.hosts.send(&mut self.world, RequestKind::Write, start..start + PAGE / SECTOR);
        }
        // A lull would end with the cut that follows the stall, long before a wait could show.
        let end = self.world.now + 3 * LONGEST_WAIT / 2;
        self.run_until("time to pass", MINUTE, |storm| storm.world.now >= end);
    }

    /// Beyond the margin, bad blocks would destroy data for good, so a drive only vanishes.
    fn spoil_blocks(&mut self, fresh: bool) {
        if self.plan.margin.is_none() {
            return self.harm(Condition::Vanished);
        }
        let Some(drive) = self.victim() else { return };
        let pages = self.world.drives[drive].state().choose_pages(fresh);
        self.world.drives[drive].state().bad.extend(&pages);
        self.world.note(format_args!("d{drive} gets bad pages {pages:?}"));
    }

    /// Ends the process and starts another. Returns whether the power was cut too.
    pub(super) fn crash(&mut self) -> bool {
        let power_cut = self.world.rng.u8(..8) != 0;
        self.world.crash(power_cut);
        self.hosts.crash();
        self.bystander.iter_mut().for_each(|bystander| bystander.crash(self.world.now));
        self.crashed = true;
        let lost = self.lose_drives();
        if self.plan.blocks_go_bad.hit(&mut self.world.rng) {
            self.spoil_blocks(true);
        }
        if self.plan.bits_flip.hit(&mut self.world.rng) && !self.plan.bitmap_parity {
            self.flip_bits(true);
        }
        // A lost vote may keep a mirror offline, which only such seeds allow.
        if self.plan.margin.is_none() && self.plan.state_dir_lost.hit(&mut self.world.rng) {
            self.world.note("state_dir is lost");
            self.world.lose_state_dir();
        }
        for &drive in &self.victims.drives {
            if self.plan.drive_returns.hit(&mut self.world.rng) {
                self.world.set_condition(drive, Condition::Good);
            }
        }
        self.tally.power_cuts += u64::from(power_cut);
        self.tally.cuts_with_drives_lost += u64::from(power_cut && lost);
        self.hosts.may_be_unreadable |= self.plan.bitmap_parity && !self.victims.is_empty();
        self.world.pollers = self.world.rng.usize(1..=3);
        (self.events_seen, self.is_online) = (0, false);
        self.world.boot();
        power_cut
    }

    fn lose_drives(&mut self) -> bool {
        let mut lost = false;
        while self.plan.drive_lost.hit(&mut self.world.rng)
            && let Some(drive) = self.victim()
        {
            lost = true;
            self.world.set_condition(drive, Condition::Vanished);
            if self.plan.margin.is_some() && self.plan.swapped.hit(&mut self.world.rng) {
                self.victims.note_swap(&self.world, drive);
                insert_empty_drive(&mut self.world, drive);
            }
        }
        lost
    }
}
