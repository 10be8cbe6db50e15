//! Whatever answers a call: MCP servers on HTTP or stdio, and Doorward's own tools. Start at `dispatch`.
//!
//! Every request, Doorward's own included, goes out through [`backend::Backend::send`]. `catalog` knows
//! who offers what, `merge` makes one server of several, and `handshake` speaks for Doorward as a server.

mod backend;
pub mod catalog;
mod client;
pub mod credentials;
mod dispatch;
mod error;
pub mod handshake;
mod http;
pub mod local;
mod merge;
mod pages;
pub mod query;
mod reply;
pub mod rest;
mod session;
mod settings;
pub mod stdio;

pub use backend::UpstreamServer;
pub use client::McpClient;
pub use dispatch::{Backends, ServerEntries};
pub use error::{BackendError, Busy, ExchangeError};
pub use reply::{Awaited, Content, EventReader, Reply, ReplyBody, ReplyFailure, ReplyLimits, SMALL_REPLY};
pub use session::Session;
pub use settings::{BackendSettings, Context, CredentialSettings, Forwarding, Remote, Tool, Transport, Upstream};

pub use self::http::Cookies;
