//! The machine's own troubles, where real system calls matter.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use ballast::api::VolumeState;
use ballast::health::DriveState;
use rustix::process::{Resource, Rlimit, Signal, kill_process, prlimit};

use crate::harness::{BINARY, Rig, drives, outcome, volume, wait_for};
use crate::host::{Host, MIB};
use crate::mounts::{Mount, run, with_own_mounts};

const NOBODY: u32 = 65534;

impl Rig {
    fn mirror() -> Self {
        Self::new(&(drives(2) + &volume("mirror", 2)))
    }

    /// Waits for the status to name `subject`, which must then fail the check.
    fn await_trouble(&self, subject: &str) {
        wait_for(&format!("trouble with {subject}"), || {
            let checked = outcome(&mut self.command("status --check"));
            (checked.code == 7 && checked.out.contains(&format!("trouble: {subject}")))
                .then_some(())
        });
    }

    fn await_health(&self) {
        let check = || outcome(&mut self.command("status --check")).code == 0;
        wait_for("all to be well", || check().then_some(()));
    }

    fn limit(&self, resource: Resource, limit: u64) {
        let limits = Rlimit { current: Some(limit), maximum: Some(limit) };
        prlimit(Some(self.pid()), resource, limits).unwrap();
    }

    fn count(&self, what: &str) -> usize {
        fs::read_dir(format!("/proc/{}/{what}", self.pid().as_raw_nonzero())).unwrap().count()
    }

    /// Has the mirror go on without `d2`, and shows that its vote lasts through a crash.
    fn votes(&mut self, host: &mut Host) {
        self.unplug("d2");
        host.fill(0..MIB, 2);
        self.crash();
        self.edit_config("file:d1.img", "file:away/d1.img");
        self.start();
        assert!(self.volume("vol0").reason.unwrap().contains("out of date"));
    }
}

#[test]
fn a_mirror_votes_again_and_again_on_a_full_file_system() {
    with_own_mounts(|| {
        let mut rig = Rig::mirror();
        let state = Mount::small(&rig, "state");
        rig.start();
        rig.stop();
        state.fill();
        rig.start();
        rig.await_trouble("state_dir");
        let mut host = Host::of(&rig, "vol0");
        rig.unplug("d1");
        host.fill(0..MIB, 1);
        rig.ok("fault d1 --clear");
        rig.await_volume("vol0", VolumeState::Online);
        state.fill();
        rig.votes(&mut host);
        rig.stop();
        rig.edit_config("away/", "");
        rig.start();
        state.empty();
        rig.await_health();
        assert!(rig.path("state/control.sock").exists());
        Host::of(&rig, "vol0").check(0..MIB, 2);
    });
}

#[test]
fn it_starts_serves_and_stops_with_a_read_only_state_dir() {
    with_own_mounts(|| {
        let mut rig = Rig::mirror();
        let state = Mount::small(&rig, "state");
        rig.start();
        rig.stop();
        state.remount("ro");
        rig.start();
        rig.await_trouble("state_dir");
        Host::of(&rig, "vol0").fill(0..MIB, 1);
        rig.fails("volume delete vol0 --yes", 5, "state_dir");
        rig.fails("serve", 1, "another Ballast");
        rig.restart();
        state.remount("rw");
        rig.await_health();
        Host::of(&rig, "vol0").check(0..MIB, 1);
    });
}

#[test]
fn status_answers_while_state_dir_hangs() {
    with_own_mounts(|| {
        let mut rig = Rig::mirror();
        let state = Mount::fuse(&rig, "state");
        rig.start();
        state.set_hung(true);
        rig.await_trouble("state_dir");
        Host::of(&rig, "vol0").fill(0..MIB, 1);
        state.set_hung(false);
        rig.await_health();
        rig.stop();

        state.set_hung(true);
        let _server = Server(rig.command("serve").stdout(Stdio::null()).spawn().unwrap());
        let names_it = |err: String| err.contains("starting, and has trouble with state_dir");
        wait_for("the cause", || names_it(outcome(&mut rig.command("status")).err).then_some(()));
        state.set_hung(false);
        rig.await_health();
    });
}

