//! Why another member, or the witness, gave no reply.

use std::error::Error;
use std::io;
use std::net::SocketAddr;

#[derive(Debug, thiserror::Error)]
pub enum AskError {
    #[error("there is no such member")]
    NoSuchMember,
    #[error("no answer")]
    TimedOut,
    /// The connection failed, or the other end is not the member that was meant.
    #[error(transparent)]
    Link(io::Error),
    /// Says where one of the two failures above happened.
    #[error("{member} at {address}: {cause}")]
    At { member: String, address: SocketAddr, cause: Box<AskError> },

    #[error("there is none")]
    NoWitness,
    #[error("a witness only keeps promises")]
    NotForWitness,
    /// The [`super::Registers::Error`] of the witness's store.
    #[error(transparent)]
    Store(Box<dyn Error + Send + Sync>),
    #[error("{key} keeps changing")]
    Contended { key: String },
    #[error("{key} holds something else; delete that key")]
    ForeignValue { key: String },
}

impl AskError {
    pub(super) fn of_store(error: impl Error + Send + Sync + 'static) -> Self {
        Self::Store(Box::new(error))
    }
}
