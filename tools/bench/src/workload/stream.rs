//! A job's I/Os in order: their directions, their files, and where a loop ends.

use fastrand::Rng;

use super::cursor::{Cursor, Extent};
use super::error::WorkloadError;
use super::io::Io;
use crate::job::value::Amount;
use crate::job::{Direction, FileOrder, Job};

struct File<'a> {
    cursor: Cursor<'a>,
    /// A file with no bytes left in this pass gets no turn until the others have none either.
    bytes_left: u64,
}

pub(crate) struct Workload<'a> {
    job: &'a Job,
    directions: &'static [Direction],
    trims_first: bool,
    files: Vec<File<'a>>,
    /// The file whose turn it is, and for how many more I/Os.
    file: usize,
    turn_left: u64,
    /// The write that follows a trim.
    pending: Option<Io>,
    random: Rng,
    loop_bytes: u64,
    /// Whether a loop is one pass over the files, and so ends early if the pattern does.
    is_one_pass: bool,
    bytes_left: u64,
    ios_left: u64,
}

impl<'a> Workload<'a> {
    /// There is an extent for each of the job's files, and at least one.
    pub(crate) fn new(job: &'a Job, extents: &[Extent], seed: u64) -> Result<Self, WorkloadError> {
        let mut random = Rng::with_seed(seed);
        let mut files = Vec::new();
        for extent in extents {
            files.push(File { cursor: Cursor::new(job, extent, &mut random)?, bytes_left: 0 });
        }
        let pass = files.iter().map(|file| file.cursor.pass_bytes()).fold(0, u64::saturating_add);
        let io_size = job.io_size.map(|size| size.of(pass, 1)).filter(|&n| n > 0 && !job.sprandom);
        let size = match job.size {
            Some(Amount::Bytes(size @ 1..)) if job.filesize.is_some() && !job.sprandom => size,
            _ => pass,
        };
        let mut workload = Self {
            job,
            directions: job.directions(),
            trims_first: job.trims_first(),
            files,
            file: 0,
            turn_left: 0,
            pending: None,
            random,
            loop_bytes: io_size.unwrap_or(size.min(pass)),
            is_one_pass: io_size.is_none() && !job.time_based,
            bytes_left: 0,
            ios_left: 0,
        };
        workload.start_pass();
        workload.restart();
        Ok(workload)
    }

    /// The bytes that all its loops move, trims included.
    pub(crate) fn goal(&self) -> u64 {
        self.loop_bytes.saturating_mul(self.job.loops << u32::from(self.trims_first))
    }

    /// Forgets what has been done, as far as the job's limits are concerned.
    pub(crate) fn restart(&mut self) {
        self.ios_left = match self.job.number_ios {
            0 => u64::MAX,
            per_loop => per_loop.saturating_mul(self.job.loops),
        };
        self.start_loop();
    }

    pub(crate) fn start_loop(&mut self) {
        self.bytes_left = self.loop_bytes;
        // A timed job goes on where it was, so that it covers the whole range whatever `io_size`.
        if !self.job.time_based {
            self.start_pass();
            // As in fio, so does a job that skips.
            if self.job.skip == 0 {
                self.files.iter_mut().for_each(|file| file.cursor.rewind());
            }
        }
    }

    fn start_pass(&mut self) {
        self.files.iter_mut().for_each(|file| file.bytes_left = file.cursor.pass_bytes());
        (self.file, self.turn_left) = (self.files.len() - 1, 0);
    }

    #[inline]
    pub(crate) fn loop_ended(&self) -> bool {
        (self.bytes_left == 0 || self.ios_left == 0) && self.pending.is_none()
    }

    /// Whether `number_ios` leaves nothing for further loops.
    pub(crate) fn is_exhausted(&self) -> bool {
        self.ios_left == 0
    }

    pub(crate) fn file_count(&self) -> u16 {
        self.files.len() as u16
    }

    /// The direction of the next I/O, where the pattern leaves a rate no choice of it.
    pub(crate) fn fixed_direction(&self) -> Option<Direction> {
        self.trims_first.then(|| self.pending.map_or(Direction::Trim, |io| io.direction))
    }

    /// The next I/O, in `direction` if a rate has decided that.
    #[inline]
    pub(crate) fn next(&mut self, direction: Option<Direction>) -> Io {
        if let Some(write) = self.pending.take() {
            return write;
        }
        let direction = direction.unwrap_or_else(|| match *self.directions {
            [only] => only,
            _ if self.trims_first => Direction::Trim,
            _ if self.random.u64(..100) < self.job.read_percent => Direction::Read,
            _ => Direction::Write,
        });
        if self.turn_left == 0 || self.files[self.file].bytes_left == 0 {
            self.change_file();
        }
        let file = &mut self.files[self.file];
        let (offset, len) = file.cursor.next(direction, &mut self.random);
        let ends_pass = std::mem::take(&mut file.cursor.ran_out) && self.is_one_pass;
        let counted = if ends_pass { file.bytes_left.max(len) } else { len };
        file.bytes_left = file.bytes_left.saturating_sub(counted);
        self.bytes_left = self.bytes_left.saturating_sub(counted);
        (self.ios_left, self.turn_left) = (self.ios_left - 1, self.turn_left - 1);
        let io = Io { direction, file: self.file as u16, offset, len: len as u32 };
        if self.trims_first {
            self.pending = Some(Io { direction: Direction::Write, ..io });
        }
        io
    }

    fn change_file(&mut self) {
        if self.files.iter().all(|file| file.bytes_left == 0) {
            self.start_pass();
        }
        let count = self.files.len();
        let from = match self.job.file_order {
            FileOrder::Random if count > 1 => self.random.usize(..count),
            _ => self.file + 1,
        };
        let mut in_turn = (from..from + count).map(|index| index % count);
        self.file = in_turn.find(|&index| self.files[index].bytes_left > 0).unwrap_or(0);
        let stays = count == 1 || self.job.file_order == FileOrder::Sequential;
        self.turn_left = if stays { u64::MAX } else { self.job.ios_per_file };
    }
}
