//! Times in which a gate's poller did not run, and how much of them counts against the drive.

use crate::time::Span;

/// The gaps that the oldest command has run through. The two longest are excused, as a drive may
/// need this core to get on. The rest count, or a crowded core would never see a slow drive.
#[derive(Default)]
pub struct Outlasted {
    serial: u64,
    excused: [Span; 2],
    counted: Span,
}

impl Outlasted {
    pub fn add(&mut self, serial: u64, gap: Span) {
        if serial != self.serial {
            *self = Self { serial, ..Self::default() };
        }
        let mut gaps = [gap, self.excused[0], self.excused[1]];
        gaps.sort_unstable();
        self.counted += gaps[0];
        self.excused = [gaps[1], gaps[2]];
    }

    #[inline]
    pub fn by(&self, serial: u64) -> Span {
        if serial == self.serial { self.counted } else { Span::ZERO }
    }
}
