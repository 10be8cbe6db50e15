//! Doorward's own tools, as the config describes them.

use std::time::Duration;

use http::HeaderMap;
use serde_json::Value;

use crate::backends::rest::Route;
use crate::backends::rest::validation::Schema;
use crate::base::net::HttpUrl;

pub struct LocalTool {
    /// Its entry in `tools/list`, before what `tools` says of it and its schemes are added.
    pub listing: Value,
    pub input: Schema,
    pub output: Option<Schema>,
    pub kind: ToolKind,
}

pub enum ToolKind {
    Handler(Box<Handler>),
    Whoami,
    Profile,
}

pub struct Handler {
    /// The server: its origin, or an API's base URL.
    pub url: HttpUrl,
    pub route: Route,
    pub headers: HeaderMap,
    pub timeout: Duration,
    /// The entry of `apis` that it comes from. Such a server knows nothing of MCP.
    pub api: Option<String>,
}

pub struct Api {
    pub name: String,
    /// The document's file, or its URL without the query.
    pub document: String,
    /// The base URL, or why the document cannot be had. Then the API has no tools yet.
    pub base: Result<HttpUrl, String>,
}

impl Handler {
    /// Such as `GET /items/{id}`.
    pub fn describe(&self) -> String {
        format!("{} {}", self.route.method, self.route.url.path())
    }
}
