//! Answers for the operator.

use crate::api::{CallError, ErrorKind};

/// The message of a call that succeeded.
pub type Answer = Result<String, CallError>;

pub fn refuse<T>(why: String) -> Result<T, CallError> {
    Err(ErrorKind::Refused.because(why))
}

/// Stops a call that has not been confirmed, with the `risk` as its message.
pub fn ask(confirmed: bool, risk: impl FnOnce() -> String) -> Result<(), CallError> {
    if confirmed { Ok(()) } else { Err(ErrorKind::NeedsConfirmation.because(risk())) }
}

/// Puts each warning on a line of its own, after the message.
pub fn with_warnings(message: String, warnings: impl IntoIterator<Item = String>) -> String {
    warnings.into_iter().fold(message, |all, warning| format!("{all}\nwarning: {warning}"))
}

/// Messages give the cause, a semicolon, and the fix.
pub fn split_advice(message: Option<String>) -> (Option<String>, Option<String>) {
    match message.as_deref().and_then(|message| message.split_once("; ")) {
        Some((cause, fix)) => (Some(cause.into()), Some(fix.into())),
        None => (message, None),
    }
}
