//! rmcp, the official SDK, as the client with which `doctor` and `demo` talk to a gateway.

mod error;
mod session;

#[cfg(feature = "demo")]
pub use error::SdkError;
pub use session::Session;
