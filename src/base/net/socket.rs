//! The hop's connection. hyper reads and writes it, and the hop can still ask how it stands.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use super::joined::write_joined;

/// Both copies are used by one task, so nobody ever waits for the lock.
#[derive(Clone)]
pub struct Socket(Arc<Mutex<State>>);

struct State {
    stream: Box<dyn Stream>,
    sending: Sending,
}

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {
    fn tcp(&self) -> &TcpStream;
}

impl Stream for TcpStream {
    fn tcp(&self) -> &TcpStream {
        self
    }
}

impl Stream for TlsStream<TcpStream> {
    fn tcp(&self) -> &TcpStream {
        self.get_ref().0
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Sending {
    Done,
    /// The peer has yet to take the rest of the request.
    Blocked,
    Failed,
}

impl Socket {
    pub fn new(stream: Box<dyn Stream>) -> Self {
        Self(Arc::new(Mutex::new(State { stream, sending: Sending::Done })))
    }

    pub fn sending(&self) -> Sending {
        self.state().sending
    }

    /// False if the peer has closed it, or has sent anything unasked. The runtime knows only what
    /// had come at its last turn, so this asks the kernel.
    pub fn is_quiet(&self) -> bool {
        let peeked = SockRef::from(self.state().stream.tcp()).peek(&mut [MaybeUninit::uninit()]);
        peeked.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn note<T>(&mut self, outcome: &Poll<io::Result<T>>) {
        self.sending = match outcome {
            _ if self.sending == Sending::Failed => Sending::Failed,
            Poll::Ready(Ok(_)) => Sending::Done,
            Poll::Pending => Sending::Blocked,
            Poll::Ready(Err(_)) => Sending::Failed,
        };
    }
}

impl AsyncRead for Socket {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.state().stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Socket {
    /// A failure is only noted. hyper would give up at once, while the reply that explains it,
    /// such as a 413, may still be there to read.
    fn poll_write_vectored(self: Pin<&mut Self>, cx: &mut Context<'_>, all: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let mut state = self.state();
        let written = write_joined(&mut *state.stream, cx, all);
        state.note(&written);
        written.map(|written| written.or_else(|_| Ok(all.iter().map(|slice| slice.len()).sum())))
    }

    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    /// So that hyper writes a body from where it is, and keeps no copy.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.state();
        let flushed = Pin::new(&mut state.stream).poll_flush(cx);
        state.note(&flushed);
        flushed.map(|_| Ok(()))
    }

    /// The hop drops the connection next, which closes it.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
