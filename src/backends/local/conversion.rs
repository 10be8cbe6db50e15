//! Makes a tool's result of whatever a plain HTTP handler answers. A result is written once, into
//! room that has been charged for.

use std::fmt::{self, Display, Write};

use base64::display::Base64Display;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::{CONTENT_TYPE, LOCATION};
use http::{HeaderValue, Method, Response, StatusCode};
use percent_encoding::percent_decode_str;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::{Handler, fields};
use crate::backends::rest::can_be_set;
use crate::base::net::HttpUrl;
use crate::base::secret::redact;
use crate::protocol::mcp::header;
use crate::protocol::mcp::json::{self, Object};

/// The most that a result and its JSON-RPC response hold beside the reply's body and the id.
pub const FRAME: usize = 1024;
/// How much of a 4xx's body the model gets to read.
const MAX_ERROR_TEXT: usize = 4096;
const MAX_MEDIA_TYPE: usize = 255;
const MAX_BLOCKS: usize = 100_000;
/// Of one header's value, or of a link.
const MAX_HEADER: usize = 8 * 1024;
/// Claude fails every later turn of a conversation that holds an image of another type.
const IMAGE_TYPES: [&str; 4] = ["image/png", "image/jpeg", "image/gif", "image/webp"];
const RESULT_KEYS: [&str; 5] = ["content", "structuredContent", "isError", "_meta", "resultType"];

/// The most that `from_reply` makes of `reply`.
pub fn largest_result(reply: &Response<Bytes>, handler: &Handler) -> usize {
    let body = reply.body();
    let shown =
        handler.reply.headers.iter().map(String::as_str).chain(reply.status().is_redirection().then_some("location"));
    let line = |name: &str| {
        reply.headers().get_all(name).iter().map(|value| 2 * (name.len() + value.len()) + 4).sum::<usize>()
    };
    let frame = FRAME + shown.map(line).sum::<usize>();
    if reply.status().is_success() && is_file(&media_type(reply), body) {
        return frame + body.len() / 3 * 4;
    }
    let escaped = |byte: &u8| match byte {
        b'"' | b'\\' | b'\n' | b'\r' | b'\t' => 2,
        0..0x20 => r"\u0000".len(),
        _ => 1,
    };
    let quoted = |chunk: std::str::Utf8Chunk<'_>| {
        chunk.valid().as_bytes().iter().map(escaped).sum::<usize>() + chunk.invalid().len() * '\u{fffd}'.len_utf8()
    };
    frame + body.len() + body.utf8_chunks().map(quoted).sum::<usize>()
}

/// `body` with only the handler's `fields`. `None` if it is no JSON object or list, or is a result of the handler's own.
pub fn filtered(body: &[u8], handler: &Handler) -> Option<Vec<u8>> {
    let text =
        str::from_utf8(without_mark(body)).ok().filter(|text| handler.api.is_some() || as_result(text).is_none())?;
    fields::keep(text, &handler.reply.fields)
}

/// The tool error for a reply that is over `max_result_size`.
pub fn oversized(reply: &Response<Bytes>, handler: &Handler) -> Option<String> {
    let (limit, body) = (handler.reply.max_size?, reply.body());
    let size = if is_file(&media_type(reply), body) { body.len().div_ceil(3) * 4 } else { body.len() };
    (reply.status().is_success() && size > limit).then(|| {
        let text = format!("The call ran, but its result has {size} bytes, and at most {limit} are shown. Do not repeat a change; for a read, ask for less.");
        tool_error(&text, &shown_headers(reply, handler))
    })
}

