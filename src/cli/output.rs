//! Printing, and the errors of the command's own process.

use std::io::{self, Write};
use std::path::PathBuf;

use crate::api::{CallError, ErrorKind};

pub fn print(lines: impl IntoIterator<Item = String>) -> Result<(), CallError> {
    let mut out = anstream::stdout().lock();
    match lines.into_iter().try_for_each(|line| writeln!(out, "{line}")) {
        // The reader, such as `head`, has all it wants. This is the status that SIGPIPE gives.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => std::process::exit(141),
        result => result.map_err(failed("cannot print")),
    }
}

pub fn current_dir() -> Result<PathBuf, CallError> {
    std::env::current_dir().map_err(failed("cannot find the current folder"))
}

pub fn failed<E: std::fmt::Display>(doing: impl std::fmt::Display) -> impl Fn(E) -> CallError {
    move |error| ErrorKind::Failed.because(format!("{doing}: {error}"))
}
