//! An operation's request body: which of its media types is sent, and how.

use std::collections::{BTreeMap, HashMap, HashSet};

use http::{HeaderValue, Method};
use serde_json::{Value, json};

use super::document::{Document, member};
use super::keywords::{file_argument, is_file, shortened};
use super::node::Node;
use super::operation::Operation;
use super::parameters::form_style;
use super::schema::Schemas;
use crate::backends::rest::{Body, Content, Encoding, Field, Style};
use crate::base::telemetry::clip;

const BRANCHES: [&str; 3] = ["allOf", "anyOf", "oneOf"];

pub struct RequestBody<'d> {
    pub body: Body,
    /// What the argument's schema is made from.
    pub schema: &'d Node,
    description: Option<&'d str>,
}

/// In the order of preference.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum MediaKind {
    Json,
    /// Such as `application/merge-patch+json`.
    OtherJson,
    Form,
    Multipart,
    Any,
    Text,
    Binary,
    Unsupported,
}

impl<'d> RequestBody<'d> {
    pub fn of(operation: &Operation<'d>, schemas: &mut Schemas<'d>) -> Result<Option<Self>, String> {
        let document = schemas.document;
        let written = document.follow(operation.body)?;
        let required = written["required"].is_true();
        let content = document.follow(&written["content"])?.members();
        let best = content.iter().copied().min_by_key(|(media, _)| kind(media));
        if best.is_none() && (required || !written.is_map() && !written.is_null()) {
            return Err("its `requestBody` names no media type".to_owned());
        }
        // Many servers and proxies drop the body of a GET.
        let is_idle = !required && matches!(operation.method, Method::GET | Method::HEAD);
        let Some((media_type, media)) = best.filter(|_| !is_idle) else { return Ok(None) };
        let media = document.follow(media)?;
        let binary = || {
            let is_binary = |media: &&str| matches!(kind(media), MediaKind::Any | MediaKind::Binary);
            Encoding::Binary(content.iter().map(|(media, _)| *media).filter(is_binary).map(essence).collect())
        };
        let schema = &media["schema"];
        let resolved = schemas.document.follow(schema)?;
        let is_object = resolved["type"].text().is_none_or(|name| name == "object");
        let (media_type, encoding) = match kind(media_type) {
            MediaKind::Any if is_file(resolved) => ("application/octet-stream", binary()),
            MediaKind::Json | MediaKind::OtherJson | MediaKind::Any if media_type.contains('*') => {
                ("application/json", Encoding::Json)
            }
            MediaKind::Json | MediaKind::OtherJson | MediaKind::Any => (media_type, Encoding::Json),
            MediaKind::Form if is_object => (media_type, Encoding::Form(fields(media, false, schemas)?)),
            MediaKind::Multipart if is_object => (media_type, Encoding::Multipart(fields(media, true, schemas)?)),
            MediaKind::Text if media_type.contains('*') => ("text/plain", Encoding::Text),
            MediaKind::Form => (media_type, Encoding::WrittenForm),
            MediaKind::Text => (media_type, Encoding::Text),
            MediaKind::Binary if media_type.contains('*') => ("application/octet-stream", binary()),
            MediaKind::Binary => (media_type, binary()),
            MediaKind::Multipart | MediaKind::Unsupported => {
                return Err(format!("its body is {} of a form that cannot be written", clip(media_type)));
            }
        };
        let media_type = HeaderValue::from_str(media_type).map_err(|_| "its body's media type is not valid")?;
        let body = Body { media_type, encoding, required };
        Ok(Some(Self { body, schema, description: member(&document.layers(operation.body)?, "description").text() }))
    }

    /// Whether its members could each be an argument.
    pub fn has_members(&self) -> bool {
        !matches!(self.body.encoding, Encoding::Text | Encoding::WrittenForm | Encoding::Binary(_))
    }

    /// The schema of an argument that is the whole body.
    pub fn whole(&self, schemas: &mut Schemas<'d>) -> Result<Value, String> {
        let media_type = self.body.media_type.to_str().unwrap_or_default();
        let is_string = schemas.document.follow(self.schema)?["type"].text() == Some("string");
        let mut schema = match self.body.encoding {
            Encoding::Binary(_) => file_argument(json!({ "contentMediaType": media_type })),
            Encoding::Text | Encoding::WrittenForm if !is_string || is_file(schemas.document.follow(self.schema)?) => {
                json!({ "type": "string", "contentMediaType": media_type })
            }
            _ => schemas.argument(self.schema)?,
        };
        if let Some(description) = self.description.filter(|text| !text.is_empty()) {
            schema["description"] = shortened(description).into();
        }
        Ok(schema)
    }
}

