//! What one seed is like: its volume, and which faults it has and how often.

use ballast::config::Config;
use ballast::time::{MICROSECOND, Span};
use ballast::units::Size;
use fastrand::Rng;

use super::bystander;
use crate::mix::{Mix, Odds};
use crate::world::{REGION, config, volume_table};

/// Layout, copies, drives and margin.
pub const LAYOUTS: [(&str, usize, usize, usize); 13] = [
    ("mirror", 2, 2, 1),
    ("mirror", 3, 3, 2),
    ("2+0", 1, 2, 0),
    ("2+0", 2, 4, 1),
    ("1+1", 1, 2, 1),
    ("2+1", 1, 3, 1),
    ("5+1", 1, 6, 1),
    ("2+2", 1, 4, 2),
    ("4+2", 1, 6, 2),
    ("3+3", 1, 6, 3),
    ("5+3", 1, 8, 3),
    ("2+1", 2, 6, 3),
    ("3+2", 1, 5, 2),
];

/// What may happen between two stretches of load.
#[derive(Clone, Copy, Debug)]
pub enum Mishap {
    DriveVanishes,
    DriveHangs,
    DriveFails,
    DriveSlows,
    /// By a factor, at reads, at writes or at both.
    DriveSlowsMildly,
    /// Anywhere in its areas.
    BadBlocks,
    /// Among the blocks written last, which are what a recovery depends on.
    FreshBadBlocks,
    /// It gives flipped bits, or begins to lose, misdirect or tear writes.
    DriveLies,
    DriveRecovers,
    ShortLull,
    LongLull,
    CorePauses,
    SavesFail,
    SavesHang,
    Scrub,
    Replace,
    /// A replacement is started, and cancelled a moment later.
    ReplaceAndCancel,
    /// A drive is given up on, and returns just after its replacement has begun.
    DriveRacesSpare,
    Grow,
    /// A volume with no checksums is given them.
    Convert,
    OperatorFailsDrive,
    /// A volume that no host uses is created, grown or deleted.
    OtherVolume,
}

const MISHAPS: [(Mishap, u32); 22] = [
    (Mishap::DriveRecovers, 16),
    (Mishap::DriveLies, 32),
    (Mishap::DriveVanishes, 24),
    (Mishap::DriveHangs, 4),
    (Mishap::DriveFails, 8),
    (Mishap::DriveSlows, 12),
    (Mishap::DriveSlowsMildly, 8),
    (Mishap::BadBlocks, 8),
    (Mishap::FreshBadBlocks, 16),
    (Mishap::ShortLull, 6),
    (Mishap::LongLull, 1),
    (Mishap::CorePauses, 8),
    (Mishap::SavesFail, 4),
    (Mishap::SavesHang, 4),
    (Mishap::Scrub, 4),
    (Mishap::Replace, 24),
    (Mishap::ReplaceAndCancel, 6),
    (Mishap::DriveRacesSpare, 4),
    (Mishap::Grow, 4),
    (Mishap::Convert, 2),
    (Mishap::OperatorFailsDrive, 4),
    (Mishap::OtherVolume, 6),
];

/// The events after which the state on the drives is at its most unusual.
const TRANSITIONS: [(&str, u32); 9] = [
    ("member-dropped", 6),
    ("member-joined", 3),
    ("resync-finished", 3),
    ("rebuild-started", 1),
    ("rebuild-finished", 1),
    ("rebuild-cancelled", 1),
    ("volume-offline", 1),
    ("data-lost", 1),
    ("drive-stalled", 1),
];

/// In microseconds. A command takes 10 to 120.
const LONGEST_STEPS: [(u64, u32); 4] = [(10, 1), (80, 5), (160, 13), (320, 13)];

#[derive(Debug)]
pub struct Plan {
    pub layout: &'static str,
    pub copies: usize,
    pub drives: usize,
    pub spares: usize,
    /// A healthy volume shares the pollers. That makes a restart dearer, so few seeds have one.
    pub has_bystander: bool,
    /// How many drives may be harmed at a time, or `None` for any.
    pub margin: Option<usize>,
    pub block: usize,
    chunk_kib: usize,
    pub journalled: bool,
    /// It has parity but no journal, so a crash and a lost drive together cost data.
    pub bitmap_parity: bool,
    /// From its creation.
    pub checksums: bool,
    checksum_cache: Size,
    /// Only a volume with checksums can be right about drives that lie, and only within its margin.
    pub has_liars: bool,
    write_around: &'static str,
    rebuild_wait: &'static str,
    /// The bytes of the volume that hosts use.
    pub bytes: usize,
    pub mishaps: Mix<Mishap>,
    /// The most mishaps between two crashes, and the longest stretch of load in round trips.
    pub most_mishaps: u32,
    pub longest_load: u64,
    /// Long steps let the cores find several commands ended at once, and short ones seldom do.
    pub longest_step: Span,
    /// That the power is cut just after one of `transitions`, or just after an operator's call.
    pub cut_at_transition: Odds,
    pub cut_in_call: Odds,
    pub transitions: Vec<&'static str>,
    /// That saves stop ending some time before such a cut, which holds a commit half done.
    pub commit_is_held: Odds,
    /// That the next crash is put off for a while after a mishap, in case a transition follows.
    pub awaits_transition: Odds,
    pub cut_in_recovery: Odds,
    /// At a crash: that one more drive is lost, that a lost one comes back empty, that a harmed
    /// one is good again, that blocks which were just written go bad or get flipped bits, and that
    /// `state_dir` is lost.
    pub drive_lost: Odds,
    pub swapped: Odds,
    pub drive_returns: Odds,
    pub blocks_go_bad: Odds,
    pub bits_flip: Odds,
    pub state_dir_lost: Odds,
    /// After a recovery: that every fault ends.
    pub heals: Odds,
}

