//! The control socket, as another client sees it.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};

use crate::harness::{PATIENCE, Rig};

fn connect(rig: &Rig) -> UnixStream {
    let stream = UnixStream::connect(rig.path("state/control.sock")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

fn exchange(mut stream: &UnixStream, request: &str) -> Value {
    // An oversized request is cut off.
    let _ = stream.write_all(format!("{request}\n").as_bytes());
    serde_json::from_str(&BufReader::new(stream).lines().next().unwrap().unwrap()).unwrap()
}

fn request(method: &str, params: Value) -> String {
    json!({ "jsonrpc": "2.0", "id": "x", "method": method, "params": params }).to_string()
}

#[test]
fn it_speaks_json_rpc() {
    let rig = Rig::serving("mirror", 2);
    let (_silent, stream) = (connect(&rig), connect(&rig));
    let reply = exchange(&stream, r#"{"jsonrpc": "2.0", "id": 7, "method": "status"}"#);
    assert_eq!((&reply["id"], &reply["result"]["volumes"][0]["name"]), (&json!(7), &json!("vol0")));

    let notification = json!({
        "jsonrpc": "2.0", "method": "policy_set", "params": { "key": "rebuild.wait", "value": "7m" }
    });
    let replies = exchange(&stream, &format!("[{notification}, {}]", request("status", json!({}))));
    assert_eq!(replies.as_array().unwrap().len(), 1);
    assert_eq!(replies[0]["result"]["policy"]["rebuild.wait"], "7m");
}

#[test]
fn a_bad_request_gets_its_code_and_harms_nothing() {
    let rig = Rig::serving("mirror", 2);
    let stream = connect(&rig);
    let create = |size: &str| json!({ "name": "v", "size": size, "layout": "mirror" });
    let too_many = json!({ "kind": "lose_writes", "fraction": 2 });
    for (request, code, words) in [
        ("{".into(), -32700, "not JSON"),
        ("[".repeat(10_000), -32700, "not JSON"),
        ("[]".into(), -32600, "jsonrpc"),
        (request("stats", json!({})), -32601, "did you mean `status`?"),
        (request("scrub", json!({ "volum": "vol0" })), -32602, "did you mean `volume`?"),
        (request("fault", json!({ "drive": "d1", "fault": too_many })), -32602, "from 0 to 1"),
        (request("volume_create", create("0")), 2, "size"),
        (request("volume_create", create("16000PiB")), 2, "at most"),
        (request("volume_grow", json!({ "volume": "vol0", "size": u64::MAX })), 2, "grow"),
        (request("scrub", json!({ "volume": "nil" })), 4, "nil"),
        (request("volume_delete", json!({ "volume": "vol0" })), 6, "data"),
        ("x".repeat(1 << 20), -32600, "at most 256KiB"),
    ] {
        let error = &exchange(&stream, &request)["error"];
        let message = error["message"].as_str().unwrap_or_default();
        assert!(error["code"] == code && message.contains(words), "{request:.200}: {error}");
    }
    rig.ok("status --check");
}
