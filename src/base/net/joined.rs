//! Writes a head and a body with one system call.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncWrite, ReadBuf};

/// Up to this size, joining the pieces costs less than a vectored write.
const SMALL: usize = 2048;

pub fn write_joined<W: AsyncWrite + Unpin + ?Sized>(
    stream: &mut W,
    cx: &mut Context<'_>,
    pieces: &[IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    if pieces.iter().map(|piece| piece.len()).sum::<usize>() > SMALL {
        return Pin::new(stream).poll_write_vectored(cx, pieces);
    }
    let mut space = [MaybeUninit::uninit(); SMALL];
    let mut joined = ReadBuf::uninit(&mut space);
    pieces.iter().for_each(|piece| joined.put_slice(piece));
    Pin::new(stream).poll_write(cx, joined.filled())
}
