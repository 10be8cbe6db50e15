//! A request's body: JSON, a form, multipart, text or bytes.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT;
use http::HeaderValue;
use percent_encoding::percent_encode_byte;

use super::names::Names;
use super::style::{self, QueryWriter, Shape, Style};
use crate::base::crypto::{hex, random};
use crate::protocol::mcp::json::{self, Object};

#[derive(Clone)]
pub struct Body {
    pub media_type: HeaderValue,
    pub encoding: Encoding,
    /// Whether it is sent even if it has no member.
    pub required: bool,
}

#[derive(Clone)]
pub enum Encoding {
    Json,
    /// With the declared fields, as is `Multipart`.
    Form(BTreeMap<String, Field>),
    Multipart(BTreeMap<String, Field>),
    /// The argument is a string.
    Text,
    /// The argument is a string, which the caller has encoded as a form.
    WrittenForm,
    /// The argument is a file, of one of these media types or ranges.
    Binary(Vec<String>),
}

#[derive(Clone)]
pub struct Field {
    pub style: Style,
    pub allows_reserved: bool,
    /// Of its part, in multipart.
    pub media_type: Option<String>,
    pub content: Content,
}

/// What a field's argument is.
#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    Value,
    File,
    /// A file, if it can be read as one.
    FileOrValue,
}

/// An argument that is base64, or `{ "name", "type", "data" }`.
struct File {
    name: Option<String>,
    media_type: Option<String>,
    data: Vec<u8>,
}

pub struct Encoded {
    pub media_type: HeaderValue,
    pub bytes: Vec<u8>,
}

impl Body {
    pub const JSON: Self =
        Self { media_type: HeaderValue::from_static("application/json"), encoding: Encoding::Json, required: true };

    /// `value` is JSON text. The result has about `limit` bytes at most.
    pub(super) fn encode(&self, value: &str, limit: usize, names: &Names<'_>) -> Result<Encoded, String> {
        let mut media_type = self.media_type.clone();
        let bytes = match &self.encoding {
            Encoding::Json => value.into(),
            Encoding::Text => style::text(value).into_owned().into(),
            Encoding::WrittenForm => written_form(value, names)?,
            Encoding::Binary(ranges) => {
                let file = File::read("the body", value)?;
                let is_in = |own: &str, range: &String| {
                    range == own
                        || range == "*/*"
                        || range.strip_suffix('*').is_some_and(|start| own.starts_with(start))
                };
                // As JSON, the bytes could hold arguments that no rule has seen.
                let is_declared = |own: &String| !own.contains("json") && ranges.iter().any(|range| is_in(own, range));
                media_type =
                    file.media_type.filter(is_declared).and_then(|own| own.try_into().ok()).unwrap_or(media_type);
                file.data
            }
            Encoding::Form(fields) => form(fields, value, limit, names)?,
            Encoding::Multipart(fields) => {
                // No caller can guess it, and so none can end a part early.
                let boundary = hex(&random::<16>());
                let header = format!("multipart/form-data; boundary={boundary}");
                media_type = header.try_into().unwrap_or(media_type);
                multipart(fields, value, &boundary, limit, names)?
            }
        };
        Ok(Encoded { media_type, bytes })
    }
}

/// The members of `value`, of which none has an undeclared name that stands for another.
fn checked_members<'a>(
    fields: &BTreeMap<String, Field>,
    value: &'a str,
    names: &Names<'_>,
) -> Result<Object<'a>, String> {
    let Shape::Map(object) = Shape::of(value)? else { return Err("the body must be an object".to_owned()) };
    object.keys().filter(|name| !fields.contains_key(*name)).try_for_each(|name| names.claim(name, name))?;
    Ok(object)
}

fn form(fields: &BTreeMap<String, Field>, value: &str, limit: usize, names: &Names<'_>) -> Result<Vec<u8>, String> {
    let object = checked_members(fields, value, names)?;
    let mut pairs = QueryWriter::new(String::new(), limit, names);
    for (name, member) in object.members() {
        pairs.allows_reserved = fields.get(name).is_some_and(|field| field.allows_reserved);
        pairs.add(name, member, fields.get(name).map_or(Style::Plain, |field| field.style))?;
    }
    Ok(pairs.encoded.replace("%20", "+").into())
}

fn written_form(value: &str, names: &Names<'_>) -> Result<Vec<u8>, String> {
    let text = style::text(value);
    // Some servers take a `;` for a `&`.
    let mut pairs = text.split(';').flat_map(|part| url::form_urlencoded::parse(part.as_bytes()));
    pairs.by_ref().take(Object::MAX_MEMBERS).try_for_each(|(name, _)| names.claim(&name, "body"))?;
    if pairs.next().is_some() {
        return Err(format!("the form has more than {} fields", Object::MAX_MEMBERS));
    }
    Ok(text.as_bytes().into())
}

