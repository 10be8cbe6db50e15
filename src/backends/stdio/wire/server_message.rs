//! What a line from a child is, and where the ids lie that must be changed.

use std::time::Duration;

use super::line::Span;
use crate::base::crypto::{Digest, digest};
use crate::protocol::mcp::json::{self, Object, span};
use crate::protocol::mcp::rpc;

const SUBSCRIPTION: &str = "io.modelcontextprotocol/subscriptionId";

pub enum ServerMessage {
    Response(Response),
    Request {
        id: Span,
        method: String,
    },
    Notification(Notification),
    /// A response that does not say to which request: an error without an id, or one that is cut short.
    Orphan,
    /// Not JSON-RPC.
    Invalid,
}

#[derive(Default)]
pub struct Response {
    /// Empty if it answers no request.
    pub id: Span,
    /// The code, if it is an error.
    pub error: Option<i32>,
    /// The result that ends a listen names it once more.
    pub subscription: Option<Span>,
    /// The task that the result stands for, or reports on.
    pub task: Option<TaskState>,
}

#[derive(Clone, Copy)]
pub struct TaskState {
    /// Of its id.
    pub digest: Digest,
    pub is_over: bool,
    /// How long the child keeps it.
    pub ttl: Option<Duration>,
}

pub enum Notification {
    Progress {
        token: Span,
    },
    /// Whatever is sent on a stream that listens. `id` is that of the stream's request.
    Subscribed {
        id: Span,
        is_acknowledgement: bool,
        task: Option<TaskState>,
    },
    Task(TaskState),
    Cancelled {
        id: Span,
    },
    Log {
        level: String,
    },
    Updated {
        uri: String,
    },
    ListChanged {
        method: &'static str,
    },
    Other,
}

impl ServerMessage {
    pub fn is_change_of_tools(&self) -> bool {
        matches!(self, Self::Notification(Notification::ListChanged { method: "notifications/tools/list_changed" }))
    }

    pub fn read(line: &str) -> Self {
        let Some(message) = Object::parse(line).filter(|message| message.get("jsonrpc").is_some()) else {
            return Self::Invalid;
        };
        let id = message.get("id").filter(|id| *id != "null").map(|id| span(line, id));
        match (message.string("method"), id) {
            (Some(method), Some(id)) => Self::Request { id, method: method.into_owned() },
            (Some(method), None) => {
                Self::Notification(notification(line, &method, &message.object("params").unwrap_or_default()))
            }
            (None, Some(id)) => response(line, id, &message),
            (None, None) => match message.object("error").map(|error| code(&error)) {
                // Some servers answer so to a notification that they do not know.
                Some(rpc::METHOD_NOT_FOUND) => Self::Response(Response::default()),
                Some(_) => Self::Orphan,
                None => Self::Invalid,
            },
        }
    }

    /// What the `outline` of a line that cannot be read says of it.
    pub fn read_outline(outline: &str) -> Self {
        let has = |key: &str| outline.contains(&json::quote(key));
        match Self::read(outline) {
            Self::Invalid if outline.starts_with('{') && (has("result") || has("error")) && has("jsonrpc") => {
                Self::Orphan
            }
            message => message,
        }
    }
}

fn response(line: &str, id: Span, message: &Object<'_>) -> ServerMessage {
    if let Some(error) = message.object("error") {
        return ServerMessage::Response(Response { id, error: Some(code(&error)), ..Response::default() });
    }
    let Some(result) = message.get("result") else { return ServerMessage::Invalid };
    // Few results have either, and the others are not parsed a second time.
    let is_plain = !result.contains("/subscriptionId\"") && !result.contains("\"taskId\"");
    let result = if is_plain { None } else { Object::parse(result) }.unwrap_or_default();
    let task = task(result.object("task").as_ref().unwrap_or(&result));
    ServerMessage::Response(Response { id, error: None, subscription: subscription(line, &result), task })
}

fn notification(line: &str, method: &str, params: &Object<'_>) -> Notification {
    const LISTS: [&str; 3] = [
        "notifications/tools/list_changed",
        "notifications/prompts/list_changed",
        "notifications/resources/list_changed",
    ];
    let place = |key| params.get(key).map(|value| span(line, value));
    let text = |key| params.string(key).map(String::from);
    let notification = match (method, subscription(line, params)) {
        ("notifications/cancelled", _) => place("requestId").map(|id| Notification::Cancelled { id }),
        (_, Some(id)) => {
            let is_acknowledgement = method == "notifications/subscriptions/acknowledged";
            Some(Notification::Subscribed { id, is_acknowledgement, task: task(params) })
        }
        ("notifications/tasks/status", _) => task(params).map(Notification::Task),
        // One without a token is about a call that nobody can name.
        ("notifications/progress", _) => {
            Some(Notification::Progress { token: place("progressToken").unwrap_or_default() })
        }
        ("notifications/message", _) => Some(Notification::Log { level: text("level").unwrap_or_default() }),
        ("notifications/resources/updated", _) => Some(Notification::Updated { uri: text("uri").unwrap_or_default() }),
        _ => LISTS.into_iter().find(|known| *known == method).map(|method| Notification::ListChanged { method }),
    };
    notification.unwrap_or(Notification::Other)
}

fn subscription(line: &str, holder: &Object<'_>) -> Option<Span> {
    holder.object("_meta")?.get(SUBSCRIPTION).map(|id| span(line, id))
}

fn code(error: &Object<'_>) -> i32 {
    error.get("code").and_then(|code| code.parse().ok()).unwrap_or(0)
}

fn task(holder: &Object<'_>) -> Option<TaskState> {
    let ttl = holder.get("ttl").or(holder.get("ttlMs")).and_then(|ttl| ttl.parse::<f64>().ok());
    Some(TaskState {
        digest: digest(holder.string("taskId")?.as_bytes()),
        is_over: matches!(holder.string("status").as_deref(), Some("completed" | "failed" | "cancelled")),
        ttl: ttl.map(|milliseconds| Duration::from_millis(milliseconds as u64)),
    })
}
