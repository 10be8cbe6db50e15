//! Reading what servers answer, as leniently as clients do.

use std::collections::BTreeMap;
use std::time::UNIX_EPOCH;

use bytes::Bytes;
use http::header::{AGE, DATE, LOCATION, WWW_AUTHENTICATE};
use http::{HeaderMap, Response};
use serde_json::Value;

use crate::base::clock;
use crate::base::net::NetError;
use crate::base::net::{self, Client, HttpUrl};
use crate::base::telemetry::clip;
use crate::protocol::mcp::header;

/// The parameters of a `Bearer` challenge.
pub type Bearer = BTreeMap<String, String>;

/// A JSON object that a server publishes.
pub struct Document {
    pub url: HttpUrl,
    pub json: Value,
    pub clock: Option<i64>,
}

/// Why there is no document at a URL. It completes a sentence that starts with the URL.
#[derive(Debug, thiserror::Error)]
pub enum NoDocument {
    #[error("is out of reach: {0}")]
    Unreachable(#[from] NetError),
    #[error("answers {0}")]
    Answers(String),
}

pub async fn document(client: &Client, url: &HttpUrl) -> Result<Document, NoDocument> {
    let reply = client.get_json(url).await?;
    match serde_json::from_slice(reply.body()) {
        Ok(json @ Value::Object(_)) if reply.status() == 200 => {
            Ok(Document { url: url.clone(), json, clock: clock_offset(reply.headers()) })
        }
        _ if reply.status() == 200 && !is_html(&reply) => {
            Err(NoDocument::Answers("200 without a JSON object".to_owned()))
        }
        _ => Err(NoDocument::Answers(describe(&reply))),
    }
}

/// A URL that the server at `by` names, if a host would go there. The error completes a sentence
/// that starts with the URL.
pub fn named(text: &str, by: &HttpUrl) -> Result<HttpUrl, &'static str> {
    let target = HttpUrl::parse(text)?;
    match target.url() {
        url if url.origin() == by.url().origin() => Ok(target),
        url if net::is_loopback(url) && !net::is_loopback(by.url()) => Err("is on loopback, out of any host's reach"),
        url if !net::is_private_channel(url) => Err("is plain HTTP, which hosts refuse"),
        _ => Ok(target),
    }
}

pub fn describe(reply: &Response<Bytes>) -> String {
    let status = reply.status().as_u16();
    match header::text(reply.headers(), &LOCATION).and_then(|to| to.split('?').next()) {
        Some(to) => format!("{status}, a redirect to {}", clip(to)),
        None if is_html(reply) => format!("{status} with an HTML page"),
        None => status.to_string(),
    }
}

fn is_html(reply: &Response<Bytes>) -> bool {
    reply.body().trim_ascii_start().starts_with(b"<")
}

/// How many seconds the server's clock is ahead of this machine's.
pub fn clock_offset(headers: &HeaderMap) -> Option<i64> {
    let date = httpdate::parse_http_date(header::text(headers, &DATE)?).ok()?.duration_since(UNIX_EPOCH).ok()?;
    // A cache repeats the date of its copy.
    let age = header::text(headers, &AGE).and_then(|age| age.parse::<u32>().ok()).unwrap_or(0);
    Some(date.as_secs() as i64 + i64::from(age) - clock::now() as i64)
}

/// The strings of a JSON list. `None` if there is no list.
pub fn strings(list: &Value) -> Option<Vec<&str>> {
    Some(list.as_array()?.iter().filter_map(Value::as_str).collect())
}

/// Expected against found, for two URLs that must be one string.
pub fn difference(a: &str, b: &str) -> &'static str {
    if a.trim_end_matches('/') == b.trim_end_matches('/') {
        "; they differ by a trailing slash"
    } else if a.split_once("://").map(|parts| parts.1) == b.split_once("://").map(|parts| parts.1) {
        "; they differ in http against https"
    } else {
        ""
    }
}

/// The `Bearer` one among a reply's challenges (RFC 9110, section 11.6.1).
pub fn bearer(headers: &HeaderMap) -> Option<Bearer> {
    headers.get_all(WWW_AUTHENTICATE).iter().find_map(|line| parse_bearer(&String::from_utf8_lossy(line.as_bytes())))
}

fn parse_bearer(line: &str) -> Option<Bearer> {
    let mut found: Option<Bearer> = None;
    let mut rest = line;
    loop {
        rest = rest.trim_start_matches([' ', '\t', ',']);
        if rest.is_empty() {
            return found;
        }
        let (word, after) = rest.split_at(rest.find([' ', '\t', ',', '=']).unwrap_or(rest.len()));
        rest = match after.trim_start().strip_prefix('=') {
            Some(value) => {
                let (value, after) = parameter(value.trim_start());
                found.iter_mut().for_each(|found| drop(found.insert(word.to_ascii_lowercase(), value.clone())));
                after
            }
            None if found.is_some() => return found,
            None => {
                found = word.eq_ignore_ascii_case("bearer").then(Bearer::new);
                after
            }
        };
    }
}

/// A value, quoted or not, and what follows it.
fn parameter(text: &str) -> (String, &str) {
    let Some(quoted) = text.strip_prefix('"') else {
        let (value, rest) = text.split_at(text.find([' ', ',']).unwrap_or(text.len()));
        return (value.to_owned(), rest);
    };
    let (mut value, mut rest) = (String::new(), quoted.chars());
    while let Some(c) = rest.next().filter(|c| *c != '"') {
        value.extend(if c == '\\' { rest.next() } else { Some(c) });
    }
    (value, rest.as_str())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bearer_challenge_is_found_among_others() {
        let parsed =
            |line| parse_bearer(line).map(|all| all.into_iter().map(|(k, v)| k + "=" + &v).collect::<Vec<_>>());
        let line = r#"Basic realm="Bearer a=b", bearer Realm = "x, \"y\"",error=bad, DPoP algs="ES256""#;
        assert_eq!(parsed(line).unwrap(), ["error=bad", r#"realm=x, "y""#]);
        assert_eq!(parsed("Negotiate abc==, Bearer"), Some(Vec::new()));
        assert_eq!(parsed(r#"Bearer scope="open"#).unwrap(), ["scope=open"]);
        assert_eq!(parsed(r#"Basic realm="Bearer""#), None);
    }

    #[test]
    fn a_public_server_cannot_send_the_doctor_to_loopback_or_plain_http() {
        let [public, local] =
            ["https://mcp.example.com/mcp", "http://127.0.0.1:1"].map(|text| HttpUrl::parse(text).unwrap());
        assert!(named("https://sso.example.com", &public).is_ok());
        assert!(named("http://localhost:2", &local).is_ok());
        assert!(named("http://localhost:2", &public).is_err());
        assert!(named("http://sso.example.com", &local).is_err());
    }
}
