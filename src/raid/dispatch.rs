//! One poller's volumes, and the way of a job to the poller that is to run it.

use std::rc::Rc;
use std::sync::Arc;

use super::channel::{Job, PeerMessage, Sender};
use super::counters::VolumeCounters;
use super::executor::Executor;
use super::local::Core;
use super::request::{RequestError, VolumeHandle};
use super::view::View;
use super::volume::Volume;

pub struct Dispatcher {
    core: Rc<Core>,
    /// By the low half of their handles.
    volumes: Vec<Option<Rc<Volume>>>,
    pub executor: Executor,
    /// By poller; `None` for this poller itself.
    pub to_peers: Vec<Option<Sender<PeerMessage>>>,
}

impl Dispatcher {
    pub fn new(core: Rc<Core>, executor: Executor) -> Self {
        Self { core, volumes: Vec::new(), executor, to_peers: Vec::new() }
    }

    /// The first view of a volume makes it known here.
    pub fn take_view(
        &mut self,
        handle: VolumeHandle,
        view: Arc<View>,
        counters: Arc<VolumeCounters>,
    ) {
        if self.volume(handle).is_none() {
            self.volumes.resize(self.volumes.len().max(handle.index() + 1), None);
            self.volumes[handle.index()] =
                Some(Rc::new(Volume::new(handle, view.clone(), counters)));
            self.core.logs_due.borrow_mut().reserve(self.volumes.len());
        }
        if let Some(volume) = self.volume(handle) {
            volume.take_view(&self.core, view);
        }
    }

    /// How many volumes there are, and a bound on their indexes.
    pub fn count(&self) -> (usize, usize) {
        (self.volumes.iter().flatten().count(), self.volumes.len())
    }

    pub fn forget(&mut self, handle: VolumeHandle) {
        if self.volume(handle).is_some() {
            self.volumes[handle.index()] = None;
        }
    }

    #[inline]
    pub fn volume(&self, handle: VolumeHandle) -> Option<&Rc<Volume>> {
        self.volumes.get(handle.index())?.as_ref().filter(|volume| volume.handle == handle)
    }

    /// Runs `job` on poller `poller`.
    #[inline]
    pub fn dispatch(&mut self, poller: usize, job: Job) {
        match &mut self.to_peers[poller] {
            Some(peer) => peer.send(PeerMessage::Job(job)),
            None => self.spawn(job),
        }
    }

    #[inline]
    pub fn spawn(&mut self, job: Job) {
        match self.volume(job.volume).cloned() {
            Some(volume) => self.executor.spawn(&self.core, volume, job),
            None => {
                self.core.answers.borrow_mut().push_back((job.origin, Err(RequestError::Offline)))
            }
        }
    }
}
