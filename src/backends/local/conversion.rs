//! Makes a tool's result of whatever a plain HTTP handler answers. A result is written once, into
//! room that has been charged for.

use std::fmt::{self, Display, Write};

use base64::display::Base64Display;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Response, StatusCode};
use serde::de::IgnoredAny;
use serde_json::Value;

use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::{header, rpc};

/// The most that a result and its JSON-RPC response hold beside the reply's body and the id.
pub const FRAME: usize = 1024;
/// How much of a 4xx's body the model gets to read.
const MAX_ERROR_TEXT: usize = 4096;
const MAX_MEDIA_TYPE: usize = 255;
const MAX_BLOCKS: usize = 100_000;
const RESULT_KEYS: [&str; 5] = ["content", "structuredContent", "isError", "_meta", "resultType"];

/// The most that `from_reply` makes of `reply`.
pub fn largest_result(reply: &Response<Bytes>) -> usize {
    let body = reply.body();
    if reply.status().is_success() && is_file(&media_type(reply), body) {
        return FRAME + body.len() / 3 * 4;
    }
    let escaped = |byte: &u8| match byte {
        b'"' | b'\\' | b'\n' | b'\r' | b'\t' => 2,
        0..0x20 => r"\u0000".len(),
        _ => 1,
    };
    let quoted = |chunk: std::str::Utf8Chunk<'_>| {
        chunk.valid().as_bytes().iter().map(escaped).sum::<usize>() + chunk.invalid().len() * '\u{fffd}'.len_utf8()
    };
    FRAME + body.len() + body.utf8_chunks().map(quoted).sum::<usize>()
}

