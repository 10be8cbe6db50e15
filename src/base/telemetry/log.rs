//! The log: one line of text or JSON for each event.

use std::borrow::Cow;
use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, io};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::metrics::METRICS;
use super::sink::Sink;
use crate::base::sync::Locked;
use crate::base::{clock, secret};

const MAX_LINES_PER_SECOND: u64 = 100;
const MAX_QUOTED: usize = 300;

pub(super) static LOG: LazyLock<&Sink> = LazyLock::new(|| Sink::start("log", io::stderr()));

/// Logs at the level that `DOORWARD_LOG` names, or else at `default`.
pub fn start_log(default: LevelFilter) -> Result<(), &'static str> {
    let level = match setting("DOORWARD_LOG") {
        Some(level) => level.parse().map_err(|_| "DOORWARD_LOG must be off, error, warn, info or debug")?,
        None => default,
    };
    // A library's own lines can hold URLs and headers, and so secrets.
    let log = tracing_subscriber::registry().with(Targets::new().with_target(env!("CARGO_CRATE_NAME"), level));
    let lines = tracing_subscriber::fmt::layer().with_target(false).with_writer(|| Lines);
    match setting("DOORWARD_LOG_FORMAT").as_deref() {
        None | Some("text") => log.with(lines).init(),
        Some("json") => log.with(lines.json().flatten_event(true)).init(),
        Some(_) => return Err("DOORWARD_LOG_FORMAT must be text or json"),
    }
    Ok(())
}

fn setting(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_ascii_lowercase()).filter(|value| !value.is_empty())
}

/// Whether a line that callers can provoke may still be logged in this second.
pub fn may_log() -> bool {
    static SECOND: AtomicU64 = AtomicU64::new(0);
    static LINES: AtomicU64 = AtomicU64::new(0);
    let now = clock::now();
    if SECOND.swap(now, Relaxed) != now {
        LINES.store(0, Relaxed);
    }
    let allowed = LINES.fetch_add(1, Relaxed) < MAX_LINES_PER_SECOND;
    if !allowed {
        METRICS.dropped_lines.with_label_values(&["log"]).inc();
    }
    allowed
}

/// A peer's text, made fit for a log line: quoted, escaped and short.
pub fn clip(text: &str) -> impl fmt::Display {
    let kept = &text[..text.floor_char_boundary(MAX_QUOTED)];
    fmt::from_fn(move |f| write!(f, "{kept:?}{}", if kept.len() < text.len() { "..." } else { "" }))
}

/// A peer's text as a field of a log line. The log's format quotes and escapes it.
pub fn shorten(text: &str) -> Cow<'_, str> {
    let kept = &text[..text.floor_char_boundary(MAX_QUOTED)];
    if kept.len() < text.len() { format!("{kept}...").into() } else { text.into() }
}

/// The state of something that is retried. The log speaks of it only when it changes.
#[derive(Default)]
pub struct Status(Locked<String>);

impl Status {
    pub fn set(&self, sound: bool, text: String) {
        let mut last = self.0.lock();
        match *last == text {
            true => {}
            false if sound => tracing::info!("{text}"),
            false => tracing::warn!("{text}"),
        }
        *last = text;
    }

    pub fn text(&self) -> String {
        self.0.lock().clone()
    }
}

struct Lines;

/// The subscriber writes each event in one piece.
impl io::Write for Lines {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let line = String::from_utf8_lossy(event.trim_ascii_end());
        let line = secret::redact(&line);
        LOG.push(1 << 20, |lines| lines.extend_from_slice(line.as_bytes()));
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
