//! What Doorward answers and checks wherever it is the MCP server itself: for its own tools, and in
//! front of a server that has no Streamable HTTP.

use http::StatusCode;
use serde_json::json;

use super::Reply;
use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::{self, Call, Message, Method, header, rpc};

/// The two families of revisions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Era {
    /// Those that open with `initialize`.
    Handshake,
    Stateless,
}

/// What a server tells clients about itself.
pub struct Offer {
    /// Newest first.
    pub revisions: Vec<String>,
    /// A JSON object with the members of its `initialize` result.
    description: String,
}

/// A JSON-RPC error, with the HTTP status that it is sent under.
pub struct RpcError {
    pub status: StatusCode,
    /// The `error` member, as JSON text.
    pub error: String,
}

impl Era {
    /// Only a stateless request names its revision in its body, so an unknown one there counts as stateless.
    pub fn of(call: &Call) -> Self {
        let is_other = |revision: &str| !mcp::HANDSHAKE_REVISIONS.contains(&revision);
        match call.is_stateless() || call.messages()[0].revision.as_deref().is_some_and(is_other) {
            true => Self::Stateless,
            false => Self::Handshake,
        }
    }
}

impl Offer {
    /// Doorward's own, under its name. `capabilities` is a JSON object.
    pub fn new(revisions: &[&str], capabilities: &str, instructions: Option<&str>, title: Option<&str>) -> Self {
        let mut info = mcp::implementation();
        if let Some(title) = title {
            info["title"] = json!(title);
        }
        let mut description = Object::default();
        description.set("capabilities", capabilities);
        description.set("serverInfo", info.to_string());
        if let Some(instructions) = instructions {
            description.set("instructions", json::quote(instructions));
        }
        Self {
            revisions: revisions.iter().map(|&revision| revision.to_owned()).collect(),
            description: description.to_string(),
        }
    }

    /// That of a server which gave `result` to `initialize`. Each revision only adds to the last, so
    /// the older ones are on offer too.
    pub fn of_initialize(result: &Object<'_>) -> Self {
        let spoken = result.string("protocolVersion");
        let older =
            HANDSHAKE_REVISIONS.into_iter().filter(|known| spoken.as_deref().is_none_or(|spoken| *known < spoken));
        let revisions = spoken.as_deref().into_iter().chain(older).map(str::to_owned).collect();
        Self { revisions, description: result.to_string() }
    }

    /// That of a stateless server which answers `server/discover` itself. `revisions` is its JSON list of them.
    pub fn of_revisions(revisions: &str) -> Self {
        let revisions = json::array(revisions, 100).unwrap_or_default().into_iter().filter_map(json::string);
        Self { revisions: revisions.map(String::from).collect(), description: "{}".to_owned() }
    }

