//! The app's MCP server, on the official SDK: three tools that declare who may call them.

use std::sync::Arc;

use http::request::Parts;
use rmcp::model::{
    CallToolRequestParams, CallToolResponse, CallToolResult, ContentBlock, Implementation, ListToolsResult, MetaObject,
    PaginatedRequestParams, ServerCapabilities, ServerConfig, Tool, ToolAnnotations, object,
};
use rmcp::service::RequestContext;
use rmcp::{ErrorData, RoleServer, ServerHandler};
use serde_json::{Value, json};

use super::notes::{MAX_LENGTH, Notes};
use crate::cli::demo::scopes::{READ, WRITE};

pub struct Server(pub Arc<Notes>);

impl ServerHandler for Server {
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
            ("add_note", Some(user)) => self.add_note(user, call.arguments.as_ref().and_then(|it| it.get("text"))),
            ("list_notes" | "add_note", None) => Err("Notes need a signed-in user.".to_owned()),
            _ => return Err(ErrorData::invalid_params("Unknown tool", None)),
        };
        Ok(match outcome {
            Ok(text) => CallToolResult::success(vec![ContentBlock::text(text)]).into(),
            Err(text) => CallToolResult::error(vec![ContentBlock::text(text)]).into(),
        })
    }
}

impl Server {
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
