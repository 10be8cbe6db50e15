//! The old HTTP+SSE transport (MCP 2024-11-05) in place of a process's pipes: the event stream of a
//! GET is its stdout, and POSTs to the URL that the first event names are its stdin.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::header::{ACCEPT, CONTENT_TYPE, HOST};
use http::{HeaderMap, Method, StatusCode};
use tokio::time::{Instant, sleep_until, timeout};

use super::child::Child;
use crate::backends::credentials::Credentials;
use crate::backends::stdio::ProcessError;
use crate::backends::stdio::wire::{Line, Outline, Output};
use crate::backends::{BackendError, Cookies, EventReader, Remote, ReplyBody, query};
use crate::base::budget::{Allowance, Stage};
use crate::base::crypto::hex;
use crate::base::net::{Client, HttpUrl, NetError, OutboundRequest};
use crate::base::secret::Redactor;
use crate::base::telemetry::clip;
use crate::protocol::mcp::header;
use crate::protocol::mcp::sse::{Event, Piece};

/// A message waits this long for the server to accept the one before it, which keeps their order.
/// Some servers accept a call only when they have answered it.
const ORDER_WAIT: Duration = Duration::from_millis(250);
const MAX_POSTS: usize = 256;

/// A server on HTTP+SSE.
#[derive(Clone, PartialEq)]
pub struct SseServer {
    pub remote: Remote,
    pub idle_timeout: Duration,
    pub max_connections: usize,
}

/// What a server is told of one caller.
pub struct CallerHead {
    /// With the query parameters that are passed on.
    url: HttpUrl,
    headers: HeaderMap,
    /// Servers read who is calling from the GET, so only calls with the same fingerprint share a connection.
    pub fingerprint: String,
}

/// The half of a connection that sends.
pub struct Poster<'a> {
    child: &'a Child,
    remote: &'a Remote,
    client: &'a Client,
    endpoint: HttpUrl,
    cookies: Cookies,
}

/// The half of a connection that receives.
pub struct EventLines {
    events: EventReader,
    limit: usize,
    payer: Allowance,
}

impl CallerHead {
    pub fn new(remote: &Remote, credentials: &Credentials<'_>) -> Result<Arc<Self>, BackendError> {
        let url = query::join(&remote.url, credentials.query(), &[])?.into_owned();
        let (headers, digest) = credentials.for_connection(&url, &remote.headers);
        Ok(Arc::new(Self { url, headers, fingerprint: hex(&digest) }))
    }

    /// What must not reach the log, should the server quote it.
    pub fn secrets(&self) -> Redactor {
        let mut secrets = Redactor::default();
        self.headers
            .iter()
            .for_each(|(name, value)| secrets.add_sent(name.as_str(), value.to_str().unwrap_or_default()));
        secrets
    }
}

/// Opens the event stream of `child`, and reads where its messages go. The caller bounds the wait.
pub async fn connect<'a>(
    child: &'a Child,
    remote: &'a Remote,
    client: &'a Client,
) -> Result<(Poster<'a>, EventLines), ProcessError> {
    let head = child.head.load_full().ok_or(ProcessError::Disconnected)?;
    let get = || {
        let request = OutboundRequest::new(Method::GET, &head.url, Bytes::new()).repeatable(true);
        request.with(&head.headers).with([(&ACCEPT, &header::EVENTS)])
    };
    let reply = client.send_following(get, Some).await.map_err(|error| ProcessError::Unreachable(error.to_string()))?;
    match reply.status().as_u16() {
        200 if header::is_events(reply.headers()) => {}
        401 | 403 | 407 | 429 | 500.. => return Err(ProcessError::Status(reply.status())),
        _ => return Err(ProcessError::NoEventStream(reply.status())),
    }
    let cookies = Cookies::set_by(reply.headers(), &remote.sticky_cookies);
    let (limit, payer) = (child.settings.max_line, child.allowance.detached());
    let mut lines =
        EventLines { events: EventReader::new(ReplyBody::Http(reply.into_body()), limit, &payer), limit, payer };
    let named = loop {
        match lines.next_piece().await? {
            Piece::Event(event) if event.kind() == b"endpoint" => break event.data().trim().to_owned(),
            Piece::Event(event) if event.data().is_empty() => {}
            _ => return Err(ProcessError::NoEventStream(StatusCode::OK)),
        }
    };
    // Any other origin would get the user's credentials and calls.
    let endpoint = remote.url.redirect(&named, remote.headers.get(HOST)).ok_or_else(|| {
        let origin = remote.url.url().join(&named).map_or("no URL".into(), |url| url.origin().ascii_serialization());
        ProcessError::ForeignEndpoint { named: clip(&origin).to_string(), configured: remote.url.origin().to_owned() }
    })?;
    Ok((Poster { child, remote, client, endpoint, cookies }, lines))
}

