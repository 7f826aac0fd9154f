//! The write path. The poller that receives a write [`split`]s it into pieces, and each stripe's
//! owner runs an [`update`]: it locks the band, [`compute`]s the new shards, and stores them.

mod compute;
mod split;
pub mod update;
