//! A request's body: JSON, a form, multipart, text or bytes.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT;
use http::HeaderValue;

use super::names::Names;
use super::style::{self, QueryWriter, Shape, Style};
use crate::base::crypto::{hex, random};
use crate::protocol::mcp::json::Object;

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
    /// The argument is base64.
    Binary,
}

#[derive(Clone)]
pub struct Field {
    /// In a form.
    pub style: Style,
    /// Of its part, in multipart.
    pub media_type: Option<String>,
    /// Whether its argument is a file in base64.
    pub is_file: bool,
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
            Encoding::Binary => decode("the body", value)?,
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
    for (name, member) in object.members() {
        if name.contains(|c: char| c.is_control() || matches!(c, '"' | '\\' | ';' | '%')) {
            return Err("a field's name holds a character that multipart cannot carry".to_owned());
        }
        let items = match Shape::of(member)? {
            Shape::Null => Vec::new(),
            Shape::List(items) => items,
            Shape::Scalar(_) | Shape::Map(_) => vec![member],
        };
        for item in items {
            body.extend(format!("--{boundary}\r\n").bytes());
            body.extend(part(name, fields.get(name), item)?);
            if body.len() > limit {
                return Err(format!("they take more than {limit} bytes once encoded; send less"));
            }
        }
    }
    body.extend(format!("--{boundary}--\r\n").bytes());
    Ok(body)
}

fn part(name: &str, field: Option<&Field>, value: &str) -> Result<Vec<u8>, String> {
    let mut head = format!("Content-Disposition: form-data; name=\"{name}\"");
    let (content, usual_type) = if field.is_some_and(|field| field.is_file) {
        head += &format!("; filename=\"{name}\"");
        (decode(&format!("`{name}`"), value)?, Some("application/octet-stream"))
    } else {
        (style::text(value).into_owned().into(), value.starts_with(['{', '[']).then_some("application/json"))
    };
    if let Some(media_type) = field.and_then(|field| field.media_type.as_deref()).or(usual_type) {
        head += &format!("\r\nContent-Type: {media_type}");
    }
    Ok([head.as_bytes(), b"\r\n\r\n", &content, b"\r\n"].concat())
}

fn decode(what: &str, value: &str) -> Result<Vec<u8>, String> {
    STANDARD_PAD_INDIFFERENT.decode(&*style::text(value)).map_err(|_| format!("{what} must be base64"))
}
