//! Where W3C trace context travels: in the HTTP headers, and in each message's `params._meta`.

use std::collections::HashMap;

use http::{HeaderMap, HeaderValue};
use memchr::memmem;
use opentelemetry::Context;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{SpanContext, TraceContextExt};
use opentelemetry_sdk::propagation::TraceContextPropagator;

use crate::protocol::mcp::json::{Object, quote};
use crate::protocol::mcp::{Call, Message};

const PARENT: &str = "traceparent";
const STATE: &str = "tracestate";
/// The size of `tracestate` that W3C Trace Context asks a vendor to pass on (section 3.3.1.5).
const MAX_FIELD: usize = 512;
const MAX_MEMBERS: usize = 32;
const LONG_MEMBER: usize = 128;
/// The most that `with_metas` adds to a message, where every character is escaped.
pub const GROWTH: usize = 8 * MAX_FIELD;

pub fn from_headers(headers: &HeaderMap) -> Option<SpanContext> {
    // Several `tracestate` headers are one list. Several `traceparent` headers make none that is valid.
    read(|name| {
        Some(headers.get_all(name).iter().filter_map(|value| value.to_str().ok()).collect::<Vec<_>>().join(","))
    })
}

/// Whether any message could have a context, judged without a parse.
pub fn may_be_in_body(call: &Call) -> bool {
    memmem::find(call.body(), PARENT.as_bytes()).is_some()
}

pub fn from_meta(call: &Call, message: &Message) -> Option<SpanContext> {
    let params = call.params(message);
    let meta = params.object("_meta")?;
    read(|name| meta.string(name).map(String::from))
}

pub fn into_headers(context: &SpanContext, headers: &mut HeaderMap) {
    for (name, value) in fields(context) {
        match value.and_then(|value| HeaderValue::try_from(value).ok()) {
            Some(value) => headers.insert(name, value),
            None => headers.remove(name),
        };
    }
}

/// `call`, with each context in the message at its index.
pub fn with_metas(call: &Call, contexts: &[(usize, SpanContext)]) -> Call {
    let mut all_params = vec![None; call.messages().len()];
    for (index, context) in contexts {
        all_params[*index] = with_meta(call.params(&call.messages()[*index]), context);
    }
    call.with_params(all_params).unwrap_or_else(|_| call.clone())
}

fn with_meta(mut params: Object<'_>, context: &SpanContext) -> Option<String> {
    let mut meta = Object::parse(params.table("_meta").unwrap_or("{}"))?;
    for (name, value) in fields(context) {
        match value {
            Some(value) => meta.set(name, quote(&value)),
            None => meta.remove(name),
        }
    }
    let meta = meta.to_string();
    params.set("_meta", meta);
    // With one member too many, the rules could no longer read them.
    (params.keys().count() <= Object::MAX_MEMBERS).then(|| params.to_string())
}

fn read(field: impl Fn(&str) -> Option<String>) -> Option<SpanContext> {
    let parent = field(PARENT).filter(|parent| (1..=MAX_FIELD).contains(&parent.len()))?;
    let state = shortened(&field(STATE).unwrap_or_default());
    let found = HashMap::from([(PARENT.to_owned(), parent), (STATE.to_owned(), state)]);
    let context = TraceContextPropagator::new().extract_with_context(&Context::new(), &found);
    Some(context.span().span_context().clone()).filter(SpanContext::is_valid)
}

fn fields(context: &SpanContext) -> [(&'static str, Option<String>); 2] {
    let mut written = HashMap::new();
    TraceContextPropagator::new()
        .inject_context(&Context::new().with_remote_span_context(context.clone()), &mut written);
    [PARENT, STATE].map(|name| (name, written.remove(name).filter(|value| !value.is_empty())))
}

/// Drops whole members until `state` fits: first the long ones, then those at its end (section 3.3.1.5).
fn shortened(state: &str) -> String {
    let members = state.split(',').map(str::trim).filter(|member| !member.is_empty());
    let mut members: Vec<_> = members.take(MAX_MEMBERS).collect();
    while members.iter().map(|member| member.len() + 1).sum::<usize>() > MAX_FIELD + 1 {
        members.remove(members.iter().rposition(|member| member.len() > LONG_MEMBER).unwrap_or(members.len() - 1));
    }
    members.join(",")
}
