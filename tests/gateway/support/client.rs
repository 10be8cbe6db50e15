//! An HTTP/1.1 client that sends exactly what it is told, on a new connection each time.

use std::error::Error;
use std::net::SocketAddr;
use std::time::Instant;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{PATIENCE, leaks};

/// A JSON-RPC request with id 1.
pub fn rpc(method: &str, params: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
}

pub fn call(tool: &str) -> Value {
    rpc("tools/call", json!({"name": tool, "arguments": {}}))
}

pub fn initialize() -> Value {
    let client = json!({"name": "test", "version": "1"});
    let params = json!({"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": client});
    rpc("initialize", params)
}

#[derive(Clone)]
#[must_use]
pub struct Request {
    addr: SocketAddr,
    inner: http::Request<Full<Bytes>>,
}

impl Request {
    pub fn new(addr: SocketAddr, method: &str, path: &str) -> Self {
        let head = http::Request::builder().method(method).uri(path);
        let inner = head.body(Full::default()).unwrap();
        Self { addr, inner }.header("host", addr.to_string())
    }

    /// Sets a header, replacing any of that name.
    pub fn header(self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.without(name).repeat(name, value)
    }

    /// Adds a header beside any of that name.
    pub fn repeat(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        let name = HeaderName::try_from(name).unwrap();
        let value = HeaderValue::from_bytes(value.as_ref()).unwrap();
        self.inner.headers_mut().append(name, value);
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.inner.headers_mut().remove(name);
        self
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("authorization", format!("Bearer {token}"))
    }

    pub fn body(mut self, body: impl Into<Bytes>) -> Self {
        *self.inner.body_mut() = Full::new(body.into());
        self
    }

    /// Sends, and reads the whole reply.
    pub async fn send(self) -> Reply {
        self.open().await.finish().await
    }

    /// Sends, and returns as soon as the reply's head is in.
    pub async fn open(self) -> Stream {
        self.try_open().await.expect("a reply")
    }

    pub async fn try_open(self) -> Result<Stream, Box<dyn Error + Send + Sync>> {
        leaks::note_request(self.addr, self.inner.headers());
        let io = TokioIo::new(TcpStream::connect(self.addr).await?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(io).await?;
        tokio::spawn(connection);
        let response = timeout(PATIENCE, sender.send_request(self.inner)).await??;
        let (head, body) = response.into_parts();
        Ok(Stream { status: head.status.as_u16(), headers: head.headers, body, opened: Instant::now() })
    }
}

/// A reply whose body is still coming. Dropping it closes the connection.
pub struct Stream {
    pub status: u16,
    pub headers: HeaderMap,
    body: Incoming,
    opened: Instant,
}

impl Stream {
    /// The next piece of the body; `None` at its clean end.
    pub async fn chunk(&mut self) -> Option<hyper::Result<Bytes>> {
        // Heartbeats keep each single wait short, also on a stream that should have ended.
        assert!(self.opened.elapsed() < 6 * PATIENCE, "the reply never ends");
        let frame = timeout(PATIENCE, self.body.frame()).await;
        let frame = frame.expect("more of the body, or its end")?;
        Some(frame.map(|frame| frame.into_data().unwrap_or_default()))
    }

    pub async fn finish(mut self) -> Reply {
        let mut body = Vec::new();
        while let Some(chunk) = self.chunk().await {
            body.extend(chunk.expect("a whole body"));
        }
        Reply { status: self.status, headers: self.headers, text: String::from_utf8_lossy(&body).into_owned() }
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    /// The JSON body, or the last message of an event stream.
    #[track_caller]
    pub fn json(&self) -> Value {
        let media_type = self.header("content-type").unwrap_or_default();
        let mut data = self.text.lines().filter_map(|l| l.strip_prefix("data:"));
        let text = match media_type.starts_with("text/event-stream") {
            true => data.next_back().unwrap_or_default(),
            false => &self.text,
        };
        match serde_json::from_str(text) {
            Ok(value) => value,
            Err(error) => panic!("{error}: {self:?}"),
        }
    }

    /// The `result` of a reply that must be a 200 with one.
    #[track_caller]
    pub fn result(&self) -> Value {
        assert_eq!(self.status, 200, "{self:?}");
        let result = self.json()["result"].take();
        assert!(result.is_object(), "no result: {self:?}");
        result
    }
}

/// Writes `bytes` to a new connection and returns all that comes back until it closes.
pub async fn send_raw(addr: SocketAddr, bytes: impl AsRef<[u8]>) -> String {
    let mut stream = TcpStream::connect(addr).await.unwrap();
    let mut answer = Vec::new();
    // A server that refuses early may reset the connection: what it said first still counts.
    let exchange = async {
        stream.write_all(bytes.as_ref()).await.ok();
        stream.read_to_end(&mut answer).await.ok();
    };
    timeout(PATIENCE, exchange).await.expect("the server closes");
    String::from_utf8_lossy(&answer).into_owned()
}
