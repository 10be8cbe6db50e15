//! A program on stdio as an upstream. Doorward is then the Streamable HTTP server, and the one
//! client that each process knows. A server on the old HTTP+SSE transport has the same shape, so a
//! connection to one is a child like a process.
//!
//! Each part uses only those after it: `host` and the files beside it speak HTTP, `process` keeps
//! the processes, `routing` tells whose each message is, `wire` works the pipes, and `os` starts
//! and stops. Locks are taken in that order too: the pool, a router, the sessions, a queue.

mod dispatch;
mod host;

mod os;
mod process;
mod reply;
mod routing;
pub mod wire;

use std::time::Duration;

pub use host::{Host, Request};
use http::StatusCode;
pub use os::warden::{self, kill_all};
pub use process::{Duplex, Program, Recipe, Sharing, SseServer, USER_PLACEHOLDER, end_all};

use super::BackendError;
use crate::base::net::NetError;

/// Why a process or a connection is gone. `Display` completes "it ...", names no path and quotes nothing of the child's.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum ProcessError {
    #[error("cannot be started; the log says why")]
    CannotStart,
    #[error("has exited")]
    Exited,
    #[error("was ended ({0})")]
    Ended(&'static str),
    #[error("wrote a line without end, far over the {0} bytes of server.max_response_size")]
    EndlessLine(usize),
    /// It is not known whose reply the line was.
    #[error("was ended with several calls running, since it wrote a line without end")]
    SomeEndlessLine,
    #[error("did not answer within {}, which is upstream.timeout", humantime::format_duration(*.0))]
    Timeout(Duration),
    #[error("answered `{method}` with the JSON-RPC error {code}")]
    Refused { method: &'static str, code: i32 },
    #[error("does not speak MCP: {0}")]
    Garbage(&'static str),
    #[error("cannot be reached: {0}")]
    Unreachable(String),
    #[error("has ended its event stream, or no longer knows that stream's session")]
    Disconnected,
    #[error("answered {0}")]
    Status(StatusCode),
    #[error(
        "answered {0} to a GET, with no `endpoint` event; correct upstream.url, or for Streamable HTTP remove upstream.transport"
    )]
    NoEventStream(StatusCode),
    #[error(
        "names {named} in its `endpoint` event, which is not the configured {configured}, so nothing is sent there"
    )]
    ForeignEndpoint { named: String, configured: String },
}

/// What can befall any backend is reported as it is for any backend.
impl From<ProcessError> for BackendError {
    fn from(error: ProcessError) -> Self {
        match error {
            ProcessError::Timeout(limit) => NetError::Timeout(limit).into(),
            ProcessError::EndlessLine(limit) => NetError::TooLarge(limit).into(),

            ProcessError::Unreachable(cause) => NetError::Connect(std::io::Error::other(cause)).into(),
            ProcessError::Status(status) if matches!(status.as_u16(), 401 | 403 | 407) => Self::Unauthorized(status),
            ProcessError::Status(status) => Self::Status(status),
            ProcessError::Disconnected | ProcessError::NoEventStream(_) | ProcessError::ForeignEndpoint { .. } => {
                Self::Sse(error)
            }
            error => Self::Program(error),
        }
    }
}
