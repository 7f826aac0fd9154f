//! Which hosts get in.

use ballast::api::HostKeys;
use drivers::TcpUri;

use crate::harness::Rig;
use crate::host::Host;

/// Both from `nvme gen-dhchap-key`.
const KEY: &str = "DHHC-1:00:nD3kjYnctChXjioQIpI2RNwiTKTDHNXmyZhsORsAvpAmQBRU:";
const OTHER_KEY: &str = "DHHC-1:00:IIo2A9xKcoCCRrwGf0ZAiUPtPBJrxsM8/omnWmd3FHyy1e1C:";

fn admits(rig: &Rig, nqn: &str, key_file: Option<&str>) -> bool {
    let secret_file = key_file.map(|name| rig.path(name));
    Host::connect(&TcpUri { host_nqn: Some(nqn.into()), secret_file, ..rig.uri("vol0") }).is_ok()
}

#[test]
fn the_allow_list_and_its_secrets_hold_through_a_restart_and_are_never_shown() {
    let mut rig = Rig::serving("mirror", 2);
    std::fs::write(rig.path("key"), format!("{KEY}\n")).unwrap();
    std::fs::write(rig.path("other"), OTHER_KEY).unwrap();
    assert!(admits(&rig, "nqn.stranger", None));
    rig.ok("volume allow vol0 nqn.plain");
    rig.ok("volume allow vol0 nqn.keyed --secret-file key");
    rig.fails("volume allow vol0 nqn.x --secret-file ballast.toml", 2, "gen-dhchap-key");
    rig.fails(&format!("volume allow vol0 nqn.x --secret-file {KEY}"), 2, "not the key");
    let mut shown = rig.ok("events");
    rig.restart();
    assert!(admits(&rig, "nqn.plain", None) && admits(&rig, "nqn.keyed", Some("key")));
    assert!(!admits(&rig, "nqn.keyed", Some("other")) && !admits(&rig, "nqn.keyed", None));
    assert!(!admits(&rig, "nqn.stranger", None));

    rig.ok("volume deny vol0 nqn.plain");
    assert!(!admits(&rig, "nqn.plain", None));
    rig.ok("volume allow vol0 --any");
    assert!(admits(&rig, "nqn.stranger", None) && !admits(&rig, "nqn.keyed", None));
    rig.ok("volume deny vol0 --any");
    assert!(!admits(&rig, "nqn.stranger", None));

    shown += &(rig.ok("status --json") + &rig.ok("events") + &rig.ok("check --json"));
    rig.stop();
    shown += &(rig.ok("inspect --json") + &rig.read("log") + &rig.read("out"));
    assert!(shown.contains("nqn.keyed") && !shown.contains(&KEY[10..30]));
}

#[test]
fn an_unexported_volume_admits_nobody_until_it_is_exported() {
    let mut rig = Rig::serving("mirror", 2);
    let mut host = Host::of(&rig, "vol0");
    host.fill(0..1, 1);
    rig.fails("volume unexport vol0", 6, "connected");
    rig.ok("volume unexport vol0 --yes");
    rig.restart();
    assert!(!admits(&rig, "nqn.any", None));
    rig.ok("volume export vol0");
    Host::of(&rig, "vol0").check(0..1, 1);
}

#[test]
fn a_key_goes_only_when_that_is_asked_for_and_an_emptied_list_admits_nobody() {
    let mut rig = Rig::serving("mirror", 2);
    std::fs::write(rig.path("key"), KEY).unwrap();
    std::fs::write(rig.path("other"), OTHER_KEY).unwrap();
    let keys = |rig: &Rig| rig.volume("vol0").host_keys["nqn.a"];
    let first = rig.ok("volume allow vol0 nqn.a --secret-file key --controller-secret-file other");
    assert!(first.contains("other hosts on this machine are now kept out"), "{first}");
    assert!(rig.ok("volume allow vol0 nqn.a").contains("with the key that it had"));
    assert!(!admits(&rig, "nqn.a", None) && admits(&rig, "nqn.a", Some("key")));
    rig.ok("volume allow vol0 nqn.a --secret-file key");
    assert_eq!(keys(&rig), HostKeys::Mutual);
    rig.ok("volume allow vol0 nqn.a --secret-file key --remove-secrets");
    assert!(rig.ok("status").contains("listed: nqn.a, with a key\n"));
    assert!(rig.ok("volume allow vol0 nqn.a --remove-secrets").contains("its key is removed"));
    assert!(keys(&rig) == HostKeys::None && admits(&rig, "nqn.a", None));

    assert!(rig.ok("volume deny vol0 nqn.a").contains("admits no host"));
    assert!(!admits(&rig, "nqn.a", None));
    let count = |kind: &str| rig.events().iter().filter(|event| event.kind == kind).count();
    assert_eq!([count("host-allowed"), count("host-denied")], [5, 1]);
    rig.ok("volume create open --size 8MiB --layout mirror");
    rig.fails("volume deny open nqn.a", 4, "--any");
    rig.ok("volume deny open --any");
    rig.restart();
    assert!(!admits(&rig, "nqn.a", None) && Host::connect(&rig.uri("open")).is_err());
    assert!(rig.ok("status").contains("vol0, to no host"));
    assert!(rig.ok("volume export vol0").contains("no host can connect"));

    rig.ok("volume allow vol0 --any");
    rig.ok("volume allow vol0 nqn.a,nqn.b,nqn.c");
    rig.says("volume deny vol0 nqn.a", "can still connect");
    rig.fails("volume deny vol0 nqn.typo,nqn.b", 4, "nqn.typo");
    assert_eq!(rig.volume("vol0").hosts, ["nqn.c"]);
}
