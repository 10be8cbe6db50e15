//! What every other folder builds on. Nothing here knows MCP or OAuth.

pub mod budget;
pub mod cache;
pub mod clock;
pub mod crypto;
pub mod net;
pub mod problem;
pub mod secret;
pub mod spelling;
pub mod sync;
pub mod telemetry;
