//! What a line from a child is, and where the ids lie that must be changed.

use super::line::{Span, span};
use crate::protocol::mcp::json::Object;

const SUBSCRIPTION: &str = "io.modelcontextprotocol/subscriptionId";

pub enum ServerMessage {
    Response(Response),
    Request {
        id: Span,
        method: String,
    },
    Notification(Notification),
    /// Not JSON-RPC.
    Invalid,
}

#[derive(Default)]
pub struct Response {
    pub id: Span,
    /// The code, if it is an error.
    pub error: Option<i32>,
    /// The result that ends a listen names it once more.
    pub subscription: Option<Span>,
    /// The id of the task that the result stands for.
    pub task: Option<String>,
}

pub enum Notification {
    Progress {
        token: Span,
    },
    /// Whatever is sent because of a `subscriptions/listen`.
    Subscribed {
        id: Span,
    },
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
            (None, None) => Self::Invalid,
        }
    }
}

fn response(line: &str, id: Span, message: &Object<'_>) -> ServerMessage {
    if let Some(error) = message.object("error") {
        let code = error.get("code").and_then(|code| code.parse().ok()).unwrap_or(0);
        return ServerMessage::Response(Response { id, error: Some(code), ..Response::default() });
    }
    let Some(result) = message.get("result") else { return ServerMessage::Invalid };
    // Few results have either, and the others are not parsed a second time.
    let is_plain = !result.contains("/subscriptionId\"") && !result.contains("\"taskId\"");
    let result = if is_plain { None } else { Object::parse(result) }.unwrap_or_default();
    let task = result.object("task");
    let task = task.as_ref().unwrap_or(&result).string("taskId").map(String::from);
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
        (_, Some(id)) => Some(Notification::Subscribed { id }),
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
