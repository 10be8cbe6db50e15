//! The audit trail: one line of JSON on stdout for each call.

use std::sync::LazyLock;

use super::sink::Sink;

pub(super) static AUDIT: LazyLock<&Sink> = LazyLock::new(|| Sink::start("audit", std::io::stdout()));

/// When the reader falls behind, strangers' lines are dropped first.
pub fn audit(names_user: bool, record: &impl serde::Serialize) {
    // Writing to memory cannot fail.
    AUDIT.push(if names_user { 4 << 20 } else { 2 << 20 }, |line| drop(serde_json::to_writer(line, record)));
}