/// The result, and whether it is a tool error. Fails, in words for the log, if the reply is the fault of the handler
/// or of the config. Only a handler's reply `may_be_mcp`: an API answers with data, even where one of its users has
/// made that look like a result.
pub fn from_reply(reply: &Response<Bytes>, may_be_mcp: bool, capacity: usize) -> Result<(String, bool), String> {
    let (status, body) = (reply.status(), reply.body());
    if matches!(status, StatusCode::UNAUTHORIZED | StatusCode::PROXY_AUTHENTICATION_REQUIRED) {
        return Err(format!(
            "it answered {status} to Doorward's own credential; it never gets the caller's token, so check \
             `headers`, `assertion` and `token_exchange`"
        ));
    }
    if !(status.is_success() || status.is_client_error()) {
        return Err(format!("it answered {status}"));
    }
    if !body.is_empty() && !header::is_uncompressed(reply.headers()) {
        return Err("its answer is compressed, unasked".to_owned());
    }
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let text = str::from_utf8(body).ok();
    let own = text.filter(|_| may_be_mcp).and_then(as_result);
    let is_error = status.is_client_error() || own.as_ref().is_some_and(|own| own.get("isError") == Some("true"));
    let media = media_type(reply);
    let mut result = String::with_capacity(capacity);
    let written = match (own, text) {
        _ if status.is_success() && is_file(&media, body) => write_file(&mut result, &media, reply.body()),
        (Some(own), _) => write_own(&mut result, &own, status.is_client_error()),
        _ if status.is_client_error() => return Ok((refusal(status, body), true)),
        (_, Some(text)) if is_object(text) => {
            write!(result, r#"{{"content":{},"structuredContent":{text}}}"#, Text(body))
        }
        _ if body.trim_ascii().is_empty() => write!(result, r#"{{"content":{}}}"#, Text(b"Done.")),
        _ => write!(result, r#"{{"content":{}}}"#, Text(body)),
    };
    written.map(|()| (result, is_error)).map_err(|error| error.to_string())
}

/// The result that holds this object.
pub fn of_data(data: &Value) -> String {
    let text = data.to_string();
    format!(r#"{{"content":{},"structuredContent":{text}}}"#, Text(text.as_bytes()))
}

fn refusal(status: StatusCode, body: &[u8]) -> String {
    let said = String::from_utf8_lossy(&body[..body.len().min(MAX_ERROR_TEXT)]);
    let said = said[..said.floor_char_boundary(MAX_ERROR_TEXT)].trim();
    rpc::tool_error(format!("The request was refused ({status}). {said}").trim_end()).to_string()
}

fn media_type(reply: &Response<Bytes>) -> String {
    let written = header::text(reply.headers(), &CONTENT_TYPE).and_then(|text| text.split(';').next());
    written.filter(|media| media.len() <= MAX_MEDIA_TYPE).unwrap_or_default().trim().to_ascii_lowercase()
}

fn is_file(media: &str, body: &[u8]) -> bool {
    match media.split('/').next() {
        _ if body.is_empty() => false,
        Some("image" | "audio") => true,
        Some("text") => false,
        _ => !media.ends_with("json") && !media.ends_with("xml") && str::from_utf8(body).is_err(),
    }
}

fn is_object(text: &str) -> bool {
    text.trim_start().starts_with('{') && serde_json::from_str::<IgnoredAny>(text).is_ok()
}

fn write_file(result: &mut String, media: &str, body: &[u8]) -> fmt::Result {
    let data = Base64Display::new(body, &STANDARD);
    let quoted = json::quote(if media.is_empty() { "application/octet-stream" } else { media });
    match media.split('/').next() {
        Some(kind @ ("image" | "audio")) => {
            write!(result, r#"{{"content":[{{"type":"{kind}","data":"{data}","mimeType":{quoted}}}]}}"#)
        }
        _ => write!(
            result,
            r#"{{"content":[{{"type":"resource","resource":{{"uri":"tool://result","mimeType":{quoted},"blob":"{data}"}}}}]}}"#
        ),
    }
}

/// `text`, if it is meant as a result and can be made one that a strict client takes.
fn as_result(text: &str) -> Option<Object<'_>> {
    let written = Object::parse(text).filter(|written| !written.has_duplicates())?;
    let is_table = |key| set(&written, key).is_none_or(|value| value.starts_with('{'));
    let has_types = is_table("structuredContent")
        && is_table("_meta")
        && set(&written, "isError").is_none_or(|value| matches!(value, "true" | "false"));
    let has_content = match written.get("content") {
        None => has_only_result_keys(&written) && set(&written, "structuredContent").is_some(),
        Some(_) => has_blocks(&written),
    };
    (has_types && has_content).then_some(written)
}

fn write_own(result: &mut String, own: &Object<'_>, is_refusal: bool) -> fmt::Result {
    match own.get("content") {
        Some(content) => write!(result, r#"{{"content":{content}"#)?,
        None => write!(result, r#"{{"content":{}"#, Text(own.get("structuredContent").unwrap_or_default().as_bytes()))?,
    }
    for key in own.keys() {
        let value = match key {
            "content" => None,
            "isError" if is_refusal => None,
            "structuredContent" | "_meta" | "isError" => set(own, key),
            _ => own.get(key),
        };
        value.map_or(Ok(()), |value| write!(result, ",{}:{value}", json::quote(key)))?;
    }
    result.write_str(if is_refusal { r#","isError":true}"# } else { "}" })
}

/// Serializers write null for what is not set.
fn set<'a>(object: &'a Object<'_>, key: &str) -> Option<&'a str> {
    object.get(key).filter(|value| *value != "null")
}

/// Many REST replies have a `content` of their own, such as a page of rows, so its items decide.
fn has_blocks(reply: &Object<'_>) -> bool {
    let is_block = |block: &&str| {
        let Some(block) = Object::parse(block) else { return false };
        let has = |key| block.get(key).is_some_and(|value| value.starts_with('"'));
        match block.string("type").as_deref() {
            Some("text") => has("text"),
            Some("image" | "audio") => has("data") && has("mimeType"),
            Some("resource_link") => has("uri") && has("name"),
            Some("resource") => block.object("resource").is_some(),
            _ => false,
        }
    };
    let blocks = reply.get("content").and_then(|content| json::array(content, MAX_BLOCKS));
    blocks.is_some_and(|blocks| blocks.iter().all(is_block) && (!blocks.is_empty() || has_only_result_keys(reply)))
}

fn has_only_result_keys(reply: &Object<'_>) -> bool {
    reply.keys().all(|key| RESULT_KEYS.contains(&key))
}

/// A `content` of one text block. It is escaped as it is written, so that no second copy is made.
struct Text<'a>(&'a [u8]);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"[{"type":"text","text":""#)?;
        for chunk in self.0.utf8_chunks() {
            let mut rest = chunk.valid();
            while let Some(at) = rest.bytes().position(|byte| matches!(byte, 0..0x20 | b'"' | b'\\')) {
                f.write_str(&rest[..at])?;
                match rest.as_bytes()[at] {
                    b'"' => f.write_str("\\\""),
                    b'\\' => f.write_str(r"\\"),
                    b'\n' => f.write_str(r"\n"),
                    b'\r' => f.write_str(r"\r"),
                    b'\t' => f.write_str(r"\t"),
                    control => write!(f, "\\u{control:04x}"),
                }?;
                rest = &rest[at + 1..];
            }
            f.write_str(rest)?;
            if !chunk.invalid().is_empty() {
                f.write_char('\u{fffd}')?;
            }
        }
        f.write_str(r#""}]"#)
    }
}
