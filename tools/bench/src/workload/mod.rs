//! The stream of I/O that a job asks for. It follows from the seed alone, so it can be replayed.

mod cursor;
mod error;
mod io;
mod pace;
mod precondition;
mod random;
mod stream;

pub(crate) use self::cursor::Extent;
pub(crate) use self::error::WorkloadError;
pub(crate) use self::io::Io;
pub(crate) use self::pace::Pace;
pub(crate) use self::stream::Workload;
