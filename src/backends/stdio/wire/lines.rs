//! A child's stdout, cut into lines.

use std::ops::Range;

use tokio::io::{AsyncRead, AsyncReadExt};

use super::parcel::{Parcel, on_one_line};
use crate::backends::stdio::failure::ProcessError;
use crate::base::budget::{Allowance, Charge, Stage};

/// All that an idle child costs in buffers. A longer line is charged as it grows.
const WINDOW: usize = 16 * 1024;

pub struct Lines<R> {
    pipe: R,
    window: Box<[u8]>,
    unread: Range<usize>,
    /// Whose account long lines go to.
    payer: Allowance,
}

impl<R: AsyncRead + Unpin> Lines<R> {
    pub fn new(pipe: R, payer: Allowance) -> Self {
        Self { pipe, window: vec![0; WINDOW].into(), unread: 0..0, payer }
    }

    /// Fails with [`ProcessError::Exited`] at the end.
    pub async fn next(&mut self, limit: usize) -> Result<Parcel, ProcessError> {
        let (mut line, mut charge) = (Vec::new(), None::<Charge>);
        loop {
            if self.unread.is_empty() {
                self.unread = 0..self.pipe.read(&mut self.window).await.unwrap_or(0);
            }
            let unread = &self.window[self.unread.clone()];
            if unread.is_empty() {
                return if line.is_empty() { Err(ProcessError::Exited) } else { Ok(parcel(line, charge)) };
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
                return Ok(parcel(line, charge));
            }
        }
    }
}

fn parcel(line: Vec<u8>, charge: Option<Charge>) -> Parcel {
    // Bytes that are not UTF-8 are replaced, as a client would.
    let text = String::from_utf8(line).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned());
    // ReplyLimits that was not filled has cost the system nothing.
    let charge = charge.map(|mut charge| charge.split_off(text.len()));
    Parcel { text: on_one_line(text), charge }
}
