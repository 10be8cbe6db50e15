//! The sample app: notes, behind an MCP server and one plain HTTP handler.
//!
//! It holds no OAuth code and never sees a token. The gateway's headers say who is calling.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use http::header::ALLOW;
use http::request::Parts;
use http::{Method, Request, StatusCode};
use http_body_util::Full;
use rmcp::model::{
    CallToolRequestParams, CallToolResponse, CallToolResult, ContentBlock, Implementation, ListToolsResult, MetaObject,
    PaginatedRequestParams, ServerCapabilities, ServerConfig, Tool, ToolAnnotations, object,
};
use rmcp::service::RequestContext;
use rmcp::transport::streamable_http_server::session::never::NeverSessionManager;
use rmcp::transport::streamable_http_server::{StreamableHttpServerConfig, StreamableHttpService};
use rmcp::{ErrorData, RoleServer, ServerHandler};
use serde_json::{Value, json};

use super::web;
use super::web::Response;
use crate::base::crypto::{Digest, digest};
use crate::base::sync::Locked;

const MAX_NOTES: usize = 100;
pub const MAX_LENGTH: usize = 500;
pub const READ: &str = "notes:read";
pub const WRITE: &str = "notes:write";

#[derive(Clone)]
pub struct App {
    key: Digest,
    notes: Arc<Notes>,
    mcp: StreamableHttpService<NotesServer, NeverSessionManager>,
}

impl App {
    /// `key` is what the gateway sends as `X-App-Key`.
    pub fn new(key: &str) -> Self {
        let notes = Arc::<Notes>::default();
        // Without sessions, one curl line can call a tool.
        let config = StreamableHttpServerConfig::default().with_legacy_session_mode(false).with_json_response(true);
        let shared = notes.clone();
        let mcp = StreamableHttpService::new(move || Ok(NotesServer(shared.clone())), Arc::default(), config);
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

/// The app's MCP server, on the official SDK: three tools that declare who may call them.
struct NotesServer(pub Arc<Notes>);

impl ServerHandler for NotesServer {
    fn get_info(&self) -> ServerConfig {
        ServerConfig::new(ServerCapabilities::builder().enable_tools().build())
            .with_server_info(Implementation::new("doorward-demo-notes", env!("CARGO_PKG_VERSION")))
    }

    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        Ok(ListToolsResult::with_all_items(tools()))
    }

    /// Scopes are not checked here: a call that lacks them never arrives.
    async fn call_tool(
        &self,
        call: CallToolRequestParams,
        context: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        let head = context.extensions.get::<Parts>();
        let user = head.and_then(|head| head.headers.get("x-auth-subject")?.to_str().ok());
        let outcome = match (&*call.name, user) {
            ("about", user) => Ok(format!("This app keeps notes. You are {}.", user.unwrap_or("not signed in"))),
            ("list_notes", Some(user)) => Ok(self.list_notes(user)),
            ("add_note", Some(user)) => {
                self.add_note(user, call.arguments.as_ref().and_then(|arguments| arguments.get("text")))
            }
            ("list_notes" | "add_note", None) => Err("Notes need a signed-in user.".to_owned()),
            _ => return Err(ErrorData::invalid_params("Unknown tool", None)),
        };
        Ok(match outcome {
            Ok(text) => CallToolResult::success(vec![ContentBlock::text(text)]).into(),
            Err(text) => CallToolResult::error(vec![ContentBlock::text(text)]).into(),
        })
    }
}

impl NotesServer {
    fn list_notes(&self, user: &str) -> String {
        match self.0.search(user, "") {
            notes if notes.is_empty() => format!("{user} has no notes yet."),
            notes => format!("Notes of {user}: {}", notes.join("; ")),
        }
    }

    fn add_note(&self, user: &str, text: Option<&Value>) -> Result<String, String> {
        let text = text.and_then(Value::as_str).filter(|text| (1..=MAX_LENGTH).contains(&text.chars().count()));
        let text = text.ok_or_else(|| format!("`text` must be 1 to {MAX_LENGTH} characters."))?;
        self.0.add(user, text);
        Ok(format!("Saved for {user}: {text}"))
    }
}

fn tools() -> Vec<Tool> {
    let reads = ToolAnnotations::new().read_only(true).destructive(false).open_world(false);
    let nothing = object(json!({ "type": "object" }));
    let note = object(json!({
        "type": "object",
        "properties": { "text": { "type": "string", "minLength": 1, "maxLength": MAX_LENGTH } },
        "required": ["text"],
    }));
    vec![
        Tool::new("about", "Says what this app is. Anyone may ask.", nothing.clone())
            .with_annotations(reads.clone())
            .with_meta(declaring(json!({ "type": "noauth" }))),
        Tool::new("list_notes", "Lists your notes.", nothing)
            .with_annotations(reads.clone())
            .with_meta(declaring(json!({ "type": "oauth2", "scopes": [READ] }))),
        Tool::new("add_note", "Saves a note for you.", note)
            .with_annotations(reads.read_only(false))
            .with_meta(declaring(json!({ "type": "oauth2", "scopes": [WRITE] }))),
    ]
}

/// The SDK's `Tool` has no `securitySchemes`, and the gateway reads them from `_meta` too.
fn declaring(scheme: Value) -> MetaObject {
    MetaObject(object(json!({ "securitySchemes": [scheme] })))
}

/// Each user's notes, in memory.
#[derive(Default)]
struct Notes(Locked<VecDeque<Note>>);

struct Note {
    owner: String,
    text: String,
}

impl Notes {
    /// The oldest note makes room.
    pub fn add(&self, owner: &str, text: &str) {
        let mut notes = self.0.lock();
        if notes.len() == MAX_NOTES {
            notes.pop_front();
        }
        notes.push_back(Note { owner: owner.to_owned(), text: text.to_owned() });
    }

    /// The notes of `owner` that contain `query`, in any case.
    pub fn search(&self, owner: &str, query: &str) -> Vec<String> {
        let (notes, query) = (self.0.lock(), query.to_lowercase());
        let found = notes.iter().filter(|note| note.owner == owner && note.text.to_lowercase().contains(&query));
        found.map(|note| note.text.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_finds_only_their_own_notes_and_the_oldest_make_room() {
        let notes = Notes::default();
        notes.add("a", "First");
        assert_eq!(notes.search("a", "fir"), ["First"]);
        assert!(notes.search("a", "second").is_empty() && notes.search("b", "").is_empty());
        (0..MAX_NOTES).for_each(|_| notes.add("a", "later"));
        assert_eq!(notes.search("a", ""), ["later"; MAX_NOTES]);
    }
}
