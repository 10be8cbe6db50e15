//! The first exchange with a new process, which settles its era.

use std::borrow::Cow;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::timeout;

use super::child::{Child, Era, Greeting};
use super::exchange::{Answer, ask, instruct};
use crate::backends::stdio::failure::ProcessError;
use crate::backends::stdio::wire::Parcel;
use crate::base::sync::Locked;
use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::{self, Method};

/// An older server may never answer a method that it does not know.
const SILENCE: Duration = Duration::from_secs(1);
const MAX_REFUSAL: usize = 4096;

/// What is known of a program, from its processes so far.
#[derive(Default)]
pub struct Eras {
    stateless: Option<bool>,
    /// The error with which a program that is only stateless answers `initialize`.
    refusal: Option<String>,
}

/// The program does not speak the caller's era.
pub enum Unspoken {
    Stateless,
    /// With the program's own error, which names the revisions that it has.
    Handshake(String),
}

/// What a process is told of its client. Both are JSON text.
pub struct Hello {
    pub capabilities: String,
    pub client_info: String,
}

impl Eras {
    pub fn check(&self, era: Era) -> Result<(), Unspoken> {
        match (era, self.stateless, &self.refusal) {
            (Era::Stateless, Some(false), _) => Err(Unspoken::Stateless),
            (Era::Handshake, _, Some(refusal)) => Err(Unspoken::Handshake(refusal.clone())),
            _ => Ok(()),
        }
    }
}

