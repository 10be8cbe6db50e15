//! A compiler: an OpenAPI document in, the tools that a config could have spelled out. It does no I/O.
//!
//! `parse` reads text into a `node` tree, and `document` follows its references. `operation` lists
//! what it offers, `selection` applies the allow-list, and `tool` makes one tool of each operation
//! with the help of the other files.

mod body;
mod compile;
mod document;
mod keywords;
mod members;
mod node;
mod operation;
mod parameters;
mod parse;
mod routes;
mod schema;
mod security;
mod selection;
mod servers;
mod settings;
mod tool;

pub use compile::{Compiled, compile};
pub use document::Document;
pub use operation::{Naming, Operation, operations};
pub use parse::MAX_SIZE;
pub use servers::base_url;
pub use settings::Settings;
pub use tool::Tool;
