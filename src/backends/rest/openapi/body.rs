//! An operation's request body: which of its media types is sent, and how.

use std::collections::BTreeMap;

use http::{HeaderValue, Method};
use serde_json::{Value, json};

use super::keywords::{is_file, shortened};
use super::node::Node;
use super::operation::Operation;
use super::parameters::form_style;
use super::schema::Schemas;
use crate::backends::rest::{Body, Encoding, Field, Style};
use crate::base::telemetry::clip;

const BRANCHES: [&str; 3] = ["allOf", "anyOf", "oneOf"];

pub struct Declared<'d> {
    pub body: Body,
    /// What the argument's schema is made from.
    pub schema: &'d Node,
    description: Option<&'d str>,
}

/// In the order of preference.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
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

impl<'d> Declared<'d> {
    pub fn of(operation: &Operation<'d>, schemas: &mut Schemas<'d>) -> Result<Option<Self>, String> {
        let written = schemas.document.follow(&operation.node["requestBody"])?;
        let required = written["required"].is_true();
        let best = written["content"].members().into_iter().min_by_key(|(media, _)| kind(media));
        // Many servers and proxies drop the body of a GET.
        let is_idle = !required && matches!(operation.method, Method::GET | Method::HEAD);
        let Some((media_type, media)) = best.filter(|_| !is_idle) else { return Ok(None) };
        let schema = &media["schema"];
        let resolved = schemas.document.follow(schema)?;
        let is_object = resolved["type"].text().is_none_or(|it| it == "object");
        let (media_type, encoding) = match kind(media_type) {
            Kind::Any if is_file(resolved) => ("application/octet-stream", Encoding::Binary),
            Kind::Json | Kind::OtherJson | Kind::Any if media_type.contains('*') => {
                ("application/json", Encoding::Json)
            }
            Kind::Json | Kind::OtherJson | Kind::Any => (media_type, Encoding::Json),
            Kind::Form if is_object => (media_type, Encoding::Form(fields(media, schemas)?)),
            Kind::Multipart if is_object => (media_type, Encoding::Multipart(fields(media, schemas)?)),
            Kind::Text if media_type.contains('*') => ("text/plain", Encoding::Text),
            Kind::Form => (media_type, Encoding::WrittenForm),
            Kind::Text => (media_type, Encoding::Text),
            Kind::Binary if media_type.contains('*') => ("application/octet-stream", Encoding::Binary),
            Kind::Binary => (media_type, Encoding::Binary),
            Kind::Multipart | Kind::Unsupported => {
                return Err(format!("its body is {} of a form that cannot be written", clip(media_type)));
            }
        };
        let media_type = HeaderValue::from_str(media_type).map_err(|_| "its body's media type is not valid")?;
        let body = Body { media_type, encoding, required };
        Ok(Some(Self { body, schema, description: written["description"].text() }))
    }

    /// Whether its members could each be an argument.
    pub fn has_members(&self) -> bool {
        !matches!(self.body.encoding, Encoding::Text | Encoding::WrittenForm | Encoding::Binary)
    }

    /// The schema of an argument that is the whole body.
    pub fn whole(&self, schemas: &mut Schemas<'d>) -> Result<Value, String> {
        let media_type = self.body.media_type.to_str().unwrap_or_default();
        let is_string = schemas.document.follow(self.schema)?["type"].text() == Some("string");
        let mut schema = match self.body.encoding {
            Encoding::Binary => {
                json!({ "type": "string", "contentEncoding": "base64", "contentMediaType": media_type })
            }
            Encoding::Text | Encoding::WrittenForm if !is_string || is_file(schemas.document.follow(self.schema)?) => {
                json!({ "type": "string", "contentMediaType": media_type })
            }
            _ => schemas.argument(self.schema)?,
        };
        if let Some(description) = self.description.filter(|it| !it.is_empty()) {
            schema["description"] = shortened(description).into();
        }
        Ok(schema)
    }
}

fn kind(media_type: &str) -> Kind {
    let essence = media_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    match essence.as_str() {
        "application/json" => Kind::Json,
        "application/x-www-form-urlencoded" => Kind::Form,
        "multipart/form-data" => Kind::Multipart,
        "*/*" | "application/*" => Kind::Any,
        other if other.ends_with("+json") || other.ends_with("/json") => Kind::OtherJson,
        other if other.starts_with("multipart/") => Kind::Unsupported,
        other if other.starts_with("text/") => Kind::Text,
        other if ["xml", "yaml", "ndjson", "jsonl", "graphql", "sql"].iter().any(|it| other.ends_with(it)) => {
            Kind::Text
        }
        _ => Kind::Binary,
    }
}

/// The fields of a form or of multipart, from every branch of its schema.
fn fields<'d>(media: &'d Node, schemas: &mut Schemas<'d>) -> Result<BTreeMap<String, Field>, String> {
    let mut fields = BTreeMap::new();
    for part in schemas.document.parts(&media["schema"], &BRANCHES)? {
        for (name, property) in part["properties"].members() {
            let encoding = &media["encoding"][name];
            let forms = schemas.document.parts(property, &[&BRANCHES[..], &["items"]].concat())?;
            schemas.spend(name.len() + forms.len())?;
            let has_style = encoding.get("style").or(encoding.get("explode")).is_some();
            let named =
                encoding["contentType"].text().or_else(|| forms.iter().find_map(|it| it["contentMediaType"].text()));
            let media_type = named.and_then(|list| list.split(',').next()).map(str::trim);
            let media_type = media_type.filter(|it| !it.contains('*') && HeaderValue::from_str(it).is_ok());
            let style = if has_style { form_style(encoding) } else { Style::Plain };
            let field =
                Field { style, media_type: media_type.map(str::to_owned), is_file: forms.into_iter().any(is_file) };
            fields.entry(name.to_owned()).or_insert(field);
        }
    }
    Ok(fields)
}
