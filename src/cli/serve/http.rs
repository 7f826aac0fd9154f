//! Serves `/metrics`, one request a connection.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use super::metrics;
use crate::api::Call;
use crate::cli::control::Control;
use crate::threads::accept_in_background;

const MAX_HEAD: usize = 8 << 10;
const TIME_LIMIT: Duration = Duration::from_secs(5);

pub fn start(listener: TcpListener, control: impl Control) -> io::Result<()> {
    let accept = move || crate::descriptors::admit(listener.accept());
    accept_in_background("metrics", accept, move |stream| respond(stream, &control))
}

fn respond(mut stream: TcpStream, control: &impl Control) -> io::Result<()> {
    stream.set_write_timeout(Some(TIME_LIMIT))?;
    let request = read_request(&mut stream)?;
    let request = request.as_ref().map(|(method, path)| (method.as_str(), path.as_str()));
    let (status, body) = match request {
        Some(("GET" | "HEAD", "/metrics")) => match control.ask(Call::Status {}) {
            Ok(status) => ("200 OK", metrics::render(&status)),
            Err(error) => ("503 Service Unavailable", format!("{error}\n")),
        },
        Some(_) => ("404 Not Found", "GET /metrics\n".into()),
        None => ("400 Bad Request", format!("send an HTTP request of at most {MAX_HEAD} bytes\n")),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         X-Content-Type-Options: nosniff\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    let body = if matches!(request, Some(("HEAD", _))) { "" } else { &body };
    stream.write_all((head + body).as_bytes())
}

/// The method, and the path without its query.
fn read_request(stream: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let deadline = Instant::now() + TIME_LIMIT;
    let (mut head, mut filled) = ([0; MAX_HEAD], 0);
    loop {
        // Once the time is up this is zero, which is an error.
        stream.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        let count = stream.read(&mut head[filled..])?;
        filled += count;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&head[..filled]) {
            Ok(httparse::Status::Partial) if count > 0 && filled < MAX_HEAD => {}
            Ok(httparse::Status::Complete(_)) => {
                let path = request.path.and_then(|path| path.split('?').next());
                return Ok(request.method.map(String::from).zip(path.map(String::from)));
            }
            _ => return Ok(None),
        }
    }
}
