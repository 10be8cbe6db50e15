//! Doorward as an MCP client, in either era: for itself, or beside a caller's request and in their name.

use std::pin::pin;
use std::time::Duration;

use http::{HeaderMap, HeaderValue};
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::backend::refuses_session;
use super::handshake::Era;
use super::pages::{Listed, Pages, Reading, RpcAnswer};
use super::{Awaited, BackendError, Content, Reply, ReplyLimits, Session, UpstreamServer};
use crate::auth::policy::Permit;
use crate::base::budget::{Allowance, Stage};
use crate::base::crypto::{hex, random};
use crate::protocol::mcp::json::Object;
use crate::protocol::mcp::{self, Call, List, Method, header, rpc};

const META_CLIENT: &str = "io.modelcontextprotocol/clientInfo";
/// Of a caller's `_meta`, only these can bear on what a server lists.
const META_KEPT: [&str; 3] = [mcp::META_REVISION, mcp::META_CAPABILITIES, META_CLIENT];
const MAX_META_MEMBER: usize = 8 * 1024;
/// Requests of the server that may wait for their response at once.
const MAX_SERVER_REQUESTS: usize = 8;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

/// Whoever uses it bounds the time of each step.
pub struct McpClient<'a> {
    server: &'a UpstreamServer,
    permit: Permit,
    template: RequestTemplate,
    pub session: Session,
    /// If not, it is a client's.
    is_own_session: bool,
    limits: ReplyLimits,
}

/// What every request of one client carries.
#[derive(Default)]
pub struct RequestTemplate {
    pub headers: HeaderMap,
    pub query: String,
    /// Null in the revisions that have a handshake.
    pub meta: Value,
}

/// What a server says of itself, in its result of `initialize` or `server/discover`.
#[derive(Clone, Default)]
pub struct ServerInfo {
    pub revision: String,
    pub capabilities: Value,
    pub instructions: Option<String>,
}

impl<'a> McpClient<'a> {
    /// With a session of its own, as the caller of `user` or else as Doorward. `limit` bounds a reply, and a list over all its pages.
    pub fn new(server: &'a UpstreamServer, user: Option<&Permit>, limit: usize) -> Result<Self, BackendError> {
        let own = || Call::delete(HeaderMap::new()).ok().and_then(Permit::of_gateway);
        let permit = user.cloned().or_else(own).ok_or(BackendError::UNWRITABLE)?;
        let limits = ReplyLimits { allowance: Allowance::unlimited(), limit };
        Ok(Self { is_own_session: true, ..Self::beside(server, &permit, Session::default(), &limits) })
    }

    /// In the name of the caller of `permit`, with what their request passes on.
    pub fn beside(server: &'a UpstreamServer, permit: &Permit, session: Session, limits: &ReplyLimits) -> Self {
        Self {
            server,
            permit: permit.clone(),
            template: RequestTemplate::of(permit.call()),
            session,
            is_own_session: false,
            limits: limits.clone(),
        }
    }

    /// Opens a session of its own. A failed opening is closed, or every retry would leave a session behind.
    pub async fn open(&mut self, era: Era) -> Result<ServerInfo, BackendError> {
        let [.., newest] = mcp::HANDSHAKE_REVISIONS;
        let (capabilities, info) = (own_capabilities(), mcp::implementation());
        let opened = match era {
            Era::Handshake => {
                self.initialize(json!({ "protocolVersion": newest, "capabilities": capabilities, "clientInfo": info }))
                    .await
            }
            Era::Stateless => {
                self.template.headers.insert(header::REVISION, HeaderValue::from_static(mcp::STATELESS_REVISION));
                self.template.meta = json!({ mcp::META_REVISION: mcp::STATELESS_REVISION, mcp::META_CAPABILITIES: capabilities, META_CLIENT: info });
                self.discover().await
            }
        };
        if opened.is_err() {
            self.close().await;
        }
        opened
    }

    /// Shakes hands, to the end.
    pub async fn initialize(&mut self, params: Value) -> Result<ServerInfo, BackendError> {
        self.template.headers.remove(header::REVISION);
        let asked = params["protocolVersion"].clone();
        let result = self.request("initialize", params).await?;
        let revision = result["protocolVersion"].as_str().or(asked.as_str()).unwrap_or_default();
        let agreed = HeaderValue::from_str(revision).ok().filter(|_| revision.len() <= mcp::STATELESS_REVISION.len());
        self.session.revision = Some(agreed.ok_or(BackendError::Garbage("its revision is no date"))?);
        self.send(&json!({ "jsonrpc": "2.0", "method": "notifications/initialized" })).await?;
        Ok(ServerInfo::of(revision, &result))
    }

    /// Fails unless the server is stateless, whatever else it speaks.
    pub async fn discover(&mut self) -> Result<ServerInfo, BackendError> {
        let result = self.request("server/discover", json!({})).await?;
        let speaks =
            result["supportedVersions"].as_array().is_some_and(|all| all.contains(&json!(mcp::STATELESS_REVISION)));
        speaks.then(|| ServerInfo::of(mcp::STATELESS_REVISION, &result)).ok_or(BackendError::NotStateless)
    }

