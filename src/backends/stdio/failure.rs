//! Why a call got no answer from a child. `Display` names no path and quotes nothing of the child's.

use std::time::Duration;

use crate::base::budget::NoRoom;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum ProcessError {
    #[error("its program cannot be started; the log says why")]
    CannotStart,
    #[error("its process has exited")]
    Exited,
    #[error("its process was ended ({0})")]
    Ended(&'static str),
    #[error("its process wrote a line of more than {0} bytes, which is server.max_response_size")]
    LineTooLong(usize),
    /// The line is not read, so it is not known whose reply it was.
    #[error("its process was ended with several calls running, since it wrote a line over server.max_response_size")]
    SomeLineTooLong,
    #[error("its process did not answer within {}, which is upstream.timeout", humantime::format_duration(*.0))]
    Timeout(Duration),
    #[error("its process answered `{method}` with the JSON-RPC error {code}")]
    Refused { method: &'static str, code: i32 },
    #[error("its process's answer is not MCP: {0}")]
    Garbage(&'static str),
    /// Of a reply.
    #[error(transparent)]
    NoRoom(#[from] NoRoom),
    /// Nothing was sent, so the client may try again.
    #[error(transparent)]
    Busy(#[from] Busy),
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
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
    #[error("{}", NoRoom)]
    Memory,
}

impl ProcessError {
    /// Whether the program itself gave up, now or a moment ago.
    pub fn is_of_program(&self) -> bool {
        matches!(self, Self::Exited | Self::Refused { .. } | Self::Busy(Busy::BackingOff(_)))
    }
}

impl Busy {
    /// A label for metrics and the audit log.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::Processes(_) | Self::OwnProcesses(_) => "too_many_processes",
            Self::Calls(_) | Self::Memory => "overloaded",
            Self::BackingOff(_) | Self::Closed => "process_unavailable",
        }
    }

    pub fn retry_after(&self) -> Duration {
        match self {
            Self::BackingOff(wait) => *wait,
            _ => Duration::from_secs(1),
        }
    }
}
