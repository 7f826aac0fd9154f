//! A link between two members of a cluster: the greeting, the frames, and the messages in them.
//!
//! The input plays the other member. It does so without the secret, when it must never be let in,
//! and with it, when its frames carry right tags and so reach the parsers of the messages.
#![no_main]

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::LazyLock;

use ballast::cluster::{Credentials, Key, Link, MAGIC, Offer, Reply, Request};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

static US: LazyLock<Credentials> = LazyLock::new(|| {
    let member = |name| json!({ "name": name, "address": "127.0.0.1:1" });
    let members = [member("a"), member("b")];
    let config = json!({ "name": "c", "node": "a", "secret_file": "", "member": members });
    // Any file of text will do as the secret.
    let key = Key::read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("Cargo.toml")).unwrap();
    Credentials { config: serde_json::from_value(config).unwrap(), shape: 1, key }
});

fn greeting() -> Value {
    let nonce = "00000000-0000-4000-8000-000000000002";
    json!({ "version": 1, "cluster": "c", "node": "b", "shape": 1, "nonce": nonce })
}

fn with_length(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_le_bytes(), body].concat()
}

/// What the other member sends, in this order.
#[derive(Default)]
struct Script<'a> {
    greeting: Option<&'a [u8]>,
    /// Each goes in a frame with a right tag.
    payloads: Vec<&'a [u8]>,
    raw: &'a [u8],
}

struct Peer<'a> {
    script: Script<'a>,
    has_dialled: bool,
    /// Made when the link's greeting is known, as the tags depend on that.
    unread: Option<VecDeque<u8>>,
}

impl Peer<'_> {
    fn answer(&self, ours: &[u8]) -> Vec<u8> {
        let Script { greeting, payloads, raw } = &self.script;
        let Some(theirs) = *greeting else { return raw.to_vec() };
        let key = US.key.derive(&if self.has_dialled { [theirs, ours] } else { [ours, theirs] });
        let mut bytes = [MAGIC, with_length(theirs).as_slice()].concat();
        for (number, payload) in (0u64..).zip(payloads) {
            let tag = key.tag(&[&[self.has_dialled.into()], &number.to_le_bytes(), payload]);
            bytes.extend(with_length(&[&tag, *payload].concat()));
        }
        [&bytes, *raw].concat()
    }
}

impl Write for Peer<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unread.is_none() {
            self.unread = Some(self.answer(&bytes[MAGIC.len() + 4..]).into());
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for Peer<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.unread.as_mut().expect("the link greets first").read(bytes)
    }
}

fn greet(script: Script<'_>, has_dialled: bool) -> Option<Link<Peer<'_>>> {
    Link::greet_over(Peer { script, has_dialled, unread: None }, &US, !has_dialled).ok()
}

/// The message that `payload` holds, if it holds one. It must read the same when passed on.
fn receive<T: DeserializeOwned + Serialize>(payload: &[u8], has_dialled: bool) -> Option<T> {
    let (greeting, payloads) = (greeting().to_string(), vec![b"null", payload]);
    let script = Script { greeting: Some(greeting.as_bytes()), payloads, raw: &[] };
    let message: T = greet(script, has_dialled).expect("a member is let in").receive().ok()?;
    let passed_on: T = serde_json::from_value(json!(message)).unwrap();
    assert_eq!(json!(passed_on), json!(message));
    Some(message)
}

fn use_request(payload: &[u8]) {
    if let Some(Request::File { group_record, .. }) = receive(payload, true) {
        ballast_fuzz::file(group_record);
    }
}

fn use_reply(payload: &[u8]) {
    match receive(payload, false) {
        Some(Reply::Granted(group_record)) => ballast_fuzz::file(group_record),
        Some(Reply::Beat { offers: Some(offers), .. }) => {
            for offer in offers.into_values().flatten().filter(Offer::is_sound) {
                assert!(offer.geometry.region_bytes() > 0);
            }
        }
        _ => {}
    }
}

fn use_handshake(input: &[u8], has_dialled: bool) {
    assert!(greet(Script { raw: input, ..Script::default() }, has_dialled).is_none());
    for greeting in ballast_fuzz::variants(&greeting(), input) {
        let script = |payloads| Script { greeting: Some(&greeting), payloads, raw: input };
        assert!(greet(script(Vec::new()), has_dialled).is_none(), "let in without the secret");
        greet(script(vec![input]), has_dialled);
        if let Some(mut link) = greet(script(vec![b"null"]), has_dialled) {
            assert_eq!(link.peer, "b");
            assert!(link.receive::<Value>().is_err(), "a frame with no right tag was believed");
        }
    }
}

fn check_sound_messages() {
    for request in ballast_fuzz::requests() {
        assert!(receive::<Request>(request.to_string().as_bytes(), true).is_some(), "{request}");
    }
    for reply in ballast_fuzz::replies() {
        assert!(receive::<Reply>(reply.to_string().as_bytes(), false).is_some(), "{reply}");
    }
}

libfuzzer_sys::fuzz_target!(init: check_sound_messages(), |input: &[u8]| {
    let Some((&choice, input)) = input.split_first() else { return };
    let variants = |sound: Vec<Value>| {
        ballast_fuzz::variants(&sound[usize::from(choice / 4) % sound.len()], input)
    };
    match choice % 4 {
        0 => variants(ballast_fuzz::requests()).iter().for_each(|payload| use_request(payload)),
        1 => variants(ballast_fuzz::replies()).iter().for_each(|payload| use_reply(payload)),
        side => use_handshake(input, side == 2),
    }
});
