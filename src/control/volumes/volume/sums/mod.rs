//! Keeping a volume's checksums on its members.
//!
//! # The invariant
//!
//! A block's sum is the last one in the live journal, or else the last in the log, or else the one
//! in the tree. The record names the root of the tree and the end of the log by their CRCs, and
//! each page names the next by its CRC, so a page is either the right one or known not to be. Every
//! current member that is not marked as lacking sums holds its share of those pages durably.
//!
//! # The order of steps
//!
//! 1. A poller enters an update's sums in a table that all cores read, and journals them.
//! 2. A checkpoint appends the sums of the epoch that it ends to the [`log`], flushes, and commits
//!    the new end of the log together with the journal's watermark.
//! 3. When the table is nearly full, a checkpoint starts another, and [`merge`] writes each changed
//!    page of the tree into the slot that is not the live one. It flushes, and commits the new root
//!    together with the new start of the log.
//! 4. Only after that commit are the old slots and the log's space used again.
//!
//! A member that is not written in step 2 or 3 is marked as lacking sums no later than that step's
//! commit, and [`upkeep`] clears the mark once it has been given the pages.
//!
//! # What a crash leaves
//!
//! Before a commit, the record names only pages that the step has not touched, and the journal or
//! the log still has all that the step was moving. Recovery [`load`]s the upper pages and the log,
//! and adds the journal's sums. With no stripe journal, a block may hold any version that the
//! journal of sums names, and [`reconcile`] finds out which.

pub mod convert;
pub mod load;
pub mod log;
mod merge;
pub mod pages;
pub mod reconcile;
mod row;
pub mod store;
pub mod upkeep;
