//! A program on stdio as an upstream. Doorward is then the Streamable HTTP server, and the one
//! client that each process knows.
//!
//! Each part uses only those after it: `host` and the files beside it speak HTTP, `process` keeps
//! the processes, `routing` tells whose each message is, `wire` works the pipes, and `os` starts
//! and stops. Locks are taken in that order too: the pool, a switchboard, the sessions, a queue.

mod failure;
mod host;
mod listing;
mod os;
mod process;
mod reply;
mod routing;
mod turn;
mod visit;
pub mod wire;

pub use failure::ProcessError;
pub use host::{Host, Request};
pub use listing::Reread;
pub use os::warden::{self, kill_all};
pub use process::{Era, Program, Recipe, Sharing, USER_PLACEHOLDER, end_all};
pub use reply::{Body, Reply};
