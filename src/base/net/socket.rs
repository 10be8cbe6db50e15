//! Direct TCP and TLS connections.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::Uri;
use hyper_util::client::legacy::connect::HttpConnector;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tower_service::Service;
use url::{Position, Url};

use super::error::NetError;
use crate::base::sync::Locked;

/// A stream may stay quiet for ever, so only the kernel can notice that its peer is gone.
pub const TCP_KEEPALIVE: Duration = Duration::from_secs(60);
/// Up to this size, joining the pieces costs less than a vectored write.
const SMALL_WRITE: usize = 2048;

/// Tries the host's addresses as RFC 8305 says, within `limit`.
pub async fn connect_tcp(url: &Url, limit: Duration) -> Result<TcpStream, NetError> {
    let mut connector = HttpConnector::new();
    connector.enforce_http(false);
    connector.set_nodelay(true);
    connector.set_keepalive(Some(TCP_KEEPALIVE));
    // Each address of a family gets its share of this.
    connector.set_connect_timeout(Some(limit));
    let origin = format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPort]);
    let origin = origin.parse::<Uri>().map_err(|error| NetError::Connect(io::Error::other(error)))?;
    let connected = timeout(limit, connector.call(origin)).await.map_err(|_| NetError::Timeout(limit))?;
    Ok(connected.map_err(|error| NetError::from_connect(&error, limit))?.into_inner())
}

/// Connects within `limit`, which covers the handshake too.
pub async fn connect_tls(url: &Url, config: ClientConfig, limit: Duration) -> Result<TlsStream<TcpStream>, NetError> {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let name = ServerName::try_from(host.to_owned()).map_err(|error| NetError::Connect(io::Error::other(error)))?;
    let opened = async {
        let handshake = TlsConnector::from(Arc::new(config)).connect(name, connect_tcp(url, limit).await?);
        handshake.await.map_err(|error| NetError::from_connect(&error, limit))
    };
    timeout(limit, opened).await.map_err(|_| NetError::Timeout(limit))?
}

/// A stream that hyper reads and writes while `Http1Connection` can still ask for its state.
/// Both copies are used by one task, so nobody ever waits for the lock.
#[derive(Clone)]
pub struct Socket(Arc<Locked<State>>);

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
        Self(Arc::new(Locked::new(State { stream, sending: Sending::Done })))
    }

    pub fn sending(&self) -> Sending {
        self.0.lock().sending
    }

    /// Asks the kernel whether there is nothing to read, not even a close.
    pub fn is_quiet(&self) -> bool {
        let peeked = SockRef::from(self.0.lock().stream.tcp()).peek(&mut [MaybeUninit::uninit()]);
        peeked.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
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
        Pin::new(&mut self.0.lock().stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Socket {
    /// A failure is only noted. hyper would give up at once, while the reply that explains it,
    /// such as a 413, may still be there to read.
    fn poll_write_vectored(self: Pin<&mut Self>, cx: &mut Context<'_>, all: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let mut state = self.0.lock();
        let written = write_joined(&mut *state.stream, cx, all);
        state.note(&written);
        written.map(|written| written.or_else(|_| Ok(all.iter().map(|slice| slice.len()).sum())))
    }

    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    /// With vectored writes, hyper writes a body from where it is, and keeps no copy.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.0.lock();
        let flushed = Pin::new(&mut state.stream).poll_flush(cx);
        state.note(&flushed);
        flushed.map(|_| Ok(()))
    }

    /// The connection is dropped next, which closes it.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// Writes a head and a body with one system call.
pub fn write_joined<W: AsyncWrite + Unpin + ?Sized>(
    stream: &mut W,
    cx: &mut Context<'_>,
    pieces: &[IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    if pieces.iter().map(|piece| piece.len()).sum::<usize>() > SMALL_WRITE {
        return Pin::new(stream).poll_write_vectored(cx, pieces);
    }
    let mut space = [MaybeUninit::uninit(); SMALL_WRITE];
    let mut joined = ReadBuf::uninit(&mut space);
    pieces.iter().for_each(|piece| joined.put_slice(piece));
    Pin::new(stream).poll_write(cx, joined.filled())
}
