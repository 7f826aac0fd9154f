//! NVMe as it lies in memory and on the wire, for the PCIe driver, the TCP host and the target.
//!
//! Fields keep the names that the specifications give them, so that they can be looked up there.

#[cfg(target_endian = "big")]
compile_error!("NVMe structures use native integers, which must be little-endian");

/// Declares a structure that is its own bytes, zero by default, and checks its size and offsets.
macro_rules! wire {
    (
        $(#[$doc:meta])*
        $name:ident[$size:literal] {
            $($(#[$note:meta])* $visibility:vis $field:ident $(@ $offset:literal)?: $kind:ty,)*
        }
    ) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[derive(zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::Immutable)]
        #[repr(C)]
        pub struct $name {
            $($(#[$note])* $visibility $field: $kind,)*
        }

        impl Default for $name {
            #[inline]
            fn default() -> Self {
                zerocopy::FromZeros::new_zeroed()
            }
        }

        const _: () = {
            assert!(size_of::<$name>() == $size);
            $($(assert!(std::mem::offset_of!($name, $field) == $offset);)?)*
        };
    };
}

pub mod auth;
mod command;
pub mod fabrics;
pub mod identify;
pub mod log;
pub mod pdu;
pub mod register;
mod status;

pub use command::{ALL_NAMESPACES, Cqe, DsmRange, Sgl, Sqe, admin, feature, io};
pub use status::Status;

/// Fills a text field, cutting what does not fit. ASCII fields are padded with spaces, NQNs with 0.
pub fn padded<const N: usize>(text: &str, padding: u8) -> [u8; N] {
    std::array::from_fn(|at| text.as_bytes().get(at).copied().unwrap_or(padding))
}

/// Reads a text field, without its padding and with control characters replaced.
pub fn text(field: &[u8]) -> String {
    let bytes = field.split(|&byte| byte == 0).next().unwrap_or_default();
    String::from_utf8_lossy(bytes).trim().replace(char::is_control, "?")
}
