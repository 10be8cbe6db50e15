//! The first exchange with a new process, which settles its era.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::child::Child;
use super::exchange::{OwnResponse, discover, request, send_detached};
use crate::backends::handshake::{self, Era, Offer, RpcError};
use crate::backends::stdio::ProcessError;
use crate::backends::stdio::wire::Line;
use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::{self, Method, rpc};

/// An older server may never answer a method that it does not know.
const SILENCE: Duration = Duration::from_secs(1);
const MAX_ERROR: usize = 4096;

/// Which eras a program speaks, as far as its processes have shown.
#[derive(Clone, Default)]
pub struct Eras {
    stateless: Option<bool>,
    /// The error with which a program that is only stateless answers `initialize`.
    refusal: Option<String>,
}

/// What a process is told of its client. Both are JSON text.
pub struct ClientHello {
    pub capabilities: String,
    pub client_info: String,
}

/// What a process has answered to `initialize` or `server/discover`.
pub struct ServerHello {
    pub era: Era,
    pub offer: Offer,
}

impl Eras {
    /// Takes over what `other` knows, unless it knows better.
    pub fn learn_from(&mut self, other: &Self) {
        if self.stateless.is_none() {
            self.clone_from(other);
        }
    }

    /// Fails with what to tell a client whose era the program is known not to speak.
    pub fn check(&self, era: Era) -> Result<(), RpcError> {
        match (era, self.stateless, &self.refusal) {
            (Era::Stateless, Some(false), _) => Err(RpcError::handshake_only()),
            (Era::Handshake, _, Some(error)) => Err(RpcError { status: StatusCode::BAD_REQUEST, error: error.clone() }),
            _ => Ok(()),
        }
    }

    /// Some older servers exit or hang at a first message that is not `initialize`. So one that fails
    /// under the probe counts as older, until a plain handshake fails too.
    pub fn note_failed_opening(&mut self, tried: Era) {
        self.stateless = match (tried, self.stateless) {
            (Era::Stateless, None) => Some(false),
            (Era::Handshake, Some(false)) => None,
            (_, known) => known,
        };
    }
}

