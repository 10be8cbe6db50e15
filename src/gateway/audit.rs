//! What is written down of a request.

use std::fmt;
use std::net::IpAddr;
use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Serialize, Serializer};

use crate::auth::policy::Policy;
use crate::protocol::mcp::{Call, Method, Target};

const MAX_URI: usize = 1024;

#[derive(Clone, Copy)]
pub struct RequestId(u64);

/// One message of a request. Each gets a line.
#[derive(Default)]
pub struct Item {
    pub method: Option<Method>,
    pub tool: Option<String>,
    pub resource: Option<String>,
    pub prompt: Option<String>,
    /// The tool's label in metrics, where that is not its name.
    pub label: Option<String>,
    pub rule: Option<String>,
}

/// One line of the audit log. Its field names are a public contract.
#[derive(Serialize)]
pub struct Line<'a> {
    pub time: Text<humantime::Rfc3339Timestamp>,
    pub request_id: Text<RequestId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trace_id: Option<&'a str>,
    pub endpoint: &'a str,
    pub method: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tool: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resource: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prompt: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issuer: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client: Option<&'a str>,
    pub address: IpAddr,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<&'a str>,
    pub outcome: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<u16>,
    pub duration_ms: f64,
}

pub struct Text<T>(pub T);

impl<T: fmt::Display> Serialize for Text<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl Item {
    /// Where there is no audit log, no rule is looked up. `labels` may know of tools that `policy` does not go by.
    pub fn each_of(call: &Call, policy: Policy<'_>, labels: Policy<'_>, audits: bool) -> Vec<Self> {
        let mut items = Vec::with_capacity(call.messages().len());
        for message in call.messages() {
            let rule = audits.then(|| policy.rule_name(message)).flatten().map(str::to_owned);
            let mut item = Self { method: Some(message.method), rule, ..Self::default() };
            match message.targets.first() {
                Some(Target::Tool(name)) => {
                    item.label = Some(labels.label(name)).filter(|label| label != name).map(str::to_owned);
                    item.tool = Some(name.clone());
                }
                Some(Target::Resource(uri)) => item.resource = Some(without_secrets(uri.as_sent())),
                Some(Target::Prompt(name)) => item.prompt = Some(name.clone()),
                None => {}
            }
            items.push(item);
        }
        items
    }
}

impl RequestId {
    /// Counts up from a random start, so that replicas do not collide.
    pub fn next() -> Self {
        static NEXT: LazyLock<AtomicU64> = LazyLock::new(|| u64::from_le_bytes(crate::base::crypto::random()).into());
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// A URI's user info and query may hold a password or an argument.
fn without_secrets(uri: &str) -> String {
    let after_scheme = uri.split_once(':').map_or(uri, |(_, rest)| rest);
    let rest = after_scheme.trim_start_matches('/');
    let start = &uri[..uri.len() - rest.len()];
    let authority = rest.split(['/', '?', '#']).next().unwrap_or_default();
    let host = authority.rsplit('@').next().unwrap_or_default();
    // A password that was not encoded may hold any character, and its start then stands where a port should.
    let is_port = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let runs_on = !host.starts_with('[') && host.split_once(':').is_some_and(|(_, port)| !is_port(port));
    let rest = match rest.rsplit_once('@') {
        Some((_, after)) if runs_on => after,
        _ if start.ends_with("//") || authority.contains(':') => &rest[authority.len() - host.len()..],
        _ => rest,
    };
    let mut uri = [start, rest].concat();
    uri.truncate(uri.find(['?', '#']).unwrap_or(uri.len()));
    uri.truncate(uri.floor_char_boundary(MAX_URI));
    uri
}

#[cfg(test)]
mod tests {
    use super::without_secrets;

    #[test]
    fn a_uri_loses_its_secrets_and_nothing_else() {
        for (sent, written) in [
            ("db://me:secret@host:5432/a?key=secret", "db://host:5432/a"),
            ("db://secret@host/a#secret", "db://host/a"),
            ("https:me:secret@host/a", "https:host/a"),
            ("db://me:sec/r#e?t@host/a", "db://host/a"),
        ] {
            assert_eq!(without_secrets(sent), written);
        }
        for plain in ["https://host:81/@me", "http://[::1]/@me", "file:///C:/a@b", "mailto:a@b", "urn:a:b:c", "a"] {
            assert_eq!(without_secrets(plain), plain);
        }
    }
}
