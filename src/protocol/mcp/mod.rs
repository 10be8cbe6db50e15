//! The wire: JSON-RPC envelopes, revisions, mirrored headers and event streams. No I/O, no auth.

pub mod arguments;
mod call;
pub mod header;
mod inputs;
pub mod json;
mod message;
mod method;

mod revision;
pub mod rpc;
pub mod sse;
#[cfg(test)]
pub mod tests;
pub mod uri;

pub use call::{Call, Malformed};
pub use inputs::Inputs;
pub use message::{Message, Target};
pub use method::{List, Method};
pub use revision::{
    FIRST_REVISION, HANDSHAKE_REVISIONS, META_CAPABILITIES, META_REVISION, STATELESS_REVISION, is_stateless,
};

pub use super::names::resembles;

/// The `ui://` resources that a tool's `_meta` names, under any of the keys that hosts read.
pub fn widget_uris(meta: &serde_json::Value) -> impl Iterator<Item = &str> {
    [&meta["ui"]["resourceUri"], &meta["ui/resourceUri"], &meta["openai/outputTemplate"]]
        .into_iter()
        .filter_map(serde_json::Value::as_str)
}

/// How Doorward introduces itself, as a client or as a server.
pub fn implementation() -> serde_json::Value {
    serde_json::json!({ "name": "doorward", "version": env!("CARGO_PKG_VERSION") })
}
