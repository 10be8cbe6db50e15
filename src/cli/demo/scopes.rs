//! The sample app's scopes.

pub const READ: &str = "notes:read";
pub const WRITE: &str = "notes:write";
