//! Where each argument goes.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method};
use serde_json::Value;

use super::body::{Body, Encoded, Encoding};
use super::names::Names;
use super::parameter::{Parameter, Place, Rest};
use super::paths::Among;
use super::style::{self, Pairs, Shape, Style};
use super::twins;
use super::url::{Slot, UrlTemplate};
use crate::base::net::HttpUrl;
use crate::protocol::mcp::json::{self, Object};

/// Of the URL, and of each header. Servers take less.
const MAX_HEAD_PART: usize = 32 * 1024;

/// An argument goes out under its own name, and no other argument can set that name. Only where an
/// API uses one name in two places are there two values for it, and `guarded` rules that out.
pub struct Route {
    pub method: Method,
    pub url: UrlTemplate,
    pub parameters: Vec<Parameter>,
    pub rest: Rest,
    /// The names that the schema gives to arguments and to the body's members.
    pub declared: Vec<String>,
    /// Names that no argument may set, beside those in the URL: an API's own credentials.
    pub closed: Vec<String>,
    /// The arguments that a rule checks or sets.
    pub guarded: Vec<String>,
    pub allow_slashes: bool,
    /// For an API: where this is among its operations.
    pub among: Option<Among>,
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
    pub fn plain(method: Method, url: UrlTemplate, declared: Vec<String>) -> Self {
        let parameters =
            url.placeholders().map(|name| Parameter::new(name, Place::Placeholder, Style::Plain)).collect();
        let rest = match method {
            Method::GET | Method::HEAD | Method::OPTIONS | Method::DELETE => Rest::Query,
            _ => Rest::Members(Body::JSON),
        };
        let (closed, guarded) = Default::default();
        Self { method, url, parameters, rest, declared, closed, guarded, allow_slashes: false, among: None }
    }

    /// `text` is a JSON object that repeats no key and fits the tool's schema, and `parsed` is the same.
    pub fn fill(&self, text: &str, parsed: &Value) -> Result<Request, String> {
        twins::check(&self.guarded, &self.parameters, &self.rest, parsed)?;
        if self.among.is_some() && self.rest.overrides_method(parsed) {
            return Err("`_method` cannot be set, since some servers take it for the request's method".to_owned());
        }
        let arguments = match Shape::of(text) {
            // They pass as they are, however many.
            _ if self.parameters.is_empty() && self.has_json_members() => Object::default(),
            Ok(Shape::Map(arguments)) => arguments,
            Ok(_) => return Err("they must be an object".to_owned()),
            Err(why) => return Err(why),
        };
        let in_url = self.url.query_names();
        let own = self.declared.iter().map(String::as_str).chain(arguments.keys());
        let mut names = Names::new(own, in_url.iter().chain(&self.closed).map(String::as_str)).guarding(&self.guarded);

        let target = self.target(&arguments, &in_url, &mut names)?;
        let mut headers = self.headers(&arguments)?;
        let Some(body) = self.body(text, &arguments, &mut names)? else {
            return Ok(Request { target, headers, body: Bytes::new() });
        };
        headers.insert(CONTENT_TYPE, body.media_type);
        Ok(Request { target, headers, body: body.bytes.into() })
    }

    pub fn redirects(&self) -> Redirects {
        match &self.among {
            None if self.method == Method::POST && self.parameters.is_empty() => Redirects::OnTheOrigin,
            Some(among) if among.has_slash_twin() => Redirects::Never,
            _ => Redirects::ForASlash,
        }
    }

    fn has_json_members(&self) -> bool {
        matches!(self.rest, Rest::Members(Body { encoding: Encoding::Json, required: true, .. }))
    }

