//! One message a line. A line is edited in place, so all that is not an id keeps its text.

use std::ops::Range;

use tokio::io::{AsyncRead, AsyncReadExt};

use crate::backends::stdio::ProcessError;
use crate::base::budget::{Allowance, Charge, Stage};

/// All that an idle child costs in buffers. A longer line is charged as it grows.
const WINDOW: usize = 16 * 1024;

/// Where a JSON value lies in a message.
pub type Span = Range<usize>;

pub struct Line {
    pub text: String,
    pub charge: Option<Charge>,
}

impl Line {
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

/// Cuts a child's stdout into lines.
pub struct LineReader<R> {
    pipe: R,
    window: Box<[u8]>,
    unread: Range<usize>,
    /// Whose account long lines go to.
    payer: Allowance,
}

impl<R: AsyncRead + Unpin> LineReader<R> {
    pub fn new(pipe: R, payer: Allowance) -> Self {
        Self { pipe, window: vec![0; WINDOW].into(), unread: 0..0, payer }
    }

    /// Fails with [`ProcessError::Exited`] at the end.
    pub async fn next(&mut self, limit: usize) -> Result<Line, ProcessError> {
        let (mut line, mut charge) = (Vec::new(), None::<Charge>);
        loop {
            if self.unread.is_empty() {
                self.unread = 0..self.pipe.read(&mut self.window).await.unwrap_or(0);
            }
            let unread = &self.window[self.unread.clone()];
            if unread.is_empty() {
                return if line.is_empty() { Err(ProcessError::Exited) } else { Ok(decode(line, charge)) };
            }
            let end = memchr::memchr(b'\n', unread);
            let piece = &unread[..end.unwrap_or(unread.len())];
            let size = line.len() + piece.len();
            if size > limit {
                return Err(ProcessError::LineTooLong(limit));
            }
            if size > WINDOW && size > line.capacity() {
                let room = size.next_power_of_two().min(limit);
                let charge = charge.get_or_insert_with(|| self.payer.detached().empty_charge());
                charge.resize(room, Stage::Reply).await?;
                line.reserve_exact(room - line.len());
            }
            line.extend_from_slice(piece);
            self.unread.start += piece.len() + usize::from(end.is_some());
            if end.is_some() {
                return Ok(decode(line, charge));
            }
        }
    }
}

fn decode(line: Vec<u8>, charge: Option<Charge>) -> Line {
    // Bytes that are not UTF-8 are replaced, as a client would.
    let text = String::from_utf8(line).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned());
    // Capacity that was not filled has cost the system nothing.
    let charge = charge.map(|mut charge| charge.split_off(text.len()));
    Line { text: on_one_line(text), charge }
}

/// Where `part` lies in `whole`. It must have been borrowed from `whole`.
pub fn span(whole: &str, part: &str) -> Span {
    let start = part.as_ptr().addr() - whole.as_ptr().addr();
    start..start + part.len()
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
