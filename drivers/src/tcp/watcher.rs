//! The work of the admin queue while a drive is in use: keep-alives, and namespace notices.

use std::sync::Arc;
use std::time::{Duration, Instant};

use zerocopy::IntoBytes;

use super::error::TcpError;
use super::link::Link;
use super::namespace::Namespace;
use crate::host::{Doubt, notice, retry_delays_request};
use crate::nvme::{Sqe, Status, admin};

/// How a swap of the namespace would be found.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lookout {
    Notices,
    /// The target sends no notices, so the identity is checked with each keep-alive.
    Polling,
    /// A cluster member never swaps the drive that it exports.
    Needless,
}

pub(super) struct Watcher {
    doubt: Arc<Doubt>,
    lookout: Lookout,
    period: Duration,
    next_keep_alive: Instant,
}

impl Watcher {
    /// Asks the target for namespace notices and retry delays, unless the drive is `exported` by a
    /// member of the cluster.
    pub(super) fn start(
        link: &mut Link,
        namespace: &Namespace,
        doubt: Arc<Doubt>,
        keep_alive: Duration,
        exported: bool,
    ) -> Result<Self, TcpError> {
        let (period, lookout) = (keep_alive / 4, Lookout::Needless);
        let mut watcher = Self { doubt, lookout, period, next_keep_alive: Instant::now() + period };
        if exported {
            return Ok(watcher);
        }
        // A target that refuses this just never asks for a delay.
        if let Some((sqe, data)) = retry_delays_request(&namespace.controller) {
            link.exchange(sqe, &data, &mut [])?;
        }
        watcher.lookout = Lookout::Polling;
        if let Some(sqe) = notice::enable(&namespace.controller)
            && link.exchange(sqe, &[], &mut [])?.status() == Status::SUCCESS
        {
            link.request_event()?;
            watcher.lookout = Lookout::Notices;
            // No notice would tell of a swap since the namespace was described.
            namespace.confirm(link, false)?;
        }
        Ok(watcher)
    }

    /// Does what is due. Returns when to call again, unless the connection or the doubt's
    /// descriptor becomes readable first.
    pub(super) fn attend(
        &mut self,
        link: &mut Link,
        namespace: &Namespace,
    ) -> Result<Instant, TcpError> {
        if Instant::now() >= self.next_keep_alive {
            link.run("keep-alive", Sqe::new(admin::KEEP_ALIVE, 0), &mut [])?;
            self.next_keep_alive = Instant::now() + self.period;
            if self.lookout == Lookout::Polling {
                namespace.confirm(link, false)?;
            }
        }
        self.doubt.acknowledge();
        let event = link.take_event()?;
        let noticed = event.as_ref().is_some_and(notice::is_namespace_change);
        if noticed {
            self.doubt.raise();
        }
        match event.map(|event| event.status()) {
            Some(Status::SUCCESS) => link.request_event()?,
            Some(_) => self.lookout = Lookout::Polling,
            None => {}
        }
        let reasons = self.doubt.reasons();
        if reasons == 0 {
            return Ok(self.next_keep_alive);
        }
        let named = noticed && is_listed(link, namespace.limits.nsid)?;
        namespace.confirm(link, named || reasons > u32::from(noticed))?;
        self.doubt.dispel(reasons);
        // The next event may have been received during the check.
        Ok(Instant::now())
    }
}

/// Whether the target's log of changed namespaces has this one, or cannot be read.
fn is_listed(link: &mut Link, nsid: u32) -> Result<bool, TcpError> {
    let mut changed: notice::Changed = [0; _];
    let status = link.exchange(notice::read_changed(), &[], changed.as_mut_bytes())?.status();
    Ok(status != Status::SUCCESS || notice::names(&changed, nsid))
}
