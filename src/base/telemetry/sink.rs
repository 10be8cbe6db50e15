//! A bounded queue of lines, which a thread of its own writes out in batches.

use std::io::Write;
use std::os::fd::AsFd;
use std::sync::{Condvar, PoisonError};
use std::time::Duration;

use prometheus::IntCounter;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

use super::metrics::METRICS;
use crate::base::sync::Locked;

/// How long lines gather between two writes.
const BATCH_TIME: Duration = Duration::from_millis(10);
/// A pipe takes a write of this size whole or not at all, even when it is full or has other writers.
const ATOMIC_WRITE: usize = if cfg!(target_os = "linux") { 4096 } else { 512 };

pub struct Sink {
    queue: Locked<Queue>,
    filled: Condvar,
    dropped: IntCounter,
}

#[derive(Default)]
struct Queue {
    lines: Vec<u8>,
    /// The writer has nothing in hand, and needs waking.
    asleep: bool,
}

struct Output<F> {
    file: F,
    /// A failed write, as on a full disk, has left a line without its end.
    in_line: bool,
}

impl Sink {
    pub fn start(name: &str, output: impl AsFd + Send + 'static) -> &'static Self {
        let dropped = METRICS.dropped_lines.with_label_values(&[name]);
        let sink = &*Box::leak(Box::new(Self { queue: Locked::default(), filled: Condvar::new(), dropped }));
        std::thread::spawn(move || sink.write_out(output));
        sink
    }

    /// `write` appends one line, without its end. If `limit` bytes are waiting already, the line is counted instead.
    pub fn push(&self, limit: usize, write: impl FnOnce(&mut Vec<u8>)) {
        let mut queue = self.queue.lock();
        if queue.lines.len() >= limit {
            return self.dropped.inc();
        }
        let start = queue.lines.len();
        write(&mut queue.lines);
        escape_from(&mut queue.lines, start);
        queue.lines.push(b'\n');
        if std::mem::take(&mut queue.asleep) {
            self.filled.notify_one();
        }
    }

    pub fn is_drained(&self) -> bool {
        self.queue.lock().asleep
    }

    fn write_out(&self, output: impl AsFd) {
        let mut output = Output { file: output, in_line: false };
        let mut batch = Vec::new();
        loop {
            let mut queue = self.queue.lock();
            while queue.lines.is_empty() {
                queue.asleep = true;
                queue = self.filled.wait(queue).unwrap_or_else(PoisonError::into_inner);
            }
            std::mem::swap(&mut queue.lines, &mut batch);
            drop(queue);
            let unwritten = output.write_lines(&batch);
            self.dropped.inc_by(memchr::memchr_iter(b'\n', unwritten).count() as u64);
            batch.clear();
            std::thread::sleep(BATCH_TIME);
        }
    }
}

impl<F: AsFd> Output<F> {
    /// Returns what could not be written.
    fn write_lines<'a>(&mut self, mut lines: &'a [u8]) -> &'a [u8] {
        if self.in_line && self.write(b"\n").is_none() {
            return lines;
        }
        while !lines.is_empty() {
            let window = &lines[..lines.len().min(ATOMIC_WRITE)];
            let last = memchr::memrchr(b'\n', window).or_else(|| memchr::memchr(b'\n', lines));
            let Some(written) = self.write(last.map_or(lines, |last| &lines[..=last])) else { break };
            lines = &lines[written..];
        }
        lines
    }

    /// Waits for room, even where whoever shares the file has made it non-blocking.
    fn write(&mut self, bytes: &[u8]) -> Option<usize> {
        loop {
            match rustix::io::write(&self.file, bytes) {
                Ok(written @ 1..) => {
                    self.in_line = bytes[written - 1] != b'\n';
                    return Some(written);
                }
                Err(Errno::INTR) => {}
                Err(Errno::AGAIN) => {
                    if poll(&mut [PollFd::new(&self.file, PollFlags::OUT)], None).is_err() {
                        std::thread::sleep(BATCH_TIME);
                    }
                }
                Ok(0) | Err(_) => return None,
            }
        }
    }
}

/// Escapes `lines` from `start` on, so that a peer's text cannot end a line, steer a terminal, or change the
/// direction of what follows. In JSON these characters can stand only inside a string, where `\uXXXX` means
/// the same, so one form serves both text and JSON.
fn escape_from(lines: &mut Vec<u8>, start: usize) {
    // Without an early exit, this compiles to vector instructions.
    if lines[start..].iter().fold(true, |plain, byte| plain & matches!(byte, b' '..=b'~')) {
        return;
    }
    let line = lines.split_off(start);
    for c in String::from_utf8_lossy(&line).chars() {
        // Writing to memory cannot fail.
        let _ = if is_unsafe(c) { write!(lines, "\\u{:04x}", u32::from(c)) } else { write!(lines, "{c}") };
    }
}

/// Controls, Unicode's line and paragraph separators, and its overrides and isolates of direction.
fn is_unsafe(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
