//! Why an allowed call got no answer. `Display` is for the operator.

use std::time::Duration;

use http::StatusCode;

use super::Upstream;
use super::stdio::ProcessError;
use crate::base::budget::NoRoom;
use crate::base::net::NetError;
use crate::base::telemetry::clip;

#[derive(Debug, thiserror::Error)]
pub enum BackendError {
    #[error(transparent)]
    Net(#[from] NetError),
    #[error("its process {0}")]
    Program(ProcessError),
    #[error("it {0}")]
    Sse(ProcessError),
    #[error(transparent)]
    Busy(#[from] Busy),
    #[error(
        "it answered {0} to Doorward's own credential; it never gets the caller's token, so check `headers`, \
         `assertion` and `token_exchange`, or turn off its own sign-in"
    )]
    Unauthorized(StatusCode),
    #[error("it answered 403 to this caller")]
    Forbidden,
    #[error("it answered 421, so it does not accept the Host that was sent; set another in upstream.headers")]
    Misdirected,
    #[error("it answered {0} to {location}; only one 307 or 308 on its own origin is followed, so set the URL to the final one", location = clip(.1))]
    Redirected(StatusCode, String),
    #[error("it answered {0}{hint}", hint = hint(*.0))]
    Status(StatusCode),
    /// The error's text is not kept, since it may quote a credential.
    #[error("it answered `{method}` with the JSON-RPC error {code}")]
    Refused { method: &'static str, code: i32 },
    #[error("it answered both `initialize` and `server/discover` last time, and now only one")]
    EraLost,
    #[error("its answer is not MCP: {0}")]
    Garbage(&'static str),
    #[error("its sticky cookies have more than {0} bytes; name only the balancer's in upstream.sticky_cookies")]
    LargeCookies(usize),
    #[error(
        "the session id was not issued to this caller at this endpoint; it outlasts a restart, or opens at another replica, only with server.secret"
    )]
    ForeignSession,
    #[error("the session is a signed-in caller's, and no token was sent")]
    SessionNeedsToken,
    #[error("the task was not started by this caller")]
    ForeignTask,
    #[error("it does not know the session")]
    SessionLost,
    #[error("it does not support the revision that it answered in")]
    NotStateless,
    #[error("the caller's list lacks it, as it did their last few names")]
    UnknownName,
    /// Of one among several servers.
    #[error("server {name} ({address}): {error}")]
    OfServer { name: String, address: String, error: Box<BackendError> },
    #[error("its reply was given up: {0}")]
    NoRoom(#[from] NoRoom),
    /// Nothing has run, so the client can try again.
    #[error("{}", NoRoom)]
    Crowded,
    #[error(transparent)]
    Exchange(#[from] ExchangeError),
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum ExchangeError {
    #[error("the token exchange refused the caller's token: {0}")]
    SignInAgain(String),
    /// Signing in again cannot help. `told` is for the user.
    #[error("the user's account is not connected: {found}")]
    NotConnected { found: String, told: String },
    #[error("the provider gives this user no token: {0}")]
    Denied(String),
    #[error("the token exchange refused Doorward: {0}; check token_exchange")]
    Refused(String),
    #[error("the token exchange is out of reach: {0}")]
    Unavailable(String),
}

/// Why a program cannot take a call just now. Nothing was sent, so the client may try again.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Busy {
    #[error("all {0} processes have calls running, which is upstream.max_processes")]
    Processes(usize),
    #[error("this caller has {0} processes, which all have calls running")]
    OwnProcesses(usize),
    #[error("this caller has {0} calls waiting for the process")]
    Calls(usize),
    #[error("its process has failed, and is not started again for a moment")]
    BackingOff(Duration),
    #[error("its processes are being replaced")]
    Closed,
}

impl BackendError {
    /// A request of Doorward's own came out as none that it would take from a client.
    pub const UNWRITABLE: Self = Self::Garbage("a request to it could not be written");

    /// Names the server, where there are several.
    pub fn of(self, server: &Upstream) -> Self {
        match self {
            Self::OfServer { .. } | Self::ForeignSession | Self::SessionNeedsToken => self,
            error => Self::OfServer { name: server.name.clone(), address: server.to_string(), error: Box::new(error) },
        }
    }

    /// Whether the backend is out of reach or broken, rather than unwilling.
    pub fn is_outage(&self) -> bool {
        matches!(
            self,
            Self::Net(_) | Self::Program(_) | Self::Busy(Busy::BackingOff(_)) | Self::Garbage(_) | Self::Status(_)
        )
    }

    /// Whether it is about who the caller is, and so theirs to hear.
    pub fn is_about_caller(&self) -> bool {
        match self {
            Self::OfServer { error, .. } => error.is_about_caller(),
            _ => matches!(self, Self::ForeignSession | Self::SessionNeedsToken | Self::Forbidden | Self::Exchange(_)),
        }
    }

    /// Whether a program itself gave up, now or a moment ago.
    pub fn is_of_program(&self) -> bool {
        matches!(
            self,
            Self::Program(ProcessError::Exited | ProcessError::Refused { .. }) | Self::Busy(Busy::BackingOff(_))
        )
    }
}

impl Busy {
    /// A label for metrics and the audit log.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::Processes(_) | Self::OwnProcesses(_) => "too_many_processes",
            Self::Calls(_) => "overloaded",
            Self::BackingOff(_) | Self::Closed => "process_unavailable",
        }
    }

    pub fn retry_after(&self) -> Duration {
        if let Self::BackingOff(wait) = self { *wait } else { Duration::from_secs(1) }
    }
}

fn hint(status: StatusCode) -> &'static str {
    match status {
        StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED => {
            ", so upstream.url has a wrong path, or is the old HTTP+SSE transport; set it to the Streamable HTTP endpoint, \
             which is often /mcp, or set upstream.transport = \"sse\""
        }
        _ => "",
    }
}
