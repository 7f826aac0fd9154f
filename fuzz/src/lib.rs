//! What the fuzz targets share: sound messages, and ways to turn a fuzzer's input into changes of
//! them. Random bytes would seldom be JSON, let alone a message.

use ballast::format::group_record::{GroupRecord, Promise};
use serde_json::{Value, json};

const UUID: &str = "00000000-0000-4000-8000-000000000001";

/// Each three bytes of `edits` replace or insert one byte of `text`.
pub fn edit(text: &str, edits: &[u8]) -> Vec<u8> {
    let mut text = text.as_bytes().to_vec();
    for &[low, high, byte] in edits.as_chunks().0 {
        let at = usize::from(u16::from_le_bytes([low, high & 0x7f])) % text.len();
        if high & 0x80 == 0 { text[at] = byte } else { text.insert(at, byte) }
    }
    text
}

/// The input as it is, as changes to the bytes of `sound`, and as changes to its values.
pub fn variants(sound: &Value, input: &[u8]) -> [Vec<u8>; 3] {
    let mut changed = sound.clone();
    for &[place, how, size] in input.as_chunks().0.iter().take(16) {
        change_value(&mut changed, &mut place.into(), how, size);
    }
    [input.into(), edit(&sound.to_string(), input), changed.to_string().into()]
}

/// Changes the value that is `place` steps into a walk of the tree, and says whether there was one.
fn change_value(value: &mut Value, place: &mut usize, how: u8, size: u8) -> bool {
    if *place == 0 {
        *value = match how % 8 {
            0 => Value::Null,
            1 => json!(size),
            2 => json!(u64::MAX >> (size % 64)),
            3 => json!(1u64 << (size % 64)),
            4 => json!("é".repeat(size.into())),
            5 => json!(size % 2 == 0),
            6 => json!({}),
            _ => json!(vec![value.as_array().and_then(|list| list.first()); usize::from(size % 3)]),
        };
        return true;
    }
    *place -= 1;
    match value {
        Value::Array(list) => list.iter_mut().any(|item| change_value(item, place, how, size)),
        Value::Object(map) => map.values_mut().any(|item| change_value(item, place, how, size)),
        _ => false,
    }
}

fn ballot() -> Value {
    json!({ "epoch": 3, "holder": "a" })
}

fn version() -> Value {
    json!({ "title": ballot(), "number": 9 })
}

pub fn heartbeat() -> Value {
    json!({
        "edition": version(), "sequence": 5, "partner_sequence": 4, "group": UUID,
        "shortfall": { "online": 1, "unreached": ["b"] },
    })
}

pub fn group_record() -> Value {
    let volume = json!({
        "name": "v", "existence": "exists", "volatile": false, "native": true, "estate": "a",
        "vote": { "generation": 7, "floor": 6, "current": [11, 12] },
        "disaster": { "identity": UUID, "accept_stale": false },
    });
    let membership = json!({
        "group": UUID, "roster": { "witness": UUID },
        "sources": { UUID: { "needed": 1, "columns": [["d1", "d2"]] } },
    });
    json!({
        "edition": version(), "keepers": ["site a", "witness"], "volumes": { UUID: volume },
        "membership": membership,
    })
}

fn beat() -> Value {
    json!({
        "sequence": 5, "estates": { "a": [heartbeat(), "Serving"] }, "leaving": false,
        "reaches": ["Partner", { "Site": "b" }, "Witness"],
        "cannot_take": ["b"], "hindrances": { "a": "why" }, "witnessed": { "a": progress() },
    })
}

fn progress() -> Value {
    json!({ "incarnation": UUID, "title": ballot(), "edition": version() })
}

/// One of each kind.
pub fn requests() -> Vec<Value> {
    let lineage = json!({ "group": UUID, "volumes": [UUID] });
    let expected = json!({ "seen": [progress()], "lineage": lineage });
    let known = json!({ "seen": [progress()], "cached": [UUID, version()] });
    vec![
        json!({ "Beat": { "beat": beat(), "offers_known": 1 } }),
        json!({ "Yield": { "estate": "a" } }),
        json!({ "Look": { "estate": "a", "for_pulse": true, "known": known } }),
        json!({ "Claim": { "estate": "a", "title": ballot(), "expected": expected } }),
        json!({ "File": { "estate": "a", "ledger": group_record(), "expected": expected } }),
        json!({ "Probe": { "estate": "a" } }),
        json!({ "Post": { "estate": "a", "pulse": heartbeat() } }),
        json!({ "Borrow": { "drive": "d1", "title": ballot(), "lineage": lineage } }),
    ]
}

/// One of each kind.
pub fn replies() -> Vec<Value> {
    let offer = json!({
        "name": "v", "uuid": UUID, "size": 8 << 20, "read_only": false, "allow_any_host": false,
        "hosts": [{ "nqn": "nqn.2026-12.io.ballast:host" }],
        "geometry": {
            "k": 2, "m": 1, "chunk": 65536, "block": 4096, "region": 1 << 20, "journal": 2 << 20,
        },
    });
    let report = json!({ "progress": progress(), "ledger": group_record(), "cannot_save": false });
    vec![
        json!({ "Beat": { "beat": beat(), "offers_mark": 1, "offers": { "a": [offer] } } }),
        json!({ "Seen": { "title": ballot(), "pulse": heartbeat(), "report": report } }),
        json!({ "Voted": report }),
        json!({ "Granted": group_record() }),
        json!({ "Lent": { "token": 1 } }),
        json!("Done"),
        json!({ "Outranked": ballot() }),
        json!({ "Refused": "why" }),
    ]
}

/// Does with a group record what a voter does, which must never take the voter back.
pub fn file(theirs: GroupRecord) {
    let mut promise = Promise::default();
    promise.file(serde_json::from_value(group_record()).unwrap());
    let before = promise.group_record.version.clone();
    if promise.admit(&theirs.version.ballot).is_ok() {
        promise.file(theirs);
    }
    assert!(promise.group_record.version >= before);
}
