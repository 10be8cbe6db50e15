//! Where each argument goes.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde_json::Value;

use super::body::{Body, Encoded, Encoding};
use super::names::Names;

use super::paths::RouteGuard;
use super::style::{self, QueryWriter, Shape, Style};
use super::twins;
use super::url::{Slot, UrlTemplate};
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
    /// Keeps it from reaching another of its API's operations.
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
        Self { name: name.to_owned(), argument: name.to_owned(), place, style }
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
        let (closed, guarded) = Default::default();
        Self { method, server, url, parameters, rest, declared, closed, guarded, allow_slashes: false, guard: None }
    }

    /// `text` is a JSON object that repeats no key and fits the tool's schema, and `parsed` is its value.
    pub fn fill(&self, text: &str, parsed: &Value) -> Result<Request, String> {
        twins::check(self, parsed)?;
        if self.guard.is_some() && self.rest.overrides_method(parsed) {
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
            None if self.method == Method::POST && self.parameters.is_empty() => Redirects::OnTheOrigin,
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
            query.add(&parameter.name, given(arguments, &parameter.argument)?.unwrap_or("null"), parameter.style)?;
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
        // A placeholder's argument always has its name.
        let Some(value) = given(arguments, name)? else { return Ok(None) };
        let parameter =
            self.parameters.iter().find(|parameter| parameter.name == name && parameter.place == Place::Placeholder);
        let style = parameter.map_or(Style::Plain, |parameter| parameter.style);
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
        for Parameter { argument: name, place, style, .. } in &self.parameters {
            let Place::Header(header) = place else { continue };
            let Some(value) = given(arguments, name)? else { continue };
            let text = style::expand(name, value, &style::strings(value, *style)?, *style);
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
