//! The one place that turns a [`Refusal`] into an HTTP answer.

use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use serde_json::{Value, json};

use super::ChallengeStyle;
use super::audit::RequestId;
use super::record::{Asked, Record};
use super::refusal::{Details, Refusal};
use super::route::Route;
use super::stream::{Body, whole};
use crate::protocol::mcp::sse::Event;
use crate::protocol::mcp::{header, rpc};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

pub fn refuse(refusal: Refusal, route: &Route, record: &mut Record) -> Response<Body> {
    let asked = &record.asked;
    let (status, mut headers, text) = match in_band(&refusal, route, asked, record.id) {
        Some(text) => (StatusCode::OK, HeaderMap::new(), text),
        None => (refusal.status, explaining(&refusal, route), refusal.error(asked.id.as_deref(), record.id)),
    };
    let (media, text) = match status.is_success() && asked.accept.events && !asked.accept.json {
        true => (header::EVENTS, Event::message(&text).into_bytes()),
        false => (header::JSON, text.into()),
    };
    headers.insert(CONTENT_TYPE, media);
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    set(&mut headers, REQUEST_ID, record.id.to_string());
    record.status = Some(status);
    record.stop(refusal);

    let mut response = Response::new(whole(text));
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}

/// The refusal as an answer with HTTP 200, where the client needs it so.
fn in_band(refusal: &Refusal, route: &Route, asked: &Asked, request: RequestId) -> Option<String> {
    let id = asked.id.as_deref()?;
    let mut result = match (refusal.is_for_user, asked.calls_tool) {
        (true, true) => rpc::tool_error(&refusal.text(request)),
        (true, false) => return Some(refusal.error(Some(id), request)),
        (false, true) => {
            let mut result = challenge_as_result(refusal, route, asked)?;
            result["content"][0]["text"] = refusal.text(request).into();
            result
        }
        (false, false) => return None,
    };
    if asked.stateless {
        result["resultType"] = json!("complete");
    }
    Some(rpc::result(id, result))
}

/// For a client that looks for it there.
fn challenge_as_result(refusal: &Details, route: &Route, asked: &Asked) -> Option<Value> {
    let is_wanted = match route.service.endpoint.challenge {
        ChallengeStyle::Auto => asked.by_chatgpt,
        ChallengeStyle::Http => false,
        ChallengeStyle::InBand => true,
    };
    let challenge = refusal.challenge.as_ref().filter(|_| is_wanted)?;
    challenge.in_band(&route.resource, &route.last_known(), &refusal.message)
}

/// The headers that tell a client what to do next.
fn explaining(refusal: &Details, route: &Route) -> HeaderMap {
    let mut headers = HeaderMap::new();
    if let Some(challenge) = &refusal.challenge {
        let text = challenge.header(&route.resource, &route.last_known(), &refusal.message);
        set(&mut headers, WWW_AUTHENTICATE, text);
    }
    if let Some(wait) = refusal.retry_after {
        set(&mut headers, RETRY_AFTER, wait.as_secs_f64().ceil().max(1.0).to_string());
    }
    if refusal.status == StatusCode::METHOD_NOT_ALLOWED {
        let methods = if route.service.backends.has_sessions() { "GET, POST, DELETE" } else { "POST" };
        headers.insert(ALLOW, HeaderValue::from_static(methods));
    }
    headers
}

fn set(headers: &mut HeaderMap, name: HeaderName, text: String) {
    headers.extend(HeaderValue::try_from(text).map(|value| (name, value)));
}