fn multipart(
    fields: &BTreeMap<String, Field>,
    value: &str,
    boundary: &str,
    limit: usize,
    names: &Names<'_>,
) -> Result<Vec<u8>, String> {
    let object = checked_members(fields, value, names)?;
    let mut body = Vec::new();
    let mut add = |name: &str, (head, content): (String, Vec<u8>)| {
        if name.contains(|c: char| c.is_control() || matches!(c, '"' | '\\' | ';' | '%')) {
            return Err("a field's name holds a character that multipart cannot carry".to_owned());
        }
        body.extend(format!("--{boundary}\r\nContent-Disposition: form-data; name=\"{name}\"{head}\r\n\r\n").bytes());
        body.extend(content);
        body.extend(b"\r\n");
        if body.len() > limit {
            Err(format!("they take more than {limit} bytes once encoded; send less"))
        } else {
            Ok(())
        }
    };
    for (name, member) in object.members() {
        let field = fields.get(name);
        match (Shape::of(member)?, field.filter(|field| field.style != Style::Plain && field.content == Content::Value))
        {
            (Shape::Null, _) => {}
            (_, Some(styled)) => {
                let mut pairs = QueryWriter::new(String::new(), limit, names);
                pairs.add(name, member, styled.style)?;
                for (name, text) in url::form_urlencoded::parse(pairs.encoded.as_bytes()) {
                    add(&name, (String::new(), text.as_bytes().into()))?;
                }
            }
            (Shape::List(items), None) => items.into_iter().try_for_each(|item| add(name, part(name, field, item)?))?,
            (Shape::Scalar(_) | Shape::Map(_), None) => add(name, part(name, field, member)?)?,
        }
    }
    body.extend(format!("--{boundary}--\r\n").bytes());
    Ok(body)
}

/// What a part's head has after its name, and its content.
fn part(name: &str, field: Option<&Field>, value: &str) -> Result<(String, Vec<u8>), String> {
    let declared = field.and_then(|field| field.media_type.as_deref());
    let (file, declared) = match field.map_or(Content::Value, |field| field.content) {
        Content::Value => (None, declared),
        Content::File => (Some(File::read(&format!("`{name}`"), value)?), declared),
        Content::FileOrValue => File::read(name, value).map_or((None, None), |file| (Some(file), declared)),
    };
    let Some(file) = file else {
        let media_type = declared.or(value.starts_with(['{', '[']).then_some("application/json"));
        let head = media_type.map(|media_type| format!("\r\nContent-Type: {media_type}"));
        return Ok((head.unwrap_or_default(), style::text(value).into_owned().into()));
    };
    let guessed = file.name.as_ref().and_then(|name| mime_guess::from_path(name).first_raw());
    let media_type = file.media_type.as_deref().or(guessed.filter(|_| declared.is_none())).or(declared);
    // No parser may find the end of the name, another parameter or a folder in it.
    let mut filename = String::new();
    for c in file.name.as_deref().unwrap_or(name).chars() {
        match c.is_control() || matches!(c, '"' | '\\' | '/' | ';' | '%') {
            true => filename.extend(c.to_string().bytes().map(percent_encode_byte)),
            false => filename.push(c),
        }
    }
    let media_type = media_type.unwrap_or("application/octet-stream");
    Ok((format!("; filename=\"{filename}\"\r\nContent-Type: {media_type}"), file.data))
}

impl File {
    /// `what` names the argument in an error.
    fn read(what: &str, value: &str) -> Result<Self, String> {
        const MAX_TEXT: usize = 255;
        let members = Object::parse(value).unwrap_or_default();
        let has_others = members.keys().any(|key| !matches!(key, "name" | "type" | "data"));
        let data = json::string(members.get("data").unwrap_or(value)).filter(|_| !has_others);
        // The `base64` command wraps its lines.
        let data = data.map(|data| if data.contains('\n') { data.replace(['\r', '\n'], "").into() } else { data });
        let data = data.and_then(|data| STANDARD_PAD_INDIFFERENT.decode(&*data).ok());
        let data = data.ok_or_else(|| format!("{what} must be base64, or an object with that as its `data`"))?;
        let [name, media_type] = ["name", "type"].map(|key| members.string(key).filter(|text| !text.is_empty()));
        if name.as_ref().is_some_and(|name| name.len() > MAX_TEXT || matches!(name.trim(), "" | "." | "..")) {
            return Err(format!("the name of {what} must be a file's, of at most {MAX_TEXT} bytes"));
        }
        let media_type =
            media_type.map(|media| media.split(';').next().unwrap_or_default().trim().to_ascii_lowercase());
        let is_token = |text: &str| {
            !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-._".contains(&byte))
        };
        // A server would look for further fields in a form.
        let is_valid = |media: &String| {
            let is_form = media.starts_with("multipart/") || media.contains("form-urlencoded");
            media.len() <= MAX_TEXT
                && !is_form
                && media.split_once('/').is_some_and(|(kind, sub)| is_token(kind) && is_token(sub))
        };
        if !media_type.as_ref().is_none_or(is_valid) {
            return Err(format!("the type of {what} must be a file's media type, such as image/png"));
        }
        Ok(Self { name: name.map(Into::into), media_type, data })
    }
}
