//! Logs on stderr, audit records on stdout, and metrics. None of them can stall a call.

mod audit;
mod escape;
mod log;
mod metrics;
mod sink;

use std::time::{Duration, Instant};

pub use audit::audit;
pub use log::{Status, clip, may_log, shorten, start_log};
pub use metrics::METRICS;

/// Gives the last lines a moment to get out before the process ends.
pub fn flush() {
    let deadline = Instant::now() + Duration::from_millis(500);
    while !(audit::AUDIT.is_drained() && log::LOG.is_drained()) && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(2));
    }
}
