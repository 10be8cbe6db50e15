//! One message a line. A line is edited in place, so all that is not an id keeps its text.

use std::ops::Range;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::backends::BackendError;
use crate::backends::stdio::ProcessError;
use crate::base::budget::{Allowance, Charge, Held, Stage};
use crate::base::net::NetError;

/// All that an idle child costs in buffers. A longer line is charged as it grows.
const WINDOW: usize = 16 * 1024;

/// The most that is kept of a line that is skipped.
const MAX_OUTLINE: usize = 4096;
/// A line that is this many times over the limit, and over `MIN_ENDLESS`, is taken never to end.
const ENDLESS_FACTOR: usize = 64;
const MIN_ENDLESS: usize = 128 << 20;

/// Where a JSON value lies in a message.
pub type Span = Range<usize>;

pub struct Line {
    pub text: String,
    pub charge: Option<Charge>,
}

impl Line {
    /// `text` is JSON, which may have line breaks.
    pub fn new(text: String, charge: Option<Charge>) -> Self {
        Self { text: on_one_line(text), charge }
    }

    /// The bytes carry the charge with them.
    pub fn into_bytes(self) -> Bytes {
        match self.charge {
            Some(charge) => Held::of(self.text.into(), charge).into_bytes(),
            None => self.text.into(),
        }
    }

    /// For a short text, where something else bounds how many there are.
    pub fn uncharged(text: String) -> Self {
        Self { text, charge: None }
    }

    /// Moves it to `allowance`. False if there is no room for it now.
    pub fn charge_to(&mut self, allowance: &Allowance, stage: Stage) -> bool {
        let mut charge = allowance.empty_charge();
        let fits = charge.try_resize(self.text.len(), stage).is_ok();
        if fits {
            self.charge = Some(charge);
        }
        fits
    }
}

/// One line of a child's stdout.
pub enum Output {
    Line(Line),
    /// It could not be held, for this reason.
    Skipped(Outline, BackendError),
}

/// A message with every nested value left empty, as in `{"id":7,"result":{}}`. It tells whose a
/// message is that is too long to hold, or has something in it that is not JSON.
#[derive(Default)]
pub struct Outline {
    text: Vec<u8>,
    depth: usize,
    in_string: bool,
    is_escaped: bool,
}

impl Outline {
    pub fn of(start: &[u8]) -> Self {
        let mut outline = Self::default();
        outline.push(start);
        outline
    }

    /// Takes the next bytes of the message.
    pub fn push(&mut self, mut bytes: &[u8]) {
        while self.text.len() < MAX_OUTLINE {
            if self.depth > 1 && self.in_string && !self.is_escaped {
                bytes = &bytes[memchr::memchr2(b'"', b'\\', bytes).unwrap_or(bytes.len())..];
            }
            let Some((&byte, rest)) = bytes.split_first() else { return };
            let before = self.depth;
            match (byte, self.in_string) {
                _ if self.is_escaped => self.is_escaped = false,
                (b'\\', true) => self.is_escaped = true,
                (b'"', _) => self.in_string = !self.in_string,
                (b'{' | b'[', false) => self.depth += 1,
                (b'}' | b']', false) => self.depth = self.depth.saturating_sub(1),
                _ => {}
            }
            self.text.extend((before.min(self.depth) <= 1).then_some(byte));
            bytes = rest;
        }
    }

    pub fn into_line(self) -> Line {
        decode(self.text, None)
    }
}

/// Cuts a child's stdout into lines.
pub struct LineReader<R> {
    pipe: R,
    window: Box<[u8]>,
    unread: Range<usize>,
    /// Whose account long lines go to.
    payer: Allowance,
    /// Whether a long line waits for room, or is skipped. Where users share the pipe, all would wait behind it.
    pub waits_for_room: bool,
}

impl<R: AsyncRead + Unpin> LineReader<R> {
    pub fn new(pipe: R, payer: Allowance) -> Self {
        Self { pipe, window: vec![0; WINDOW].into(), unread: 0..0, payer, waits_for_room: true }
    }

