//! Serves `/metrics` and the status page, one request a connection.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use super::{metrics, page};
use crate::api::{Call, CallError, Event};
use crate::cli::control::Control;
use crate::threads::accept_in_background;

const MAX_HEAD: usize = 8 << 10;
const TIME_LIMIT: Duration = Duration::from_secs(5);
const TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";
const HTML: &str = "text/html; charset=utf-8";
/// Should a name ever get past the escaping, it still cannot run or fetch anything.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; form-action 'none'";

struct Request {
    method: String,
    /// Without its query.
    path: String,
    accepts_html: bool,
}

pub fn start(listener: TcpListener, control: impl Control) -> io::Result<()> {
    let accept = move || crate::descriptors::admit(listener.accept());
    accept_in_background("metrics", accept, move |stream| respond(stream, &control))
}

fn respond(mut stream: TcpStream, control: &impl Control) -> io::Result<()> {
    stream.set_write_timeout(Some(TIME_LIMIT))?;
    let request = read_request(&mut stream)?;
    let read = request.as_ref().filter(|it| matches!(it.method.as_str(), "GET" | "HEAD"));
    let found = match read.map(|request| (request.path.as_str(), request.accepts_html)) {
        Some(("/metrics", _)) => {
            Some((TEXT, control.ask(Call::Status {}).map(|status| metrics::render(&status))))
        }
        Some(("/status", _) | ("/", true)) => Some((HTML, status_page(control))),
        _ => None,
    };
    let (status, kind, body) = match found {
        Some((kind, Ok(body))) => ("200 OK", kind, body),
        Some((_, Err(error))) => ("503 Service Unavailable", TEXT, format!("{error}\n")),
        None if request.is_some() => ("404 Not Found", TEXT, "GET /metrics or /status\n".into()),
        None => {
            let why = format!("send an HTTP request of at most {MAX_HEAD} bytes\n");
            ("400 Bad Request", TEXT, why)
        }
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nX-Content-Type-Options: nosniff\r\n\
         Content-Security-Policy: {POLICY}\r\nCache-Control: no-store\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    let body = if request.is_some_and(|request| request.method == "HEAD") { "" } else { &body };
    stream.write_all((head + body).as_bytes())
}

fn status_page(control: &impl Control) -> Result<String, CallError> {
    let events: Vec<Event> = control.ask(Call::Events { after: 0 })?;
    Ok(page::render(&control.ask(Call::Status {})?, &events))
}

fn read_request(stream: &mut TcpStream) -> io::Result<Option<Request>> {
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
                let accepts_html = request.headers.iter().any(|header| {
                    header.name.eq_ignore_ascii_case("accept")
                        && String::from_utf8_lossy(header.value).contains("text/html")
                });
                return Ok(request.method.zip(path).map(|(method, path)| Request {
                    method: method.into(),
                    path: path.into(),
                    accepts_html,
                }));
            }
            _ => return Ok(None),
        }
    }
}