    fn target(&self, arguments: &Object<'_>, in_url: &[String], names: &mut Names) -> Result<HttpUrl, String> {
        let value = |name: &str, slot| self.placeholder(name, slot, arguments);
        let path = self.url.fill_path(&value)?;
        if self.among.as_ref().is_some_and(|among| among.leads_elsewhere(&path)) {
            return Err("with these values, the path could be that of another operation".to_owned());
        }
        if !self.guarded.is_empty() && self.url.blurs(&self.guarded, &value)? {
            return Err("values that share a part of the URL cannot hold the text that separates them".to_owned());
        }
        self.claim_matrix_names(arguments, names)?;
        let free: Vec<_> = self.others(arguments).filter(|_| matches!(self.rest, Rest::Query)).collect();
        for (name, _) in &free {
            if !self.declared.iter().any(|it| it == name) || in_url.iter().any(|it| it.eq_ignore_ascii_case(name)) {
                names.claim(name, name)?;
            }
        }
        let mut query = Pairs::new(self.url.fill_query(&value)?, MAX_HEAD_PART, names);
        for parameter in self.parameters.iter().filter(|it| it.place == Place::Query) {
            query.add(&parameter.name, given(arguments, &parameter.argument)?.unwrap_or("null"), parameter.style)?;
        }
        for (name, _) in free {
            query.add(name, given(arguments, name)?.unwrap_or("null"), Style::Plain)?;
        }
        let mark = if query.encoded.is_empty() { "" } else { "?" };
        let url = [self.url.base(), &path, mark, &query.encoded].concat();
        if url.len() > MAX_HEAD_PART {
            return Err(format!("the URL would be longer than {MAX_HEAD_PART} bytes; send less"));
        }
        HttpUrl::parse(&url).map_err(|_| "they make no valid URL".to_owned())
    }

    /// An exploded object's keys are names in a path, as they are in a query.
    fn claim_matrix_names(&self, arguments: &Object<'_>, names: &mut Names) -> Result<(), String> {
        for Parameter { argument, .. } in
            self.parameters.iter().filter(|it| it.style == Style::Matrix { explode: true })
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
        let parameter = self.parameters.iter().find(|it| it.name == name && it.place == Place::Placeholder);
        let style = parameter.map_or(Style::Plain, |it| it.style);
        let strings = style::strings(value, style)?;
        if slot == Slot::Route && (strings.is_empty() || !strings.iter().all(|it| self.keeps_route(it))) {
            let slashes = if self.allow_slashes { "" } else { "`/`, `\\` or " };
            let what = format!("be empty, `.` or `..`, or hold {slashes}a control character");
            return Err(format!("`{name}` is part of a path, so it cannot {what}"));
        }
        style::expand(name, value, style).map(Some)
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
            let mut parts = style::strings(value, *style)?;
            if *style == (Style::Simple { explode: true }) && value.starts_with('{') {
                parts = parts.chunks(2).map(|member| member.join("=")).collect();
            }
            let value = HeaderValue::try_from(parts.join(",")).ok().filter(|value| value.to_str().is_ok());
            headers
                .insert(header, value.ok_or_else(|| format!("`{name}` is a header, so it must be printable ASCII"))?);
        }
        Ok(headers)
    }

    fn body(&self, text: &str, arguments: &Object<'_>, names: &mut Names) -> Result<Option<Encoded>, String> {
        let limit = largest_body(text.len());
        match &self.rest {
            Rest::Nothing | Rest::Query => Ok(None),
            Rest::Argument(name, body) => arguments.get(name).map(|it| body.encode(it, limit, names)).transpose(),
            Rest::Members(body) if !body.required && self.others(arguments).next().is_none() => Ok(None),
            Rest::Members(body) if self.parameters.is_empty() => body.encode(text, limit, names).map(Some),
            Rest::Members(body) => {
                let member = |(name, value)| format!("{}:{value}", json::quote(name));
                let members: Vec<_> = self.others(arguments).map(member).collect();
                body.encode(&format!("{{{}}}", members.join(",")), limit, names).map(Some)
            }
        }
    }

    fn others<'a>(&'a self, arguments: &'a Object<'_>) -> impl Iterator<Item = (&'a str, &'a str)> {
        style::members(arguments).filter(|(name, _)| !self.parameters.iter().any(|it| it.argument == *name))
    }
}

/// An argument that goes into the request's head, unless it is missing or null.
fn given<'a>(arguments: &'a Object<'_>, name: &str) -> Result<Option<&'a str>, String> {
    match arguments.get(name) {
        Some(value) if value.len() > MAX_HEAD_PART => Err(format!("`{name}` is longer than {MAX_HEAD_PART} bytes")),
        value => Ok(value.filter(|value| *value != "null")),
    }
}
