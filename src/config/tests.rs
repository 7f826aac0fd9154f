use super::*;
use crate::api::Consistency;
use crate::time::MINUTE;

const GOOD: &str = r#"state_dir = "state"
# Größe
[[drive]]
name = "a"
uri = "file:a.img"
[[drive]]
name = "b"
uri = "ram:"

[[volume]]
name = "v"
size = "1 gib"
layout = " Mirror"
drives = ["a", "b"]
"#;

fn parse(text: &str) -> Result<Config, ConfigError> {
    Config::parse(text, Path::new("/etc/b.toml"))
}

fn load(bytes: &[u8]) -> Result<Config, ConfigError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Config::load(file.path())
}

#[test]
fn defaults_are_filled_in_and_paths_start_at_the_file() {
    let config = parse(GOOD).unwrap();
    assert_eq!(config.state_dir, Path::new("/etc/state"));
    assert_eq!(config.drives[0].uri, DriveUri::File("/etc/a.img".into()));
    assert_eq!(config.listen, ["127.0.0.1:4420".parse().unwrap()]);
    let volume = &config.volumes[0];
    assert_eq!((volume.size, volume.columns(), volume.plexes()), (Size(1 << 30).into(), (1, 0), 2));
    assert_eq!((volume.block_size, volume.consistency), (4096, Consistency::Journal));
    assert!(allowed_cores().len() == 1 || !config.pollers.contains(&config.control_core()));
}

#[test]
fn the_trial_config_passes_the_checks() {
    let config = Config::trial(Path::new("/data"));
    assert_eq!(config.check(), Ok(()));
    assert!((1..=2).contains(&config.pollers.len()));
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let windows = GOOD.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    let wide = |text: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    };
    for bytes in [
        marked.clone().into_bytes(),
        wide(&marked, u16::to_le_bytes),
        wide(&marked, u16::to_be_bytes),
        wide(&windows, u16::to_le_bytes),
    ] {
        assert_eq!(load(&bytes).unwrap().volumes, parse(GOOD).unwrap().volumes);
    }
    assert!(
        load(b"\nstate_dir = \"\xe9\"").unwrap_err().to_string().contains("line 2 is not UTF-8")
    );
    assert!(load(&vec![b'#'; 2 << 20]).unwrap_err().to_string().contains("at most 1MiB"));
}

