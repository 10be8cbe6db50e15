//! Where each argument goes.

use std::borrow::Cow;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde_json::{Value, json};

use super::body::{Body, Encoded, Encoding};
use super::names::Names;
use super::paths::RouteGuard;
use super::style::{self, QueryWriter, Shape, Style};
use super::url::{Slot, UrlTemplate};
use super::{hosts, twins};
use crate::base::net::HttpUrl;
use crate::protocol::mcp::json::{self, Object};

/// Of the URL, and of each header. Servers take less.
const MAX_HEAD_PART: usize = 32 * 1024;

/// An argument goes out under its own name, and no other argument can set that name. Only where an
/// API uses one name in two places are there two values for it, and `guarded` rules that out.
#[derive(Clone)]
pub struct Route {
    pub method: Method,
    /// A handler's origin, or an API's base URL.
    pub server: HttpUrl,
    pub url: UrlTemplate,
    pub parameters: Vec<Parameter>,
    pub rest: Remainder,
    /// The names that the schema gives to arguments and to the body's members.
    pub declared: Vec<String>,
    /// Names that no argument may set, beside those in the URL: an API's own credentials.
    pub closed: Vec<String>,
    /// The arguments that a rule checks or sets.
    pub guarded: Vec<String>,
    pub allow_slashes: bool,
    /// Each safe name under which an argument is listed, with its own name.
    pub aliases: Vec<(String, String)>,
    /// Whether it comes from an OpenAPI document.
    pub is_api: bool,
    /// Keeps it from reaching another route of its endpoint.
    pub guard: Option<RouteGuard>,
}

#[derive(Clone)]
pub struct Parameter {
    /// Its name in the request.
    pub name: String,
    /// Its name in the tool's schema, which differs where an API has two parameters of one name.
    pub argument: String,
    pub place: Place,
    pub style: Style,
    /// Goes out if the argument is absent.
    pub default: Option<Value>,
    pub null_is_absent: bool,
    pub allows_reserved: bool,
}

#[derive(Clone, PartialEq)]
pub enum Place {
    Placeholder,
    Query,
    Header(HeaderName),
}

/// What becomes of the arguments that are no parameter.
#[derive(Clone)]
pub enum Remainder {
    /// The schema allows none.
    Nothing,
    Query,
    /// They are the body's members.
    Members(Body),
    /// The one of this name is the whole body.
    Argument(String, Body),
}

impl Parameter {
    pub fn new(name: &str, place: Place, style: Style) -> Self {
        Self {
            name: name.to_owned(),
            argument: name.to_owned(),
            place,
            style,
            default: None,
            null_is_absent: false,
            allows_reserved: false,
        }
    }

    /// The JSON text that goes out, if any does.
    fn value<'a>(&self, arguments: &'a Object<'_>) -> Result<Option<Cow<'a, str>>, String> {
        Ok(match arguments.get(&self.argument) {
            Some("null") if !self.null_is_absent => None,
            Some("null") | None => self.default.as_ref().map(|default| default.to_string().into()),
            Some(_) => given(arguments, &self.argument)?.map(Cow::Borrowed),
        })
    }
}

impl Remainder {
    /// Laravel reads `_method` from a JSON body too.
    fn overrides_method(&self, arguments: &Value) -> bool {
        match self {
            Self::Nothing | Self::Query => false,
            Self::Members(_) => arguments.get("_method").is_some(),
            Self::Argument(name, _) => arguments[name].get("_method").is_some(),
        }
    }
}

/// Which 307 or 308 is followed. The secrets and the body go along.
#[derive(Clone, Copy, PartialEq)]
pub enum Redirects {
    OnTheOrigin,
    /// To the same path, with or without a slash at its end.
    ForASlash,
    Never,
}

