//! The walk's plain HTTP requests, which are those of OAuth. Each is printed with its status.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use serde_json::Value;
use url::form_urlencoded::Serializer;

use super::answer::{Answer, Outcome};
use crate::base::net::{Client, HttpUrl};
use crate::base::telemetry::clip;
use crate::protocol::mcp::header;

const FORM: HeaderValue = HeaderValue::from_static("application/x-www-form-urlencoded");

pub struct Browser(pub Client);

impl Browser {
    pub async fn get(&self, url: &str) -> Outcome<Answer> {
        self.send(Method::GET, url, HeaderMap::new(), String::new()).await?.shown(StatusCode::OK)
    }

    pub async fn post_json(&self, url: &str, body: &Value, expected: StatusCode) -> Outcome<Answer> {
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, header::JSON)]);
        self.send(Method::POST, url, headers, body.to_string()).await?.shown(expected)
    }

    pub async fn post_form(&self, url: &str, fields: &[(&str, &str)], expected: StatusCode) -> Outcome<Answer> {
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, FORM)]);
        self.send(Method::POST, url, headers, encode(fields)).await?.shown(expected)
    }

    async fn send(&self, method: Method, url: &str, headers: HeaderMap, body: String) -> Outcome<Answer> {
        let target = HttpUrl::parse(url).map_err(|why| format!("the URL {} {why}", clip(url)))?;
        let label = format!("{method} {target}");
        let reply = self.0.fetch(method, &target, headers, Bytes::from(body)).await;
        let (head, body) = reply.map_err(|error| format!("{label}: {error}"))?.into_parts();
        let (text, json) = (String::from_utf8_lossy(&body).into(), serde_json::from_slice(&body).unwrap_or_default());
        Ok(Answer { label, status: head.status, headers: head.headers, text, json })
    }
}

pub fn encode(fields: &[(&str, &str)]) -> String {
    Serializer::new(String::new()).extend_pairs(fields).finish()
}
