//! Which of an upstream's HTTP errors are failures, and which are part of an ordinary conversation.

use http::StatusCode;

use super::{BackendError, Content, Reply, ReplyFailure, SMALL_REPLY};
use crate::protocol::mcp::json::Object;
use crate::protocol::mcp::{Call, Method};

pub fn of(call: &Call, reply: &Reply) -> Option<ReplyFailure> {
    let status = reply.status;
    let found = match call.method() {
        _ if status.is_success() && matches!(reply.content, Content::Plain(_)) && call.id().is_some() => {
            format!("the upstream answered {status}, with no result")
        }
        _ if status.is_success() => return None,
        _ if status.is_server_error() => format!("the upstream answered {status} with an error of its own"),
        // A client asks in these ways whether the server has streams, ends sessions, or speaks the newer era.
        Some(Method::OpenStream | Method::ResumeStream | Method::EndSession | Method::Discover) => return None,
        _ if status == StatusCode::NOT_FOUND && call.session().is_some() => {
            "the upstream no longer knows the session; if it has replicas, each session must stay with one, so name its \
             balancer's cookie in upstream.sticky_cookies".to_owned()
        }
        // The newer era sends a caller's mistakes with such a status. The error's code says whose fault it is.
        _ if call.is_stateless() && is_json_rpc_error(&reply.content) => return None,
        _ => format!("the upstream did not take the call: {}", BackendError::Status(status)),
    };
    Some(ReplyFailure { reason: "upstream_error", found })
}

fn is_json_rpc_error(content: &Content) -> bool {
    let has_code = |text: &str| Object::parse(text)?.object("error")?.get("code").map(drop);
    matches!(content, Content::Json(text) if text.len() <= SMALL_REPLY && has_code(&String::from_utf8_lossy(text)).is_some())
}
