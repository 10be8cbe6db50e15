//! Doorward puts OAuth in front of MCP servers. `docs/architecture.md` maps the folders.
//!
//! This library is the inside of the `doorward` command, and offers no API.

mod auth;
mod backends;
mod base;
mod cli;
mod config;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod gateway;
mod protocol;

#[doc(hidden)]
pub use cli::main as run;
