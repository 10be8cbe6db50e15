//! The span of one message, as OpenTelemetry's semantic conventions for MCP describe it.

use opentelemetry::trace::{Span as _, SpanContext, Status};
use opentelemetry::{KeyValue, Value};

use super::Ending;
use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::{Call, Message, Method, header};

/// Of any text that a caller chose.
const MAX_TEXT: usize = 256;
/// These say that the request could not be served, and the conventions count them as no error of the server's.
const CALLERS_MISTAKES: [i32; 5] = [-32700, -32600, -32601, -32602, -32002];

pub struct Span {
    /// Of its message in the request.
    pub index: usize,
    inner: opentelemetry_sdk::trace::Span,
    /// The first part of its name.
    operation: String,
    /// As JSON text.
    id: Option<String>,
    listens: bool,
    error: Option<Error>,
}

/// What the backend's answer says went wrong.
#[derive(Clone, Copy)]
enum Error {
    Code(i32),
    Tool,
}

impl Span {
    pub fn new(index: usize, inner: opentelemetry_sdk::trace::Span) -> Self {
        Self { index, inner, operation: "unread".to_owned(), id: None, listens: false, error: None }
    }

    pub fn context(&self) -> &SpanContext {
        self.inner.span_context()
    }

    pub fn note(&mut self, call: &Call, message: &Message) {
        let method = message.method;
        self.operation = if method == Method::Unknown { method.label() } else { message.method_name() }.to_owned();
        self.id.clone_from(&message.id);
        self.listens = method.listens();

        let has_method =
            !matches!(method, Method::Response | Method::OpenStream | Method::ResumeStream | Method::EndSession);
        self.set_text("mcp.method.name", has_method.then(|| message.method_name()));
        self.set_text("gen_ai.operation.name", (method == Method::CallTool).then_some("execute_tool"));
        let id = message.id.as_deref().map(|id| json::string(id).unwrap_or(id.into()));
        self.set_text("jsonrpc.request.id", id.as_deref());
        self.set_text("mcp.protocol.version", header::text(call.headers(), &header::REVISION));
    }

    /// Takes any message of the reply, and heeds the answer to its own.
    pub fn note_reply(&mut self, message: &Object<'_>) {
        if self.id.is_none() || message.get("id") != self.id.as_deref() {
            return;
        }
        let code = message.object("error").and_then(|error| error.get("code")?.parse().ok());
        let tool_failed = message.object("result").is_some_and(|result| result.get("isError") == Some("true"));
        self.error = code.map(Error::Code).or(tool_failed.then_some(Error::Tool));
    }

    pub fn end(mut self, ending: &Ending<'_>) {
        let error = self.error.or(ending.code.map(Error::Code));
        let error_type = match error {
            Some(Error::Code(code)) => (!CALLERS_MISTAKES.contains(&code)).then(|| code.to_string()),
            Some(Error::Tool) => Some("tool_error".to_owned()),
            // A stream that only listens has no other way to end.
            None if self.listens && ending.is_cancelled => None,
            None => ending.reason.or(ending.is_cancelled.then_some(ending.outcome)).map(str::to_owned),
        };
        // Span names must be few, and a name that has not worked may be made up.
        let has_worked = error.is_none() && error_type.is_none();
        let target = if has_worked { ending.tool.or(ending.prompt) } else { ending.tool_label };
        let name = target.map_or(self.operation.clone(), |target| format!("{} {}", self.operation, short(target)));
        self.inner.update_name(name);

        if let Some(error_type) = error_type {
            // An error's own message may quote an argument.
            self.inner.set_status(Status::error(ending.reason.unwrap_or_default()));
            self.set("error.type", error_type);
        }
        if let Some(Error::Code(code)) = error {
            self.set("rpc.status_code", code.to_string());
        }
        if let Some(status) = ending.status {
            self.set("http.response.status_code", i64::from(status));
        }
        self.set_text("gen_ai.tool.name", ending.tool);
        self.set_text("gen_ai.prompt.name", ending.prompt);
        self.set_text("mcp.resource.uri", ending.resource);
        self.set("client.address", ending.address.to_string());
        self.set("network.transport", "tcp");
        self.set("network.protocol.name", "http");
        self.set("doorward.endpoint", ending.endpoint.to_owned());
        self.set("doorward.request_id", ending.request_id.to_string());
        self.set("doorward.outcome", ending.outcome);
        self.set_text("doorward.reason", ending.reason);
        self.set_text("doorward.backend", ending.backend);
        self.inner.end();
    }

    fn set(&mut self, key: &'static str, value: impl Into<Value>) {
        self.inner.set_attribute(KeyValue::new(key, value));
    }

    fn set_text(&mut self, key: &'static str, text: Option<&str>) {
        if let Some(text) = text {
            self.set(key, short(text).to_owned());
        }
    }
}

fn short(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_TEXT)]
}
