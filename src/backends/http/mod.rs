//! Sends an allowed call on to an MCP server over HTTP, byte for byte.

mod cookies;

use std::time::Duration;

pub use cookies::Cookies;
use http::StatusCode;
use http::header::{ACCEPT, CONTENT_TYPE};
use tokio::time::timeout;

use super::credentials::Credentials;
use super::reply::{Expect, Reply};
use super::session::Session;
use super::{BackendError, Remote, ReplyLimits, query};
use crate::auth::policy::Permit;
use crate::base::net::{Client, NetError, OutboundRequest};
use crate::protocol::mcp::{Call, Method, header};

pub struct Relay {
    upstream: Remote,
    timeout: Duration,
    client: Client,
}

impl Relay {
    pub fn new(upstream: &Remote, timeout: Duration, client: &Client) -> Self {
        Self { upstream: upstream.clone(), timeout, client: client.clone() }
    }

    /// The session id in the reply is the upstream's own.
    pub async fn send(
        &self,
        permit: &Permit,
        session: &Session,
        credentials: Credentials<'_>,
        room: &ReplyLimits,
    ) -> Result<Reply, BackendError> {
        let call = permit.call();
        let method = http_method(call);
        let (posts, expect) = (method == http::Method::POST, expect(call));
        let repeatable = call.messages().iter().all(|message| message.method.repeatable());
        let Remote { url, headers, sticky_cookies } = &self.upstream;
        let url = query::join(url, credentials.query(), &[])?;
        // What is replayed may have been a signed-in caller's.
        let may_resume = permit.acting().is_some();
        let is_agreed = |name: &str| session.revision.is_some() && name == header::REVISION;
        let passes = |name: &str| is_protocol(name) && !is_agreed(name) || may_resume && name == header::LAST_EVENT_ID;
        let headers = session.cookies.beside(headers, sticky_cookies);
        let build = || {
            let mut request = OutboundRequest::new(method.clone(), &url, call.body().clone()).repeatable(repeatable);
            credentials.add_to(&mut request, &headers, passes);
            // A strict server insists on both, whatever the client takes.
            request.add(&ACCEPT, &header::JSON_OR_EVENTS);
            if posts {
                request.add(&CONTENT_TYPE, &header::JSON);
            }
            session.id.iter().for_each(|id| request.add(&header::SESSION, id));
            session.revision.iter().for_each(|revision| request.add(&header::REVISION, revision));
            request
        };
        let exchange = async {
            let reply = self.client.send_following(build, Some).await?;
            credentials.note_status(reply.status());
            let is_refusal = matches!(reply.status(), StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN);
            if let Some(failure) = credentials.not_connected().filter(|_| is_refusal) {
                return Err(failure);
            }
            if reply.status() == StatusCode::FORBIDDEN && permit.acting().is_some() {
                return Err(BackendError::Forbidden);
            }
            let cookies = Cookies::set_by(reply.headers(), sticky_cookies);
            Ok(Reply { cookies, ..Reply::from_http(reply, expect, room).await? })
        };
        let limit = self.timeout;
        let mut reply = timeout(limit, exchange).await.map_err(|_| NetError::Timeout(limit))??;
        if posts && expect == Expect::Nothing && reply.status.is_success() {
            reply.status = StatusCode::ACCEPTED;
        }
        Ok(reply)
    }
}

fn http_method(call: &Call) -> http::Method {
    match call.method() {
        Some(Method::OpenStream | Method::ResumeStream) => http::Method::GET,
        Some(Method::EndSession) => http::Method::DELETE,
        _ => http::Method::POST,
    }
}

fn expect(call: &Call) -> Expect {
    match call.method() {
        Some(Method::Listen | Method::StreamEvents) => Expect::Subscription,
        Some(Method::OpenStream | Method::ResumeStream) => Expect::Answers,
        _ if call.messages().iter().any(|message| message.id.is_some()) => Expect::Answers,
        _ => Expect::Nothing,
    }
}

/// MCP's own headers, but for the session. CGI-style servers read `_` and `.` as `-`, so
/// `Mcp-Session_Id` would slip an unsealed id past.
fn is_protocol(name: &str) -> bool {
    let is_plain = |rest: &str| rest.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    name.strip_prefix("mcp-").is_some_and(|rest| rest != "session-id" && (rest.starts_with("param-") || is_plain(rest)))
}
