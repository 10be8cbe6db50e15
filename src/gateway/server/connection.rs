//! One client connection. A watchdog looks at it every few seconds, which bounds slow senders, slow
//! readers and idlers without a timer for each request.

use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Frame, SizeHint};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};

use super::{State, routes};
use crate::base::net::write_joined;
use crate::gateway::Body;

const MAX_HEAD: usize = 32 * 1024;
/// What is read ahead of a request's use, and what waits to be written. It is not in the budget.
const MAX_BUFFER: usize = MAX_HEAD;
/// What the kernel holds unsent. With more, it would take a slow reader longer than `STALL_TICKS` to make room.
#[cfg(target_os = "linux")]
const MAX_UNSENT: u32 = 64 * 1024;

const TICK: Duration = Duration::from_secs(5);
/// In ticks. Idle connections outlast a balancer's usual 60 s, so that it is the one to close them.
const HEAD_TICKS: u8 = 3;
const IDLE_TICKS: u8 = 25;
const STALL_TICKS: u8 = 7;
/// Stands for "no limit": a request is being answered, or no write is waiting.
const UNTIMED: u8 = u8::MAX;

/// For a request that was already on its way when the drain began.
const DRAIN_GRACE: Duration = Duration::from_millis(250);
const LINGER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Public,
    Admin,
}

/// The ticks that are left before the connection is closed.
struct Watchdog {
    for_request: AtomicU8,
    for_write: AtomicU8,
}

pub(super) async fn serve(stream: std::net::TcpStream, peer: IpAddr, state: Arc<State>, role: Role) -> io::Result<()> {
    stream.set_nodelay(true)?;
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT).ok();
    let mut stream = TcpStream::from_std(stream)?;
    let watchdog = Arc::new(Watchdog { for_request: HEAD_TICKS.into(), for_write: UNTIMED.into() });
    let service = service_fn(|request| {
        let (busy, state) = (Busy::new(&watchdog), &state);
        // Boxed, so that an idle connection or an open stream does not keep the pipeline's memory.
        Box::pin(async move {
            let response = match role {
                Role::Public => routes::public(state, request, peer).await,
                Role::Admin => routes::admin(state, &request),
            };
            Ok::<_, Infallible>(response.map(|body| BusyBody { body, _busy: busy }))
        })
    });
    let ended = {
        let mut connection = pin!(
            http1::Builder::new()
                // There is one report of a client that ignores a lower-case `www-authenticate`.
                .title_case_headers(true)
                .max_header_size(MAX_HEAD)
                .max_buf_size(MAX_BUFFER)
                .serve_connection(TokioIo::new(Watched { stream: &mut stream, watchdog: &watchdog }), service)
        );
        let mut closing = state.closing.subscribe();
        let mut drain = pin!(async {
            let _ = closing.wait_for(|closing| *closing).await;
            sleep(DRAIN_GRACE).await;
        });
        let (mut tick, mut open) = (pin!(sleep(TICK)), role == Role::Public);
        loop {
            tokio::select! {
                biased;
                _ = &mut connection => break true,
                () = &mut tick => match watchdog.tick() {
                    true => tick.as_mut().reset(Instant::now() + TICK),
                    false => break false,
                },
                () = &mut drain, if open => {
                    open = false;
                    connection.as_mut().graceful_shutdown();
                }
            }
        }
    };
    // Closing on unread bytes sends a reset, which can destroy the refusal before the client reads it.
    if ended && !*state.closing.borrow() {
        stream.shutdown().await?;
        timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await??;
    }
    Ok(())
}

impl Watchdog {
    /// False when the time is up.
    fn tick(&self) -> bool {
        // A connection whose last reply is still being written is not idle.
        let running = [&self.for_write, &self.for_request].into_iter().find(|left| left.load(Relaxed) != UNTIMED);
        running.is_none_or(|left| left.fetch_sub(1, Relaxed) > 1)
    }

    fn wrote<T>(&self, poll: Poll<T>) -> Poll<T> {
        let left = if poll.is_ready() { UNTIMED } else { self.for_write.load(Relaxed).min(STALL_TICKS) };
        self.for_write.store(left, Relaxed);
        poll
    }
}

/// Lives from a request's head to the end of its reply.
struct Busy(Arc<Watchdog>);

impl Busy {
    fn new(watchdog: &Arc<Watchdog>) -> Self {
        watchdog.for_request.store(UNTIMED, Relaxed);
        Self(watchdog.clone())
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.for_request.store(IDLE_TICKS, Relaxed);
    }
}

struct BusyBody {
    body: Body,
    _busy: Busy,
}

impl hyper::body::Body for BusyBody {
    type Data = Bytes;
    type Error = <Body as hyper::body::Body>::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

struct Watched<'a> {
    stream: &'a mut TcpStream,
    watchdog: &'a Watchdog,
}

impl AsyncRead for Watched<'_> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_read(cx, buffer);
        // Bytes on an idle connection start a head.
        let left = self.watchdog.for_request.load(Relaxed);
        if poll.is_ready() && left != UNTIMED {
            self.watchdog.for_request.store(left.min(HEAD_TICKS), Relaxed);
        }
        poll
    }
}

impl AsyncWrite for Watched<'_> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.watchdog.wrote(Pin::new(&mut self.stream).poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.watchdog.wrote(write_joined(self.stream, cx, pieces))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
