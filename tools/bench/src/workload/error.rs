//! Why a job's pattern cannot be laid over its range.

#[derive(Debug, thiserror::Error)]
pub(crate) enum WorkloadError {
    #[error("the range has too many blocks to keep track of; add norandommap")]
    TooManyBlocks,
    #[error("random_distribution reaches beyond the range of {len} bytes; raise size")]
    BeyondRange { len: u64 },
    #[error("a region has too many blocks to keep track of; raise spr_num_regions")]
    RegionTooLarge,
}
