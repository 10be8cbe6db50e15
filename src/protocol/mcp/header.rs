//! MCP's HTTP headers, and the negotiation of its two media types.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT as BASE64;
use http::header::{ACCEPT, CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::json::{self, EXACT};
use super::message::Message;
use super::method::Method;

pub const REVISION: HeaderName = HeaderName::from_static("mcp-protocol-version");
pub const SESSION: HeaderName = HeaderName::from_static("mcp-session-id");
pub const METHOD: HeaderName = HeaderName::from_static("mcp-method");
pub const NAME: HeaderName = HeaderName::from_static("mcp-name");
pub const LAST_EVENT_ID: HeaderName = HeaderName::from_static("last-event-id");
/// Of the headers that repeat a tool's arguments.
pub const PARAM_PREFIX: &str = "mcp-param-";

pub const JSON: HeaderValue = HeaderValue::from_static("application/json");
pub const EVENTS: HeaderValue = HeaderValue::from_static("text/event-stream");
pub const JSON_OR_EVENTS: HeaderValue = HeaderValue::from_static("application/json, text/event-stream");

/// The forms of reply that a client takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Accept {
    pub json: bool,
    pub events: bool,
}

impl Accept {
    pub const BOTH: Self = Self { json: true, events: true };

    pub fn of(headers: &HeaderMap) -> Self {
        if headers.get(ACCEPT).is_none_or(|value| value.is_empty() || value == JSON_OR_EVENTS) {
            return Self::BOTH;
        }
        // The most specific range that matches decides (RFC 9110, section 12.5.1).
        let takes = |ranges: [&str; 3]| {
            let weight = |wanted: &str| {
                let lines = headers.get_all(ACCEPT).into_iter().filter_map(|line| line.to_str().ok());
                let range = lines.flat_map(|line| line.split(',')).find(|range| is_type(range.as_bytes(), wanted))?;
                Some(parameters(range, "q").next().and_then(|q| q.parse().ok()).unwrap_or(1.0_f32))
            };
            ranges.into_iter().find_map(weight).is_some_and(|weight| weight > 0.0)
        };
        Self {
            json: takes(["application/json", "application/*", "*/*"]),
            events: takes(["text/event-stream", "text/*", "*/*"]),
        }
    }
}

pub fn text<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

pub fn is_json(headers: &HeaderMap) -> bool {
    has_type(headers, "application/json")
}

pub fn is_events(headers: &HeaderMap) -> bool {
    has_type(headers, "text/event-stream")
}

/// Whether the body is to be read as it stands: UTF-8, and not compressed.
pub fn is_plain_utf8(headers: &HeaderMap) -> bool {
    let is_utf8 = |charset: &str| charset.eq_ignore_ascii_case("utf-8") || charset.eq_ignore_ascii_case("utf8");
    let plain = |value: &HeaderValue| {
        value == JSON || value.to_str().is_ok_and(|value| parameters(value, "charset").all(is_utf8))
    };
    is_uncompressed(headers) && headers.get_all(CONTENT_TYPE).iter().all(plain)
}

pub fn is_uncompressed(headers: &HeaderMap) -> bool {
    headers.get_all(CONTENT_ENCODING).iter().all(|coding| coding.as_bytes().eq_ignore_ascii_case(b"identity"))
}

fn has_type(headers: &HeaderMap, wanted: &str) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|value| is_type(value.as_bytes(), wanted))
}

fn is_type(value: &[u8], wanted: &str) -> bool {
    value
        .split(|byte| *byte == b';')
        .next()
        .is_some_and(|essence| essence.trim_ascii().eq_ignore_ascii_case(wanted.as_bytes()))
}

fn parameters<'a>(value: &'a str, wanted: &'a str) -> impl Iterator<Item = &'a str> {
    let pairs = value.split(';').skip(1).filter_map(|pair| pair.split_once('='));
    pairs.filter(|(name, _)| name.trim().eq_ignore_ascii_case(wanted)).map(|(_, value)| value.trim().trim_matches('"'))
}

/// Whatever routes on the mirrored headers must see the call that was authorized. So they have to
/// agree with the body in every revision, though only the stateless ones require them.
pub(super) fn check_mirrors(headers: &HeaderMap, message: &Message, stateless: bool) -> Result<(), &'static str> {
    let agrees = |name: HeaderName, body: &str, required: bool| match headers.get(&name) {
        Some(value) if name == NAME => decode(value.as_bytes()).is_some_and(|value| *value == *body.as_bytes()),
        Some(value) => value == body,
        None => !required,
    };
    let required = stateless && message.id.is_some();
    if message.revision.as_deref().is_some_and(|revision| !agrees(REVISION, revision, message.id.is_some())) {
        return Err("the MCP-Protocol-Version header must be present and match the revision in `_meta`");
    }
    if !agrees(METHOD, message.method_name(), required) {
        return Err("the Mcp-Method header must be present and match `method`");
    }
    let required = required && matches!(message.method, Method::CallTool | Method::GetPrompt | Method::ReadResource);
    if message.targets.iter().any(|target| !agrees(NAME, target.name(), required)) {
        return Err("the Mcp-Name header must be present and match the name or URI in `params`");
    }
    Ok(())
}

/// The `Mcp-Param-*` header for an argument whose JSON text is `value`. Null, lists and objects have none.
pub fn mirror_of(value: &str) -> Option<HeaderValue> {
    if value.starts_with(['n', '[', '{']) {
        return None;
    }
    let text = json::string(value).unwrap_or(value.into());
    let is_printable = text.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    match is_printable && text.trim() == text && !text.starts_with("=?base64?") {
        true => text.parse().ok(),
        false => format!("=?base64?{}?=", BASE64.encode(&*text)).parse().ok(),
    }
}

/// Whether an `Mcp-Param-*` header says what the argument's JSON text `value` does.
pub fn mirrors(header: &HeaderValue, value: &str) -> bool {
    let Ok(header) = header.to_str() else { return false };
    let text = json::string(value);
    match (header.strip_prefix("=?base64?").and_then(|rest| rest.strip_suffix("?=")), text) {
        (Some(encoded), text) => encoded == BASE64.encode(text.as_deref().unwrap_or(value)),
        (None, Some(text)) => header == text,
        // 42 and 42.0 are one integer, but two large ones may round to one float.
        (None, None) => {
            header == value
                || value.parse().is_ok_and(|number: f64| number.abs() < EXACT && header.parse() == Ok(number))
        }
    }
}

fn decode(value: &[u8]) -> Option<Cow<'_, [u8]>> {
    match value.strip_prefix(b"=?base64?").and_then(|rest| rest.strip_suffix(b"?=")) {
        Some(encoded) => BASE64.decode(encoded).ok().map(Cow::Owned),
        None => Some(Cow::Borrowed(value)),
    }
}
