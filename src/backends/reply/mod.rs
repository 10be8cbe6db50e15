//! What a backend gives back, sorted by how it can be passed on. Every kind of backend gives this.

mod body;
mod events;

use std::borrow::Cow;

pub use body::{ReplyBody, ReplyLimits};
use bytes::Bytes;
pub use events::{Awaited, EventReader};
use http::header::{ALLOW, CONTENT_TYPE, LOCATION, RETRY_AFTER};
use http::response::Parts;
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use serde::de::IgnoredAny;

use self::events::{answers, is_answer};
use super::BackendError;
use super::local::ToolReport;
use super::{Cookies, ServerEntries};
use crate::base::budget::{Allowance, Held, NoRoom, Stage};
use crate::base::net::{ResponseBody, SentHeaders};
use crate::protocol::mcp::header;

/// A message up to this size is read whole, so that it can be checked, and sent in one write.
pub const SMALL_REPLY: usize = 64 * 1024;

pub struct Reply {
    pub status: StatusCode,
    /// Only those that the client may see.
    pub headers: HeaderMap,
    pub content: Content,
    /// What went wrong behind it, which the client is not told.
    pub failure: Option<ReplyFailure>,
    /// The sticky cookies that it sets.
    pub cookies: Cookies,
    /// How each of Doorward's own tools went, by the index of its message.
    pub reports: Vec<(usize, ToolReport)>,
    /// For a list of several servers.
    pub entries: Vec<ServerEntries>,
}

/// Bytes carry their charge with them, as `Held::into_bytes` makes them.
pub enum Content {
    /// Nothing, or the text of an error about the request.
    Plain(Bytes),
    Json(Bytes),
    /// Its start, and the rest.
    LargeJson(Bytes, ReplyBody),
    Events(ReplyBody),
}

pub struct ReplyFailure {
    /// A label for the audit log.
    pub reason: &'static str,
    /// For the log.
    pub found: String,
}

/// What a request calls for.
#[derive(Clone, Copy, PartialEq)]
pub enum Expect {
    Nothing,
    Answers,
    /// Messages, for as long as the client listens.
    Subscription,
}

impl Reply {
    pub fn new(status: StatusCode, content: Content) -> Self {
        let (headers, cookies, reports, entries) = Default::default();
        Self { status, headers, content, failure: None, cookies, reports, entries }
    }

    pub fn json(status: StatusCode, text: impl Into<Bytes>) -> Self {
        Self::new(status, Content::Json(text.into()))
    }

    pub fn empty(status: StatusCode) -> Self {
        Self::new(status, Content::Plain(Bytes::new()))
    }

    /// The session id is still the upstream's.
    pub async fn from_http(
        reply: Response<ResponseBody>,
        expect: Expect,
        limits: &ReplyLimits,
    ) -> Result<Self, BackendError> {
        let (head, body) = reply.into_parts();
        check_head(head.status, &head.headers)?;
        let mut headers = HeaderMap::new();
        for (name, value) in &head.headers {
            if name.as_str().starts_with("mcp-") || name == RETRY_AFTER || name == ALLOW {
                headers.insert(name, value.clone());
            }
        }
        let content = match head.status.is_success() {
            true => success_content(head.status, &head.headers, ReplyBody::Http(body), expect, limits).await?,
            false => Box::pin(error_content(&head, ReplyBody::Http(body), limits)).await?,
        };
        if !head.status.is_success() && matches!(content, Content::Plain(_)) {
            // Whatever it called itself, a browser must not render it on the gateway's origin.
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
        }
        Ok(Self { headers, ..Self::new(head.status, content) })
    }
}

impl Content {
    /// Reads what is still under way into one text. `seen` is shown each message of a stream that is no answer.
    pub async fn gather(
        self,
        awaited: Awaited,
        limits: &ReplyLimits,
        seen: impl Fn(&[u8]),
    ) -> Result<Bytes, BackendError> {
        match self {
            Self::Plain(text) | Self::Json(text) => Ok(text),
            Self::LargeJson(start, rest) => rest.whole(start, limits).await,
            Self::Events(source) => answers(source, awaited, limits, seen).await,
        }
    }
}

