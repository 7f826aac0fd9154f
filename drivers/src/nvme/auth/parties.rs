//! The two sides of an exchange.

use super::Secret;

/// Who is authenticating, and with what.
#[derive(Clone, Debug)]
pub struct Parties {
    pub host_nqn: String,
    pub subsystem_nqn: String,
    pub host_secret: Secret,
    /// A host that has this insists that the controller prove it.
    pub controller_secret: Option<Secret>,
}
