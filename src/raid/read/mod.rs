//! The read path. A read is first tried [`direct`]ly from one drive, and is otherwise [`fetch`]ed
//! under the stripe's lock. In a cluster, its answer also waits for [`confirm`].

pub mod confirm;
mod direct;
pub mod fetch;
