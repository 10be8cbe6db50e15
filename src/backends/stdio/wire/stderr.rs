//! What a child prints beside the protocol. It goes to the log, rate-limited and without the child's secrets.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::unix::pipe::Receiver;
use tokio::time::{Instant, sleep};

use crate::backends::BackendError;
use crate::base::sync::Locked;
use crate::base::telemetry::{METRICS, clip};
use crate::protocol::mcp::json;

const MAX_LINES: usize = 50;
const PERIOD: Duration = Duration::from_secs(10);
const MAX_LINE: usize = 1024;
const LAST_LINES: usize = 10;
/// A shorter value is a setting such as "true", and would blot out ordinary words.
const MIN_SECRET: usize = 8;
/// A secret is known by this much of its start, since a line may be cut within it.
const SECRET_START: usize = 64;

pub struct StderrLog {
    /// Starts each log line.
    label: String,
    /// The start and the length of each.
    secrets: Vec<(String, usize)>,
    state: Locked<State>,
}

struct State {
    since: Instant,
    lines: usize,
    last: VecDeque<String>,
}

impl StderrLog {
    pub fn new<'a>(label: String, secrets: impl Iterator<Item = &'a str>) -> Self {
        let secrets = secrets.flat_map(str::lines).filter(|line| line.len() >= MIN_SECRET);
        let start_and_length = |form: String| (form[..form.floor_char_boundary(SECRET_START)].to_owned(), form.len());
        let mut secrets: Vec<_> = secrets.flat_map(escaped_forms).map(start_and_length).collect();
        // Of two that start alike, the shorter would leave the end of the longer.
        secrets.sort_by_key(|(_, length)| Reverse(*length));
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
        const BLOT: &str = "(secret)";
        let mut line = line.to_owned();
        for (start, length) in &self.secrets {
            let mut from = 0;
            while let Some(at) = line[from..].find(start).map(|at| from + at) {
                line.replace_range(at..line.ceil_char_boundary(at + length), BLOT);
                from = at + BLOT.len();
            }
        }
        clip(&line).to_string()
    }
}

/// A secret as it is, and as programs print it inside a quoted string.
fn escaped_forms(secret: &str) -> Vec<String> {
    let quoted = json::quote(secret);
    let as_json = &quoted[1..quoted.len() - 1];
    let with_codes = |needs_code: fn(u16) -> bool| {
        let spell = |unit: u16| match u8::try_from(unit) {
            Ok(byte) if !needs_code(unit) => char::from(byte).to_string(),
            _ => format!("\\u{unit:04x}"),
        };
        as_json.encode_utf16().map(spell).collect()
    };
    let of_python = with_codes(|unit| unit > 0x7e);
    let of_go = with_codes(|unit| u8::try_from(unit).is_ok_and(|byte| b"<>&".contains(&byte)));
    let in_single_quotes = secret.replace('\\', "\\\\").replace('\'', "\\'");
    let mut all = vec![secret.to_owned(), as_json.to_owned(), of_python, of_go, in_single_quotes];
    all.sort_unstable();
    all.dedup();
    all
}