/// The result, and whether it is a tool error. Fails, in words for the log, if the reply is the fault of the handler
/// or of the config.
pub fn from_reply(
    reply: &Response<Bytes>,
    handler: &Handler,
    is_stateless: bool,
    capacity: usize,
) -> Result<(String, bool), String> {
    let (status, body) = (reply.status(), reply.body());
    if matches!(status, StatusCode::UNAUTHORIZED | StatusCode::PROXY_AUTHENTICATION_REQUIRED) {
        return Err(format!(
            "it answered {status} to Doorward's own credential; it never gets the caller's token, so check \
             `headers`, `assertion` and `token_exchange`"
        ));
    }
    if let Some(link) = link(reply, handler) {
        return Ok((link, false));
    }
    if !(status.is_success() || status.is_client_error()) {
        return Err(format!("it answered {status}"));
    }
    if !body.is_empty() && !header::is_uncompressed(reply.headers()) {
        return Err("its answer is compressed, unasked".to_owned());
    }
    // An API answers with data, even where one of its users has made that look like a result.
    let may_be_mcp = handler.api.is_none() && handler.reply.fields.is_empty();
    let text = str::from_utf8(without_mark(body)).ok();
    let own = text.filter(|_| may_be_mcp).and_then(as_result);
    let is_error = status.is_client_error() || own.as_ref().is_some_and(|own| own.get("isError") == Some("true"));
    let (media, headers) = (media_type(reply), shown_headers(reply, handler));
    let mut result = String::with_capacity(capacity);
    let written = match own {
        _ if status.is_success() && is_file(&media, body) => {
            write!(result, r#"{{"content":[{}{headers}]}}"#, File(&media, body))
        }
        Some(own) => write_own(&mut result, &own, status.is_client_error(), is_stateless),
        None if status.is_client_error() => {
            return Ok((tool_error(&refusal(status, without_mark(body)), &headers), true));
        }
        None => {
            let body = without_mark(body);
            let shown = if body.trim_ascii().is_empty() { b"Done." } else { body };
            let is_data = |text: &&str| {
                let start = text.trim_start().chars().next();
                let is_wanted =
                    start == Some('{') || handler.reply.has_widget && (start == Some('[') || media.ends_with("json"));
                is_wanted && serde_json::from_str::<IgnoredAny>(text).is_ok()
            };
            match text.filter(is_data) {
                Some(data) => {
                    write!(result, r#"{{"content":[{}{headers}],"structuredContent":{}}}"#, Text(body), AsObject(data))
                }
                None => write!(result, r#"{{"content":[{}{headers}]}}"#, Text(shown)),
            }
        }
    };
    written.map(|()| (result, is_error)).map_err(|error| error.to_string())
}

/// The result that holds this object.
pub fn of_data(data: &Value) -> String {
    let text = data.to_string();
    format!(r#"{{"content":[{}],"structuredContent":{text}}}"#, Text(text.as_bytes()))
}

fn refusal(status: StatusCode, body: &[u8]) -> String {
    let said = String::from_utf8_lossy(&body[..body.len().min(MAX_ERROR_TEXT)]);
    let said = said[..said.floor_char_boundary(MAX_ERROR_TEXT)].trim();
    format!("The request was refused ({status}). {said}").trim_end().to_owned()
}

/// `headers` are from `shown_headers`.
fn tool_error(text: &str, headers: &str) -> String {
    format!(r#"{{"content":[{}{headers}],"isError":true}}"#, Text(text.as_bytes()))
}

/// The result for a GET that is answered with a redirect, whose `Location` is a whole URL by now.
fn link(reply: &Response<Bytes>, handler: &Handler) -> Option<String> {
    let is_link = reply.status().is_redirection() && handler.route.method == Method::GET;
    let location = reply.headers().get(LOCATION).filter(|_| is_link)?;
    let uri = shown_value(location, handler)?;
    let url = HttpUrl::parse(&uri).ok()?;
    let name = url.url().path().rsplit('/').find(|step| !step.is_empty()).unwrap_or("link");
    Some(json!({ "content": [{ "type": "resource_link", "uri": uri, "name": name }] }).to_string())
}

/// A comma and a text block with the handler's `reply_headers`, or nothing if the reply has none of them.
fn shown_headers(reply: &Response<Bytes>, handler: &Handler) -> String {
    let mut lines = Vec::new();
    for name in &handler.reply.headers {
        let values = reply.headers().get_all(name).iter().filter_map(|value| shown_value(value, handler));
        lines.extend(values.map(|value| format!("{name}: {value}")));
    }
    if lines.is_empty() { String::new() } else { format!(",{}", Text(lines.join("\n").as_bytes())) }
}

/// A header's value, without the query parameters that the config's URL sets or that carry the API's key. Servers
/// repeat those in their links. `None` if it is too long, or still holds a secret in some other place.
fn shown_value(value: &HeaderValue, handler: &Handler) -> Option<String> {
    /// A shorter value, such as `v=2`, would be found by chance.
    const MIN_SECRET: usize = 8;
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().replace('+', " ");
    let fixed = handler.route.url.fixed_query();
    let closed: Vec<_> = fixed.iter().map(|(name, _)| name).chain(&handler.route.closed).cloned().collect();
    let mut rest = str::from_utf8(value.as_bytes()).ok().filter(|text| text.len() <= MAX_HEADER)?;
    let mut shown = String::new();
    while let Some((before, after)) = rest.split_once('?') {
        let (query, after) = after.split_at(after.find(['>', '#', '"', ' ']).unwrap_or(after.len()));
        let is_open = |pair: &&str| can_be_set(&decode(pair.split('=').next().unwrap_or_default()), &closed);
        let query = query.split('&').filter(is_open).collect::<Vec<_>>().join("&");
        shown.extend([before, if query.is_empty() { "" } else { "?" }, &query]);
        rest = after;
    }
    shown.push_str(rest);
    // A link may hold another, encoded once more.
    let decoded = [decode(&shown), decode(&decode(&shown))];
    let repeats = |text: &str| {
        fixed.iter().any(|(_, value)| value.len() >= MIN_SECRET && text.contains(&value.replace('+', " ")))
    };
    let has_secret = redact(&shown) != shown || decoded.iter().any(|text| repeats(text) || redact(text) != *text);
    (!has_secret).then_some(shown)
}

fn without_mark(body: &[u8]) -> &[u8] {
    body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body)
}

fn media_type(reply: &Response<Bytes>) -> String {
    let written = header::text(reply.headers(), &CONTENT_TYPE).and_then(|text| text.split(';').next());
    written.filter(|media| media.len() <= MAX_MEDIA_TYPE).unwrap_or_default().trim().to_ascii_lowercase()
}

fn is_file(media: &str, body: &[u8]) -> bool {
    match media.split('/').next() {
        _ if body.is_empty() => false,
        Some("image") if media.ends_with("xml") => str::from_utf8(body).is_err(),
        Some("image" | "audio") => true,
        Some("text") => false,
        _ => !media.ends_with("json") && !media.ends_with("xml") && str::from_utf8(body).is_err(),
    }
}

/// `text`, if it is meant as a result and can be made one that a strict client takes.
fn as_result(text: &str) -> Option<Object<'_>> {
    let written = Object::parse(text).filter(|written| !written.has_duplicates())?;
    let has_types = set(&written, "_meta").is_none_or(|meta| meta.starts_with('{'))
        && set(&written, "isError").is_none_or(|value| matches!(value, "true" | "false"));
    let has_content = match written.get("content") {
        None => has_only_result_keys(&written) && set(&written, "structuredContent").is_some(),
        Some(_) => has_blocks(&written),
    };
    (has_types && has_content).then_some(written)
}

fn write_own(result: &mut String, own: &Object<'_>, is_refusal: bool, is_stateless: bool) -> fmt::Result {
    match own.get("content") {
        Some(content) => write!(result, r#"{{"content":{content}"#)?,
        None => {
            write!(result, r#"{{"content":[{}]"#, Text(own.get("structuredContent").unwrap_or_default().as_bytes()))?
        }
    }
    for key in own.keys() {
        let value = match key {
            "content" => None,
            "isError" if is_refusal => None,
            // Only an object is allowed here before 2026-07-28.
            "structuredContent" if !is_stateless => {
                set(own, key).map_or(Ok(()), |data| write!(result, r#","{key}":{}"#, AsObject(data)))?;
                None
            }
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

/// JSON text, in an object unless it is one.
struct AsObject<'a>(&'a str);

impl Display for AsObject<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.trim_start().starts_with('{') { f.write_str(self.0) } else { write!(f, r#"{{"result":{}}}"#, self.0) }
    }
}

/// A block with bytes of this media type.
struct File<'a>(&'a str, &'a [u8]);

impl Display for File<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(media, body) = *self;
        let data = Base64Display::new(body, &STANDARD);
        let quoted = json::quote(if media.is_empty() { "application/octet-stream" } else { media });
        match media.split('/').next().filter(|kind| *kind == "audio" || IMAGE_TYPES.contains(&media)) {
            Some(kind) => write!(f, r#"{{"type":"{kind}","data":"{data}","mimeType":{quoted}}}"#),
            None => write!(
                f,
                r#"{{"type":"resource","resource":{{"uri":"tool://result","mimeType":{quoted},"blob":"{data}"}}}}"#
            ),
        }
    }
}

/// A text block. It is escaped as it is written, so that no second copy is made.
struct Text<'a>(&'a [u8]);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"{"type":"text","text":""#)?;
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
        f.write_str(r#""}"#)
    }
}
