//! Whatever answers a call: MCP servers on HTTP or stdio, and Doorward's own tools.

pub mod credentials;
mod dispatch;
mod error;
pub mod handshake;
mod http;
mod lister;
mod listing;
pub mod local;
mod pages;
mod peer;
mod program;
pub mod query;
mod reply;
pub mod rest;
mod session;
mod settings;
pub mod stdio;
mod trouble;
mod way;

pub use self::http::{Cookies, Relay};
pub use dispatch::Backend;
pub use error::{BackendError, Busy, ExchangeError};
pub use lister::{Lister, OwnList};
pub use listing::Listing;
pub use pages::{Answer, Pages, Reading};
pub use reply::{Awaited, Content, EventReader, Reply, ReplyBody, ReplyFailure, ReplyLimits, SMALL_REPLY};
pub use session::{Session, Sessions};
pub use settings::{BackendSettings, Context, CredentialSettings, Forwarding, Remote, Tool, Transport, Upstream};
pub use way::Way;
