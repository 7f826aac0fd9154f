//! Why an appliance does not start.

use std::io;

use super::state_dir::OpenError;
use crate::cluster::NetworkError;
use crate::control::{ControlError, NothingToServe};
use crate::nvmf::BindError;
use crate::threads::SpawnError;
use crate::units::Size;

const USE_LESS: &str = "lower `buffers`, or use fewer pollers";

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot map {size} of buffers: {error}; {USE_LESS}")]
    NoMemory { size: Size, error: io::Error },
    #[error("cannot map {size} of buffers: the arena is too small; {USE_LESS}")]
    ArenaTooSmall { size: Size },
    #[error("cannot make an eventfd: {0}")]
    Eventfd(io::Error),
    #[error(transparent)]
    StateDir(#[from] OpenError),
    #[error(transparent)]
    Listen(#[from] BindError),
    #[error(transparent)]
    Cluster(#[from] NetworkError),
    #[error(transparent)]
    Thread(#[from] SpawnError),
    #[error(transparent)]
    Control(#[from] ControlError),
    #[error(transparent)]
    NothingToServe(#[from] NothingToServe),
    #[error("the control core ended while starting")]
    ControlEnded,
}
