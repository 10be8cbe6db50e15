//! What a child prints beside the protocol. It goes to the log, rate-limited and without the child's secrets.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::unix::pipe::Receiver;
use tokio::time::{Instant, sleep};

use crate::backends::BackendError;
use crate::base::secret::Redactor;
use crate::base::sync::Locked;
use crate::base::telemetry::{METRICS, clip};

const MAX_LINES: usize = 50;
const PERIOD: Duration = Duration::from_secs(10);
const MAX_LINE: usize = 1024;
const LAST_LINES: usize = 10;

pub struct StderrLog {
    /// Starts each log line.
    label: String,
    secrets: Redactor,
    state: Locked<State>,
}

struct State {
    since: Instant,
    lines: usize,
    last: VecDeque<String>,
}

impl StderrLog {
    pub fn new(label: String, secrets: Redactor) -> Self {
        Self { label, secrets, state: Locked::new(State { since: Instant::now(), lines: 0, last: VecDeque::new() }) }
    }

    /// Reads stderr to its end.
    pub async fn read(self: Arc<Self>, stderr: Receiver) {
        let mut line = Vec::new();
        while stderr.readable().await.is_ok() {
            // Made only when there is something to read, so a quiet child holds none.
            let mut chunk = Vec::with_capacity(16 * MAX_LINE);
            match stderr.try_read_buf(&mut chunk) {
                Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => continue,
                Ok(0) | Err(_) => break,
                Ok(_) => self.take(&chunk, &mut line),
            }
            drop(chunk);
            // A flood then waits in its own pipe, and costs a worker next to nothing.
            if self.state.lock().lines > MAX_LINES || line.len() == MAX_LINE {
                sleep(Duration::from_millis(2)).await;
            }
        }
        self.take(b"\n", &mut line);
    }

    /// Notes a line of stdout that is no message.
    pub fn invalid_output(&self, line: &str) {
        if line.trim().is_empty() || !self.may_log() {
            return;
        }
        // A broken message may hold a tool's arguments or its result.
        if line.contains("jsonrpc") {
            tracing::warn!("{}: skipped a broken message of {} bytes on stdout", self.label, line.len());
        } else {
            let line = &line[..line.floor_char_boundary(MAX_LINE)];
            tracing::warn!("{}: skipped on stdout, since it is not MCP: {}", self.label, self.redact(line));
        }
    }

    /// Notes a line of stdout that could not be held.
    pub fn skipped_output(&self, error: &BackendError) {
        if self.may_log() {
            tracing::warn!("{}: skipped a line on stdout (see server.max_response_size): {error}", self.label);
        }
    }

    /// The end of stderr, whether or not the rate limit let it into the log.
    pub fn tail(&self) -> String {
        let last: Vec<_> = self.state.lock().last.iter().map(|line| self.redact(line)).collect();
        if last.is_empty() { "nothing on stderr".to_owned() } else { format!("last on stderr: {}", last.join(" ")) }
    }

    /// `line` carries over what has not ended.
    fn take(&self, chunk: &[u8], line: &mut Vec<u8>) {
        let mut ends = memchr::memchr_iter(b'\n', chunk);
        let (mut start, count) = (0, ends.clone().count());
        // Of more than can be logged, only the end can matter.
        if let Some(skipped) = count.checked_sub(MAX_LINES + 1) {
            start = ends.nth(skipped).map_or(0, |end| end + 1);
            line.clear();
            METRICS.dropped_lines.with_label_values(&["log"]).inc_by(skipped as u64 + 1);
        }
        for piece in chunk[start..].split_inclusive(|byte| *byte == b'\n') {
            line.extend_from_slice(&piece[..piece.len().min(MAX_LINE - line.len())]);
            if piece.ends_with(b"\n") {
                self.note(String::from_utf8_lossy(&std::mem::take(line)).trim_end());
            }
        }
    }

    fn note(&self, line: &str) {
        if self.may_log() && !line.is_empty() {
            tracing::info!("{}: stderr: {}", self.label, self.redact(line));
        }
        let mut state = self.state.lock();
        state.last.extend((!line.is_empty()).then(|| line.to_owned()));
        if state.last.len() > LAST_LINES {
            state.last.pop_front();
        }
    }

    fn may_log(&self) -> bool {
        let mut state = self.state.lock();
        if state.since.elapsed() >= PERIOD {
            (state.since, state.lines) = (Instant::now(), 0);
        }
        state.lines += 1;
        if state.lines == MAX_LINES + 1 {
            tracing::warn!("{}: prints more than {MAX_LINES} lines in 10 s, so the rest is dropped", self.label);
        }
        if state.lines > MAX_LINES {
            METRICS.dropped_lines.with_label_values(&["log"]).inc();
        }
        state.lines <= MAX_LINES
    }

    fn redact(&self, line: &str) -> String {
        clip(&self.secrets.redact(line)).to_string()
    }
}