/// Tries the era that it was started for and then the other, so that a process which has started is not wasted.
/// The caller bounds the time.
pub async fn open(child: &Arc<Child>, hello: &Hello, eras: &Locked<Eras>) -> Result<Greeting, ProcessError> {
    let is_unknown = eras.lock().stateless.is_none();
    let greeting = match child.started_for {
        Era::Stateless if is_unknown => probe(child, hello, eras).await?,
        Era::Stateless => stateless(ask(child, Method::Discover, &discover_params(hello)).await?)?,
        Era::Handshake => shake_hands(child, hello, eras).await?,
    };
    if greeting.era == Era::Handshake {
        child.inlet.tell(Parcel::slight(r#"{"jsonrpc":"2.0","method":"notifications/initialized"}"#.to_owned()));
        restore_sessions(child);
    }
    Ok(greeting)
}

/// Some older servers exit or hang at a first message that is not `initialize`. So one that fails
/// under the probe counts as older, until a plain handshake fails too.
pub fn note_failure(wanted: Era, eras: &Locked<Eras>) {
    let mut eras = eras.lock();
    eras.stateless = match (wanted, eras.stateless) {
        (Era::Stateless, None) => Some(false),
        (Era::Handshake, Some(false)) => None,
        (_, known) => known,
    };
}

/// Silence is an older server's, or that of one which is still being installed. The answer to an
/// `initialize` that is sent behind the probe tells which, however long that takes.
async fn probe(child: &Arc<Child>, hello: &Hello, eras: &Locked<Eras>) -> Result<Greeting, ProcessError> {
    let mut discovered = pin!(ask(child, Method::Discover, &discover_params(hello)));
    if let Ok(answer) = timeout(SILENCE, &mut discovered).await {
        let greeting = match stateless(answer?) {
            Ok(greeting) => greeting,
            Err(_) => handshake(initialize(child, hello).await?)?,
        };
        eras.lock().stateless = Some(greeting.era == Era::Stateless);
        return Ok(greeting);
    }
    let shaken = handshake(initialize(child, hello).await?);
    let patience = if shaken.is_ok() { SILENCE / 10 } else { SILENCE };
    let discovered = timeout(patience, discovered).await.ok().and_then(|answer| stateless(answer.ok()?).ok());
    eras.lock().stateless = Some(discovered.is_some());
    shaken.or_else(|refusal| discovered.ok_or(refusal))
}

async fn shake_hands(child: &Arc<Child>, hello: &Hello, eras: &Locked<Eras>) -> Result<Greeting, ProcessError> {
    let answer = initialize(child, hello).await?;
    let error = member(&answer, "error").filter(|error| error.len() <= MAX_REFUSAL);
    let refusal = match handshake(answer) {
        Ok(greeting) => return Ok(greeting),
        Err(refusal) => refusal,
    };
    let discovered = timeout(2 * SILENCE, ask(child, Method::Discover, &discover_params(hello))).await;
    let greeting = discovered.ok().and_then(|answer| stateless(answer.ok()?).ok()).ok_or(refusal)?;
    let plain = || json!({ "code": mcp::rpc::INVALID_REQUEST, "message": "This server has no handshake" }).to_string();
    *eras.lock() = Eras { stateless: Some(true), refusal: Some(error.unwrap_or_else(plain)) };
    Ok(greeting)
}

/// Offers the newest revision. A strict server refuses that and names its own, which is then offered.
async fn initialize(child: &Arc<Child>, hello: &Hello) -> Result<Answer, ProcessError> {
    let Hello { capabilities, client_info } = hello;
    let offer = |revision: &str| {
        let revision = json::quote(revision);
        let params =
            format!(r#"{{"protocolVersion":{revision},"capabilities":{capabilities},"clientInfo":{client_info}}}"#);
        ask(child, Method::Initialize, &params)
    };
    let [.., newest] = mcp::HANDSHAKE_REVISIONS;
    let answer = offer(newest).await?;
    let error = member(&answer, "error").filter(|error| error.len() <= MAX_REFUSAL);
    let error: Value = error.and_then(|error| serde_json::from_str(&error).ok()).unwrap_or_default();
    let supported = error["data"]["supported"].as_array().into_iter().flatten().filter_map(Value::as_str);
    match supported.filter(|revision| *revision < newest).max() {
        Some(revision) => offer(revision).await,
        None => Ok(answer),
    }
}

fn discover_params(hello: &Hello) -> String {
    format!(r#"{{"_meta":{}}}"#, stateless_meta(&hello.capabilities))
}

/// The `_meta` of a request of Doorward's own.
pub fn stateless_meta(capabilities: &str) -> String {
    let mut meta = Object::default();
    meta.set(mcp::META_REVISION, json::quote(mcp::STATELESS_REVISION));
    meta.set(mcp::META_CAPABILITIES, capabilities);
    meta.set("io.modelcontextprotocol/clientInfo", mcp::implementation().to_string());
    meta.to_string()
}

fn handshake(answer: Answer) -> Result<Greeting, ProcessError> {
    let result = member(&answer, "result").unwrap_or_default();
    match answer.error {
        Some(code) => Err(ProcessError::Refused { method: "initialize", code }),
        None if Object::parse(&result).is_none() => {
            Err(ProcessError::Garbage("it answers `initialize` with no object"))
        }
        None => Ok(Greeting { era: Era::Handshake, answer: answer.message }),
    }
}

/// Some older servers answer any method with an empty result.
fn stateless(answer: Answer) -> Result<Greeting, ProcessError> {
    let result = member(&answer, "result").unwrap_or_default();
    let result = Object::parse(&result).unwrap_or_default();
    let is_stateless = supported_revisions(&result).iter().any(|revision| mcp::is_stateless(revision));
    match answer.error {
        Some(code) => Err(ProcessError::Refused { method: "server/discover", code }),
        None if is_stateless => Ok(Greeting { era: Era::Stateless, answer: answer.message }),
        None => Err(ProcessError::Garbage("it answers `server/discover` with no stateless revision")),
    }
}

/// Those that a result of `server/discover` names.
pub fn supported_revisions<'a>(result: &'a Object<'_>) -> Vec<Cow<'a, str>> {
    let revisions = result.get("supportedVersions").and_then(|list| json::array(list, 100)).unwrap_or_default();
    revisions.into_iter().filter_map(json::string).collect()
}

fn member(answer: &Answer, key: &str) -> Option<String> {
    Object::parse(&answer.message.text)?.get(key).map(str::to_owned)
}

/// Tells a new process what the sessions of the last one had asked for.
fn restore_sessions(child: &Arc<Child>) {
    let sessions = child.sessions.lock();
    let level = sessions.lowest_level().map(|level| (Method::SetLogLevel, json!({ "level": level.name() })));
    let subscriptions = sessions.subscriptions().into_iter().map(|uri| (Method::Subscribe, json!({ "uri": uri })));
    let requests: Vec<_> = level.into_iter().chain(subscriptions).collect();
    drop(sessions);
    for (method, params) in requests {
        instruct(child, method, &params.to_string());
    }
}
