//! The JSON-RPC answers that Doorward writes itself.

use std::fmt::Display;

use serde_json::{Value, json};

use super::json::quote;
use super::json::string;

pub const PARSE_ERROR: i32 = -32700;
pub const INVALID_REQUEST: i32 = -32600;
pub const METHOD_NOT_FOUND: i32 = -32601;
pub const INVALID_PARAMS: i32 = -32602;
pub const INTERNAL_ERROR: i32 = -32603;
pub const RESOURCE_NOT_FOUND: i32 = -32002;
pub const HEADER_MISMATCH: i32 = -32020;
pub const UNSUPPORTED_REVISION: i32 = -32022;

/// Whether an error with this code answers a mistake in the request, rather than tells of a failure.
pub fn blames_caller(code: i32) -> bool {
    const MISSING_CAPABILITY: i32 = -32021;
    const ELICITATION_REQUIRED: i32 = -32042;
    let of_json_rpc = [PARSE_ERROR, INVALID_REQUEST, METHOD_NOT_FOUND, INVALID_PARAMS];
    let of_mcp = [RESOURCE_NOT_FOUND, HEADER_MISMATCH, MISSING_CAPABILITY, UNSUPPORTED_REVISION, ELICITATION_REQUIRED];
    of_json_rpc.contains(&code) || of_mcp.contains(&code)
}

/// Whether two ids, each JSON text, are the same.
pub fn is_same_id(first: &str, second: &str) -> bool {
    let number = |text: &str| text.parse::<f64>().ok();
    first == second
        || string(first).is_some_and(|first| Some(first) == string(second))
        || number(first).is_some_and(|first| Some(first) == number(second))
}

/// `id` and `result` are JSON text.
pub fn result(id: &str, result: impl Display) -> String {
    format!(r#"{{"jsonrpc":"2.0","id":{id},"result":{result}}}"#)
}

pub fn error(id: Option<&str>, code: i32, message: &str) -> String {
    error_object(id, format_args!(r#"{{"code":{code},"message":{}}}"#, quote(message)))
}

pub fn unsupported_revision(asked: &str, supported: &[impl serde::Serialize]) -> Value {
    let data = json!({ "supported": supported, "requested": asked });
    json!({ "code": UNSUPPORTED_REVISION, "message": "Unsupported protocol version", "data": data })
}

pub fn error_object(id: Option<&str>, error: impl Display) -> String {
    format!(r#"{{"jsonrpc":"2.0","id":{},"error":{error}}}"#, id.unwrap_or("null"))
}

/// The result of a tool that failed, in words that the model can read.
pub fn tool_error(text: &str) -> Value {
    json!({ "content": [{ "type": "text", "text": text }], "isError": true })
}