pub struct Request {
    pub target: HttpUrl,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Request {
    /// About what it holds.
    pub fn size(&self) -> usize {
        self.body.len()
            + 2 * self.target.url().as_str().len()
            + self.headers.values().map(HeaderValue::len).sum::<usize>()
    }
}

/// The most that a body may grow to from arguments of this size.
pub fn largest_body(arguments: usize) -> usize {
    3 * arguments + 64 * 1024
}

impl Route {
    /// A handler's. `declared` are the properties of its schema.
    pub fn plain(method: Method, server: HttpUrl, url: UrlTemplate, declared: Vec<String>) -> Self {
        let parameters =
            url.placeholders().map(|name| Parameter::new(name, Place::Placeholder, Style::Plain)).collect();
        let rest = match method {
            Method::GET | Method::HEAD | Method::OPTIONS | Method::DELETE => Remainder::Query,
            _ => Remainder::Members(Body::JSON),
        };
        let (closed, guarded, aliases) = Default::default();
        Self {
            method,
            server,
            url,
            parameters,
            rest,
            declared,
            closed,
            guarded,
            allow_slashes: false,
            aliases,
            is_api: false,
            guard: None,
        }
    }

    /// Puts each argument under its own name, and takes out of `parsed` the nulls that stand for no argument.
    /// Returns the text for `fill`.
    pub fn normalize<'t>(&self, text: &'t str, parsed: &mut Value) -> Result<Cow<'t, str>, String> {
        let Some(members) = parsed.as_object_mut() else { return Ok(text.into()) };
        let mut renamed = None;
        for (safe, own) in &self.aliases {
            let Some(value) = members.shift_remove(safe) else { continue };
            if members.insert(own.clone(), value).is_some() {
                return Err(format!("`{safe}` and `{own}` are one argument; give only `{safe}`"));
            }
            let mut object = renamed.take().or_else(|| Object::parse_wide(text)).ok_or("there are too many")?;
            object.set(own, object.get(safe).unwrap_or("null").to_owned());
            object.remove(safe);
            renamed = Some(object);
        }
        for Parameter { argument, .. } in self.parameters.iter().filter(|parameter| parameter.null_is_absent) {
            if members.get(argument).is_some_and(Value::is_null) {
                members.shift_remove(argument);
            }
        }
        Ok(renamed.map_or(text.into(), |object| object.to_string().into()))
    }

    /// `message` with the name under which each argument is listed.
    pub fn with_listed_names(&self, message: String) -> String {
        let rename = |message: String, (safe, own): &(String, String)| {
            let marks = [("\"", "\""), ("`", "`"), ("/", ":"), ("/", "/")];
            marks.iter().fold(message, |text, (open, close)| {
                text.replace(&format!("{open}{own}{close}"), &format!("{open}{safe}{close}"))
            })
        };
        self.aliases.iter().fold(message, rename)
    }

    /// What is still checked under `validate = false`: that each argument of `listed` is declared, and that none which
    /// goes into a URL, a header or a form is an object where a plain value is declared.
    pub fn minimal_schema(&self, listed: &Value) -> Value {
        let plain = json!({ "not": { "type": "object" }, "items": { "not": { "type": ["object", "array"] } } });
        let has_json_body = |name: &str| match &self.rest {
            Remainder::Members(body) => matches!(body.encoding, Encoding::Json),
            Remainder::Argument(own, _) => own == name,
            Remainder::Nothing | Remainder::Query => false,
        };
        let property = |name: &String| {
            let safe = self.aliases.iter().find(|(_, own)| own == name).map_or(name, |(safe, _)| safe);
            let schema = &listed["properties"][safe];
            let takes_objects = |schema: &Value| !schema.is_null() && hosts::takes(schema, listed, "object");
            let is_parameter = self.parameters.iter().any(|parameter| parameter.argument == *name);
            let is_free = takes_objects(schema)
                || takes_objects(&schema["items"]) && schema["items"] != json!({})
                || !is_parameter && has_json_body(name);
            (name.clone(), if is_free { json!({}) } else { plain.clone() })
        };
        // An API's `declared` also has the fields of a form that are no arguments.
        let is_argument = |name: &&String| {
            !self.is_api || listed["properties"].get(name).is_some() || self.aliases.iter().any(|(_, own)| own == *name)
        };
        let is_open = listed["additionalProperties"] != false
            && ["unevaluatedProperties", "$ref", "allOf", "anyOf", "oneOf"]
                .iter()
                .all(|keyword| listed.get(keyword).is_none());
        json!({ "type": "object", "properties": Value::from_iter(self.declared.iter().filter(is_argument).map(property)), "additionalProperties": is_open })
    }

    /// `text` is a JSON object that repeats no key and fits the tool's schema, and `parsed` is its value.
    pub fn fill(&self, text: &str, parsed: &Value) -> Result<Request, String> {
        twins::check(self, parsed)?;
        if self.is_api && self.rest.overrides_method(parsed) {
            return Err("`_method` cannot be set, since some servers take it for the request's method".to_owned());
        }
        let arguments = match Shape::of(text) {
            // They pass as they are, however many.
            _ if self.parameters.is_empty() && self.has_json_members() => Object::default(),
            Ok(Shape::Map(arguments)) => arguments,
            Ok(_) => return Err("they must be an object".to_owned()),
            Err(why) => return Err(why),
        };
        let names = Names::new(self, &arguments);
        let target = self.target(&arguments, &names)?;
        let mut headers = self.headers(&arguments)?;
        let Some(body) = self.body(text, &arguments, &names)? else {
            return Ok(Request { target, headers, body: Bytes::new() });
        };
        headers.insert(CONTENT_TYPE, body.media_type);
        Ok(Request { target, headers, body: body.bytes.into() })
    }

    pub fn redirects(&self) -> Redirects {
        match &self.guard {
            _ if !self.is_api && self.method == Method::POST && self.parameters.is_empty() => Redirects::OnTheOrigin,
            Some(guard) if guard.has_slash_twin() => Redirects::Never,
            _ => Redirects::ForASlash,
        }
    }

    fn has_json_members(&self) -> bool {
        matches!(self.rest, Remainder::Members(Body { encoding: Encoding::Json, required: true, .. }))
    }

    fn target(&self, arguments: &Object<'_>, names: &Names<'_>) -> Result<HttpUrl, String> {
        let value = |name: &str, slot| self.placeholder(name, slot, arguments);
        let path = self.url.fill_path(&value)?;
        if self.guard.as_ref().is_some_and(|guard| guard.leads_elsewhere(&path)) {
            return Err("with these values, the path could be that of another operation".to_owned());
        }
        if !self.guarded.is_empty() && self.url.is_ambiguous(&self.guarded, &value)? {
            return Err("values that share a part of the URL cannot hold the text that separates them".to_owned());
        }
        self.claim_matrix_names(arguments, names)?;
        let free: Vec<_> = self.others(arguments).filter(|_| matches!(self.rest, Remainder::Query)).collect();
        for (name, _) in &free {
            if !self.declared.iter().any(|known| known == name)
                || self.url.query_names.iter().any(|fixed| fixed.eq_ignore_ascii_case(name))
            {
                names.claim(name, name)?;
            }
        }
        let mut query = QueryWriter::new(self.url.fill_query(&value)?, MAX_HEAD_PART, names);
        for parameter in self.parameters.iter().filter(|parameter| parameter.place == Place::Query) {
            query.allows_reserved = parameter.allows_reserved;
            query.add(&parameter.name, parameter.value(arguments)?.as_deref().unwrap_or("null"), parameter.style)?;
        }
        for (name, _) in free {
            query.add(name, given(arguments, name)?.unwrap_or("null"), Style::Plain)?;
        }
        if self.url.base().len() + path.len() + query.encoded.len() >= MAX_HEAD_PART {
            return Err(format!("the URL would be longer than {MAX_HEAD_PART} bytes; send less"));
        }
        self.server.below(&path, &query.encoded).ok_or_else(|| "they make no valid URL".to_owned())
    }

    /// An exploded object's keys are names in a path, as they are in a query.
    fn claim_matrix_names(&self, arguments: &Object<'_>, names: &Names<'_>) -> Result<(), String> {
        for Parameter { argument, .. } in
            self.parameters.iter().filter(|parameter| parameter.style == Style::Matrix { explode: true })
        {
            if let Shape::Map(object) = Shape::of(given(arguments, argument)?.unwrap_or("null"))? {
                object.keys().try_for_each(|key| names.claim(key, argument))?;
            }
        }
        Ok(())
    }

    fn placeholder(&self, name: &str, slot: Slot, arguments: &Object<'_>) -> Result<Option<String>, String> {
        let parameter =
            self.parameters.iter().find(|parameter| parameter.name == name && parameter.place == Place::Placeholder);
        let Some(parameter) = parameter else { return Ok(None) };
        let Some(value) = parameter.value(arguments)? else { return Ok(None) };
        let (value, style) = (&*value, parameter.style);
        let strings = style::strings(value, style)?;
        if slot == Slot::Route && (strings.is_empty() || !strings.iter().all(|text| self.keeps_route(text))) {
            let slashes = if self.allow_slashes { "" } else { "`/`, `\\` or " };
            let what = format!("be empty, `.` or `..`, or hold {slashes}a control character");
            return Err(format!("`{name}` is part of a path, so it cannot {what}"));
        }
        let encoded: Vec<_> = strings.iter().map(|text| style::encode(text)).collect();
        Ok(Some(style::expand(name, value, &encoded, style)))
    }

    /// Encoding is not enough: many frameworks decode a path before they route it, and Java's drop
    /// what follows a `;`.
    fn keeps_route(&self, value: &str) -> bool {
        let is_step = |segment: &str| matches!(segment.split(';').next().unwrap_or_default().trim(), "" | "." | "..");
        let slashes = ['/', '\\'];
        (self.allow_slashes || !value.contains(slashes))
            && !value.contains(char::is_control)
            && !value.split(slashes).any(is_step)
    }

    fn headers(&self, arguments: &Object<'_>) -> Result<HeaderMap, String> {
        let mut headers = HeaderMap::new();
        for parameter @ Parameter { argument: name, place, style, .. } in &self.parameters {
            let Place::Header(header) = place else { continue };
            let Some(value) = parameter.value(arguments)? else { continue };
            let text = style::expand(name, &value, &style::strings(&value, *style)?, *style);
            let value = HeaderValue::try_from(text).ok().filter(|value| value.to_str().is_ok());
            headers
                .insert(header, value.ok_or_else(|| format!("`{name}` is a header, so it must be printable ASCII"))?);
        }
        Ok(headers)
    }

    fn body(&self, text: &str, arguments: &Object<'_>, names: &Names<'_>) -> Result<Option<Encoded>, String> {
        let limit = largest_body(text.len());
        match &self.rest {
            Remainder::Nothing | Remainder::Query => Ok(None),
            Remainder::Argument(name, body) => {
                arguments.get(name).map(|value| body.encode(value, limit, names)).transpose()
            }
            Remainder::Members(body) if !body.required && self.others(arguments).next().is_none() => Ok(None),
            Remainder::Members(body) if self.parameters.is_empty() => body.encode(text, limit, names).map(Some),
            Remainder::Members(body) => {
                let member = |(name, value)| format!("{}:{value}", json::quote(name));
                let members: Vec<_> = self.others(arguments).map(member).collect();
                body.encode(&format!("{{{}}}", members.join(",")), limit, names).map(Some)
            }
        }
    }

    fn others<'a>(&'a self, arguments: &'a Object<'_>) -> impl Iterator<Item = (&'a str, &'a str)> {
        arguments.members().filter(|(name, _)| !self.parameters.iter().any(|parameter| parameter.argument == *name))
    }
}

/// An argument that goes into the request's head, unless it is missing or null.
fn given<'a>(arguments: &'a Object<'_>, name: &str) -> Result<Option<&'a str>, String> {
    match arguments.get(name) {
        Some(value) if value.len() > MAX_HEAD_PART => Err(format!("`{name}` is longer than {MAX_HEAD_PART} bytes")),
        value => Ok(value.filter(|value| *value != "null")),
    }
}
