//! The appliance's end of the control socket.

use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use serde_json::{Value, json};

use super::{FOLDER_PATIENCE, NO_SUCH_METHOD, SOCKET, fallback, with_address};
use crate::api::{Call, ErrorKind, Lenient};
use crate::cli::control::Control;
use crate::cli::history::{History, caller_of};
use crate::config::plain_message;
use crate::descriptors;
use crate::threads::{self, accept_in_background};
use crate::troubles::{self, Resource};
use crate::units::Size;

const MAX_REQUEST: u64 = 256 << 10;
const MAX_BATCH: usize = 64;
const IDLE_LIMIT: Duration = Duration::from_secs(60);
const RETRY_PERIOD: Duration = Duration::from_secs(1);

const PARSE_ERROR: i32 = -32700;
const INVALID_REQUEST: i32 = -32600;
const INVALID_PARAMS: i32 = -32602;

/// Takes the socket away when dropped.
pub struct Server<C> {
    state_dir: PathBuf,
    control: C,
    history: History,
    has_fallback: bool,
    /// Whether the socket in the folder is this process's to remove.
    is_open: Arc<AtomicBool>,
}

impl<C: Control> Server<C> {
    /// Listens on the fallback socket alone, as the folder may still be another process's.
    pub fn new(state_dir: &Path, control: C, history: History) -> Self {
        let has_fallback = listen_on_fallback(state_dir, control.clone(), history.clone()).is_ok();
        Self {
            state_dir: state_dir.into(),
            control,
            history,
            has_fallback,
            is_open: Arc::default(),
        }
    }

    /// Makes the socket in the folder, now or as soon as that can be done. The appliance holds the
    /// folder's lock, so any socket there was left by a crash.
    pub fn open(&self) -> io::Result<()> {
        let (state_dir, control) = (self.state_dir.clone(), self.control.clone());
        let history = self.history.clone();
        let has_fallback = self.has_fallback
            || listen_on_fallback(&state_dir, control.clone(), history.clone()).is_ok();
        let (is_open, (first_try, tried)) = (self.is_open.clone(), mpsc::channel());
        threads::spawn("socket", move || {
            while let Err(error) = listen_in_folder(&state_dir, control.clone(), history.clone()) {
                let reason = format!("cannot be made in state_dir: {error}");
                troubles::report(Resource::Socket, reason);
                let _ = first_try.send(Err(error));
                std::thread::sleep(RETRY_PERIOD);
            }
            is_open.store(true, Ordering::Relaxed);
            troubles::clear(Resource::Socket);
            let _ = first_try.send(Ok(()));
        })?;
        match tried.recv_timeout(FOLDER_PATIENCE) {
            Ok(Err(error)) if !has_fallback => Err(error),
            _ => Ok(()),
        }
    }
}

impl<C> Drop for Server<C> {
    fn drop(&mut self) {
        let path = self.state_dir.join(SOCKET);
        if self.is_open.load(Ordering::Relaxed) {
            threads::within(FOLDER_PATIENCE, move || fs::remove_file(path));
        }
    }
}

fn listen_in_folder(state_dir: &Path, control: impl Control, history: History) -> io::Result<()> {
    let path = state_dir.join(SOCKET);
    let _ = fs::remove_file(&path);
    let listener = with_address(state_dir, UnixListener::bind)?;
    fs::set_permissions(&path, Permissions::from_mode(0o600))?;
    let accept = move || Ok(descriptors::with_spare(|| listener.accept())?.0);
    accept_in_background("socket", accept, move |stream| converse(&stream, &control, &history))
}

fn listen_on_fallback(state_dir: &Path, control: impl Control, history: History) -> io::Result<()> {
    let listener = fallback::bind(state_dir)?;
    let accept = move || {
        loop {
            let (stream, _) = descriptors::with_spare(|| listener.accept())?;
            if fallback::is_trusted(&stream) {
                return Ok(stream);
            }
        }
    };
    accept_in_background("socket", accept, move |stream| converse(&stream, &control, &history))
}

fn converse(mut stream: &UnixStream, control: &impl Control, history: &History) -> io::Result<()> {
    let control = &history.recording(control.clone(), Some(caller_of(stream)?));
    stream.set_read_timeout(Some(IDLE_LIMIT))?;
    stream.set_write_timeout(Some(IDLE_LIMIT))?;
    let mut reader = BufReader::new(stream);
    loop {
        let mut line = Vec::new();
        match reader.by_ref().take(MAX_REQUEST + 1).read_until(b'\n', &mut line)? as u64 {
            0 => return Ok(()),
            1..=MAX_REQUEST if line.trim_ascii().is_empty() => {}
            1..=MAX_REQUEST => {
                if let Some(reply) = answer_line(&line, control) {
                    stream.write_all(format!("{reply}\n").as_bytes())?;
                }
            }
            _ => {
                let why = format!("a request has at most {}", Size(MAX_REQUEST));
                return writeln!(stream, "{}", rejection(&Value::Null, INVALID_REQUEST, &why));
            }
        }
    }
}

fn answer_line(line: &[u8], control: &impl Control) -> Option<Value> {
    match serde_json::from_slice(line) {
        Ok(Value::Array(batch)) if (1..=MAX_BATCH).contains(&batch.len()) => {
            let replies: Vec<_> = batch.iter().filter_map(|one| answer(one, control)).collect();
            (!replies.is_empty()).then(|| replies.into())
        }
        Ok(request) => answer(&request, control),
        Err(error) => Some(rejection(&Value::Null, PARSE_ERROR, &format!("not JSON: {error}"))),
    }
}

/// A request without an `id` is a notification, which is carried out and not answered.
fn answer(request: &Value, control: &impl Control) -> Option<Value> {
    let id = &request["id"];
    let Some(method) = request["method"].as_str().filter(|_| request["jsonrpc"] == "2.0") else {
        let why = format!(
            "send an object with \"jsonrpc\": \"2.0\", a method and an id, or up to {MAX_BATCH} \
             in a list"
        );
        return Some(rejection(id, INVALID_REQUEST, &why));
    };
    let params = request.get("params").cloned().unwrap_or_else(|| json!({}));
    let reply = match serde_json::from_value::<Lenient<Call>>(
        json!({ "method": method, "params": params }),
    ) {
        Ok(Lenient(call)) => match control(call) {
            Ok(result) => json!({ "jsonrpc": "2.0", "id": id, "result": result }),
            Err(error) => failure(id, error.kind.code().into(), error.kind, &error.message),
        },
        Err(error) => {
            let message = error.to_string();
            let unknown = message.starts_with(&format!("unknown variant `{method}`"));
            let code = if unknown { NO_SUCH_METHOD } else { INVALID_PARAMS };
            rejection(id, code, &plain_message(&message))
        }
    };
    request.get("id").map(|_| reply)
}

fn rejection(id: &Value, code: i32, message: &str) -> Value {
    failure(id, code, ErrorKind::Invalid, message)
}

fn failure(id: &Value, code: i32, kind: ErrorKind, message: &str) -> Value {
    let error = json!({ "code": code, "message": message, "data": { "kind": kind } });
    json!({ "jsonrpc": "2.0", "id": id, "error": error })
}
