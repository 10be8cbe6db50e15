//! Decompresses a gzip body a piece at a time, so that its reader's size limit also bounds the work.

use std::io::{self, BufRead, Read};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use flate2::bufread::MultiGzDecoder;

use super::error::NetError;
use super::http1::READ_BUFFER;

pub struct Gunzip {
    decoder: MultiGzDecoder<Input>,
    has_input: bool,
    /// A few bytes can stand for megabytes, so the worker's other tasks get a turn after each full piece.
    must_yield: bool,
}

/// The compressed bytes that have come and are not decoded yet.
#[derive(Default)]
struct Input {
    piece: Bytes,
    has_ended: bool,
}

impl Default for Gunzip {
    fn default() -> Self {
        Self { decoder: MultiGzDecoder::new(Input::default()), has_input: false, must_yield: false }
    }
}

impl Gunzip {
    /// The next piece of what `poll_input` gives, decompressed. `None` at the end.
    pub fn poll_piece(
        &mut self,
        cx: &mut Context<'_>,
        mut poll_input: impl FnMut(&mut Context<'_>) -> Poll<Result<Option<Bytes>, NetError>>,
    ) -> Poll<Result<Option<Bytes>, NetError>> {
        if std::mem::take(&mut self.must_yield) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let mut output = [0; READ_BUFFER];
        loop {
            match self.decoder.read(&mut output) {
                Ok(size) => {
                    self.must_yield = size == output.len();
                    return Poll::Ready(Ok((size > 0).then(|| Bytes::copy_from_slice(&output[..size]))));
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Poll::Ready(Err(NetError::Broken(format!("its gzip is damaged: {error}")))),
            }
            match ready!(poll_input(cx))? {
                Some(piece) => (self.decoder.get_mut().piece, self.has_input) = (piece, true),
                None if self.has_input => self.decoder.get_mut().has_ended = true,
                // The reply to HEAD, or a 204, may name a coding and have no body.
                None => return Poll::Ready(Ok(None)),
            }
        }
    }
}

impl BufRead for Input {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.piece.is_empty() && !self.has_ended { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(&self.piece) }
    }

    fn consume(&mut self, size: usize) {
        self.piece.advance(size);
    }
}

impl Read for Input {
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        let size = self.fill_buf()?.read(output)?;
        self.consume(size);
        Ok(size)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::io::Write;

    use flate2::write::GzEncoder;

    use super::*;

    fn gzip(text: &[u8]) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(text).unwrap();
        encoder.finish().unwrap()
    }

    async fn gunzip(packed: &[u8], piece_size: usize) -> Result<Vec<u8>, NetError> {
        let (mut gunzip, mut pieces, mut text) = (Gunzip::default(), packed.chunks(piece_size), Vec::new());
        let mut input = |_: &mut Context<'_>| Poll::Ready(Ok(pieces.next().map(Bytes::copy_from_slice)));
        while let Some(piece) = poll_fn(|cx| gunzip.poll_piece(cx, &mut input)).await? {
            assert!(piece.len() <= READ_BUFFER);
            text.extend(piece);
        }
        Ok(text)
    }

    #[tokio::test]
    async fn every_member_is_read_however_the_bytes_are_cut() {
        let long = vec![b'x'; 5 * READ_BUFFER + 1];
        let packed = [gzip(&long), gzip(b"end")].concat();
        for piece_size in [1, 7, packed.len()] {
            assert!(gunzip(&packed, piece_size).await.unwrap() == [&long[..], b"end"].concat());
        }
        assert!(gunzip(b"", 1).await.unwrap().is_empty());
    }

    #[tokio::test]
    async fn a_cut_or_altered_body_is_an_error() {
        let mut packed = gzip(b"You owe 1000");
        for size in 1..packed.len() {
            assert!(gunzip(&packed[..size], 5).await.is_err(), "{size}");
        }
        let checksum = packed.len() - 8;
        packed[checksum] ^= 1;
        assert!(gunzip(&packed, 5).await.is_err());
        assert!(gunzip(b"plain text, and no gzip", 5).await.is_err());
    }
}
