//! Who is at the other end of the control socket.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::{fs, io};

use crate::api::Caller;

pub fn caller_of(stream: &UnixStream) -> io::Result<Caller> {
    let (uid, pid) = peer_credentials(stream)?;
    let users = fs::read_to_string("/etc/passwd").unwrap_or_default();
    let name = |uid: u32| {
        let uid = uid.to_string();
        let line = users.lines().find(|line| line.split(':').nth(2) == Some(&uid));
        line.and_then(|line| line.split(':').next()).map_or(uid.clone(), String::from)
    };
    let login = fs::read_to_string(format!("/proc/{pid}/loginuid")).ok();
    let login = login.and_then(|text| text.trim().parse().ok());
    // The largest value means that nobody has logged in.
    let login = login.filter(|&login| login != uid && login != u32::MAX).map(name);
    Ok(Caller { uid, pid, user: name(uid), login })
}

/// The process is 0 if it is outside this one's PID namespace, which rustix's type cannot hold.
fn peer_credentials(stream: &UnixStream) -> io::Result<(u32, i32)> {
    let mut peer = libc::ucred { pid: 0, uid: 0, gid: 0 };
    let mut len = size_of_val(&peer) as libc::socklen_t;
    let (socket, value) = (stream.as_raw_fd(), (&raw mut peer).cast());
    // SAFETY: the kernel writes at most `len` bytes to `peer`, for which any bytes are valid.
    match unsafe { libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_PEERCRED, value, &mut len) }
    {
        0 => Ok((peer.uid, peer.pid)),
        _ => Err(io::Error::last_os_error()),
    }
}