#[test]
fn a_mistake_is_named_with_its_line_its_key_and_the_fix() {
    let top = |line: &str| format!("{line}\n{GOOD}");
    let end = |line: &str| format!("{GOOD}{line}\n");
    let ram = |instead: &str| GOOD.replace("\"ram:\"", instead);
    let cases = [
        (GOOD.replace("layout", "layuot"), "line 13: volume.layuot:", "did you mean `layout`?"),
        (GOOD.replace("[[volume]]", "[[volumes]]"), "line 10: volumes", "did you mean `volume`?"),
        (GOOD.replace("[[volume]]", "[volume]"), "line 10:", "double brackets"),
        (GOOD.replace(" Mirror", "raid7"), "line 13: volume.layout:", "\"4+2\""),
        (GOOD.replace(" Mirror", "raid6"), "line 14: volume.drives:", "at least 3 drives"),
        (end("copies = 'two'"), "line 15: volume.copies:", "not a whole number"),
        (end("copies = -1"), "line 15: volume.copies:", "not a whole number"),
        (end("copies = [2]"), "line 15: volume.copies:", "expected a whole number"),
        (end("block_size = '8K'"), "line 15: volume.block_size:", "512 or 4096"),
        (end("allow_any_host = 'maybe'"), "line 15: volume.allow_any_host:", "\"on\" or"),
        (end("hosts = [\n'nqn.a',\n'db1',\n]"), "line 17: volume.hosts:", "not an NQN"),
        (end("hosts = [\n'nqn.a',\n7,\n]"), "line 17: volume.hosts:", "an NQN in quotes"),
        (end("hosts = [\n{ nqn = 'nqn.a', secret = '' }]"), "16: volume.hosts.secret:", "DHHC"),
        (end("[[volume.hosts]]\nnqn = 'db1'"), "volume.hosts:", "not an NQN"),
        (end("hosts = 'nqn.a, db1'"), "line 15: volume.hosts:", "not an NQN"),
        (top("pollers = '3-1'"), "line 1: pollers:", "ranges"),
        (top("pollers = '0-99999999999'"), "line 1: pollers:", "ranges"),
        (end("[health]\nrebuild_floor_percent = 300"), "line 16: health.rebuild", "too large"),
        (GOOD.replace(" Mirror", "2+1"), "line 14: volume.drives:", "takes 3 drives, not 2"),
        (GOOD.replace("\"1 gib\"", "1GiB"), "line 12:", "double quotes"),
        (GOOD.replace("1 gib", "1"), "line 12: volume.size:", "unit missing"),
        (GOOD.replace("\"b\"]", "\"c\"]"), "line 14: volume.drives:", "a, b"),
        (GOOD.replace("\"b\"]", "\"a\"]"), "line 14: volume.drives:", "twice"),
        (GOOD.replace("ram:", "file:./a.img"), "line 8: drive.uri:", "each drive once"),
        (ram("'ram:'\nquirks = ['ignores-fua']"), "line 9: drive.quirks:", "pci: and nvme-tcp:"),
        (ram("'null:'\nsparse = true"), "line 9: drive.sparse:", "only for ram:"),
        (ram("'pci:1:0.0'\nquirks = ['no-fua']"), "line 9: drive.quirks:", "ignores-fua"),
        (ram("'pci:1:0.0?nsid=2'").replace("file:a.img", "pci:1:0.0"), "line 8:", "one namespace"),
        (GOOD.replace("uri = \"ram:\"", ""), "line 6: drive:", "`uri` is missing"),
        (GOOD.replace("state_dir", "#"), "b.toml: `state_dir`", "is missing"),
        (top("listen = [\"0.0.0.0:4420\"]"), "line 11: volume.hosts:", "allow_any_host"),
        (top("listen = [\"127.0.0.1:x\"]"), "line 1: listen:", "127.0.0.1:4420"),
        (top("buffers =\u{a0}'1GiB'"), "line 1: buffers:", "not a plain space"),
        (top("pollers = [99999]"), "line 1: pollers:", "no core 99999"),
        (top("buffers = \"1MiB\""), "line 1: buffers:", "at least 16MiB"),
        (end("chunk = \"48k\""), "line 15: volume.chunk:", "power of two"),
        (end("[rebuild]\nwiat = \"1m\""), "line 16: rebuild.wiat:", "did you mean `wait`?"),
        (end("[rebuild]\nslots = 0"), "line 16: rebuild.slots:", "1 or more"),
        (end("[health]\n\nstall_after = 0"), "line 17: health.stall_after:", "above 0"),
    ];
    for (text, place, fix) in cases {
        let message = parse(&text).unwrap_err().to_string();
        assert!(message.contains(place) && message.contains(fix), "{message}");
    }
}

#[test]
fn each_key_takes_the_spellings_that_people_type() {
    let config = parse(
        r#"state_dir = "state"
        listen = "localhost:1, 127.0.0.2, :3, ::1, 5"
        metrics = "localhost"
        allow_faults = "on"
        [[drive]]
        name = 1
        uri = "./a.img"
        domains = "rack:1, shelf:a"
        preset = "HDD"
        spare = "No"
        [[drive]]
        name = "b"
        uri = "01:00.0"
        domains = ["one,name"]
        quirks = "ignores-fua"
        [[volume]]
        name = "v"
        size = "50%"
        layout = "RAID10"
        drives = "1,b"
        block_size = "4K"
        scrub_every = "1w"
        checksums = "off"
        hosts = "nqn.a"
        [health]
        preset = "NVMe"
        adaptive = "off"
        write_around = "If_Redundant"
        hedge_percent = "2.5%"
        slow_reads = "100"
        normal_backoff = "1,2,3,4"
        [rebuild]
        wait = "1h30m"
        background_rate = "1%"
        redundant = "feed"
        "#,
    )
    .unwrap();
    let listen: Vec<_> = config.listen.iter().map(ToString::to_string).collect();
    assert_eq!(listen, ["127.0.0.1:1", "127.0.0.2:4420", "0.0.0.0:3", "[::1]:4420", "127.0.0.1:5"]);
    assert_eq!((config.metrics, config.allow_faults), ("127.0.0.1:9420".parse().ok(), true));
    assert_eq!(
        serde_json::json!(config.drives),
        serde_json::json!([
            { "name": "1", "uri": "file:/etc/a.img", "size": null, "spare": false,
              "domains": ["rack:1", "shelf:a"], "preset": "disk" },
            { "name": "b", "uri": "pci:0000:01:00.0", "size": null, "spare": false,
              "domains": ["one,name"], "quirks": ["ignores-fua"] },
        ])
    );
    let volume = &config.volumes[0];
    assert_eq!((volume.columns(), volume.plexes(), volume.block_size), ((1, 0), 2, 4096));
    assert_eq!((volume.checksums, &*volume.hosts[0].nqn), (Some(false), "nqn.a"));
    assert_eq!(format!("{} {}", volume.size, volume.scrub_every), "50% 7d");
    let settings = config.policy().settings();
    for (key, value) in [
        ("health.adaptive", "false"),
        ("health.write_around", "if-redundant"),
        ("health.hedge_percent", "2.5"),
        ("health.slow_reads", "100"),
        ("health.normal_backoff", "[1, 2, 3, 4]"),
        ("rebuild.wait", "90m"),
        ("rebuild.background_rate", "0.01"),
        ("rebuild.redundant", "[\"feed\"]"),
    ] {
        assert_eq!(settings[key], value);
    }
}

