//! A second control socket, for when the one in `state_dir` cannot be made or reached.
//!
//! It is in the kernel's abstract namespace, which has no permissions, so each end checks the
//! other's user.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

/// Made without touching `state_dir`. The root folder tells apart containers that share a network.
fn address(state_dir: &Path) -> io::Result<SocketAddr> {
    let path: PathBuf = std::path::absolute(state_dir)?.components().collect();
    let root = std::fs::metadata("/")?;
    let digest = Sha256::new()
        .chain_update(root.dev().to_le_bytes())
        .chain_update(root.ino().to_le_bytes())
        .chain_update(path.as_os_str().as_bytes())
        .finalize();
    SocketAddr::from_abstract_name(format!("ballast/{digest:x}"))
}

/// Whether the other end is run by root or by this process's user.
pub fn is_trusted(stream: &UnixStream) -> bool {
    rustix::net::sockopt::socket_peercred(stream)
        .is_ok_and(|peer| peer.uid.is_root() || peer.uid == rustix::process::geteuid())
}

pub fn bind(state_dir: &Path) -> io::Result<UnixListener> {
    UnixListener::bind_addr(&address(state_dir)?)
}

pub fn connect(state_dir: &Path) -> Option<UnixStream> {
    UnixStream::connect_addr(&address(state_dir).ok()?).ok().filter(is_trusted)
}
