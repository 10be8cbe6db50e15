//! A program on stdio as an upstream. Doorward is then the Streamable HTTP server, and the one
//! client that each process knows.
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

pub use os::warden::{self, kill_all};
pub use process::{Program, Recipe, Sharing, USER_PLACEHOLDER, end_all};

use super::BackendError;

use crate::base::net::NetError;

/// Why a process is gone. `Display` completes "it ...", names no path and quotes nothing of the child's.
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
}

/// What can befall any backend is reported as it is for any backend.
impl From<ProcessError> for BackendError {
    fn from(error: ProcessError) -> Self {
        match error {
            ProcessError::Timeout(limit) => NetError::Timeout(limit).into(),
            ProcessError::EndlessLine(limit) => NetError::TooLarge(limit).into(),

            error => Self::Program(error),
        }
    }
}
