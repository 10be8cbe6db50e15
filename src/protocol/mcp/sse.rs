//! Event streams (WHATWG HTML, "Server-sent events"). Events are cut out as their own bytes, so
//! that one which needs no change is relayed exactly as it came.

use std::borrow::Cow;

use bytes::{Bytes, BytesMut};

pub const HEARTBEAT: Bytes = Bytes::from_static(b": keep-alive\n\n");
const BOM: &[u8] = "\u{feff}".as_bytes();

/// Follows a stream's lines without keeping any of them.
#[derive(Debug, Default)]
struct Scanner {
    /// The event under way has a field. A comment before the first one stands alone.
    has_field: bool,
    in_line: bool,
    after_cr: bool,
}

impl Scanner {
    fn between_events(&self) -> bool {
        !self.has_field && !self.in_line
    }

    /// Reads up to the next end of an event and returns its offset, or reads all of `chunk`.
    fn next_end(&mut self, chunk: &[u8]) -> Option<usize> {
        let mut at = 0;
        while let Some(&byte) = chunk.get(at) {
            at += 1;
            let completes_crlf = std::mem::replace(&mut self.after_cr, byte == b'\r') && byte == b'\n';
            if !matches!(byte, b'\r' | b'\n') {
                self.has_field |= !self.in_line && byte != b':';
                self.in_line = true;
                at += memchr::memchr2(b'\r', b'\n', &chunk[at..])?;
                continue;
            }
            if !completes_crlf {
                self.has_field &= self.in_line;
                self.in_line = false;
            }
            if self.between_events() {
                if self.after_cr && chunk.get(at) == Some(&b'\n') {
                    self.after_cr = false;
                    at += 1;
                }
                return Some(at);
            }
        }
        None
    }
}

/// Gathers chunks into whole events.
#[derive(Debug)]
pub struct Framer {
    scanner: Scanner,
    partial: BytesMut,
    unread: Bytes,
    limit: usize,
    /// The event under way has passed the limit.
    overflowing: bool,
}

#[derive(Debug)]
pub enum Piece {
    Event(Event),
    /// A part of an event that is larger than the limit.
    Overflow(Bytes),
}

impl Framer {
    pub fn new(limit: usize) -> Self {
        Self { scanner: Scanner::default(), partial: BytesMut::new(), unread: Bytes::new(), limit, overflowing: false }
    }

    /// Takes the next chunk, once `next_piece` has used up the last.
    pub fn push(&mut self, chunk: Bytes) {
        self.unread = chunk;
    }

    /// `None` until more is pushed.
    pub fn next_piece(&mut self) -> Option<Piece> {
        if self.unread.is_empty() {
            return None;
        }
        let end = self.scanner.next_end(&self.unread);
        let mut read = self.unread.split_to(end.unwrap_or(self.unread.len()));
        if self.unread.is_empty() {
            // An empty slice would keep the chunk alive.
            self.unread = Bytes::new();
        }
        let overflows = self.overflowing || self.partial.len() + read.len() > self.limit;
        if end.is_none() && !overflows {
            self.partial.extend_from_slice(&read);
            return None;
        }
        if !self.partial.is_empty() {
            self.partial.extend_from_slice(&read);
            read = std::mem::take(&mut self.partial).freeze();
        }
        self.overflowing = overflows && end.is_none();
        Some(if overflows { Piece::Overflow(read) } else { Piece::Event(Event(read)) })
    }

    /// Whether nothing may be put after the pieces so far: they end within an event, or a byte-order
    /// mark is waiting to go first.
    pub fn is_mid_event(&self) -> bool {
        self.overflowing || self.partial.first() == BOM.first()
    }

    /// How much room it has taken for an event that has not ended.
    pub fn gathered(&self) -> usize {
        self.partial.capacity()
    }

    /// What has come of an event that has not ended.
    pub fn rest(&mut self) -> Option<Event> {
        (!self.partial.is_empty()).then(|| Event(std::mem::take(&mut self.partial).freeze()))
    }
}

#[derive(Clone, Debug)]
pub struct Event(pub Bytes);

impl Event {
    pub fn message(data: &str) -> Self {
        Self(Bytes::from_static(b"event: message")).with_data(data)
    }

    pub fn into_bytes(self) -> Bytes {
        self.0
    }

    /// Its `event` field, which is `message` by default.
    pub fn kind(&self) -> &[u8] {
        self.lines().filter_map(|line| line.strip_prefix(b"event:")).last().map_or(b"message", <[u8]>::trim_ascii)
    }

    /// Its `data` lines, joined. Bytes that are not UTF-8 are replaced, as a client would.
    pub fn data(&self) -> Cow<'_, str> {
        let mut lines = self.lines().filter_map(data_value).map(String::from_utf8_lossy);
        let mut data = lines.next().unwrap_or_default();
        for line in lines {
            data.to_mut().push('\n');
            data.to_mut().push_str(&line);
        }
        data
    }

    /// The value of its `id` field.
    pub fn id(&self) -> Option<&[u8]> {
        self.lines().filter_map(|line| line.strip_prefix(b"id:")).last().map(<[u8]>::trim_ascii_start)
    }

    /// Whether it is text that was only labelled as an event: it has no data, and a line that is no field.
    pub fn is_mislabelled(&self) -> bool {
        let is_field = |line: &[u8]| [&b":"[..], b"id", b"event", b"retry"].iter().any(|name| line.starts_with(name));
        !self.lines().any(|line| data_value(line).is_some()) && !self.lines().all(is_field)
    }

    /// This event under another id, or under none.
    pub fn with_id(&self, id: Option<&str>) -> Self {
        let id = id.map(|id| format!("id: {id}"));
        let others = self.lines().filter(|line| *line != b"id" && !line.starts_with(b"id:") && !line.starts_with(BOM));
        let lines: Vec<_> = id.iter().map(String::as_bytes).chain(others).chain([&b"\n"[..]]).collect();
        Self(lines.join(&b'\n').into())
    }

    /// This event with other data. `id`, `event` and `retry` stay.
    pub fn with_data(&self, data: &str) -> Self {
        let mut event = Vec::with_capacity(data.len() + 64);
        // A line that starts with a byte-order mark is no field, but would be one if it came first.
        for line in self.lines().filter(|line| data_value(line).is_none() && !line.starts_with(BOM)) {
            event.extend_from_slice(line);
            event.push(b'\n');
        }
        for line in data.trim_ascii().split(['\r', '\n']) {
            event.extend_from_slice(b"data: ");
            event.extend_from_slice(line.as_bytes());
            event.push(b'\n');
        }
        event.push(b'\n');
        Self(event.into())
    }

    fn lines(&self) -> impl Iterator<Item = &[u8]> {
        let text = self.0.strip_prefix(BOM).unwrap_or(&self.0);
        text.split(|byte| matches!(byte, b'\r' | b'\n')).filter(|line| !line.is_empty())
    }
}

fn data_value(line: &[u8]) -> Option<&[u8]> {
    match line.strip_prefix(b"data")? {
        [b':', b' ', value @ ..] | [b':', value @ ..] | value @ [] => Some(value),
        _ => None,
    }
}
