//! The load generator behind `ballast bench`.