    /// The result of `initialize`, `server/discover` or `ping`, as JSON text. `None` for any other
    /// message, and for one that the call's revision lacks.
    pub fn answer(&self, call: &Call, message: &Message) -> Option<String> {
        let description = || Object::parse_wide(&self.description).unwrap_or_default();
        match message.method {
            Method::Initialize if !call.is_stateless() => {
                let (params, mut result) = (call.params(message), description());
                let mut offered = self.revisions.iter().filter(|revision| !mcp::is_stateless(revision));
                let (newest, asked) = (offered.clone().next()?, params.string("protocolVersion"));
                let agreed = offered.find(|revision| asked.as_deref() == Some(revision.as_str())).unwrap_or(newest);
                result.set("protocolVersion", json::quote(agreed));
                Some(result.to_string())
            }
            Method::Discover => {
                let mut result = description();
                let info = result.get("serverInfo").unwrap_or("{}");
                result.set("_meta", format!(r#"{{"io.modelcontextprotocol/serverInfo":{info}}}"#));
                result.remove("serverInfo");
                result.set("supportedVersions", json!(self.revisions).to_string());
                Some(result.to_string())
            }
            Method::Ping if !call.is_stateless() => Some("{}".to_owned()),
            _ => None,
        }
    }
}

impl RpcError {
    pub fn new(status: StatusCode, code: i32, message: &str) -> Self {
        Self { status, error: json!({ "code": code, "message": message }).to_string() }
    }

    /// The reply to the request `id`.
    pub fn reply(self, id: Option<&str>) -> Reply {
        Reply::json(self.status, rpc::error_object(id, self.error))
    }

    /// For a revision that a server without any stateless one lacks. A client falls back to
    /// `initialize` only if the code is none of the stateless revisions'.
    pub fn handshake_only() -> Self {
        let why = "Unsupported protocol version; this server speaks only the revisions that begin with `initialize`";
        Self::new(StatusCode::BAD_REQUEST, rpc::INVALID_REQUEST, why)
    }
}

/// The revisions that Doorward serves over HTTP, newest first.
pub const REVISIONS: [&str; 4] = {
    let [oldest, middle, newest] = mcp::HANDSHAKE_REVISIONS;
    [mcp::STATELESS_REVISION, newest, middle, oldest]
};

/// All the revisions that open with `initialize`, newest first.
pub const HANDSHAKE_REVISIONS: [&str; 4] = [REVISIONS[1], REVISIONS[2], REVISIONS[3], mcp::FIRST_REVISION];

/// Refuses a request in a revision that is not `offered`. `initialize` negotiates its own.
pub fn check_revision(call: &Call, offered: &[impl AsRef<str>]) -> Result<(), RpcError> {
    let offered = || offered.iter().map(AsRef::as_ref);
    let asked = header::text(call.headers(), &header::REVISION).filter(|_| call.method() != Some(Method::Initialize));
    match asked.filter(|asked| !offered().any(|revision| revision == *asked)) {
        None => Ok(()),
        Some(_) if !offered().any(mcp::is_stateless) => Err(RpcError::handshake_only()),
        Some(asked) => {
            let error = rpc::unsupported_revision(asked, &offered().collect::<Vec<_>>());
            Err(RpcError { status: StatusCode::BAD_REQUEST, error: error.to_string() })
        }
    }
}

/// Refuses a stateless request that lacks what the server of such a request must insist on.
pub fn check_stateless(call: &Call, message: &Message) -> Result<(), RpcError> {
    let meta =
        call.body().get(message.spans.meta.clone()).and_then(|meta| Object::parse_wide(str::from_utf8(meta).ok()?));
    let has_capabilities = meta.is_some_and(|meta| meta.get(mcp::META_CAPABILITIES).is_some());
    if message.revision.is_none() || !has_capabilities {
        let why = format!("`_meta` must hold {} and {}", mcp::META_REVISION, mcp::META_CAPABILITIES);
        return Err(RpcError::new(StatusCode::BAD_REQUEST, rpc::INVALID_PARAMS, &why));
    }
    if matches!(message.method_name(), "initialize" | "tasks/list" | "tasks/result") {
        return Err(RpcError::new(StatusCode::NOT_FOUND, rpc::METHOD_NOT_FOUND, "This revision has no such method"));
    }
    // A balancer may route by it, to the replica that has the task.
    if message.method == Method::Task
        && let Some(task) = call.params(message).get("taskId")
        && !call.headers().get(header::NAME).is_some_and(|name| header::mirrors(name, task))
    {
        let why = "The Mcp-Name header must be present and match `taskId`";
        return Err(RpcError::new(StatusCode::BAD_REQUEST, rpc::HEADER_MISMATCH, why));
    }
    Ok(())
}

/// Adds what the stateless revisions require of a result.
pub fn complete_result(result: String, method: Method, stateless: bool) -> String {
    let Some(mut members) = Object::parse(&result).filter(|_| stateless || method == Method::Discover) else {
        return result;
    };
    if members.get("resultType").is_none() {
        members.set("resultType", r#""complete""#);
    }
    if method.is_cacheable() {
        // A reload may change any of it at any time.
        members.set("ttlMs", "0");
        members.set("cacheScope", r#""private""#);
    }
    members.to_string()
}

/// The HTTP status of a response with the JSON-RPC `error`. Only the stateless revisions tell errors by it.
pub fn status_of(era: Era, error: Option<i32>) -> StatusCode {
    match (era, error) {
        (Era::Stateless, Some(rpc::METHOD_NOT_FOUND)) => StatusCode::NOT_FOUND,
        (Era::Stateless, Some(code)) if is_stateless_error(code) => StatusCode::BAD_REQUEST,
        _ => StatusCode::OK,
    }
}

/// Whether only a server of a stateless revision sends this code.
pub fn is_stateless_error(code: i32) -> bool {
    const MISSING_CAPABILITY: i32 = -32021;
    matches!(code, rpc::HEADER_MISMATCH | MISSING_CAPABILITY | rpc::UNSUPPORTED_REVISION)
}