impl Plan {
    pub fn draw(seed: u64, rng: &mut Rng) -> Self {
        let (layout, copies, drives, margin) = LAYOUTS[(seed % LAYOUTS.len() as u64) as usize];
        let has_parity = layout != "mirror" && !layout.ends_with('0');
        let journalled = has_parity && rng.u8(..4) != 0;
        let (margin, checksums) = ((rng.u8(..4) != 0).then_some(margin), rng.u8(..5) != 0);
        let plan = Self {
            layout,
            copies,
            drives,
            spares: rng.usize(1..=2),
            has_bystander: seed % 6 == 1,
            margin,
            checksums,
            checksum_cache: Size([4, 32, 1024][rng.usize(..3)] << 10),
            has_liars: checksums && margin.is_some() && rng.u8(..3) != 0,
            block: [512, 4096][rng.usize(..2)],
            chunk_kib: 4 << rng.usize(..3),
            journalled,
            bitmap_parity: has_parity && !journalled,
            write_around: ["if-redundant", "always", "never"][rng.usize(..3)],
            rebuild_wait: ["1s", "1h"][rng.usize(..2)],
            bytes: [64, 128, 192, 384][rng.usize(..4)] << 10,
            mishaps: Mix::draw(rng, &MISHAPS),
            most_mishaps: rng.u32(1..=4),
            longest_load: [6, 12, 24][rng.usize(..3)],
            longest_step: Mix::usual(&LONGEST_STEPS).pick(rng) * MICROSECOND,
            cut_at_transition: Odds::draw(rng, &[0, 8, 14, 14]),
            cut_in_call: Odds::draw(rng, &[0, 0, 4, 12]),
            transitions: TRANSITIONS.iter().map(|&(kind, _)| kind).filter(|_| rng.bool()).collect(),
            commit_is_held: Odds::draw(rng, &[0, 4, 12]),
            awaits_transition: Odds::draw(rng, &[0, 8, 14]),
            cut_in_recovery: Odds::draw(rng, &[4, 9, 11]),
            drive_lost: Odds::draw(rng, &[0, 4, 8, 12]),
            swapped: Odds::draw(rng, &[0, 0, 3, 8]),
            drive_returns: Odds::draw(rng, &[0, 4, 8]),
            blocks_go_bad: Odds::draw(rng, &[0, 0, 4, 8]),
            bits_flip: Odds::draw(rng, &[0, 2, 8]),
            state_dir_lost: Odds::draw(rng, &[0, 0, 1, 4]),
            heals: Odds::draw(rng, &[1, 2, 4]),
        };
        if rng.u8(..3) == 0 { plan.narrow(rng) } else { plan }
    }

    /// Keeps two kinds of mishap and one transition, and cuts the power at each of those, so that
    /// one rare moment is tried dozens of times.
    fn narrow(self, rng: &mut Rng) -> Self {
        let mut any_mishap = || (Mix::usual(&MISHAPS).pick(rng), 4);
        Self {
            mishaps: Mix::usual(&[(Mishap::DriveRecovers, 1), any_mishap(), any_mishap()]),
            transitions: vec![Mix::usual(&TRANSITIONS).pick(rng)],
            cut_at_transition: Odds(16),
            cut_in_call: Odds(1),
            awaits_transition: Odds(16),
            commit_is_held: Odds(10),
            ..self
        }
    }

    /// About how long it takes to send a command to a drive and to act on its end.
    pub fn round_trip(&self) -> Span {
        100 * MICROSECOND + self.longest_step / 2
    }

    /// The data and parity that each member of a volume of `size` bytes holds.
    pub fn member_bytes(&self, size: u64) -> u64 {
        let data_columns = self.layout.split_once('+').map_or(1, |(k, _)| k.parse().unwrap());
        size.div_ceil(data_columns).next_multiple_of(REGION.into())
    }

    /// The drives that may be harmed. The bystander's come after them.
    pub fn exposed_drives(&self) -> usize {
        self.drives + self.spares
    }

    pub fn config(&self) -> Config {
        let Self { block, checksums, chunk_kib, write_around, rebuild_wait: wait, .. } = self;
        let consistency = if self.bitmap_parity { "consistency = 'bitmap'" } else { "" };
        let rest = format!(
            "block_size = {block}\nchunk = '{chunk_kib}KiB'\n{consistency}\n\
             checksums = {checksums}\n\
             [health]\nwrite_around = '{write_around}'\n\
             [rebuild]\nwait = '{wait}'\ncorrelated_wait = '{wait}'\ncritical_wait = '1s'"
        );
        let volume = volume_table(self.layout, self.copies, self.drives, &rest);
        let exposed = self.exposed_drives();
        let mut config = if self.has_bystander {
            config(exposed + bystander::DRIVES, &(volume + &bystander::table(exposed)))
        } else {
            config(exposed, &volume)
        };
        config.checksum_cache = self.checksum_cache;
        config
    }
}
