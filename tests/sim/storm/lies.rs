//! Drives that give wrong bytes with a good status.

use ballast::time::{MILLISECOND, MINUTE};

use super::Storm;
use crate::drive::{AREAS, Lie, Lies, PAGE};

impl Storm {
    pub(super) fn make_a_drive_lie(&mut self) {
        if !self.plan.has_liars {
            return;
        } else if self.plan.bitmap_parity {
            // Without a journal, a crash leaves the last writes with no parity to show a lie.
            if self.victims.is_empty() && self.saves_resume_at.is_none() {
                self.let_writes_settle();
                self.flip_bits(false);
            }
            return;
        }
        let rng = &mut self.world.rng;
        let (is_recent, one_in) = (rng.bool(), [1, 4, 16][rng.usize(..3)]);
        match [None, Some(Lie::Lost), Some(Lie::Misdirected), Some(Lie::Torn)][rng.usize(..4)] {
            None => self.flip_bits(is_recent),
            Some(lie) => {
                let Some(drive) = self.liar() else { return };
                self.set_lies(drive, Lies { lie, one_in, pages: AREAS });
            }
        }
    }

    pub(super) fn flip_bits(&mut self, is_recent: bool) {
        let Some(drive) = self.plan.has_liars.then(|| self.liar()).flatten() else { return };
        let pages = self.world.drives[drive].state().choose_pages(is_recent);
        pages.iter().for_each(|&page| self.world.drives[drive].state().flip_a_bit(page));
        self.world.note(format_args!("d{drive} gets flipped bits in pages {pages:?}"));
    }

    fn liar(&mut self) -> Option<usize> {
        let drive = self.victim()?;
        self.liars.insert(format!("d{drive}"));
        self.has_hidden_damage = true;
        Some(drive)
    }

    fn set_lies(&mut self, drive: usize, lies: Lies) {
        self.world.note(format_args!("d{drive} begins {lies:?}"));
        self.world.drives[drive].state().lies = Some(lies);
    }

    fn let_writes_settle(&mut self) {
        self.drain();
        let end = self.world.now + 600 * MILLISECOND;
        self.run_until("time to pass", MINUTE, |storm| storm.world.now >= end);
    }

    /// Any number of drives lie about data or about sums. Reads may fail, but are never wrong.
    pub(super) fn lie_beyond_the_margin(&mut self) {
        self.hosts.may_be_unreadable = true;
        for drive in 0..self.plan.exposed_drives() {
            let Some(area) = self.world.try_label(drive).and_then(|mut label| label.areas.pop())
            else {
                continue;
            };
            let rng = &mut self.world.rng;
            let extent = if rng.u8(..4) == 0 { area.sums[0] } else { area.data[0] };
            let pages = extent.start / PAGE as u64..extent.end() / PAGE as u64;
            let lie = [Lie::Lost, Lie::Misdirected, Lie::Torn][rng.usize(..3)];
            let mut state = self.world.drives[drive].state();
            let written: Vec<u64> = state.durable.0.range(pages.clone()).map(|it| *it.0).collect();
            written.into_iter().filter(|_| rng.u8(..4) == 0).for_each(|it| state.flip_a_bit(it));
            drop(state);
            self.liars.insert(format!("d{drive}"));
            self.set_lies(drive, Lies { lie, one_in: 3, pages });
        }
        for _ in 0..4 {
            self.cut_at = None;
            self.load();
            self.read_everything();
        }
    }
}
