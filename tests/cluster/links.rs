//! Loopback addresses of a test's own, and links that can be cut.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

/// Stays free across a restart: the host part is this process's, and the port is never ephemeral.
pub fn new_address() -> SocketAddr {
    static PORT: AtomicU16 = AtomicU16::new(20_000);
    let host = Ipv4Addr::from_bits(0x7f80_0000 | std::process::id());
    (host, PORT.fetch_add(1, Relaxed)).into()
}

/// Carries the connections that one member opens to one address.
pub struct Link {
    pub address: SocketAddr,
    is_cut: Arc<AtomicBool>,
}

/// Waits out a cut, as TCP would. `None` once the link is gone.
fn await_passage(is_cut: &Weak<AtomicBool>) -> Option<()> {
    while is_cut.upgrade()?.load(Relaxed) {
        thread::sleep(Duration::from_millis(20));
    }
    Some(())
}

fn pump(mut from: &TcpStream, mut to: &TcpStream, is_cut: &Weak<AtomicBool>) {
    let (mut buffer, _) = (vec![0; 256 << 10], to.set_nodelay(true));
    loop {
        let len = from.read(&mut buffer).unwrap_or(0);
        if await_passage(is_cut).is_none() || len == 0 || to.write_all(&buffer[..len]).is_err() {
            return drop(to.shutdown(Shutdown::Both));
        }
    }
}

impl Link {
    pub fn to(target: SocketAddr) -> Self {
        let link = Self { address: new_address(), is_cut: Arc::default() };
        let (listener, is_cut) =
            (TcpListener::bind(link.address).unwrap(), Arc::downgrade(&link.is_cut));
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let is_cut = is_cut.clone();
                thread::spawn(move || {
                    let far =
                        await_passage(&is_cut).and_then(|()| TcpStream::connect(target).ok())?;
                    thread::scope(|scope| {
                        scope.spawn(|| pump(&near, &far, &is_cut));
                        pump(&far, &near, &is_cut);
                    });
                    Some(())
                });
            }
        });
        link
    }

    pub fn set_cut(&self, cut: bool) {
        self.is_cut.store(cut, Relaxed);
    }
}