impl Poster<'_> {
    /// Posts what is written to the child's stdin, until the server has lost the connection's session.
    pub async fn feed(&self) -> ProcessError {
        let (mut posts, mut count, mut next_at) = (FuturesUnordered::new(), 0_u64, None);
        loop {
            let next = async move {
                if let Some(moment) = next_at {
                    sleep_until(moment).await;
                }
                self.child.stdin.next().await
            };
            tokio::select! {
                (call, line) = next, if posts.len() < MAX_POSTS => {
                    count += 1;
                    posts.push(async move { (count, self.post(call, line).await) });
                    next_at = Some(Instant::now() + ORDER_WAIT);
                }
                Some((place, outcome)) = posts.next() => match outcome {
                    Ok(()) => next_at = next_at.filter(|_| place < count),
                    Err(error) => return error,
                },
            }
        }
    }

    /// A message that is not accepted fails its `call`, if it is one. It is never sent again.
    async fn post(&self, call: Option<u64>, line: Line) -> Result<(), ProcessError> {
        let head = self.child.head.load_full().ok_or(ProcessError::Disconnected)?;
        let (headers, body) = (self.cookies.beside(&head.headers, &self.remote.sticky_cookies), line.into_bytes());
        let post = || {
            let request = OutboundRequest::new(Method::POST, &self.endpoint, body.clone());
            request.with(&*headers).with([(&CONTENT_TYPE, &header::JSON)])
        };
        let limit = self.child.settings.timeout;
        let sent = timeout(limit, self.client.send_following(post, Some)).await;
        let error = match sent.unwrap_or(Err(NetError::Timeout(limit))) {
            Ok(reply) if reply.status().is_success() => {
                ReplyBody::Http(reply.into_body()).linger();
                return Ok(());
            }
            Ok(reply) if matches!(reply.status().as_u16(), 404 | 410) => return Err(ProcessError::Disconnected),
            Ok(reply) => ProcessError::Status(reply.status()),
            Err(NetError::Timeout(limit)) => ProcessError::Timeout(limit),
            Err(error) => ProcessError::Unreachable(error.to_string()),
        };
        if !self.child.opened.initialized() {
            return Err(error);
        }
        call.into_iter().for_each(|call| self.child.router.lock().fail(call, error.clone().into()));
        Ok(())
    }
}

impl EventLines {
    /// The next message. One that is over the limit is skipped.
    pub async fn next(&mut self) -> Result<Output, ProcessError> {
        let start = loop {
            match self.next_piece().await? {
                Piece::Event(event) if event.kind() == b"message" => return Ok(self.copy(event).await),
                // A comment or an event of another kind, such as a ping.
                Piece::Event(_) => tokio::task::coop::consume_budget().await,
                Piece::Overflow(start) => break start,
            }
        };
        let outline_start = |start: Bytes| Outline::of(&start[memchr::memchr(b'{', &start).unwrap_or(start.len())..]);
        let mut outline = self.payer.compute(start.len(), move || outline_start(start)).await;
        while self.events.is_mid_event()
            && let Piece::Overflow(part) = self.next_piece().await?
        {
            outline.push(&part);
        }
        Ok(Output::Skipped(outline, NetError::TooLarge(self.limit).into()))
    }

    async fn copy(&mut self, event: Event) -> Output {
        let size = event.0.len();
        match self.payer.detached().charge(size, Stage::Reply).await {
            Ok(charge) => {
                Output::Line(self.payer.compute(size, move || Line::new(event.data().into_owned(), Some(charge))).await)
            }
            Err(no_room) => {
                let outline = self.payer.compute(size, move || Outline::of(event.data().as_bytes())).await;
                Output::Skipped(outline, no_room.into())
            }
        }
    }

    async fn next_piece(&mut self) -> Result<Piece, ProcessError> {
        loop {
            if let Some(piece) = self.events.ready().await.or(Err(ProcessError::Disconnected))? {
                return Ok(piece);
            }
            if self.events.has_ended() || self.events.fill().await.is_err() {
                return Err(ProcessError::Disconnected);
            }
        }
    }
}
