//! File systems that fill up or hang, mounted where only one test sees them.
//!
//! Each test has user and mount namespaces of its own, so it needs no root and leaves no mount.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Rig, outcome, wait_for};

const INSIDE: &str = "BALLAST_TEST_IN_NAMESPACE";

/// Runs `test` by running the calling test again, in new namespaces.
pub fn with_own_mounts(test: impl FnOnce()) {
    if std::env::var_os(INSIDE).is_some() {
        return test();
    }
    // A command that waits for a hung file system would otherwise never end.
    let mut again = Command::new("timeout");
    again.args(["600", "unshare"]);
    if !rustix::process::geteuid().is_root() {
        again.arg("--map-root-user");
    }
    again.arg("--mount").arg(std::env::current_exe().unwrap()).env(INSIDE, "1");
    let ended = outcome(again.args(["--exact", std::thread::current().name().unwrap()]));
    assert!(ended.code == 0 && ended.out.contains(" 1 passed"), "{}{}", ended.out, ended.err);
}

pub fn run(command: &mut Command) {
    let ended = outcome(command);
    assert_eq!(ended.code, 0, "{command:?}: {}", ended.err);
}

/// Unmounted when dropped.
pub struct Mount {
    path: PathBuf,
    server: Option<Child>,
}

impl Mount {
    fn at(rig: &Rig, name: &str) -> Self {
        fs::create_dir_all(rig.path(name)).unwrap();
        Self { path: rig.path(name), server: None }
    }

    /// With room for 1 MiB in 32 files.
    pub fn small(rig: &Rig, name: &str) -> Self {
        let mount = Self::at(rig, name);
        let words = ["-t", "tmpfs", "-o", "size=1m,nr_inodes=32", "tmpfs"];
        run(Command::new("mount").args(words).arg(&mount.path));
        mount
    }

    /// One that can be made to hang.
    pub fn fuse(rig: &Rig, name: &str) -> Self {
        let (mut mount, real) = (Self::at(rig, name), rig.path("real"));
        fs::create_dir_all(real.join("mounted")).unwrap();
        let mut bindfs = Command::new("bindfs");
        bindfs.args(["-f", "--no-allow-other"]).args([&real, &mount.path]);
        // The kernel hangs up on a group with a stopped member if the shell that started it ends.
        bindfs.process_group(0);
        let server = bindfs.stdout(Stdio::null()).spawn().expect("bindfs; run tools/install");
        let server = mount.server.insert(server);
        wait_for("the mount", || {
            assert_eq!(server.try_wait().unwrap(), None, "bindfs cannot mount");
            rig.path(name).join("mounted").exists().then_some(())
        });
        mount
    }

    /// Takes every free block and inode, until [`Self::empty`].
    pub fn fill(&self) {
        let filler = |number: u32| self.path.join(format!("filler{number}"));
        let _ = fs::remove_file(filler(0));
        fs::write(filler(0), vec![1; 2 << 20]).unwrap_err();
        assert!((1..=32).any(|number| fs::write(filler(number), []).is_err()));
    }

    pub fn empty(&self) {
        (0..=32).for_each(|number| _ = fs::remove_file(self.path.join(format!("filler{number}"))));
    }

    /// `how` is `ro` or `rw`.
    pub fn remount(&self, how: &str) {
        run(Command::new("mount").args(["-o", &format!("remount,bind,{how}")]).arg(&self.path));
    }

    pub fn set_hung(&self, hung: bool) {
        let signal = if hung { Signal::STOP } else { Signal::CONT };
        kill_process(Pid::from_child(self.server.as_ref().unwrap()), signal).unwrap();
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if let Some(mut server) = self.server.take() {
            let _ = server.kill();
            let _ = server.wait();
        }
        let _ =
            Command::new("umount").args(["--lazy", "--no-canonicalize"]).arg(&self.path).status();
    }
}