fn essence(media_type: &str) -> String {
    media_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

pub fn kind(media_type: &str) -> MediaKind {
    match essence(media_type).as_str() {
        "application/json" => MediaKind::Json,
        "application/x-www-form-urlencoded" => MediaKind::Form,
        "multipart/form-data" => MediaKind::Multipart,
        "*/*" | "application/*" => MediaKind::Any,
        other if other.ends_with("+json") || other.ends_with("/json") => MediaKind::OtherJson,
        other if other.starts_with("multipart/") => MediaKind::Unsupported,
        other if other.starts_with("text/") => MediaKind::Text,
        other if ["xml", "yaml", "ndjson", "jsonl", "graphql", "sql"].iter().any(|end| other.ends_with(end)) => {
            MediaKind::Text
        }
        _ => MediaKind::Binary,
    }
}

/// The fields of a form or of multipart, from every branch of its schema.
fn fields<'d>(
    media: &'d Node,
    is_multipart: bool,
    schemas: &mut Schemas<'d>,
) -> Result<BTreeMap<String, Field>, String> {
    let (document, mut fields) = (schemas.document, BTreeMap::new());
    for part in document.parts(&media["schema"], &BRANCHES)? {
        for (name, property) in document.properties(part)? {
            let encoding = &media["encoding"][name];
            let forms = document.parts(property, &[&BRANCHES[..], &["items"]].concat())?;
            schemas.spend(name.len() + forms.len())?;
            let named = encoding["contentType"]
                .text()
                .or_else(|| forms.iter().find_map(|form| form["contentMediaType"].text()));
            let named = named.and_then(|list| list.split(',').next()).map(str::trim);
            let media_type = named.filter(|media| !media.contains('*') && HeaderValue::from_str(media).is_ok());
            let has_style = encoding.get("style").or(encoding.get("explode")).is_some();
            let style = match encoding["contentType"].text().map(kind) {
                _ if has_style => form_style(encoding),
                Some(MediaKind::Json | MediaKind::OtherJson) if !is_multipart => Style::Json,
                _ => Style::Plain,
            };
            // Since 3.1, a file is written as a schema that says nothing: `items: {}` for several.
            let may_be_blank = match named.map(kind) {
                Some(kind) => matches!(kind, MediaKind::Any | MediaKind::Binary),
                None => !document.is_before_3_1 && document.follow(property)?.get("items").is_some(),
            };
            let (files, others): (Vec<&Node>, Vec<_>) =
                forms.into_iter().partition(|form| is_file(form) || may_be_blank && is_blank(form));
            let is_value = |form: &&Node| {
                form.get("properties").is_some()
                    || form["type"].text().is_some_and(|name| !matches!(name, "array" | "null"))
            };
            let content = match others.iter().any(is_value) {
                _ if files.is_empty() || !is_multipart => Content::Value,
                true => Content::FileOrValue,
                false => Content::File,
            };
            schemas.files.extend(files.into_iter().filter(|_| is_multipart).map(Node::identity));
            let allows_reserved = encoding["allowReserved"].is_true();
            let field = Field { style, allows_reserved, media_type: media_type.map(str::to_owned), content };
            fields.entry(name.to_owned()).or_insert(field);
        }
    }
    Ok(fields)
}

fn is_blank(schema: &Node) -> bool {
    schema.is_map() && schema.members().iter().all(|(keyword, _)| matches!(*keyword, "title" | "description"))
}

/// With one of these, the properties are not the whole of what a schema says.
const ENTANGLING: [&str; 14] = [
    "$dynamicRef",
    "anyOf",
    "oneOf",
    "not",
    "if",
    "enum",
    "const",
    "items",
    "patternProperties",
    "propertyNames",
    "dependentRequired",
    "dependentSchemas",
    "minProperties",
    "maxProperties",
];

pub struct Members<'d> {
    /// Each with every schema that it must fit. None is read-only.
    pub properties: Vec<(&'d str, Vec<&'d Node>)>,
    pub required: Vec<&'d str>,
    /// The schema of further members, if the document says that there may be any.
    pub others: Option<&'d Node>,
}

impl<'d> Members<'d> {
    /// `None` unless `schema` is a plain object, or `allOf` several.
    pub fn of(schema: &'d Node, schemas: &mut Schemas<'d>) -> Result<Option<Self>, String> {
        let schema = without_null(schemas.document, schema)?;
        let parts = schemas.document.parts(schema, &["allOf"])?;
        // With a discriminator, it stands for any schema that extends it, and those have more properties.
        let is_extended = schemas.document.follow(schema)?.get("discriminator").is_some();
        if is_extended || !parts.iter().all(|part| is_plain_object(part)) {
            return Ok(None);
        }
        let read_only = schemas.read_only(schema)?;
        let mut members = Self { properties: Vec::new(), required: Vec::new(), others: None };
        let mut places = HashMap::new();
        let properties = parts.iter().map(|part| schemas.document.properties(part)).collect::<Result<Vec<_>, _>>()?;
        for (name, property) in properties.concat() {
            if !read_only.contains(name) {
                let place = *places.entry(name).or_insert(members.properties.len());
                members.properties.extend((place == members.properties.len()).then(|| (name, Vec::new())));
                members.properties[place].1.push(property);
            }
        }
        let mut seen = HashSet::new();
        for name in parts.iter().flat_map(|part| part["required"].items()).filter_map(Node::text) {
            schemas.spend(name.len() + 1)?;
            if !read_only.contains(name) && seen.insert(name) {
                members.required.push(name);
                members.properties.extend((!places.contains_key(name)).then(|| (name, Vec::new())));
            }
        }
        let others = parts.iter().flat_map(|part| [&part["additionalProperties"], &part["unevaluatedProperties"]]);
        if others.clone().all(|schema| schema.flag() != Some(false)) {
            members.others = others.into_iter().find(|schema| schema.is_map() || schema.is_true());
        }
        Ok(Some(members).filter(|members| !members.properties.is_empty()))
    }
}

/// FastAPI writes an optional body as `anyOf` it and null.
fn without_null<'d>(document: &'d Document, schema: &'d Node) -> Result<&'d Node, String> {
    let outer = document.follow(schema)?;
    Ok(match outer["anyOf"].items() {
        [inner, null] if null["type"].text() == Some("null") && outer.get("properties").is_none() => inner,
        _ => schema,
    })
}

fn is_plain_object(schema: &Node) -> bool {
    let may_be_object = match &schema["type"] {
        Node::Null => true,
        Node::List(types) => types.iter().all(|name| matches!(name.text(), Some("object" | "null") | None)),
        one => one.text() == Some("object"),
    };
    schema.is_map() && may_be_object && ENTANGLING.iter().all(|keyword| schema.get(keyword).is_none())
}