#[test]
fn cores_and_members_take_ranges_and_default_ports() {
    let unchecked = |text: &str| -> Config {
        deserialize(&format!("state_dir = 's'\n{text}"), Path::new("b.toml")).unwrap()
    };
    for (text, cores) in
        [("'0-3,8'", &[0, 1, 2, 3, 8][..]), ("[5, '1-2']", &[5, 1, 2]), ("7", &[7])]
    {
        assert_eq!(unchecked(&format!("pollers = {text}")).pollers, cores);
    }
    let cluster = unchecked(
        "[cluster]\nname = 'c'\nnode = 'a'\nsecret_file = 's'\nwitness = 'etcd, 127.0.0.1:1'\n\
         [[cluster.member]]\nname = 'a'\naddress = '127.0.0.2'",
    );
    let cluster = cluster.cluster.unwrap();
    assert_eq!(cluster.witness, ["http://etcd:2379", "http://127.0.0.1:1"]);
    assert_eq!(cluster.members[0].address.to_string(), "127.0.0.2:4430");
}

#[test]
fn a_secret_is_never_shown() {
    const KEY: &str = "DHHC-1:00:ia6zGodOr4SEG0Zzaw398rpY0wqipUWj4jWjUh4HWUz6aQ2n:";
    let hosts = format!("hosts = [\"nqn.a\", {{ nqn = \"nqn.b\", secret = \"{KEY}\" }}]");
    let config = parse(&format!("{GOOD}{hosts}")).unwrap();
    assert_eq!(config.volumes[0].hosts.len(), 2);
    let mut shown = format!("{config:?}");
    for line in [
        format!("hosts = \"{KEY}\""),
        format!("hosts = [\"{KEY}\"]"),
        format!("block_size = \"{KEY}\""),
        hosts.replace("secret", "secert"),
    ] {
        shown += &parse(&format!("{GOOD}{line}")).unwrap_err().to_string();
    }
    assert!(!shown.contains("ia6zGod"), "{shown}");
}

#[test]
fn a_policy_changes_by_key_or_not_at_all() {
    let mut policy = Policy::default();
    for (key, value) in Policy::default().settings() {
        policy.set(&key, &value).unwrap();
    }
    assert_eq!(policy.settings(), Policy::default().settings());
    policy.set("health.preset", "disk").unwrap();
    assert_eq!(policy.settings()["health.stall_after"], "900ms");
    policy.set("rebuild.wait", "2 min").unwrap();
    policy.set("rebuild.host_share", "30").unwrap();
    assert!(policy.set("rebuild.slots", "0").is_err());
    assert!(policy.set("rebuild.wiat", "1m").unwrap_err().to_string().contains("`wait`"));
    assert!(policy.set("rebiuld.wait", "1m").unwrap_err().to_string().contains("`rebuild.wait`"));
    assert_eq!(policy.rebuild.wait, 2 * MINUTE);
    assert_eq!(policy.rebuild.host_share.percent(), 30);
    assert_eq!(policy.rebuild.slots, RebuildPolicy::default().slots);
}
