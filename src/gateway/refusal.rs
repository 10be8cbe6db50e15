//! Why a request stops: one type for every error, with the standard words for the client and
//! expected against found for the log. `answer` sends it.

use std::borrow::Cow;
use std::net::IpAddr;
use std::ops::Deref;
use std::time::Duration;

use http::StatusCode;

use super::audit::RequestId;
use crate::auth::identity::{Caller, TokenError};
use crate::auth::oauth::Challenge;
use crate::auth::policy::{Cause, Denial, Unfit};
use crate::auth::rate::Rate;
use crate::backends::{BackendError, ExchangeError, query};
use crate::base::net::NetError;
use crate::base::telemetry::clip;
use crate::protocol::mcp::{Malformed, rpc};

/// When to ask again after a 503.
const RETRY: Duration = Duration::from_secs(5);

pub const SERVERS_CHANGED: &str = "servers_changed";
const BROKEN_CONNECTION: &str = "upstream_unreachable";

#[derive(Clone)]
pub struct Refusal(Box<Details>);

#[derive(Clone)]
pub struct Details {
    pub status: StatusCode,
    /// A label for metrics and the audit log.
    pub reason: &'static str,
    /// For the log.
    pub found: String,
    pub rule: Option<String>,
    pub outcome: Outcome,
    /// For the client.
    pub message: Cow<'static, str>,
    pub challenge: Option<Challenge>,
    pub retry_after: Option<Duration>,
    /// Whether `message` says what the user can do. Clients show that only if it comes as an answer, with HTTP 200.
    pub is_for_user: bool,
    /// Whether `message` asks the user to connect an account, and ends in the link for that.
    is_invitation: bool,
    /// The `message` of the rule that refuses.
    advice: Option<String>,
    /// The JSON-RPC code. Where no standard one fits, the HTTP status stands in.
    code: Option<i32>,
    /// The id of a request that could not be read in full.
    id: Option<String>,
}

/// How a request ended, for metrics and the audit log.
#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Allowed,
    /// It reached no backend.
    Refused,
    /// It was allowed, and then something behind the gateway failed.
    Failed,
    /// It was allowed, and then the client hung up or the lease ended.
    Cancelled,
}

/// What the gateway itself finds wrong with a request.
#[derive(thiserror::Error, Debug)]
pub enum Fault {
    #[error("the address {0} is not in allowed_networks; behind a proxy, set server.trusted_proxies")]
    Network(IpAddr),
    #[error("the origin {} is not in server.allowed_origins", clip(.0))]
    Origin(String),
    #[error("The request has more than one header with a token")]
    TwoTokens,
    #[error("This HTTP method is not served here; send MCP messages by POST")]
    Method,
    #[error("The body must be application/json in UTF-8, with no content encoding")]
    MediaType,
    #[error("Accept must allow application/json or text/event-stream, and for a stream the latter")]
    NotAcceptable,
    #[error("The body is larger than max_request_size, which is {0} bytes")]
    TooLarge(usize),
    #[error("The query parameters that are passed on may have {} bytes", query::MAX_SIZE)]
    LongQuery,
    #[error("The body did not arrive within 30 seconds")]
    SlowBody,
    #[error("The body broke off")]
    BrokenBody,
    #[error("Too many large requests or replies are under way; there is no room within server.max_buffered")]
    Crowded,
    #[error("This endpoint is no longer served")]
    EndpointRemoved,
    #[error("The gateway is shutting down")]
    Shutdown,
    #[error("This tool is no longer served")]
    ToolRemoved,
    #[error("The token no longer stands for the user who made this call")]
    OtherUser,
    #[error("The token has expired")]
    Expired,
    #[error("The caller may now make this call only anonymously")]
    Demoted,
    #[error("What this call's arguments are held to has changed")]
    ArgumentsOutdated,
    #[error("The servers behind this stream have changed")]
    ServersChanged,
    #[error("Session not found")]
    SessionLost,
    #[error("The rate limit of {rate} is used up")]
    Rate { rate: Rate, rule: String, wait: Duration },
    #[error("The caller already has max_streams_per_caller open, which is {0}")]
    Streams(usize),
}