#[test]
fn a_drive_whose_file_system_hangs_holds_up_no_other() {
    with_own_mounts(|| {
        let mut rig = Rig::new(&(drives(4) + &volume("2+2", 4)));
        let mount = Mount::fuse(&rig, "mnt");
        rig.edit_config("file:d1.img", "file:mnt/d1.img");
        rig.start();
        let mut host = Host::of(&rig, "vol0");
        host.fill(0..4 * MIB, 1);
        mount.set_hung(true);
        rig.await_trouble("drive d1");
        host.check(0..4 * MIB, 1);
        host.fill(0..8 * MIB, 2);
        mount.set_hung(false);
        rig.await_health();
        rig.stop();

        mount.set_hung(true);
        rig.start();
        assert!(rig.drive("d1").reason.unwrap().contains("file system has not answered"));
        Host::of(&rig, "vol0").check(0..8 * MIB, 2);
        mount.set_hung(false);
        rig.await_drive("d1", DriveState::Up);
    });
}

#[test]
fn hosts_cannot_take_the_descriptors_of_votes_and_of_status() {
    let mut rig = Rig::mirror();
    rig.start();
    let (mut host, address) = (Host::of(&rig, "vol0"), rig.address());
    rig.limit(Resource::Nofile, rig.count("fd") as u64 + 24);
    let _crowd: Vec<_> = (0..64).map(|_| TcpStream::connect(address).unwrap()).collect();
    rig.await_trouble("open files");
    rig.ok("policy set rebuild.wait 7m");
    // With the limit below what is open, only the spares are left.
    rig.limit(Resource::Nofile, 32);
    rig.ok("policy set rebuild.wait 8m");
    rig.votes(&mut host);
}

#[test]
fn it_votes_and_answers_when_no_thread_can_be_started() {
    let mut rig = Rig::mirror();
    let mut serve = rig.command("serve");
    if rustix::process::geteuid().is_root() {
        // The limit does not bind root, and another user may not reach the binary where it is.
        fs::copy(BINARY, rig.path("ballast")).unwrap();
        fs::set_permissions(rig.path("."), Permissions::from_mode(0o777)).unwrap();
        serve = Command::new(rig.path("ballast"));
        serve.args(["serve", "--config", "ballast.toml"]).current_dir(&rig.folder);
        serve.uid(NOBODY).gid(NOBODY);
    }
    rig.start_with(serve);
    let mut host = Host::of(&rig, "vol0");
    host.fill(0..MIB, 1);
    let mut limit = Command::new("prlimit");
    if rustix::process::geteuid().is_root() {
        limit.uid(NOBODY).gid(NOBODY);
    }
    run(limit.args(["--nproc=1", &format!("--pid={}", rig.pid().as_raw_nonzero())]));
    rig.await_trouble("threads");
    rig.votes(&mut host);
}

#[test]
fn output_that_nobody_reads_holds_up_nothing() {
    let rig = Rig::mirror();
    let (mut full, _never_read) = UnixStream::pair().unwrap();
    full.set_nonblocking(true).unwrap();
    while full.write(&[0; 512]).is_ok() {}
    full.set_nonblocking(false).unwrap();
    let output = || File::from(std::os::fd::OwnedFd::from(full.try_clone().unwrap()));
    let mut server =
        Server(rig.command("serve").stdout(output()).stderr(output()).spawn().unwrap());
    rig.await_trouble("log");
    Host::of(&rig, "vol0").fill(0..MIB, 1);
    kill_process(rustix::process::Pid::from_child(&server.0), Signal::TERM).unwrap();
    assert!(wait_for("the stop", || server.0.try_wait().unwrap()).success());
}

/// Killed when dropped.
struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn a_hook_that_hangs_is_named() {
    let mut rig = Rig::new(&format!("event_hook = 'hook'\n{}{}", drives(2), volume("mirror", 2)));
    fs::write(rig.path("hook"), "#!/bin/sh\nwhile [ -e hang ]; do sleep 0.2; done\n").unwrap();
    fs::set_permissions(rig.path("hook"), Permissions::from_mode(0o700)).unwrap();
    fs::write(rig.path("hang"), []).unwrap();
    rig.start();
    rig.await_trouble("event_hook");
    Host::of(&rig, "vol0").fill(0..MIB, 1);
    fs::remove_file(rig.path("hang")).unwrap();
    rig.await_health();
}
