//! What Doorward serves itself: handler tools, built-ins and widgets, and for an endpoint without
//! an upstream, the rest of a stateless MCP server.

mod arguments;
mod builtins;
mod conversion;
mod effort;
mod handler;
mod server;
mod settings;
mod tools;
mod widgets;

pub use server::{Local, empty_list, size_of_entries};
pub use settings::{Api, Handler, LocalTool, ToolKind};
pub use widgets::{Widget, widget_listing};
