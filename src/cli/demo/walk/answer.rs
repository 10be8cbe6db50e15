//! An HTTP answer of the walk, from which each fact is taken or found missing.

use std::fmt::Display;

use http::{HeaderMap, HeaderName, StatusCode};
use serde_json::Value;

use crate::base::telemetry::clip;
use crate::cli::output::{DIM, GREEN, YELLOW, say};
use crate::protocol::mcp::header;

/// Says which answer was not the expected one.
pub type Outcome<T> = Result<T, String>;

pub struct Answer {
    /// What was asked.
    pub label: String,
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub text: String,
    /// Null if the body is not JSON.
    pub json: Value,
}

impl Answer {
    /// Prints it with its status, which must be the `expected` one.
    pub fn shown(self, expected: StatusCode) -> Outcome<Self> {
        let colour = if self.status.as_u16() < 400 { GREEN } else { YELLOW };
        say(format_args!("   {colour}{}{colour:#}  {}", self.status.as_u16(), self.label));
        if self.status == expected { Ok(self) } else { Err(self.unexpected(&expected.to_string())) }
    }

    /// The string at a JSON pointer.
    pub fn string(&self, pointer: &str) -> Outcome<&str> {
        self.json.pointer(pointer).and_then(Value::as_str).ok_or_else(|| self.unexpected(pointer))
    }

    pub fn header(&self, name: &HeaderName) -> Outcome<&str> {
        header::text(&self.headers, name).ok_or_else(|| self.unexpected(&format!("the header {name}")))
    }

    /// A parameter of the challenge.
    pub fn parameter(&self, name: &str) -> Outcome<&str> {
        quoted_after(self.header(&http::header::WWW_AUTHENTICATE)?, &format!(" {name}="))
            .ok_or_else(|| self.unexpected(&format!("{name} in the challenge")))
    }

    pub fn unexpected(&self, expected: &str) -> String {
        format!("{}: expected {expected}, found {} with {}", self.label, self.status, clip(&self.text))
    }
}

/// One fact from the answer that was printed last.
pub fn detail(name: &str, value: impl Display) {
    say(format_args!("          {DIM}{name:18}{DIM:#} {value}"));
}

/// `value` without JSON's quotes and brackets.
pub fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(" "),
        other => other.to_string(),
    }
}

/// What stands in double quotes right after `lead`.
pub fn quoted_after<'a>(text: &'a str, lead: &str) -> Option<&'a str> {
    Some(text.split_once(lead)?.1.strip_prefix('"')?.split_once('"')?.0)
}
