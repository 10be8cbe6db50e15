//! What Doorward serves itself: the tools of APIs and handlers, built-in tools and widgets.

mod conversion;
mod fields;
mod handler;
mod server;
mod tools;
mod widgets;

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use serde_json::Value;
pub use server::{Local, empty_list, entries, size_of_entries};
pub use tools::{ToolOutcome, ToolRefusal, ToolReport};
pub use widgets::{Widget, unloadable};

use super::rest::Route;
use super::rest::validation::Schema;
use crate::base::net::HttpUrl;

pub struct LocalTool {
    /// Its entry in `tools/list`, before what `tools` says of it and its schemes are added.
    pub listing: Arc<Value>,
    pub input: Arc<Schema>,
    pub output: Option<Schema>,
    pub kind: ToolKind,
}

pub enum ToolKind {
    Handler(Box<Handler>),
    Whoami,
    Profile,
}

/// The HTTP route behind a tool, from `handler` or from an API's document.
pub struct Handler {
    pub route: Route,
    pub headers: HeaderMap,
    pub timeout: Duration,
    /// The entry of `apis` that it comes from. Such a server knows nothing of MCP.
    pub api: Option<String>,
    pub operation_id: Option<String>,
    /// The tool's name before `prefix` and `rename`.
    pub unprefixed_name: String,
    /// The name that it would have without `rename`, if that gives it another.
    pub renamed_from: Option<String>,
    pub tags: Vec<String>,
    /// Whether the arguments are held to the tool's whole schema.
    pub validates: bool,
    pub reply: ReplyOptions,
}

/// What the model is shown of a handler's reply.
#[derive(Clone)]
pub struct ReplyOptions {
    /// The members to keep, such as `owner.name`. Empty for all.
    pub fields: Vec<String>,
    pub headers: Vec<String>,
    /// Of the body, once `fields` has been applied.
    pub max_size: Option<usize>,
    /// A widget gets only an object.
    pub has_widget: bool,
}

impl Default for ReplyOptions {
    fn default() -> Self {
        let headers = ["Location", "Link", "X-Total-Count", "Retry-After"].map(str::to_owned).into();
        Self { fields: Vec::new(), headers, max_size: None, has_widget: false }
    }
}

pub struct Api {
    pub name: String,
    /// The document's file, or its URL without the query.
    pub document: String,
    /// The base URL, or why the document cannot be had. Then the API has no tools yet.
    pub base: Result<HttpUrl, String>,
}

impl LocalTool {
    /// `None` for a built-in tool.
    pub fn handler(&self) -> Option<&Handler> {
        if let ToolKind::Handler(handler) = &self.kind { Some(handler) } else { None }
    }
}

impl Handler {
    /// Such as `GET /items/{id}`.
    pub fn describe(&self) -> String {
        format!("{} {}", self.route.method, self.route.url.path())
    }
}