/// Blots out of an error reply the secrets that its request was sent with, and those of the config.
pub async fn without_secrets(head: &Parts, body: Bytes, allowance: &Allowance) -> Result<Bytes, NoRoom> {
    let Some(sent) = head.extensions.get::<SentHeaders>().filter(|_| !body.is_empty()) else { return Ok(body) };
    let (redactor, text) = (sent.redactor(), body.clone());
    let charge = allowance.charge(body.len(), Stage::Reply).await?;
    let redact = move || match redactor.redact_for_caller(&String::from_utf8_lossy(&text)) {
        Cow::Owned(shown) => Some(shown),
        Cow::Borrowed(_) => None,
    };
    match allowance.compute(body.len(), redact).await {
        Some(shown) => Ok(Held::under(shown, charge).await?.into_bytes()),
        None => Ok(body),
    }
}

/// Refuses a reply that the client must not get.
fn check_head(status: StatusCode, headers: &HeaderMap) -> Result<(), BackendError> {
    match status.as_u16() {
        401 | 403 | 407 => Err(BackendError::Unauthorized(status)),
        421 => Err(BackendError::Misdirected),
        ..200 | 600.. => Err(BackendError::Status(status)),
        300..=399 => {
            let location = header::text(headers, &LOCATION).and_then(|url| url.split('?').next());
            Err(BackendError::Redirected(status, location.unwrap_or_default().to_owned()))
        }
        _ if !header::is_uncompressed(headers) => Err(BackendError::Garbage("it is compressed, unasked")),
        _ => Ok(()),
    }
}

async fn success_content(
    status: StatusCode,
    headers: &HeaderMap,
    mut body: ReplyBody,
    expect: Expect,
    limits: &ReplyLimits,
) -> Result<Content, BackendError> {
    let is_json = header::is_json(headers);
    match expect {
        // A stream that nobody needs may never end, so it is not read.
        Expect::Nothing if header::is_events(headers) => return Ok(Content::Plain(Bytes::new())),
        _ if header::is_events(headers) => return Ok(Content::Events(body)),
        // Some servers write a subscription as JSON, a line at a time, so reading ahead would hold it back.
        Expect::Subscription if is_json => return Ok(Content::LargeJson(Bytes::new(), body)),
        _ => {}
    }
    let start = body.start(SMALL_REPLY, limits).await?;
    match start.len() {
        _ if expect == Expect::Nothing || matches!(status.as_u16(), 202 | 204) => Ok(Content::Plain(Bytes::new())),
        ..=SMALL_REPLY if is_json && is_json_rpc_shaped(&start) => Ok(Content::Json(start)),
        size if is_json && size > SMALL_REPLY => Ok(Content::LargeJson(start, body)),
        _ => Err(BackendError::Garbage("it is neither JSON-RPC nor an event stream")),
    }
}

/// A 4xx goes to the client whole. A 5xx does only if it is a JSON-RPC error, and not a stack trace.
async fn error_content(head: &Parts, mut body: ReplyBody, limits: &ReplyLimits) -> Result<Content, BackendError> {
    let (status, headers) = (head.status, &head.headers);
    let start = if header::is_events(headers) { Bytes::new() } else { body.start(SMALL_REPLY, limits).await? };
    let is_small = start.len() <= SMALL_REPLY;
    let is_json = header::is_json(headers) && (!is_small || is_json_rpc_shaped(&start));
    if status.is_server_error() && !(is_small && is_json && is_answer(&String::from_utf8_lossy(&start))) {
        return Err(BackendError::Status(status));
    }
    let text = if is_small { start } else { body.whole(start, limits).await? };
    let text = without_secrets(head, text, &limits.allowance).await?;
    Ok(if is_json { Content::Json(text) } else { Content::Plain(text) })
}

/// Some servers write notifications before the result, a line each. That is the client's to judge,
/// as it is in a large reply. A reply that must be rewritten fails there unless it is one value.
fn is_json_rpc_shaped(body: &[u8]) -> bool {
    let mut values = serde_json::Deserializer::from_slice(body).into_iter::<IgnoredAny>();
    matches!(body.trim_ascii_start().first(), Some(b'{' | b'[')) && values.all(|value| value.is_ok())
}
