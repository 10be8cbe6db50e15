//! What is written down of a request.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Serialize, Serializer};
use serde_json::{Map, Value};

use super::refusal::Outcome;
use crate::auth::identity::Identity;
use crate::auth::policy::{Policy, Resolved, Rule};
use crate::protocol::mcp::{Call, List, Message, Method, arguments, json};

const MAX_URI: usize = 1024;
/// Of a claim or an argument.
const MAX_VALUE: usize = 256;

#[derive(Clone, Copy)]
pub struct RequestId(u64);

/// One message of a request. Each gets a line.
#[derive(Default)]
pub struct Item {
    pub method: Option<Method>,
    pub tool: Option<String>,
    pub resource: Option<String>,
    pub prompt: Option<String>,
    pub event: Option<String>,
    /// The tool's label in metrics, where that is not its name.
    pub label: Option<String>,
    pub rule: Option<Arc<Rule>>,
    pub backend: Option<String>,
    /// Those that the rule's `audit_arguments` name.
    pub arguments: Option<Map<String, Value>>,
    /// The id of a request, as JSON text, until its answer has passed.
    pub awaited_id: Option<String>,
    /// How it ended, where that is not how the whole request did.
    pub ending: Option<(Outcome, &'static str)>,
    pub backend_status: Option<u16>,
    pub is_tool_error: bool,
    /// How many entries were left out of a list.
    pub hidden: Option<usize>,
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
    pub event: Option<&'a str>,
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
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backend: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backend_status: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tool_error: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hidden: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub claims: Option<&'a Map<String, Value>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub arguments: Option<&'a Map<String, Value>>,
}

pub struct Text<T>(pub T);

impl<T: fmt::Display> Serialize for Text<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl Item {
    /// `resolved` are the call's targets. Without `details`, it has only what the metrics need.
    pub fn each_of(call: &Call, policy: Policy<'_>, resolved: &[Resolved], details: bool) -> Vec<Self> {
        let item = |(message, object): (&Message, Option<&Resolved>)| {
            let mut item = Self { method: Some(message.method), awaited_id: message.id.clone(), ..Self::default() };
            if let Some(object) = object {
                match object.kind {
                    List::Tools => {
                        item.label =
                            Some(policy.label(object)).filter(|label| *label != object.name).map(str::to_owned);
                        item.tool = Some(object.name.clone());
                    }
                    List::Prompts => item.prompt = Some(object.name.clone()),
                    List::Events => item.event = Some(object.name.clone()),
                    List::Resources | List::Templates => item.resource = Some(without_secrets(&object.name)),
                }
            }
            if details {
                let by_default =
                    matches!(message.method, Method::Unknown | Method::ListSkills).then_some(&policy.rules.default);
                let relayed =
                    policy.rules.servers.first().filter(|_| policy.rules.is_relay()).map(|server| &*server.name);
                item.rule = object.map_or(by_default, Resolved::rule).cloned();
                item.backend = object.map_or(relayed, |object| policy.backend_name(object)).map(str::to_owned);
            }
            item
        };
        first_objects(call, resolved).map(item).collect()
    }

    /// `call` is as it was sent on, if it was.
    pub fn add_arguments(items: &mut [Self], call: &Call, resolved: &[Resolved]) {
        for (item, (message, tool)) in items.iter_mut().zip(first_objects(call, resolved)) {
            let audited =
                tool.filter(|tool| tool.is_tool()).into_iter().flat_map(|tool| tool.requirement.audited_arguments());
            let names: Vec<_> = audited.map(|(name, _)| name).collect();
            let find = |name: &String| {
                let read = |name: &str| arguments::readings(call.text(&message.spans.arguments)?, name).ok()?.pop();
                let inputs = || Some(&tool?.tool.as_ref()?.inputs);
                let found = read(name)
                    .or_else(|| read(&inputs()?.listed_name(name)))
                    .or_else(|| read(&inputs()?.own_name(name)))?;
                Some((name.clone(), cut(&found)))
            };
            item.arguments = (!names.is_empty()).then(|| names.into_iter().filter_map(find).collect());
        }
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

/// Those of the caller's claims that `server.audit_claims` names.
pub fn claims(identity: &Identity, names: &[String]) -> Map<String, Value> {
    names.iter().filter_map(|name| Some((name.clone(), cut(&identity.claim(name)?.to_string())))).collect()
}

/// Each message with the first object that it names.
fn first_objects<'a>(
    call: &'a Call,
    mut resolved: &'a [Resolved],
) -> impl Iterator<Item = (&'a Message, Option<&'a Resolved>)> {
    call.messages()
        .iter()
        .map(move |message| (message, resolved.split_off(..message.targets.len()).and_then(<[_]>::first)))
}

/// The value whose JSON text this is. A long one becomes a string of its start.
fn cut(text: &str) -> Value {
    let plain = json::string(text).unwrap_or(text.into());
    let whole = (plain.len() <= MAX_VALUE).then(|| text.parse().ok()).flatten();
    whole.unwrap_or_else(|| plain[..plain.floor_char_boundary(MAX_VALUE)].into())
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
