//! The spans of one request: one for each of its messages that the sampler picks.

use std::time::SystemTime;

use http::HeaderMap;
use opentelemetry::Context;
use opentelemetry::trace::{Link, Span as _, SpanBuilder, SpanContext, SpanKind, TraceContextExt, Tracer};
use opentelemetry_sdk::trace::SdkTracer;

use super::Ending;
use super::span::Span;
use super::{export, propagation};
use crate::base::budget::{Allowance, Stage};
use crate::protocol::mcp::Call;
use crate::protocol::mcp::json::{self, Object};

pub struct Trace {
    tracer: &'static SdkTracer,
    started: SystemTime,
    from_headers: Option<SpanContext>,
    /// A span's parent may stand in the body, so it is opened once that has been read.
    is_open: bool,
    spans: Vec<Span>,
}

impl Trace {
    /// `None` while traces are off.
    pub fn begin(headers: &HeaderMap) -> Option<Box<Self>> {
        let tracer = export::tracer()?;
        let from_headers = propagation::from_headers(headers);
        Some(Box::new(Self { tracer, started: SystemTime::now(), from_headers, is_open: false, spans: Vec::new() }))
    }

    /// Opens the spans of `call`, and returns it naming them as its parents. That happens before it
    /// is judged, so what is checked is still what is sent. A call without a span stays as it is.
    ///
    /// A backend that `reads_headers` gets a changed body only where the client's context was in it.
    pub async fn follow(&mut self, mut call: Call, reads_headers: bool, allowance: &Allowance) -> Call {
        let mut parents = Vec::new();
        if propagation::may_be_in_body(&call) {
            let (size, call) = (call.body().len(), call.clone());
            let read = move || call.messages().iter().map(|message| propagation::from_meta(&call, message)).collect();
            parents = allowance.compute(size, read).await;
        }
        let mut for_body = Vec::new();
        for (index, message) in call.messages().iter().enumerate() {
            let parent = parents.get_mut(index).and_then(Option::take);
            let goes_in_body = parent.is_some() || !reads_headers;
            if let Some(span) = self.open(index, parent) {
                span.note(&call, message);
                for_body.extend(goes_in_body.then(|| (index, span.context().clone())));
            }
        }
        if !for_body.is_empty() && !call.body().is_empty() {
            call = with_metas(call.clone(), for_body, allowance).await.unwrap_or(call);
        }
        if let Some(first) = self.spans.first() {
            propagation::into_headers(first.context(), call.headers_mut());
        }
        call
    }

    /// For a small call that has no valid token. Its first message stands for all.
    pub fn note_strangers(&mut self, call: &Call) {
        let message = &call.messages()[0];
        if let Some(span) = self.open(0, propagation::from_meta(call, message)) {
            span.note(call, message);
        }
    }

    /// Takes a small message of the backend's, or a batch of them.
    pub fn note_reply(&mut self, reply: &[u8]) {
        if self.spans.is_empty() {
            return;
        }
        let text = String::from_utf8_lossy(reply);
        let messages = if json::is_array(&text) { json::entries(&text).unwrap_or_default() } else { vec![&*text] };
        for message in messages.into_iter().filter_map(Object::parse) {
            self.spans.iter_mut().for_each(|span| span.note_reply(&message));
        }
    }

    /// Ends the span of the message at `index`, if it has one, and returns its trace's id.
    pub fn end(&mut self, index: usize, ending: &Ending<'_>) -> Option<String> {
        if !self.is_open {
            self.open(index, None);
        }
        let span = self.spans.swap_remove(self.spans.iter().position(|span| span.index == index)?);
        let trace_id = span.context().trace_id().to_string();
        span.end(ending);
        Some(trace_id)
    }

    /// The context in `_meta` is the parent, and the headers' is then a link. `None` if it is not sampled.
    fn open(&mut self, index: usize, from_meta: Option<SpanContext>) -> Option<&mut Span> {
        self.is_open = true;
        let mut builder = SpanBuilder::from_name("").with_kind(SpanKind::Server).with_start_time(self.started);
        if let Some(linked) =
            self.from_headers.as_ref().filter(|&sent| from_meta.as_ref().is_some_and(|meta| meta != sent))
        {
            builder = builder.with_links(vec![Link::with_context(linked.clone())]);
        }
        let parent = from_meta.or_else(|| self.from_headers.clone());
        let parent = parent.map_or_else(Context::new, |parent| Context::new().with_remote_span_context(parent));
        let span = self.tracer.build_with_context(builder, &parent);
        if !span.is_recording() {
            return None;
        }
        self.spans.push(Span::new(index, span));
        self.spans.last_mut()
    }
}

/// `None` if there is no room for a second body just now: a trace is no reason to wait.
async fn with_metas(call: Call, contexts: Vec<(usize, SpanContext)>, allowance: &Allowance) -> Option<Call> {
    let size = call.body().len() + contexts.len() * propagation::GROWTH;
    let mut charge = allowance.empty_charge();
    charge.try_resize(size, Stage::Request).ok()?;
    Some(allowance.compute(size, move || propagation::with_metas(&call, &contexts).guarded_by(charge)).await)
}
