//! How a controller tells its host that namespaces have changed.

use crate::nvme::{ALL_NAMESPACES, Cqe, Sqe, Status, admin, feature, identify, log};

/// The bit for these notices, both in Identify's `oaes` and in the feature that turns them on.
const NAMESPACE_CHANGES: u32 = 1 << 8;

/// No other admin command has its top bit set.
pub(crate) const CID: u16 = 0x8000;

/// The log of changed namespaces: their numbers, and then zeros.
pub(crate) type Changed = [u32; 1024];

/// The command that turns the notices on, if the controller has them.
pub(crate) fn enable(controller: &identify::Controller) -> Option<Sqe> {
    (controller.oaes & NAMESPACE_CHANGES != 0)
        .then(|| Sqe::set_feature(feature::ASYNC_EVENTS, NAMESPACE_CHANGES))
}

/// The command that stays in the controller until there is an event.
pub(crate) fn request() -> Sqe {
    Sqe { cid: CID, ..Sqe::new(admin::ASYNC_EVENT, 0) }
}

/// Whether this completion of [`request`] is a notice (type 2) of changed namespaces (0).
pub(crate) fn is_namespace_change(event: &Cqe) -> bool {
    event.status() == Status::SUCCESS && event.result & 0xff07 == 2
}

/// The controller sends no further notice until this log has been read.
pub(crate) fn read_changed() -> Sqe {
    Sqe::get_log(log::CHANGED_NAMESPACES, ALL_NAMESPACES, size_of::<Changed>() as u32)
}

pub(crate) fn names(changed: &Changed, nsid: u32) -> bool {
    // That first entry means that more have changed than the log can hold.
    changed[0] == ALL_NAMESPACES || changed.contains(&nsid)
}
