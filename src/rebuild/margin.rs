//! How many more drives a volume can lose.

/// The losses that a volume survives in the worst case, or `None` if it is offline. Each entry
/// counts the current copies of one column; any `k` columns hold the data.
pub fn margin(k: usize, copies_per_column: &[u8]) -> Option<u32> {
    let mut available: Vec<u32> =
        copies_per_column.iter().filter(|&&copies| copies > 0).map(|&n| n.into()).collect();
    let columns_to_lose = available.len().checked_sub(k)? + 1;
    available.sort_unstable();
    available.iter().take(columns_to_lose).sum::<u32>().checked_sub(1)
}
