//! One value as text, in each of OpenAPI's styles. Numbers keep the digits that were sent.

use std::borrow::{Borrow, Cow};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::names::Names;
use crate::protocol::mcp::json::{self, Object};

const NOT_UNRESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// For `allowReserved`. What would end a value or a query, or be decoded into another character, is still escaped.
const NOT_RESERVED: &AsciiSet = &NOT_UNRESERVED
    .remove(b':')
    .remove(b'/')
    .remove(b'?')
    .remove(b'@')
    .remove(b'!')
    .remove(b'$')
    .remove(b'(')
    .remove(b')')
    .remove(b'*')
    .remove(b',')
    .remove(b'=')
    .remove(b'[')
    .remove(b']');

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Style {
    /// A list repeats the name, and an object is JSON.
    Plain,
    /// All of it is JSON.
    Json,
    Simple {
        explode: bool,
    },
    Label {
        explode: bool,
    },
    Matrix {
        explode: bool,
    },
    /// `name=a&name=b`, and an object's members under their own names.
    Exploded,
    /// `name=a,b`, with this separator, which is already encoded.
    Joined(&'static str),
    Deep,
}

/// One level of a JSON value. What it holds is still JSON text.
pub enum Shape<'a> {
    Null,
    Scalar(Cow<'a, str>),
    List(Vec<&'a str>),
    Map(Object<'a>),
}

impl<'a> Shape<'a> {
    pub fn of(value: &'a str) -> Result<Self, String> {
        let too_many = || format!("an object has more than {} members", Object::MAX_MEMBERS);
        Ok(match value.as_bytes().first() {
            Some(b'n') => Self::Null,
            Some(b'[') => Self::List(json::array(value, usize::MAX).unwrap_or_default()),
            Some(b'{') => Self::Map(Object::parse(value).ok_or_else(too_many)?),
            _ => Self::Scalar(text(value)),
        })
    }
}

/// A string's content, and any other value's JSON.
pub fn text(value: &str) -> Cow<'_, str> {
    json::string(value).unwrap_or(value.into())
}

pub fn encode(text: &str) -> Cow<'_, str> {
    utf8_percent_encode(text, NOT_UNRESERVED).into()
}

/// A value's strings, not yet encoded. An object gives each name and then its value.
pub fn strings(value: &str, style: Style) -> Result<Vec<String>, String> {
    Ok(match Shape::of(value)? {
        Shape::Null => Vec::new(),
        _ if style == Style::Json => vec![value.to_owned()],
        Shape::Scalar(text) => vec![text.into_owned()],
        Shape::List(items) => items.into_iter().map(|item| text(item).into_owned()).collect(),
        Shape::Map(object) => {
            object.members().flat_map(|(name, member)| [name.to_owned(), text(member).into()]).collect()
        }
    })
}

/// A part of a path or a header's value, as RFC 6570 expands it. `parts` are the `strings` of `value`.
pub fn expand(name: &str, value: &str, parts: &[impl Borrow<str>], style: Style) -> String {
    let (start, separator, explode) = match style {
        _ if parts.is_empty() => return String::new(),
        Style::Label { explode } => (".", ".", explode),
        Style::Matrix { explode } => (";", ";", explode),
        Style::Simple { explode } => ("", ",", explode),
        _ => ("", ",", false),
    };
    let pair = |name: &str, text: &str| match (start, text) {
        (";", "") => name.to_owned(),
        _ => format!("{name}={text}"),
    };
    let item = |text: &str| if start == ";" { pair(&encode(name), text) } else { text.to_owned() };
    let items: Vec<_> = match explode {
        true if value.starts_with('{') => {
            parts.chunks(2).map(|member| pair(member[0].borrow(), member[1].borrow())).collect()
        }
        true => parts.iter().map(|part| item(part.borrow())).collect(),
        false => vec![item(&parts.join(","))],
    };
    [start, &items.join(separator)].concat()
}

/// A query, or a form's body.
pub struct QueryWriter<'a> {
    pub encoded: String,
    /// Holds for the values that are added next.
    pub allows_reserved: bool,
    limit: usize,
    names: &'a Names<'a>,
}

impl<'a> QueryWriter<'a> {
    /// A list repeats its name for each item, so the result needs a `limit` of its own.
    pub fn new(start: String, limit: usize, names: &'a Names<'a>) -> Self {
        Self { encoded: start, allows_reserved: false, limit, names }
    }

    pub fn add(&mut self, name: &str, value: &str, style: Style) -> Result<(), String> {
        match (Shape::of(value)?, style) {
            (Shape::Null, _) => Ok(()),
            (_, Style::Json) => self.push(name, &self.escape(value)),
            (_, Style::Deep) => self.add_deep(name, name, value),
            (_, Style::Joined(separator)) => {
                let parts = strings(value, style)?;
                self.push(name, &parts.iter().map(|part| self.escape(part)).collect::<Vec<_>>().join(separator))
            }
            (Shape::List(items), _) => {
                items.into_iter().try_for_each(|item| self.push(name, &self.escape(&text(item))))
            }
            (Shape::Map(object), Style::Exploded) => object.members().try_for_each(|(key, member)| {
                self.names.claim(key, name)?;
                self.add(key, member, Style::Plain)
            }),
            _ => self.push(name, &self.escape(&text(value))),
        }
    }

    fn add_deep(&mut self, argument: &str, name: &str, value: &str) -> Result<(), String> {
        // Each level reads all that is below it again.
        const MAX_NAME: usize = 256;
        const MAX_LEVELS: usize = 8;
        if name.len() > MAX_NAME || name.matches('[').count() > MAX_LEVELS {
            return Err(format!("`{argument}` is nested too deeply, or has too long a name"));
        }
        match Shape::of(value)? {
            Shape::Null => Ok(()),
            Shape::Scalar(text) => self.push(name, &self.escape(&text)),
            Shape::List(items) => items.into_iter().enumerate().try_for_each(|(at, item)| {
                let index = if item.starts_with(['[', '{']) { at.to_string() } else { String::new() };
                self.add_deep(argument, &format!("{name}[{index}]"), item)
            }),
            Shape::Map(object) => object.members().try_for_each(|(key, member)| {
                if key.contains(['[', ']']) {
                    return Err(format!("a name in `{argument}` holds a square bracket"));
                }
                let inner = format!("{name}[{key}]");
                self.names.claim_below(&inner, argument)?;
                self.add_deep(argument, &inner, member)
            }),
        }
    }

    fn escape<'t>(&self, value: &'t str) -> Cow<'t, str> {
        utf8_percent_encode(value, if self.allows_reserved { NOT_RESERVED } else { NOT_UNRESERVED }).into()
    }

    fn push(&mut self, name: &str, encoded_value: &str) -> Result<(), String> {
        let separator = if self.encoded.is_empty() { "" } else { "&" };
        self.encoded.extend([separator, &encode(name), "=", encoded_value]);
        if self.encoded.len() > self.limit {
            return Err(format!("they take more than {} bytes once encoded; send less", self.limit));
        }
        Ok(())
    }
}
