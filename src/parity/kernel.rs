//! Chooses the widest vectors that the CPU has.

use super::field;
use super::job::{Job, Store};
use super::plan::Row;
use super::portable::Portable;
#[cfg(target_arch = "x86_64")]
use super::x86;

/// An instruction set that this CPU has.
#[derive(Clone, Copy, Debug)]
pub enum Kernel {
    #[cfg(target_arch = "x86_64")]
    Avx512(x86::Avx512),
    #[cfg(target_arch = "x86_64")]
    Avx2(x86::Avx2),
    Portable,
}

impl Kernel {
    /// Fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        [
            #[cfg(target_arch = "x86_64")]
            x86::Avx512::detect().map(Self::Avx512),
            #[cfg(target_arch = "x86_64")]
            x86::Avx2::detect().map(Self::Avx2),
            Some(Self::Portable),
        ]
        .into_iter()
        .flatten()
    }

    /// Also builds the tables, so that the first I/O need not.
    pub fn fastest() -> Self {
        field::multipliers();
        Self::available().next().unwrap_or(Self::Portable)
    }

    /// Output `i`, where there is one, gets the total of `rows[..=i]`.
    pub fn run(
        self,
        rows: &[Row],
        sources: &[&[u8]],
        outputs: &mut [Option<&mut [u8]>],
        store: Store,
    ) {
        let job = Job::new(rows, sources, outputs, store);
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(simd) => simd.run(job, outputs),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(simd) => simd.run(job, outputs),
            Self::Portable => job.run::<_, 1>(Portable, outputs),
        }
    }
}
