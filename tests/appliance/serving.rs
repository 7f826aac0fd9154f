//! Starting, stopping, and living under systemd.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use ballast::api::{Layout, VolumeState};
use ballast::health::DriveState;
use serde_json::Value;

use crate::harness::{PATIENCE, Rig, drives, outcome, volume, wait_for};
use crate::host::{Host, MIB};

fn trial() -> Rig {
    let mut rig = Rig::empty();
    rig.start_with(rig.command("serve --port 0"));
    rig
}

#[test]
fn with_no_config_it_serves_a_parity_volume_that_outlives_it() {
    let mut rig = trial();
    let volume = rig.await_volume("vol0", VolumeState::Online);
    assert_eq!((volume.layout, volume.margin), (Layout::Stripe { data: 4, parity: 2 }, 2));
    let port = rig.address().port();
    let line = format!("nvme connect -t tcp -a 127.0.0.1 -s {port} -n nqn.2026-12.io.ballast:vol0");
    assert!(rig.read("out").contains(&line), "{}", rig.read("out"));
    rig.ok("status --check");
    rig.fails("fault d1 --hang", 5, "allow_faults");
    Host::of(&rig, "vol0").fill(0..MIB, 1);
    rig.stop();

    let file = fs::metadata(rig.path("ballast-data/d1.img")).unwrap();
    assert!(file.blocks() * 512 < file.len() / 4, "the file is not sparse");
    rig.fails("status", 3, "ballast serve");
    assert!(rig.ok("inspect").contains("vol0"));
    rig.start_with(rig.command("serve --port 0"));
    Host::of(&rig, "vol0").check(0..MIB, 1);
}

#[test]
fn idle_it_sleeps_and_stays_small() {
    let rig = trial();
    let process = format!("/proc/{}", rig.pid().as_raw_nonzero());
    let ticks = || -> u64 {
        let stat = fs::read_to_string(format!("{process}/stat")).unwrap();
        stat.split(' ').skip(13).take(2).map(|field| field.parse::<u64>().unwrap()).sum()
    };
    let _host = Host::of(&rig, "vol0");
    let before = ticks();
    std::thread::sleep(Duration::from_secs(5));
    // A tick is 10 ms. Other load cannot add to this, and a spinning core would take hundreds.
    assert!(ticks() - before < 50, "it used {} ticks", ticks() - before);
    let status = fs::read_to_string(format!("{process}/status")).unwrap();
    let peak = status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1).unwrap();
    assert!(peak.parse::<u64>().unwrap() < 256 << 10, "it took {peak} KiB");
}

#[test]
fn one_process_owns_a_state_folder_however_long_its_path() {
    let mut rig = Rig::new(&(drives(2) + &volume("mirror", 2)));
    let long = "a long folder name/".repeat(10);
    rig.edit_config("'state'", &format!("'{long}'"));
    rig.start();
    rig.fails("serve", 1, "another Ballast");
    rig.fails("bench --volume vol0 --config ballast.toml", 1, "another Ballast");
    rig.fails("bench -volume=vol0 -c ballast.toml", 1, "another Ballast");
    rig.status();
    let mode = |path: &str| fs::metadata(rig.path(path)).unwrap().permissions().mode() & 0o777;
    assert_eq!([&long, &format!("{long}control.sock"), "d1.img"].map(mode), [0o700, 0o600, 0o600]);
    rig.crash();
    rig.fails("status", 3, "no appliance is running");
    rig.start();
}

#[test]
fn a_config_mistake_stops_a_start_but_not_the_operator() {
    let mut rig = Rig::serving("mirror", 2);
    rig.ok("check");
    rig.edit_config("layout", "layuot");
    rig.status();
    rig.stop();
    for command in ["serve", "check"] {
        rig.fails(command, 2, "volume.layuot: unknown key `layuot`; did you mean `layout`?");
    }
    let reply: Value =
        serde_json::from_str(&outcome(&mut rig.command("status --json")).out).unwrap();
    assert_eq!(reply["error"]["kind"], "unavailable");
}

#[test]
fn a_port_that_is_taken_is_named() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    Rig::new("").fails(&format!("serve --port {}", address.port()), 1, &address.to_string());
    Rig::new(&format!("metrics = '{address}'")).fails("serve", 1, &address.to_string());
}

#[test]
fn a_drive_that_cannot_be_opened_is_down_and_the_rest_is_served() {
    let absent = "[[drive]]\nname = 'absent'\nuri = 'file:no/such/file'\n";
    let rig = Rig::started(&(drives(2) + absent + &volume("mirror", 2)));
    wait_for("the reason", || rig.drive("absent").reason?.find("no/such/file"));
    assert_eq!(rig.drive("absent").state, DriveState::Down);
    rig.await_volume("vol0", VolumeState::Online);
    Host::of(&rig, "vol0").fill(0..1, 1);
    assert_eq!(outcome(&mut rig.command("status --check")).code, 7);
}

#[test]
fn systemd_hears_of_readiness_life_and_the_stop() {
    let mut rig = Rig::new(&(drives(2) + &volume("mirror", 2)));
    let systemd = UnixDatagram::bind(rig.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = |wanted: &str| loop {
        let mut bytes = [0; 512];
        let length = systemd.recv(&mut bytes).unwrap();
        if String::from_utf8_lossy(&bytes[..length]).contains(wanted) {
            break;
        }
    };
    // systemd names the process that must feed the watchdog.
    let mut serve = std::process::Command::new("sh");
    serve.args(["-c", "WATCHDOG_PID=$$ exec \"$0\" serve -c ballast.toml", crate::harness::BINARY]);
    serve.current_dir(&rig.folder).env("NOTIFY_SOCKET", rig.path("notify"));
    serve.env("WATCHDOG_USEC", "2000000");
    rig.start_with(serve);
    hear("READY=1");
    hear("WATCHDOG=1\nSTATUS=volumes 1 online; drives 2 up");
    std::thread::scope(|scope| {
        scope.spawn(|| hear("STOPPING=1"));
        rig.stop();
    });
}

#[test]
fn man_pages_and_completions_cover_the_commands() {
    let rig = Rig::empty();
    rig.ok("man pages");
    assert!(rig.read("pages/ballast-volume-create.1").contains("layout"));
    for shell in ["bash", "zsh", "fish"] {
        assert!(rig.ok(&format!("completions {shell}")).contains("force-online"));
    }
}
