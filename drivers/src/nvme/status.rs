//! How a command ended.

use std::fmt;

use crate::IoError;

/// The status code type in bits 8 to 10, and the code below it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Status(pub u16);

macro_rules! statuses {
    ($($name:ident = $code:literal,)*) => {
        impl Status {
            $(pub const $name: Self = Self($code);)*

            fn name(self) -> &'static str {
                match self {
                    $(Self::$name => stringify!($name),)*
                    _ => "STATUS",
                }
            }
        }
    };
}

statuses! {
    SUCCESS = 0x000,
    INVALID_OPCODE = 0x001,
    INVALID_FIELD = 0x002,
    DATA_TRANSFER_ERROR = 0x004,
    INTERNAL_ERROR = 0x006,
    ABORT_REQUESTED = 0x007,
    ABORTED_QUEUE_DELETED = 0x008,
    FUSED_FAILED = 0x009,
    FUSED_MISSING = 0x00a,
    INVALID_NAMESPACE = 0x00b,
    COMMAND_SEQUENCE_ERROR = 0x00c,
    SGL_LENGTH_INVALID = 0x00f,
    SGL_TYPE_INVALID = 0x011,
    ATOMIC_WRITE_UNIT_EXCEEDED = 0x014,
    SGL_OFFSET_INVALID = 0x016,
    HOST_ID_FORMAT_INCONSISTENT = 0x018,
    WRITE_PROTECTED = 0x020,
    COMMAND_INTERRUPTED = 0x021,
    TRANSIENT_TRANSPORT_ERROR = 0x022,
    HOST_ID_NOT_SET = 0x027,
    LBA_OUT_OF_RANGE = 0x080,
    CAPACITY_EXCEEDED = 0x081,
    NAMESPACE_NOT_READY = 0x082,
    RESERVATION_CONFLICT = 0x083,
    EVENT_LIMIT_EXCEEDED = 0x105,
    INVALID_LOG_PAGE = 0x109,
    FEATURE_NOT_SAVEABLE = 0x10d,
    FEATURE_NOT_CHANGEABLE = 0x10e,
    CONNECT_INCOMPATIBLE_FORMAT = 0x180,
    CONNECT_CONTROLLER_BUSY = 0x181,
    CONNECT_INVALID_PARAMETERS = 0x182,
    CONNECT_INVALID_HOST = 0x184,
    AUTHENTICATION_REQUIRED = 0x191,
    WRITE_FAULT = 0x280,
    UNRECOVERED_READ_ERROR = 0x281,
    COMPARE_FAILURE = 0x285,
    ACCESS_DENIED = 0x286,
    INTERNAL_PATH_ERROR = 0x300,
    ANA_PERSISTENT_LOSS = 0x301,
    ANA_INACCESSIBLE = 0x302,
    ANA_TRANSITION = 0x303,
}

impl Status {
    /// In [`super::Cqe::status_phase`]: the same command would fail again.
    pub const DO_NOT_RETRY: u16 = 1 << 15;
    /// In the same field: wait for the first of Identify's `crdt` before trying again.
    pub const RETRY_AFTER_FIRST_DELAY: u16 = 1 << 12;

    /// What this status of a read or write means to the layers above a drive.
    #[inline]
    pub fn io_result(self) -> Result<(), IoError> {
        match self {
            Self::SUCCESS => Ok(()),
            Self::ABORT_REQUESTED | Self::ABORTED_QUEUE_DELETED => Err(IoError::Aborted),
            Self::COMMAND_INTERRUPTED => Err(IoError::Busy),
            // Write fault, unrecovered read, and the three checks of protection information.
            Self(0x280..=0x284) => Err(IoError::Media),
            _ => Err(IoError::Failed),
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({:#05x})", self.name().to_lowercase().replace('_', " "), self.0)
    }
}

impl fmt::Debug for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
