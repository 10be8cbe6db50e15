//! The sample app: notes, behind an MCP server and one plain HTTP handler.
//!
//! It holds no OAuth code and never sees a token. The gateway's headers say who is calling.

mod notes;
mod server;

use std::sync::Arc;

use bytes::Bytes;
use http::header::ALLOW;
use http::{Method, Request, StatusCode};
use http_body_util::Full;
use notes::Notes;
use rmcp::transport::streamable_http_server::session::never::NeverSessionManager;
use rmcp::transport::streamable_http_server::{StreamableHttpServerConfig, StreamableHttpService};
use serde_json::{Value, json};
use server::Server;

use super::web::{self, Response};
use crate::base::crypto::{Digest, digest};

#[derive(Clone)]
pub struct App {
    key: Digest,
    notes: Arc<Notes>,
    mcp: StreamableHttpService<Server, NeverSessionManager>,
}

impl App {
    /// `key` is what the gateway sends as `X-App-Key`.
    pub fn new(key: &str) -> Self {
        let notes = Arc::<Notes>::default();
        // Without sessions, one curl line can call a tool.
        let config = StreamableHttpServerConfig::default().with_legacy_session_mode(false).with_json_response(true);
        let shared = notes.clone();
        let mcp = StreamableHttpService::new(move || Ok(Server(shared.clone())), Arc::default(), config);
        Self { key: digest(key.as_bytes()), notes, mcp }
    }

    pub async fn answer(self, request: Request<Bytes>) -> Response {
        // Whoever can reach this port can write identity headers, so only the gateway's count.
        if request.headers().get("x-app-key").is_none_or(|key| digest(key.as_bytes()) != self.key) {
            return web::error(StatusCode::FORBIDDEN);
        }
        match (request.uri().path(), request.method()) {
            ("/mcp", _) => self.mcp.handle(request.map(Full::new)).await,
            ("/api/search", &Method::POST) => self.search(&request),
            ("/api/search", _) => web::with(web::error(StatusCode::METHOD_NOT_ALLOWED), ALLOW, "POST"),
            _ => web::error(StatusCode::NOT_FOUND),
        }
    }

    fn search(&self, request: &Request<Bytes>) -> Response {
        let Some(user) = request.headers().get("x-auth-subject").and_then(|user| user.to_str().ok()) else {
            return web::error(StatusCode::FORBIDDEN);
        };
        let Ok(body) = serde_json::from_slice::<Value>(request.body()) else {
            return web::error(StatusCode::BAD_REQUEST);
        };
        let found = self.notes.search(user, body["query"].as_str().unwrap_or_default());
        web::json(StatusCode::OK, &json!({ "user": user, "found": found }))
    }
}
