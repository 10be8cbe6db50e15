//! The walk's requests. Each is printed with its status, and each fact is taken from its reply or found missing.

use std::fmt::Display;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use rmcp::model::{CallToolRequestParams, ReadResourceRequestParams, object};
use serde::Serialize;
use serde_json::{Value, json};
use url::form_urlencoded::Serializer;

use crate::base::net::{Client, HttpUrl};
use crate::base::telemetry::clip;
use crate::cli::output::{DIM, GREEN, YELLOW, say};
use crate::cli::sdk::{SdkError, Session};
use crate::protocol::mcp::header;

const TIMEOUT: Duration = Duration::from_secs(30);
const FORM: HeaderValue = HeaderValue::from_static("application/x-www-form-urlencoded");

/// Says which answer was not the expected one.
pub type Outcome<T> = Result<T, String>;

pub struct WalkReply {
    /// What was asked.
    pub label: String,
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub text: String,
    /// Null if the body is not JSON.
    pub json: Value,
}

impl WalkReply {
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

/// The official SDK's client.
pub struct McpClient(Session);

impl McpClient {
    pub async fn connect(url: &str, token: Option<&str>) -> Outcome<Self> {
        let target = HttpUrl::parse(url).map_err(|why| format!("{url} {why}"))?;
        match Session::open(&Client::new(Vec::new()), &target, token, TIMEOUT).await {
            Ok(session) => answer("initialize", Ok(()), StatusCode::OK).map(|_| Self(session)),
            Err(error) => Err(format!("initialize: {error}")),
        }
    }

    pub async fn list_tools(&self) -> Outcome<WalkReply> {
        answer("tools/list", self.0.tools().await, StatusCode::OK)
    }

    pub async fn call(&self, tool: &str, arguments: Value, expected: StatusCode) -> Outcome<WalkReply> {
        let call = CallToolRequestParams::new(tool.to_owned()).with_arguments(object(arguments));
        answer(&format!("tools/call {tool}"), self.0.ask(async |server| server.call_tool(call).await).await, expected)
    }

    pub async fn read(&self, uri: &str) -> Outcome<WalkReply> {
        let read = self.0.ask(async |server| server.read_resource(ReadResourceRequestParams::new(uri)).await);
        answer("resources/read", read.await, StatusCode::OK)
    }
}

/// The SDK gives a result for a 200, and the challenge for a 401 or 403.
fn answer(label: &str, outcome: Result<impl Serialize, SdkError>, expected: StatusCode) -> Outcome<WalkReply> {
    let (status, json, challenge) = match outcome {
        Ok(result) => (StatusCode::OK, json!(result), None),
        Err(SdkError::Challenged { status, challenge }) => (status, Value::Null, HeaderValue::try_from(challenge).ok()),
        Err(error) => return Err(format!("{label}: {error}")),
    };
    let headers = HeaderMap::from_iter(challenge.map(|challenge| (WWW_AUTHENTICATE, challenge)));
    WalkReply { label: label.to_owned(), status, headers, text: json.to_string(), json }.shown(expected)
}

/// For the plain HTTP requests of OAuth.
pub struct Browser(pub Client);

impl Browser {
    pub async fn get(&self, url: &str) -> Outcome<WalkReply> {
        self.send(Method::GET, url, HeaderMap::new(), String::new()).await?.shown(StatusCode::OK)
    }

    pub async fn post_json(&self, url: &str, body: &Value, expected: StatusCode) -> Outcome<WalkReply> {
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, header::JSON)]);
        self.send(Method::POST, url, headers, body.to_string()).await?.shown(expected)
    }

    pub async fn post_form(&self, url: &str, fields: &[(&str, &str)], expected: StatusCode) -> Outcome<WalkReply> {
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, FORM)]);
        self.send(Method::POST, url, headers, encode(fields)).await?.shown(expected)
    }

    async fn send(&self, method: Method, url: &str, headers: HeaderMap, body: String) -> Outcome<WalkReply> {
        let target = HttpUrl::parse(url).map_err(|why| format!("the URL {} {why}", clip(url)))?;
        let label = format!("{method} {target}");
        let reply = self.0.fetch(method, &target, headers, Bytes::from(body)).await;
        let (head, body) = reply.map_err(|error| format!("{label}: {error}"))?.into_parts();
        let (text, json) = (String::from_utf8_lossy(&body).into(), serde_json::from_slice(&body).unwrap_or_default());
        Ok(WalkReply { label, status: head.status, headers: head.headers, text, json })
    }
}

pub fn encode(fields: &[(&str, &str)]) -> String {
    Serializer::new(String::new()).extend_pairs(fields).finish()
}