impl Refusal {
    fn new(status: u16, reason: &'static str, message: impl Into<Cow<'static, str>>, found: String) -> Self {
        let status = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let retry_after = matches!(status.as_u16(), 429 | 503).then_some(RETRY);
        let message = message.into();
        Self(Box::new(Details {
            status,
            reason,
            found,
            rule: None,
            outcome: Outcome::Refused,
            message,
            code: None,
            id: None,
            challenge: None,
            is_for_user: false,
            is_invitation: false,
            advice: None,
            retry_after,
        }))
    }

    fn with(mut self, change: impl FnOnce(&mut Details)) -> Self {
        change(&mut self.0);
        self
    }

    fn challenging(self, challenge: Challenge) -> Self {
        self.with(|details| details.challenge = Some(challenge))
    }

    /// `needs` are the scopes of the call that came with the token.
    pub fn of_token(error: &TokenError, needs: Vec<String>) -> Self {
        let (reason, message) = error.reason();
        match error {
            TokenError::Unavailable { .. } => Self::new(503, reason, message, error.to_string()),
            _ => Self::new(401, reason, message, error.to_string()).challenging(Challenge::InvalidToken { needs }),
        }
    }

    pub fn of_denial(Denial { cause, rule, message }: Denial, caller: &Caller) -> Self {
        let provider = caller.identity().map(|identity| identity.provider.clone());
        let new = |status, reason, message: &'static str| Self::new(status, reason, message, cause.to_string());
        let forbidden = |reason| new(403, reason, "This account may not do that").challenging(Challenge::Final);
        let refusal = match (&cause, provider) {
            (Cause::NoToken { needs }, _) => {
                new(401, "no_token", "Sign in to continue").challenging(Challenge::SignIn { needs: needs.clone() })
            }
            (Cause::Scope { needs, holds, askable: true }, Some(provider)) => {
                let challenge = Challenge::StepUp { needs: needs.clone(), holds: holds.clone(), provider };
                new(403, "insufficient_scope", "More permission is needed; sign in again to grant it")
                    .challenging(challenge)
            }
            (Cause::Scope { .. }, _) => forbidden("insufficient_scope"),
            (Cause::Claims(_), _) => forbidden("claims"),
            (Cause::Argument { name, why }, _) => {
                let told =
                    |status| Self::new(status, "arguments", format!("The argument `{name}` {why}"), cause.to_string());
                match why {
                    Unfit::OtherHeader => told(400).coded(rpc::HEADER_MISMATCH),
                    _ => told(403).challenging(Challenge::Final),
                }
            }
            (Cause::Header(_), _) => {
                Self::new(400, "bad_request", cause.to_string(), cause.to_string()).coded(rpc::HEADER_MISMATCH)
            }
            (Cause::MixedBatch, _) => {
                Self::new(400, "bad_request", cause.to_string(), cause.to_string()).coded(rpc::INVALID_REQUEST)
            }
            (Cause::Denied | Cause::UnreadableSchemes | Cause::Closed(_) | Cause::Clash(_), _) => forbidden("denied"),
            (Cause::OutsideToolset | Cause::UnknownTool, _) => {
                new(200, "unknown_tool", "Unknown tool").coded(rpc::INVALID_PARAMS)
            }
            (Cause::NoCatalog, _) => new(503, "tool_list_unavailable", "The server's tools cannot be listed just now"),
        };
        refusal.with(|details| (details.rule, details.advice) = (rule, message))
    }

    /// The caller's own list was needed, and could not be read. What is not about the caller is an outage, and the call has not been sent.
    pub fn of_lookup(error: &BackendError) -> Self {
        let denied = |cause: Cause| Self::of_denial(cause.into(), &Caller::ANONYMOUS);
        match error {
            BackendError::UnknownName => denied(Cause::UnknownTool),
            BackendError::SessionLost => Fault::SessionLost.into(),
            BackendError::Crowded => Fault::Crowded.into(),
            _ if error.is_about_caller() => Self::of_backend(error),
            _ => denied(Cause::NoCatalog)
                .with(|details| details.found = format!("{}: {error}", details.found))
                .naming(error),
        }
    }

