//! A drive that returns, against the replacement that was started while it was away.

/// What to do while both are present. Neither is dropped while it has a region that the other
/// lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Race {
    /// The replacement is dropped, and its space is free again.
    GiveBack,
    /// The drive that returned is copied to, and the replacement waits.
    CatchUp,
    /// The replacement is nearer its end, so the drive that returned waits and is then dropped.
    Replace,
}

impl Race {
    /// From the bytes that each lacks, and whether the replacement has any region that the other
    /// has not. Whichever lacks less restores the margin sooner.
    pub fn between(returned: u64, replacement: u64, replacement_adds: bool) -> Self {
        if !replacement_adds {
            Self::GiveBack
        } else if returned <= replacement {
            Self::CatchUp
        } else {
            Self::Replace
        }
    }
}
