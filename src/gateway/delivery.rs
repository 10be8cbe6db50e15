//! Puts a reply into a form that the client takes. Only what must be read is held in memory.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderValue, Response, StatusCode};
use tokio::time::timeout;

use super::lease::Lease;
use super::record::Record;
use super::refusal::Refusal;
use super::route::Route;
use super::shaping::{self, Encoded, Shaped, Shaper};
use super::stream::{Body, whole};
use super::stream::{Flow, Form, MAX_PIECE};
use crate::auth::identity::Caller;
use crate::backends::{Awaited, BackendError, Content, Reply, ReplyBody, ReplyLimits};
use crate::base::budget::{Held, Stage};
use crate::base::net::NetError;
use crate::protocol::mcp::sse::Event;
use crate::protocol::mcp::{Call, header};

pub enum Payload {
    Whole(Bytes),
    Flowing(Box<Form>),
}

pub async fn prepare(
    route: &Arc<Route>,
    caller: &Caller,
    call: &Call,
    reply: Reply,
    limits: &ReplyLimits,
    record: &mut Record,
) -> Result<Response<Payload>, Refusal> {
    let Reply { mut status, mut headers, content, failure, reports, entries, .. } = reply;
    failure.inspect(|failure| record.fail(failure.reason, &failure.found));
    reports.into_iter().for_each(|(index, report)| record.note_report(index, report));
    let (accept, shaper) = (record.asked.accept, Shaper::of(call, entries));
    let payload = match content {
        Content::Plain(text) => Payload::Whole(text),
        Content::Events(source) if accept.events => {
            headers.insert(CONTENT_TYPE, header::EVENTS);
            headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache, no-transform"));
            headers.insert("x-accel-buffering", HeaderValue::from_static("no"));
            Payload::Flowing(Box::new(Form::events(route, source, shaper, limits)))
        }
        Content::LargeJson(start, rest) if accept.json && shaper.is_none() => {
            shaping::glance(&start, record);
            headers.insert(CONTENT_TYPE, header::JSON);
            headers.extend(rest.size().map(|size| (CONTENT_LENGTH, (size + start.len() as u64).into())));
            Payload::Flowing(Box::new(Form::Bytes { start, rest }))
        }
        content => {
            let mut text = match content {
                Content::Json(text) => text,
                content => Box::pin(gather(route, caller, call, content, limits, record)).await?,
            };
            if let Some(mended) = shaping::inspect_whole(&text, status, record).filter(|_| status.is_success()) {
                text = Held::new(mended, &limits.allowance).await.map_err(BackendError::from)?.into_bytes();
            }
            if let Some(shaper) = shaper {
                match Box::pin(shaper.shape(route, caller, Encoded::Json(text.clone()), limits, record)).await? {
                    Shaped::Unchanged | Shaped::Withheld => {}
                    // It may be an upstream's "no such method" that has become a list of local entries.
                    Shaped::Changed(shaped) => (status, text) = (StatusCode::OK, shaped),
                    Shaped::Unreadable => return Err(shaping::UNREADABLE.into()),
                }
            }
            let is_event = status.is_success() && !accept.json;
            headers.insert(CONTENT_TYPE, if is_event { header::EVENTS } else { header::JSON });
            Payload::Whole(if is_event { Box::pin(as_event(text, limits)).await? } else { text })
        }
    };
    let mut response = Response::new(payload);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    Ok(response)
}

/// An event stream that has nothing to say.
pub fn ended_stream() -> Response<Payload> {
    let mut response = Response::new(Payload::Whole(Bytes::new()));
    response.headers_mut().insert(CONTENT_TYPE, header::EVENTS);
    response
}

/// Unless the reply goes out in one piece, its lease and its record go with it.
pub fn send(response: Response<Payload>, lease: Lease, mut record: Record) -> Response<Body> {
    record.status = Some(response.status());
    let (mut head, payload) = response.into_parts();
    let body = match payload {
        Payload::Whole(bytes) if bytes.len() <= MAX_PIECE => {
            record.complete();
            whole(bytes)
        }
        Payload::Whole(start) => {
            head.headers.insert(CONTENT_LENGTH, start.len().into());
            Flow::start(Form::Bytes { start, rest: ReplyBody::Ended }, lease, record)
        }
        Payload::Flowing(form) => Flow::start(*form, lease, record),
    };
    Response::from_parts(head, body)
}

/// Reads a reply that is still under way into one JSON text.
async fn gather(
    route: &Route,
    caller: &Caller,
    call: &Call,
    content: Content,
    limits: &ReplyLimits,
    record: &mut Record,
) -> Result<Bytes, BackendError> {
    let (service, started) = (&route.service, Instant::now());
    let requests = call.messages().iter().filter(|message| message.id.is_some());
    let awaited = if call.is_batch() { Awaited::Batch(requests.count()) } else { Awaited::One };
    let text =
        timeout(service.reply_timeout(), content.gather(awaited, limits, |other| service.watch(caller, other))).await;
    record.waited_since(started);
    text.map_err(|_| NetError::Timeout(service.reply_timeout()))?
}

async fn as_event(message: Bytes, limits: &ReplyLimits) -> Result<Bytes, BackendError> {
    let size = message.len();
    let charge = limits.allowance.charge(size, Stage::Reply).await?;
    let event = limits.allowance.compute(size, move || Event::message(&String::from_utf8_lossy(&message))).await;
    Ok(Held::under(event.into_bytes(), charge).await?.into_bytes())
}
