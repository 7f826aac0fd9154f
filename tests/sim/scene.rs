//! Short ways to set up and check the scenarios.

use ballast::api::{Call, DriveSpec, VolumeState};
use ballast::format::label::Label;
use ballast::format::record::record_bytes;
use ballast::time::SECOND;

use crate::drive::{Condition, Image, PAGE};
use crate::world::{World, config, volume_table};

/// Of the scenarios' volume.
pub const BYTES: usize = 256 << 10;

/// Bytes that differ by place and by `mark`.
pub fn pattern(mark: u64) -> Vec<u8> {
    let mut bytes = vec![0; BYTES];
    fastrand::Rng::with_seed(mark).fill(&mut bytes);
    bytes
}

/// A running appliance whose volume `vol` holds pattern 1, with two more drives beside it.
pub fn filled(seed: u64, layout: &str, drives: usize, rest: &str) -> World {
    let copies = if layout == "mirror" { drives } else { 1 };
    let mut world = World::new(
        seed,
        config(
            drives + 2,
            &volume_table(layout, copies, drives, &format!("chunk = '8KiB'\n{rest}")),
        ),
    );
    world.start();
    world.write("vol", 0, &pattern(1));
    world.run_for(SECOND);
    world
}

pub const NO_CHECKSUMS: &str = "checksums = false\n";
pub const MANUAL: &str = "[rebuild]\nautomatic = false";

pub fn turn_checksums_on() -> Call {
    let (key, value) = ("checksums".into(), "on".into());
    Call::VolumeSet { volume: "vol".into(), key, value, confirm: true }
}

impl World {
    pub fn assert_holds(&mut self, name: &str, mark: u64) {
        assert!(
            self.read(name, 0, BYTES).unwrap() == pattern(mark),
            "{name} does not hold pattern {mark}"
        );
    }

    pub fn assert_offline(&mut self, name: &str, hint: &str) {
        let volume = self.volume(name);
        assert_eq!(volume.state, VolumeState::Offline);
        let advice = format!("{:?} {:?}", volume.reason, volume.next_step);
        assert!(advice.contains(hint), "{advice}");
    }

    /// Starts with every drive but the `absent` ones.
    pub fn start_without(&mut self, absent: &[usize]) {
        for drive in 0..self.drives.len() {
            self.set_condition(
                drive,
                if absent.contains(&drive) { Condition::Vanished } else { Condition::Good },
            );
        }
        self.start();
    }

    pub fn restart_without(&mut self, absent: &[usize]) {
        self.stop();
        self.start_without(absent);
    }

    pub fn lose_state_dir(&mut self) {
        self.state_dir.lock().unwrap().records = None;
    }

    pub fn image(&self, drive: usize) -> Image {
        self.drives[drive].state().durable.clone()
    }

    pub fn restore(&mut self, drive: usize, image: Image) {
        self.drives[drive].state().durable = image;
    }

    pub fn label(&self, drive: usize) -> Label {
        self.try_label(drive).unwrap()
    }

    pub fn try_label(&self, drive: usize) -> Option<Label> {
        Label::decode(&self.drives[drive].state().page(0)[..]).ok()
    }

    /// The first pages of the record, the journal and the data of a drive's first area.
    pub fn pages(&self, drive: usize) -> [u64; 3] {
        let area = &self.label(drive).areas[0];
        [area.head.start, area.head.start + record_bytes(area.superblock_bytes), area.data[0].start]
            .map(|offset| offset / PAGE as u64)
    }

    /// Changes a byte behind the appliance's back. The page must be durable.
    pub fn corrupt(&mut self, drive: usize, page: u64, byte: usize) {
        if let Some(content) = self.drives[drive].state().durable.0.get_mut(&page) {
            std::sync::Arc::make_mut(content)[byte] ^= 0x5a;
        }
    }

    /// Runs a whole scrub. One that was under way would not look at its first regions again.
    pub fn scrub(&mut self) {
        self.call(Call::Scrub { volume: "vol".into(), stop: true }).unwrap();
        self.call(Call::Scrub { volume: "vol".into(), stop: false }).unwrap();
        self.wait_for("the scrub", |status| {
            status.volumes[0].scrub.is_some_and(|scrub| scrub.done_bytes == scrub.total_bytes)
        });
    }

    pub fn replace(&mut self, drive: usize, with: usize) {
        self.call(Call::DriveReplace {
            drive: format!("d{drive}"),
            with: Some(format!("d{with}")),
        })
        .unwrap();
    }

    pub fn members(&mut self, name: &str) -> Vec<String> {
        self.volume(name).members.into_iter().map(|member| member.drive).collect()
    }

    pub fn told(&mut self, kind: &str) -> bool {
        self.times_told(kind) > 0
    }

    pub fn times_told(&mut self, kind: &str) -> usize {
        self.process().control.events_after(0).iter().filter(|event| event.kind == kind).count()
    }

    pub fn spec(&mut self, drive: usize) -> &mut DriveSpec {
        &mut self.config.drives[drive]
    }
}
