//! What a line from a child is, and where the ids lie that must be changed.

use super::parcel::{Span, span};
use crate::protocol::mcp::json::Object;

const SUBSCRIPTION: &str = "io.modelcontextprotocol/subscriptionId";

pub enum Said {
    Answer {
        id: Span,
        /// The code, if it is an error.
        error: Option<i32>,
        /// The result that ends a listen names it once more.
        subscription: Option<Span>,
        /// The id of the task that the result stands for.
        task: Option<String>,
    },
    /// The child's own request.
    Question {
        id: Span,
        method: String,
    },
    Notice(Notice),
    /// Not JSON-RPC.
    Stray,
}

pub enum Notice {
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

impl Said {
    pub fn is_change_of_tools(&self) -> bool {
        matches!(self, Self::Notice(Notice::ListChanged { method: "notifications/tools/list_changed" }))
    }

    pub fn read(line: &str) -> Self {
        let Some(message) = Object::parse(line).filter(|it| it.get("jsonrpc").is_some()) else { return Self::Stray };
        let id = message.get("id").filter(|id| *id != "null").map(|id| span(line, id));
        match (message.string("method"), id) {
            (Some(method), Some(id)) => Self::Question { id, method: method.into_owned() },
            (Some(method), None) => Self::Notice(notice(line, &method, &message.object("params").unwrap_or_default())),
            (None, Some(id)) => answer(line, id, &message),
            (None, None) => Self::Stray,
        }
    }
}

fn answer(line: &str, id: Span, message: &Object<'_>) -> Said {
    if let Some(error) = message.object("error") {
        let code = error.get("code").and_then(|code| code.parse().ok()).unwrap_or(0);
        return Said::Answer { id, error: Some(code), subscription: None, task: None };
    }
    let Some(result) = message.get("result") else { return Said::Stray };
    // Few results have either, and the others are not parsed a second time.
    let is_plain = !result.contains("/subscriptionId\"") && !result.contains("\"taskId\"");
    let result = if is_plain { None } else { Object::parse(result) }.unwrap_or_default();
    let task = result.object("task");
    let task = task.as_ref().unwrap_or(&result).string("taskId").map(String::from);
    Said::Answer { id, error: None, subscription: subscription(line, &result), task }
}

fn notice(line: &str, method: &str, params: &Object<'_>) -> Notice {
    const LISTS: [&str; 3] = [
        "notifications/tools/list_changed",
        "notifications/prompts/list_changed",
        "notifications/resources/list_changed",
    ];
    let place = |key| params.get(key).map(|value| span(line, value));
    let text = |key| params.string(key).map(String::from);
    let notice = match (method, subscription(line, params)) {
        ("notifications/cancelled", _) => place("requestId").map(|id| Notice::Cancelled { id }),
        (_, Some(id)) => Some(Notice::Subscribed { id }),
        // One without a token is about a call that nobody can name.
        ("notifications/progress", _) => Some(Notice::Progress { token: place("progressToken").unwrap_or_default() }),
        ("notifications/message", _) => Some(Notice::Log { level: text("level").unwrap_or_default() }),
        ("notifications/resources/updated", _) => Some(Notice::Updated { uri: text("uri").unwrap_or_default() }),
        _ => LISTS.into_iter().find(|known| *known == method).map(|method| Notice::ListChanged { method }),
    };
    notice.unwrap_or(Notice::Other)
}

fn subscription(line: &str, holder: &Object<'_>) -> Option<Span> {
    holder.object("_meta")?.get(SUBSCRIPTION).map(|id| span(line, id))
}