    /// Adds the entries of every page of `list` to `listed`. A server that lacks the method has none.
    pub async fn list(&mut self, list: List, listed: Listed) -> Result<Listed, BackendError> {
        let mut pages = Pages::new(list, self.limits.limit, listed);
        let mut charge = self.limits.allowance.empty_charge();
        loop {
            let answer = self.ask(Method::List(list).label(), pages.params()).await?;
            // What is kept of a page is seldom larger than its text.
            charge.resize(charge.size() + answer.text.len(), Stage::Request).await.or(Err(BackendError::Crowded))?;
            match pages.take(answer, &self.limits.allowance).await? {
                Reading::More(more) => pages = *more,
                Reading::Whole(listed) => return Ok(*listed),
            }
        }
    }

    /// The result. A member that has no `Value`, as a text that is cut within a surrogate pair, is left out.
    pub async fn request(&mut self, method: &'static str, params: Value) -> Result<Value, BackendError> {
        self.ask(method, params).await?.with_result(method, |result| Ok(mcp::json::lenient(result)))
    }

    /// Ends the session, if there is one. A server that will not is left to time it out.
    pub async fn close(&mut self) {
        // Only an older server, which opened a session for the probe, has one in the stateless era. It refuses that revision.
        let mut headers = self.template.headers.clone();
        headers.remove(header::REVISION);
        let permit = Call::delete(headers).ok().and_then(|call| self.permit.for_other(call));
        if let Some(permit) = permit.filter(|_| self.session.id.is_some()) {
            let _ = timeout(CLOSE_TIMEOUT, self.server.send(&permit, &self.session, &self.limits)).await;
        }
    }

    async fn ask(&mut self, method: &str, params: Value) -> Result<RpcAnswer, BackendError> {
        let mut reply = self.send(&self.template.request(method, params)).await?;
        if self.session.id.is_some() && !self.is_own_session && refuses_session(&reply) {
            return Err(BackendError::SessionLost);
        }
        self.session.update(&mut reply)?;
        Ok(RpcAnswer { status: reply.status, text: self.await_answer(reply.content).await? })
    }

    /// A server may hold back its answer until its own requests are answered. Those in a caller's session are the caller's.
    async fn await_answer(&self, content: Content) -> Result<bytes::Bytes, BackendError> {
        let (queue, mut queued) = mpsc::channel(MAX_SERVER_REQUESTS);
        let note = |message: &[u8]| {
            let response = self.is_own_session.then(|| respond_to(message)).flatten();
            drop(response.map(|response| queue.try_send(response)));
        };
        let mut answered = pin!(content.gather(Awaited::One, &self.limits, note));
        loop {
            tokio::select! {
                biased;
                answer = &mut answered => return answer,
                Some(response) = queued.recv() => drop(self.send(&response).await?),
            }
        }
    }

    async fn send(&self, message: &Value) -> Result<Reply, BackendError> {
        let permit = self.permit.for_other(self.template.call(message)?).ok_or(BackendError::UNWRITABLE)?;
        self.server.send(&permit, &self.session, &self.limits).await
    }
}

impl RequestTemplate {
    /// That of the client who sent `call`, without what is about that one call.
    pub fn of(call: &Call) -> Self {
        let is_of_call = |name: &http::HeaderName| {
            [header::METHOD, header::NAME, header::LAST_EVENT_ID].contains(name)
                || name.as_str().starts_with(header::PARAM_PREFIX)
        };
        let headers = call.headers().iter().filter(|(name, _)| !is_of_call(name));
        let meta = call.text(&call.messages()[0].spans.meta).and_then(Object::parse_wide).unwrap_or_default();
        let read =
            |key| serde_json::from_str::<Value>(meta.get(key).filter(|text| text.len() <= MAX_META_MEMBER)?).ok();
        let kept = || META_KEPT.into_iter().filter_map(|key| Some((key, read(key)?))).collect();
        Self {
            headers: headers.map(|(name, value)| (name.clone(), value.clone())).collect(),
            query: call.query().to_owned(),
            meta: if call.is_stateless() { kept() } else { Value::Null },
        }
    }

    pub fn request(&self, method: &str, mut params: Value) -> Value {
        if !self.meta.is_null() {
            params["_meta"] = self.meta.clone();
        }
        // The session may be a client's, so the id must be none that the client could be using.
        let id = format!("doorward-{}", hex(&random::<8>()));
        json!({ "jsonrpc": "2.0", "id": id, "method": method, "params": params })
    }

    pub fn call(&self, message: &Value) -> Result<Call, BackendError> {
        Ok(Call::of(self.headers.clone(), message).or(Err(BackendError::UNWRITABLE))?.with_query(self.query.clone()))
    }
}

impl ServerInfo {
    fn of(revision: &str, result: &Value) -> Self {
        let instructions = result["instructions"].as_str().map(str::to_owned);
        Self { revision: revision.to_owned(), capabilities: result["capabilities"].clone(), instructions }
    }
}

/// `None` unless `message` is a request.
fn respond_to(message: &[u8]) -> Option<Value> {
    let message = Object::parse(str::from_utf8(message).ok()?)?;
    let id = message.get("id")?;
    let response = match &*message.string("method")? {
        "ping" => rpc::result(id, "{}"),
        "roots/list" => rpc::result(id, r#"{"roots":[]}"#),
        _ => rpc::error(Some(id), rpc::METHOD_NOT_FOUND, "Doorward only reads lists"),
    };
    response.parse().ok()
}

/// Servers list some tools only to clients that can do what those need. Doorward itself never calls a tool.
fn own_capabilities() -> Value {
    json!({
        "roots": {},
        "sampling": {},
        "elicitation": { "form": {}, "url": {} },
        "extensions": { "io.modelcontextprotocol/ui": { "mimeTypes": ["text/html;profile=mcp-app"] } },
    })
}
