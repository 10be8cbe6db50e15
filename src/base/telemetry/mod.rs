//! Logs on stderr, audit records on stdout, and metrics. None of them can stall a call.

mod log;
mod metrics;
mod sink;

use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use log::{Status, clip, may_log, shorten, start_log};
pub use metrics::METRICS;
use sink::Sink;

static AUDIT: LazyLock<&Sink> = LazyLock::new(|| Sink::start("audit", std::io::stdout()));

/// Gives the last lines a moment to get out before the process ends.
pub fn flush() {
    let deadline = Instant::now() + Duration::from_millis(500);
    while !(AUDIT.is_drained() && log::LOG.is_drained()) && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Writes one line of JSON on stdout. When the reader falls behind, strangers' lines are dropped first.
pub fn audit(names_user: bool, record: &impl serde::Serialize) {
    // Writing to memory cannot fail.
    AUDIT.push(if names_user { 4 << 20 } else { 2 << 20 }, |line| drop(serde_json::to_writer(line, record)));
}
