//! The macro that declares NVMe's structures.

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