    /// Where there are several servers, one's outage is a result that names it. The client's session goes on.
    fn naming(self, error: &BackendError) -> Self {
        let BackendError::OfServer { name, .. } = error else { return self };
        self.with(|details| {
            details.is_for_user |= !matches!(details.status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN);
            details.message = format!("{name}: {}", details.message).into();
        })
    }

    fn coded(self, code: i32) -> Self {
        self.with(|details| details.code = Some(code))
    }

    /// Makes it the end of a call that has been sent on.
    pub fn cutting_short(self) -> Self {
        self.with(|details| details.outcome = Outcome::Cancelled)
    }

    pub fn is_cut_short(&self) -> bool {
        self.outcome == Outcome::Cancelled
    }

    /// Whether the client is to see its own connection break. That of one of several servers is reported instead.
    pub fn is_broken_connection(&self) -> bool {
        self.reason == BROKEN_CONNECTION && !self.is_for_user
    }

    /// What the client is told. By the request id, an operator finds the reason in the log.
    pub fn text(&self, request: RequestId) -> String {
        if self.is_invitation {
            return self.message.to_string();
        }
        let sentences =
            [&*self.message].into_iter().chain(self.advice.as_deref()).map(|sentence| sentence.trim_end_matches('.'));
        format!("{}. Request id: {request}", sentences.collect::<Vec<_>>().join(". "))
    }

    /// As a JSON-RPC error.
    pub fn error(&self, id: Option<&str>, request: RequestId) -> String {
        rpc::error(id.or(self.id.as_deref()), self.code(), &self.text(request))
    }

    pub fn code(&self) -> i32 {
        self.code.unwrap_or(self.status.as_u16().into())
    }
}

impl Deref for Refusal {
    type Target = Details;

    fn deref(&self) -> &Details {
        &self.0
    }
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        let found = fault.to_string();
        // Most of these are worded for the client as they are.
        let told = |status, reason| Self::new(status, reason, found.clone(), found.clone());
        match fault {
            Fault::Network(_) => Self::new(403, "network", "This address may not call here", found),
            Fault::Origin(_) => Self::new(403, "origin", "This origin may not call here", found),
            Fault::TwoTokens => told(400, "bad_request").challenging(Challenge::InvalidRequest),
            Fault::BrokenBody => told(400, "bad_request").coded(rpc::INVALID_REQUEST),
            Fault::Expired => told(401, "expired").challenging(Challenge::InvalidToken { needs: Vec::new() }),
            Fault::Demoted => told(403, "denied").challenging(Challenge::Final),
            Fault::ArgumentsOutdated => told(403, "arguments").challenging(Challenge::Final),
            Fault::EndpointRemoved => told(404, "endpoint_removed"),
            Fault::SessionLost => told(404, "unknown_session"),
            Fault::ToolRemoved => told(403, "denied").challenging(Challenge::Final),
            Fault::OtherUser => told(401, "revoked").challenging(Challenge::InvalidToken { needs: Vec::new() }),
            Fault::Shutdown => told(503, "shutdown"),
            Fault::ServersChanged => told(503, SERVERS_CHANGED),
            Fault::Method => told(405, "method_not_allowed"),
            Fault::NotAcceptable => told(406, "not_acceptable"),
            Fault::SlowBody => told(408, "slow_request"),
            Fault::TooLarge(_) => told(413, "too_large"),
            Fault::LongQuery => told(414, "too_large"),
            Fault::MediaType => told(415, "media_type"),
            Fault::Crowded => told(503, "overloaded"),
            Fault::Streams(_) => told(429, "too_many_streams"),
            Fault::Rate { rule, wait, .. } => {
                told(429, "rate_limited").with(|details| (details.rule, details.retry_after) = (Some(rule), Some(wait)))
            }
        }
    }
}