    /// The next line, which is skipped if it is longer than `limit`. Fails with [`ProcessError::Exited`] at the end.
    pub async fn next(&mut self, limit: usize) -> Result<Output, ProcessError> {
        let (mut line, mut charge) = (Vec::new(), None::<Charge>);
        loop {
            let Some((piece, is_last)) = self.next_piece().await else {
                return if line.is_empty() {
                    Err(ProcessError::Exited)
                } else {
                    Ok(Output::Line(decode(line, charge)))
                };
            };
            let size = line.len() + piece.len();
            let mut error = (size > limit).then(|| NetError::TooLarge(limit).into());
            if error.is_none() && size > WINDOW && size > line.capacity() {
                let room = size.next_power_of_two().min(limit);
                let charge = charge.get_or_insert_with(|| self.payer.detached().empty_charge());
                let resized = match self.waits_for_room {
                    true => charge.resize(room, Stage::Reply).await,
                    false => charge.try_resize(room, Stage::Reply),
                };
                match resized {
                    Ok(()) => line.reserve_exact(room - line.len()),
                    Err(no_room) => error = Some(no_room.into()),
                }
            }
            if let Some(error) = error {
                let mut outline = self.payer.compute(line.len(), move || Outline::of(&line)).await;
                drop(charge);
                outline.push(&self.window[piece]);
                if !is_last {
                    self.skip_rest(&mut outline, limit).await?;
                }
                return Ok(Output::Skipped(outline, error));
            }
            line.extend_from_slice(&self.window[piece]);
            if is_last {
                return Ok(Output::Line(decode(line, charge)));
            }
        }
    }

    async fn skip_rest(&mut self, outline: &mut Outline, limit: usize) -> Result<(), ProcessError> {
        let mut left = limit.saturating_mul(ENDLESS_FACTOR).max(MIN_ENDLESS);
        while let Some((piece, is_last)) = self.next_piece().await {
            left = left.checked_sub(piece.len()).ok_or(ProcessError::EndlessLine(limit))?;
            outline.push(&self.window[piece]);
            if is_last {
                break;
            }
        }
        Ok(())
    }

    /// Where in the window the next part of the line lies, and whether the line ends there. `None` at the end.
    async fn next_piece(&mut self) -> Option<(Span, bool)> {
        if self.unread.is_empty() {
            self.unread = 0..self.pipe.read(&mut self.window).await.ok().filter(|size| *size > 0)?;
        }
        let end = memchr::memchr(b'\n', &self.window[self.unread.clone()]);
        let piece = self.unread.start..end.map_or(self.unread.end, |end| self.unread.start + end);
        self.unread.start = piece.end + usize::from(end.is_some());
        Some((piece, end.is_some()))
    }
}

fn decode(line: Vec<u8>, charge: Option<Charge>) -> Line {
    // Bytes that are not UTF-8 are replaced, as a client would.
    let text = String::from_utf8(line).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned());
    // Capacity that was not filled has cost the system nothing.
    let charge = charge.map(|mut charge| charge.split_off(text.len()));
    Line::new(text, charge)
}

/// Replaces values that do not overlap. One that the message lacks is skipped.
pub fn splice<const N: usize>(text: &mut String, mut edits: [(Option<Span>, &str); N]) {
    // From the end, so that the spans before stay true.
    edits.sort_unstable_by_key(|(span, _)| std::cmp::Reverse(span.as_ref().map(|span| span.start)));
    for (span, value) in edits {
        if let Some(span) = span {
            text.reserve_exact(value.len().saturating_sub(span.len()));
            text.replace_range(span, value);
        }
    }
}

/// In valid JSON a line break is only white space, and both stdio and event streams split on it.
pub fn on_one_line(text: String) -> String {
    match memchr::memchr2(b'\r', b'\n', text.as_bytes()) {
        Some(_) => text.replace(['\r', '\n'], " "),
        None => text,
    }
}
