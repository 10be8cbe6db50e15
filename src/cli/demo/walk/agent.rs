//! The walk's MCP client, which is the official SDK's. Each request is printed with its status.

use std::time::Duration;

use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, HeaderValue, StatusCode};
use rmcp::model::{CallToolRequestParams, ReadResourceRequestParams, object};
use serde::Serialize;
use serde_json::{Value, json};

use super::answer::{Answer, Outcome};
use crate::base::net::{Client, HttpUrl};
use crate::cli::sdk::{SdkError, Session};

const PATIENCE: Duration = Duration::from_secs(30);

pub struct Agent(Session);

impl Agent {
    pub async fn connect(url: &str, token: Option<&str>) -> Outcome<Self> {
        let target = HttpUrl::parse(url).map_err(|why| format!("{url} {why}"))?;
        match Session::open(&Client::new(Vec::new()), &target, token, PATIENCE).await {
            Ok(session) => answer("initialize", Ok(()), StatusCode::OK).map(|_| Self(session)),
            Err(error) => Err(format!("initialize: {error}")),
        }
    }

    pub async fn list_tools(&self) -> Outcome<Answer> {
        answer("tools/list", self.0.tools().await, StatusCode::OK)
    }

    pub async fn call(&self, tool: &str, arguments: Value, expected: StatusCode) -> Outcome<Answer> {
        let call = CallToolRequestParams::new(tool.to_owned()).with_arguments(object(arguments));
        answer(&format!("tools/call {tool}"), self.0.ask(async |server| server.call_tool(call).await).await, expected)
    }

    pub async fn read(&self, uri: &str) -> Outcome<Answer> {
        let read = self.0.ask(async |server| server.read_resource(ReadResourceRequestParams::new(uri)).await);
        answer("resources/read", read.await, StatusCode::OK)
    }
}

/// The SDK gives a result for a 200, and the challenge for a 401 or 403.
fn answer(label: &str, outcome: Result<impl Serialize, SdkError>, expected: StatusCode) -> Outcome<Answer> {
    let (status, json, challenge) = match outcome {
        Ok(result) => (StatusCode::OK, json!(result), None),
        Err(SdkError::Challenged { status, challenge }) => (status, Value::Null, HeaderValue::try_from(challenge).ok()),
        Err(error) => return Err(format!("{label}: {error}")),
    };
    let headers = HeaderMap::from_iter(challenge.map(|challenge| (WWW_AUTHENTICATE, challenge)));
    Answer { label: label.to_owned(), status, headers, text: json.to_string(), json }.shown(expected)
}