impl From<Malformed> for Refusal {
    fn from(malformed: Malformed) -> Self {
        let Malformed { code, why, id } = malformed;
        Self::new(400, "bad_request", why, why.to_owned()).with(|details| (details.code, details.id) = (Some(code), id))
    }
}

impl From<BackendError> for Refusal {
    fn from(failure: BackendError) -> Self {
        Self::of_backend(&failure)
    }
}

impl Refusal {
    fn of_backend(failure: &BackendError) -> Self {
        let new = |status, reason, message: &'static str| Self::new(status, reason, message, failure.to_string());
        let failed = |status, reason, message: Cow<'static, str>| {
            Self::new(status, reason, message, failure.to_string())
                .with(|details| (details.outcome, details.code) = (Outcome::Failed, Some(rpc::INTERNAL_ERROR)))
        };
        match failure {
            BackendError::OfServer { error, .. } => {
                Self::of_backend(error).with(|details| details.found = failure.to_string()).naming(failure)
            }
            BackendError::Forbidden => new(403, "upstream_refused", "The MCP server does not let this account do that")
                .with(|details| details.outcome = Outcome::Failed),
            // The call may have run, so the client is not told to try again.
            BackendError::NoRoom(_) => failed(502, "overloaded", "There was no room for the reply".into()),
            BackendError::Crowded => Fault::Crowded.into(),
            BackendError::ForeignTask => new(200, "unknown_task", "Task not found").coded(rpc::INVALID_PARAMS),
            BackendError::ForeignSession => new(404, "unknown_session", "Session not found"),
            BackendError::SessionNeedsToken => {
                new(401, "no_token", "Sign in to continue").challenging(Challenge::SignIn { needs: Vec::new() })
            }
            BackendError::Exchange(ExchangeError::SignInAgain(_)) => {
                new(401, "exchange_refused", "The session has ended; sign in again")
                    .challenging(Challenge::InvalidToken { needs: Vec::new() })
            }
            BackendError::Exchange(ExchangeError::NotConnected { told, .. }) => {
                Self::new(403, "not_connected", told.clone(), failure.to_string())
                    .with(|details| (details.is_for_user, details.is_invitation) = (true, true))
            }
            BackendError::Exchange(ExchangeError::Denied(_)) => {
                new(403, "exchange_denied", "Your identity provider does not allow you to use this service")
            }
            BackendError::Exchange(ExchangeError::Refused(_)) => {
                failed(502, "exchange_failed", "The gateway's credentials were refused".into())
            }
            BackendError::Exchange(ExchangeError::Unavailable(_)) => {
                failed(503, "exchange_failed", "The identity provider is out of reach".into())
            }
            BackendError::Net(NetError::Timeout(_)) => {
                failed(504, "upstream_timeout", "The MCP server did not answer in time".into())
            }
            BackendError::Net(NetError::TooLarge(limit)) => failed(
                502,
                "reply_too_large",
                format!("The reply is larger than max_response_size, which is {limit} bytes").into(),
            ),
            BackendError::Net(_) => failed(502, BROKEN_CONNECTION, "The connection to the MCP server failed".into()),
            BackendError::Busy(busy) => new(503, busy.reason(), "The MCP server cannot take the call just now")
                .with(|details| details.retry_after = Some(busy.retry_after())),
            BackendError::Program(_) => {
                failed(502, "process_failed", format!("The MCP server failed: {failure}").into())
            }
            BackendError::Unauthorized(_) => {
                failed(502, "upstream_refused", "The MCP server refused the gateway's credentials".into())
            }
            _ => failed(502, "upstream_error", "The MCP server gave no usable answer".into()),
        }
    }
}

impl Outcome {
    pub fn label(self) -> &'static str {
        match self {
            Self::Allowed => "allowed",
            Self::Refused => "refused",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        }
    }
}