/// Tries the era that `child` was started for and then the other, so that a process which has
/// started is not wasted. The caller bounds the time.
pub async fn open(child: &Arc<Child>, hello: &ClientHello) -> Result<ServerHello, ProcessError> {
    let is_unknown = child.eras.lock().stateless.is_none();
    let answer = match child.started_for {
        Era::Stateless if is_unknown => probe(child, hello).await?,
        Era::Stateless => read_discovery(&discover(child, &hello.capabilities).await?)?,
        Era::Handshake => shake_hands(child, hello).await?,
    };
    if answer.era == Era::Handshake {
        child.stdin.send(Line::uncharged(r#"{"jsonrpc":"2.0","method":"notifications/initialized"}"#.to_owned()));
        restore_sessions(child);
    } else {
        child.router.lock().resume_listens();
    }
    Ok(answer)
}

/// Silence is an older server's, or that of one which is still being installed. The answer to an
/// `initialize` that is sent behind the probe tells which, however long that takes.
async fn probe(child: &Arc<Child>, hello: &ClientHello) -> Result<ServerHello, ProcessError> {
    let mut discovery = pin!(discover(child, &hello.capabilities));
    if let Ok(response) = timeout(SILENCE, &mut discovery).await {
        let answer = match read_discovery(&response?) {
            Ok(answer) => answer,
            Err(_) => read_initialize(&initialize(child, hello).await?)?,
        };
        child.eras.lock().stateless = Some(answer.era == Era::Stateless);
        return Ok(answer);
    }
    let initialized = read_initialize(&initialize(child, hello).await?);
    let patience = if initialized.is_ok() { SILENCE / 10 } else { SILENCE };
    let discovered = timeout(patience, discovery).await.ok().and_then(|response| read_discovery(&response.ok()?).ok());
    child.eras.lock().stateless = Some(discovered.is_some());
    initialized.or_else(|refusal| discovered.ok_or(refusal))
}

async fn shake_hands(child: &Arc<Child>, hello: &ClientHello) -> Result<ServerHello, ProcessError> {
    let response = initialize(child, hello).await?;
    let refusal = match read_initialize(&response) {
        Ok(answer) => return Ok(answer),
        Err(refusal) => refusal,
    };
    let discovery = timeout(2 * SILENCE, discover(child, &hello.capabilities)).await;
    let answer = discovery.ok().and_then(|response| read_discovery(&response.ok()?).ok()).ok_or(refusal)?;
    let plain = || json!({ "code": rpc::INVALID_REQUEST, "message": "This server has no handshake" });
    let refusal = Some(error_of(&response).unwrap_or_else(plain).to_string());
    *child.eras.lock() = Eras { stateless: Some(true), refusal };
    Ok(answer)
}

/// Offers the child's revision. A strict server refuses one that it lacks and names its own, which is then offered.
async fn initialize(child: &Arc<Child>, hello: &ClientHello) -> Result<OwnResponse, ProcessError> {
    let ClientHello { capabilities, client_info } = hello;
    let offer = |revision: &str| {
        let revision = json::quote(revision);
        let params =
            format!(r#"{{"protocolVersion":{revision},"capabilities":{capabilities},"clientInfo":{client_info}}}"#);
        request(child, Method::Initialize, &params)
    };
    let response = offer(child.revision).await?;
    let error = error_of(&response).unwrap_or_default();
    let supported = error["data"]["supported"].as_array().into_iter().flatten().filter_map(Value::as_str);
    match supported.filter(|revision| *revision != child.revision && !mcp::is_stateless(revision)).max() {
        Some(revision) => offer(revision).await,
        None => Ok(response),
    }
}

fn read_initialize(response: &OwnResponse) -> Result<ServerHello, ProcessError> {
    let message = Object::parse(&response.text).unwrap_or_default();
    match (response.error, message.object("result")) {
        (Some(code), _) => Err(ProcessError::Refused { method: "initialize", code }),
        (None, None) => Err(ProcessError::Garbage("it answers `initialize` with no object")),
        (None, Some(result)) => Ok(ServerHello { era: Era::Handshake, offer: Offer::of_initialize(&result) }),
    }
}

/// Some older servers answer any method with an empty result. A newer one may refuse Doorward's
/// revision or capabilities, with an error that only it would send.
fn read_discovery(response: &OwnResponse) -> Result<ServerHello, ProcessError> {
    let message = Object::parse(&response.text).unwrap_or_default();
    let revisions = match response.error {
        None => message.object("result").unwrap_or_default().get("supportedVersions").unwrap_or_default().to_owned(),
        Some(rpc::UNSUPPORTED_REVISION) => error_of(response).unwrap_or_default()["data"]["supported"].to_string(),
        Some(code) if handshake::is_stateless_error(code) => json!([mcp::STATELESS_REVISION]).to_string(),
        Some(code) => return Err(ProcessError::Refused { method: "server/discover", code }),
    };
    let offer = Offer::of_revisions(&revisions);
    match offer.revisions.iter().any(|revision| mcp::is_stateless(revision)) {
        true => Ok(ServerHello { era: Era::Stateless, offer }),
        false => Err(ProcessError::Garbage("it answers `server/discover` with no stateless revision")),
    }
}

fn error_of(response: &OwnResponse) -> Option<Value> {
    Object::parse(&response.text)?.get("error").filter(|error| error.len() <= MAX_ERROR)?.parse().ok()
}

/// Tells a new process what the sessions of the last one had asked for.
fn restore_sessions(child: &Arc<Child>) {
    let sessions = child.sessions.lock();
    let level = sessions.lowest_level().map(|level| (Method::SetLogLevel, json!({ "level": level.name() })));
    let subscriptions = sessions.subscriptions().into_iter().map(|uri| (Method::Subscribe, json!({ "uri": uri })));
    let requests: Vec<_> = level.into_iter().chain(subscriptions).collect();
    drop(sessions);
    for (method, params) in requests {
        send_detached(child, method, &params);
    }
}
