//! `top`, `demo` and questions, in tmux.

use std::process::Command;

use serde_json::Value;

use crate::harness::{BINARY, Rig, outcome, wait_for};
use crate::host::Host;

/// A tmux server of its own, with one command in its window.
struct Terminal<'a>(&'a Rig);

impl<'a> Terminal<'a> {
    fn run(rig: &'a Rig, arguments: &str) -> Self {
        let script = format!(
            "stty -g >before; '{BINARY}' {arguments}; code=$?; stty -g >after; \
             echo exit=$code; sleep 600"
        );
        let terminal = Self(rig);
        terminal.tmux(&["new-session", "-d", "-x", "100", "-y", "60", "sh", "-c", &script]);
        terminal
    }

    fn tmux(&self, arguments: &[&str]) -> String {
        let mut tmux = Command::new("tmux");
        tmux.args(["-u", "-f", "/dev/null", "-S", "tmux.sock"]).args(arguments);
        outcome(tmux.current_dir(&self.0.folder).env_remove("NO_COLOR")).out
    }

    /// The screen and what has scrolled off it, once one line has all of these words.
    fn shows(&self, words: &[&str]) -> String {
        wait_for(&format!("{words:?} on the screen"), || {
            let screen = self.tmux(&["capture-pane", "-p", "-S", "-"]);
            let found = screen.lines().any(|line| words.iter().all(|word| line.contains(word)));
            assert!(found || !screen.contains("exit="), "it ended without {words:?}:\n{screen}");
            found.then_some(screen)
        })
    }
}

impl Drop for Terminal<'_> {
    fn drop(&mut self) {
        self.tmux(&["kill-server"]);
    }
}

#[test]
fn top_follows_the_appliance_and_gives_the_terminal_back() {
    let rig = Rig::serving("2+2", 4);
    let terminal = Terminal::run(&rig, "top -c ballast.toml --interval 200ms");
    terminal.shows(&["vol0", "online"]);
    let mut host = Host::of(&rig, "vol0");
    wait_for("the latency chart", || {
        host.check(0..1, 0);
        terminal.tmux(&["capture-pane", "-p"]).find('█')
    });
    rig.unplug("d2");
    terminal.shows(&["d2", "down"]);
    terminal.shows(&["vol0", "degraded"]);
    terminal.tmux(&["resize-window", "-x", "30", "-y", "5"]);
    terminal.shows(&["scroll"]);
    terminal.tmux(&["send-keys", "-N", "50", "Down"]);
    terminal.tmux(&["send-keys", "q"]);
    assert!(!terminal.shows(&["exit=0"]).contains("vol0"));
    assert_eq!(rig.read("before"), rig.read("after"));

    assert!(rig.ok("top -n 1 -i 50ms").contains("HEDGES/S"));
    assert_eq!(rig.json::<Value>("top -n 1 -i 50ms")["volumes"][0]["name"], "vol0");
}

#[test]
fn a_destructive_command_asks_first() {
    for (answer, exit, volumes_left) in [("", "exit=6", 1), ("y", "exit=0", 0)] {
        let rig = Rig::serving("mirror", 2);
        let terminal = Terminal::run(&rig, "volume delete vol0 -c ballast.toml");
        assert!(terminal.shows(&["[y/N]"]).contains("destroys"));
        terminal.tmux(&["send-keys", answer, "Enter"]);
        terminal.shows(&[exit]);
        assert_eq!(rig.status().volumes.len(), volumes_left);
    }
}

#[test]
fn the_demo_rides_out_its_failures_and_verifies_the_data() {
    let rig = Rig::empty();
    let terminal = Terminal::run(&rig, "demo --pace 1s");
    terminal.shows(&["IOPS", "wrong blocks on d4 repaired"]);
    terminal.shows(&["IOPS", "p99", "d5 down"]);
    terminal.shows(&["IOPS", "critical"]);
    terminal.shows(&["Read back 64MiB", "no wrong byte"]);
    terminal.shows(&["exit=0"]);
}
