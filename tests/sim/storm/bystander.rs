//! A healthy volume beside the storm's: on the same pollers, but on drives that come to no harm.
//! Its reads are checked like any others, and none of its requests may wait for long.

use ballast::api::Event;
use ballast::raid::Done;
use ballast::time::{MILLISECOND, Span, Time};

use crate::hosts::Hosts;
use crate::world::World;

pub const NAME: &str = "well";
pub const DRIVES: usize = 2;
/// Far more than a core is ever paused for.
pub const LONGEST_WAIT: Span = Span::millis(100);
/// The storm's own hosts never get this far.
const FIRST_TAG: u64 = 1 << 62;

/// A mirror on the drives from `first` on. It fills them, so that no other member is put there.
pub fn table(first: usize) -> String {
    let names: Vec<String> = (first..first + DRIVES).map(|index| format!("d{index}")).collect();
    format!("[[volume]]\nname = '{NAME}'\nsize = '11MiB'\nlayout = 'mirror'\ndrives = {names:?}\n")
}

pub struct Bystander {
    pub hosts: Hosts,
    /// How many more times the storm's volume is to be given all the writes that it can take.
    pub floods_left: u32,
    is_online: bool,
    /// When its one request was first due, whether or not the poller has taken it yet.
    waiting_since: Option<Time>,
    next_request: Time,
    /// When the storm last had a mishap or a crash.
    disturbed: Time,
}

impl Bystander {
    pub fn new() -> Self {
        let mut hosts = Hosts::new(96 << 10, 4096, false);
        (hosts.volume, hosts.tags) = (NAME, FIRST_TAG);
        let (next_request, disturbed) = (Time::ZERO, Time::ZERO);
        Self {
            hosts,
            floods_left: 3,
            is_online: false,
            waiting_since: None,
            next_request,
            disturbed,
        }
    }

    pub fn has_sent(done: &Done) -> bool {
        done.tag > FIRST_TAG
    }

    pub fn hear(&mut self, event: &Event) {
        if event.subject == NAME {
            assert_ne!(event.kind, "member-dropped", "{}", event.message);
            self.is_online |= event.kind == "volume-online";
        }
    }

    pub fn disturb(&mut self, now: Time) {
        (self.disturbed, self.next_request) = (now, now);
    }

    pub fn crash(&mut self, now: Time) {
        self.hosts.crash();
        (self.is_online, self.waiting_since) = (false, None);
        self.disturb(now);
    }

    pub fn take(&mut self, world: &mut World, done: Done) {
        self.hosts.take(world, done);
        self.waiting_since = None;
        // Requests grow rarer while nothing new happens, or a long wait would cost much.
        self.next_request = world.now + MILLISECOND + (world.now - self.disturbed) / 2;
    }

    pub fn step(&mut self, world: &mut World) {
        if !self.is_online || world.now < self.next_request {
            return;
        }
        let waited = world.now - *self.waiting_since.get_or_insert(world.now);
        assert!(waited < LONGEST_WAIT, "a healthy volume waited {waited}: {:#?}", world.summary());
        if self.hosts.in_flight() == 0 {
            self.hosts.send_any(world);
        }
    }
}
