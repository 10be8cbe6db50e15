//! The protocol's revisions, and its two eras.

/// Its HTTP transport is not served, but programs on stdio still speak it.
pub const FIRST_REVISION: &str = "2024-11-05";
/// The later revisions that open with `initialize`, oldest first.
pub const HANDSHAKE_REVISIONS: [&str; 3] = ["2025-03-26", "2025-06-18", "2025-11-25"];
/// The first revision without a handshake or sessions.
pub const STATELESS_REVISION: &str = "2026-07-28";

/// Where a stateless request names its revision, in `params._meta`.
pub const META_REVISION: &str = "io.modelcontextprotocol/protocolVersion";
/// Where a stateless request names what the client can do, in `params._meta`.
pub const META_CAPABILITIES: &str = "io.modelcontextprotocol/clientCapabilities";

/// Revisions are dates, so they sort as text.
pub fn is_stateless(revision: &str) -> bool {
    revision.starts_with(|c: char| c.is_ascii_digit()) && revision >= STATELESS_REVISION
}
