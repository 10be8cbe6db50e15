//! The small HTTP server under the authorization server and the sample app.

use std::convert::Infallible;
use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, HOST};
use http::{HeaderName, HeaderValue, Request, StatusCode};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::base::net::{NetError, read_body};

/// Of a request's head, and of its body.
const MAX_SIZE: usize = 16 * 1024;
const MAX_CONNECTIONS: usize = 256;
/// For a request's head, and for its body.
const TIMEOUT: Duration = Duration::from_secs(30);

pub type Response = http::Response<BoxBody<Bytes, Infallible>>;

/// A free port on loopback. Connections to it wait until it is served.
pub struct LocalServer {
    pub url: String,
    socket: TcpListener,
}

impl LocalServer {
    pub async fn bind() -> io::Result<Self> {
        let socket = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        Ok(Self { url: format!("http://{}", socket.local_addr()?), socket })
    }

    /// Answers in the background, for as long as the runtime lives.
    pub fn serve<F>(self, answer: impl Fn(Request<Bytes>) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Response> + Send,
    {
        let (answer, slots) = (Arc::new(answer), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
        tokio::spawn(async move {
            while let Ok(slot) = slots.clone().acquire_owned().await {
                let Ok((stream, _)) = self.socket.accept().await else {
                    // Out of descriptors, the next try would fail at once too.
                    sleep(Duration::from_millis(100)).await;
                    continue;
                };
                let answer = answer.clone();
                tokio::spawn(async move {
                    let service = service_fn(|request| async {
                        Ok::<_, Infallible>(match read(request).await {
                            Ok(request) => answer(request).await,
                            Err(status) => error(status),
                        })
                    });
                    let mut server = http1::Builder::new();
                    server.timer(TokioTimer::new()).header_read_timeout(TIMEOUT).max_header_size(MAX_SIZE);
                    drop((server.serve_connection(TokioIo::new(stream), service).await, slot));
                });
            }
        });
    }
}

pub fn empty(status: StatusCode) -> Response {
    let mut response = Response::default();
    *response.status_mut() = status;
    response
}

pub fn document(status: StatusCode, media: &str, content: String) -> Response {
    with(empty(status).map(|_| Full::from(content).boxed()), CONTENT_TYPE, media)
}

pub fn json(status: StatusCode, content: &Value) -> Response {
    document(status, "application/json", content.to_string())
}

pub fn error(status: StatusCode) -> Response {
    json(status, &json!({ "error": status.canonical_reason() }))
}

pub fn with(mut response: Response, name: HeaderName, value: &str) -> Response {
    response.headers_mut().extend(HeaderValue::from_str(value).map(|value| (name, value)));
    response
}

async fn read(request: Request<Incoming>) -> Result<Request<Bytes>, StatusCode> {
    let (head, mut body) = request.into_parts();
    // A site whose name has been pointed at loopback could otherwise read the consent page, and sign itself in.
    let host = head.headers.get(HOST).and_then(|host| host.to_str().ok()?.split(':').next());
    if !matches!(host, Some("127.0.0.1" | "localhost")) {
        return Err(StatusCode::MISDIRECTED_REQUEST);
    }
    match timeout(TIMEOUT, read_body(&mut body, MAX_SIZE)).await {
        Ok(Ok(body)) => Ok(Request::from_parts(head, body)),
        Ok(Err(NetError::TooLarge(_))) => Err(StatusCode::PAYLOAD_TOO_LARGE),
        Ok(Err(_)) => Err(StatusCode::BAD_REQUEST),
        Err(_) => Err(StatusCode::REQUEST_TIMEOUT),
    }
}
