//! The control core's end of its channel to each poller.

use std::cell::RefCell;
use std::collections::BTreeMap;

use super::platform::Platform;
use super::runtime::Runtime;
use crate::raid::channel::{JobResult, Message, Order, Report, Update};
use crate::raid::{PollerLink, RequestError, VolumeHandle};

pub struct Pollers {
    links: RefCell<Vec<PollerLink>>,
    count: usize,
    /// The results of jobs by ticket, each kept for as long as somebody waits for it.
    jobs: RefCell<BTreeMap<u64, Option<JobResult>>>,
}

impl Pollers {
    pub fn new(links: Vec<PollerLink>) -> Self {
        Self { count: links.len(), links: RefCell::new(links), jobs: RefCell::default() }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Takes every message, passes those about volumes to `hear`, and says whether there was any.
    pub fn receive(
        &self,
        platform: &dyn Platform,
        hear: impl Fn(usize, VolumeHandle, Report),
    ) -> bool {
        let mut any = false;
        for poller in 0..self.count {
            while let Ok(message) = { self.links.borrow_mut()[poller].messages.pop() } {
                any = true;
                match message {
                    Message::Volume(handle, report) => hear(poller, handle, report),
                    Message::Finished { ticket, result } => {
                        let mut jobs = self.jobs.borrow_mut();
                        jobs.entry(ticket).and_modify(|waiting| *waiting = Some(result));
                    }
                    Message::Closed(port) => platform.offload(Box::new(move || drop(port))),
                }
            }
        }
        any
    }

    /// Takes the updates that the pollers have logged. After [`Self::receive`], that includes all
    /// those of each epoch whose end has been reported.
    pub fn take_updates(&self, mut note: impl FnMut(Update)) {
        for link in self.links.borrow_mut().iter_mut() {
            if let Ok(updates) = link.updates.read_chunk(link.updates.slots()) {
                updates.into_iter().for_each(&mut note);
            }
        }
    }

    /// Sends the orders that are queued, and says whether some found no room.
    pub fn send_orders(&self) -> bool {
        self.links.borrow_mut().iter_mut().fold(false, |unsent, link| link.orders.flush() | unsent)
    }

    pub async fn run_job(
        &self,
        runtime: &Runtime,
        poller: usize,
        ticket: u64,
        job: Order,
    ) -> JobResult {
        struct Waiting<'a>(&'a Pollers, u64);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.0.jobs.borrow_mut().remove(&self.1);
            }
        }
        self.jobs.borrow_mut().insert(ticket, None);
        let _waiting = Waiting(self, ticket);
        self.order(poller, job);
        runtime.until_some(|| self.jobs.borrow_mut().get_mut(&ticket)?.take()).await
    }

    /// Answers what a poller asks about a volume that is offline.
    pub fn refuse(&self, poller: usize, report: &Report) {
        match *report {
            Report::Lost { task, .. } => self.order(poller, Order::Recorded { task, done: false }),
            Report::Discard { part, .. } => {
                self.order(poller, Order::Discarded { part, result: Err(RequestError::Offline) })
            }
            _ => {}
        }
    }

    pub fn order(&self, poller: usize, order: Order) {
        self.links.borrow_mut()[poller].orders.send(order);
    }

    pub fn broadcast(&self, mut order: impl FnMut(usize) -> Order) {
        (0..self.count).for_each(|poller| self.order(poller, order(poller)));
    }
}
