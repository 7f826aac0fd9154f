//! A connection between two members: a greeting, and then frames that carry a tag.
//!
//! Nothing is encrypted. The tags' key comes from the secret and both greetings, and frames are
//! counted, so none can be forged, replayed or reflected.

use std::error::Error;
use std::io::{self, Read, Write};
use std::net::TcpStream;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::key::{Key, TAG_BYTES};
use crate::config::ClusterConfig;

/// Its first byte tells a link from NVMe/TCP, which begins with 0.
pub const MAGIC: &[u8; 8] = b"BLSTLINK";
const VERSION: u32 = 1;
const MAX_GREETING: usize = 1024;
const MAX_FRAME: usize = 32 << 20;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Greeting {
    version: u32,
    cluster: String,
    node: String,
    shape: u64,
    nonce: Uuid,
}

/// Why a greeting is refused.
#[derive(Debug, thiserror::Error)]
enum Mismatch {
    #[error("it speaks version {0}, and this Ballast {VERSION}; upgrade the older")]
    Version(u32),
    #[error("it is of cluster {theirs:?}, not {ours:?}; check the address and `cluster.name`")]
    Cluster { theirs: String, ours: String },
    #[error("it is named {0:?} too; give each member its own `cluster.node`")]
    SameName(String),
    #[error(
        "its config differs in the members, the witness, or the sites of each node's drives; \
         make those the same"
    )]
    Shape,
}

/// Who this appliance is, and whom it will talk to.
pub struct Credentials {
    pub config: ClusterConfig,
    /// A checksum of all that the members must agree on for their quorums to meet.
    pub shape: u64,
    pub key: Key,
}

impl Credentials {
    fn judge(&self, theirs: &Greeting) -> Result<(), Mismatch> {
        let (ClusterConfig { name, node, .. }, them) = (&self.config, &theirs.node);
        Err(if theirs.version != VERSION {
            Mismatch::Version(theirs.version)
        } else if theirs.cluster != *name {
            Mismatch::Cluster { theirs: theirs.cluster.clone(), ours: name.clone() }
        } else if them == node {
            Mismatch::SameName(node.clone())
        } else if theirs.shape != self.shape || self.config.member(them).is_none() {
            Mismatch::Shape
        } else {
            return Ok(());
        })
    }
}

pub struct Link<S = TcpStream> {
    pub stream: S,
    pub peer: String,
    key: Key,
    has_dialled: bool,
    /// The two sides take turns.
    frames: u64,
}

fn refusal(why: impl Into<Box<dyn Error + Send + Sync>>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}

fn with_length(parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&(body.len() as u32).to_le_bytes(), body.as_slice()].concat()
}

fn read_with_length(stream: &mut impl Read, limit: usize) -> io::Result<Vec<u8>> {
    let mut len = [0; 4];
    stream.read_exact(&mut len)?;
    let len = Some(u32::from_le_bytes(len) as usize).filter(|&len| len <= limit);
    let mut body = vec![0; len.ok_or_else(|| refusal("it sent too long a message"))?];
    stream.read_exact(&mut body).map(|()| body)
}

impl Link {
    pub fn greet(stream: TcpStream, us: &Credentials, has_dialled: bool) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        Self::greet_over(stream, us, has_dialled)
    }
}

impl<S: Read + Write> Link<S> {
    /// Each side judges the other, so both can name what is wrong.
    pub fn greet_over(mut stream: S, us: &Credentials, has_dialled: bool) -> io::Result<Self> {
        let ours = serde_json::to_vec(&Greeting {
            version: VERSION,
            cluster: us.config.name.clone(),
            node: us.config.node.clone(),
            shape: us.shape,
            nonce: Uuid::new_v4(),
        })?;
        stream.write_all(&[MAGIC, with_length(&[&ours]).as_slice()].concat())?;
        let stranger = || refusal("it is no member of a cluster; check the address");
        let mut magic = [0; MAGIC.len()];
        stream.read_exact(&mut magic)?;
        if magic != *MAGIC {
            return Err(stranger());
        }
        let theirs = read_with_length(&mut stream, MAX_GREETING)?;
        let greeting: Greeting = serde_json::from_slice(&theirs).map_err(|_| stranger())?;
        us.judge(&greeting).map_err(refusal)?;
        let both: [&[u8]; 2] = if has_dialled { [&ours, &theirs] } else { [&theirs, &ours] };
        let key = us.key.derive(&both);
        let mut link = Self { stream, peer: greeting.node, key, has_dialled, frames: 0 };
        link.send(&())?;
        link.frames = 0;
        link.receive_within::<()>(MAX_GREETING)?;
        Ok(link)
    }

    pub fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let payload = serde_json::to_vec(message)?;
        let tag = self.key.tag(&[&[self.has_dialled.into()], &self.frames.to_le_bytes(), &payload]);
        self.frames += 1;
        self.stream.write_all(&with_length(&[&tag, &payload]))
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        self.receive_within(MAX_FRAME)
    }

    fn receive_within<T: DeserializeOwned>(&mut self, limit: usize) -> io::Result<T> {
        let frame = read_with_length(&mut self.stream, limit)?;
        let (tag, payload) = frame.split_at(TAG_BYTES.min(frame.len()));
        let sender = [(!self.has_dialled).into()];
        if !self.key.verifies(&[&sender, &self.frames.to_le_bytes(), payload], tag) {
            return Err(refusal("its secret is another; copy `cluster.secret_file` to it"));
        }
        self.frames += 1;
        serde_json::from_slice(payload).map_err(|_| refusal("it sent an unknown message"))
    }
}
