//! A direct HTTP/1 connection to a backend, on hyper's client. This is the path of nearly every call.
//!
//! The call that uses the connection also polls it, so no other task is woken, and at most one
//! piece is read that the client has not asked for. reqwest would let that piece grow to 408 KiB
//! for each client that reads slowly, and has no setting against it.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::Full;
use hyper::body::{Body, Frame, Incoming};
use hyper::client::conn::http1::{Builder, Connection, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::task::coop::unconstrained;

use super::error::NetError;
use super::socket::{Sending, Socket, Stream};

/// The most that is read at once, and so also the largest head of a reply.
pub const READ_BUFFER: usize = 32 * 1024;

pub struct Http1Connection {
    sender: SendRequest<Full<Bytes>>,
    /// `None` once it has ended.
    connection: Option<Connection<TokioIo<Socket>, Full<Bytes>>>,
    socket: Socket,
}

impl Http1Connection {
    pub async fn handshake(stream: Box<dyn Stream>) -> Result<Self, NetError> {
        let socket = Socket::new(stream);
        let handshake = Builder::new().max_buf_size(READ_BUFFER).handshake(TokioIo::new(socket.clone()));
        let (sender, connection) = handshake.await?;
        Ok(Self { sender, connection: Some(connection), socket })
    }

    /// Returns when the head of the reply has come.
    pub async fn send(&mut self, request: Request<Full<Bytes>>) -> Result<Response<Incoming>, NetError> {
        // Only the connection can complete this, so it is looked at after each turn of that and needs no waker.
        let mut answer = pin!(unconstrained(self.sender.send_request(request)));
        let reply = poll_fn(|cx| {
            self.drive(cx);
            answer.as_mut().poll(&mut noop_context())
        });
        let reply = reply.await?;
        // A server that accepts a message before all of it has come still needs the rest.
        if reply.body().is_end_stream() && reply.status().is_success() {
            poll_fn(|cx| self.poll_sent(cx)).await;
        }
        Ok(reply)
    }

    /// The next frame of the reply that `send` gave.
    pub fn poll_body(
        &mut self,
        body: &mut Incoming,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let waiting = Pin::new(&mut *body).poll_frame(&mut noop_context());
        if waiting.is_ready() {
            return waiting;
        }
        self.drive(cx);
        Pin::new(body).poll_frame(&mut noop_context())
    }

    pub fn has_sent_all(&self) -> bool {
        self.connection.is_some() && self.socket.sending() == Sending::Done
    }

    /// Whether it can take a request, as far as the runtime knows.
    pub fn is_ready(&mut self) -> bool {
        self.drive(&mut noop_context());
        self.sender.is_ready()
    }

    /// Whether the kernel too has nothing from the server: neither a close nor bytes that were not asked for.
    pub fn is_quiet(&self) -> bool {
        self.socket.is_quiet()
    }

    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.socket.sending() == Sending::Blocked {
            self.drive(cx);
        }
        if self.socket.sending() == Sending::Blocked && self.connection.is_some() {
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    /// hyper reports a failure to the reply or its body, at the latest when the connection is dropped.
    fn drive(&mut self, cx: &mut Context<'_>) {
        if self.connection.as_mut().is_some_and(|connection| Pin::new(connection).poll(cx).is_ready()) {
            self.connection = None;
        }
    }
}

fn noop_context() -> Context<'static> {
    Context::from_waker(Waker::noop())
}
