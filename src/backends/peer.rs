//! Doorward as an MCP client of its own, in either era, for reading lists.

use std::pin::pin;

use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE, USER_AGENT};
use http::{HeaderMap, HeaderValue};
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::pages::{Answer, Pages, Reading};
use super::reply::{Content, Expect, Reply};
use super::{Awaited, BackendError, Cookies, Remote, ReplyLimits};
use crate::base::budget::Allowance;
use crate::base::net::{AGENT, Client, OutboundRequest};
use crate::protocol::mcp::json::Object;
use crate::protocol::mcp::{self, List, Method, header, rpc};

/// Requests of the server that may wait for their response at once.
const MAX_QUESTIONS: usize = 8;

/// The caller bounds the time of each step.
pub struct Peer<'a> {
    client: &'a Client,
    remote: &'a Remote,
    headers: HeaderMap,
    cookies: Cookies,
    /// Its limit is of one list, over all its pages.
    room: ReplyLimits,
    last_id: u32,
    pub revision: String,
}

impl<'a> Peer<'a> {
    /// Shakes hands, or else finds that the server is stateless.
    pub async fn connect(
        client: &'a Client,
        remote: &'a Remote,
        headers: HeaderMap,
        limit: usize,
    ) -> Result<Self, BackendError> {
        let mut peer = Self::new(client, remote, headers, limit);
        let greeted = peer.greet().await;
        peer.opened(greeted).await
    }

    /// Fails unless the server is stateless, whatever else it speaks.
    pub async fn discover(
        client: &'a Client,
        remote: &'a Remote,
        headers: HeaderMap,
        limit: usize,
    ) -> Result<Self, BackendError> {
        let mut peer = Self::new(client, remote, headers, limit);
        let probed = peer.probe().await;
        peer.opened(probed).await
    }

    /// Has `add` put the text of each entry of every page into `found`. A server that lacks the method has none.
    pub async fn list_into<T: Send + 'static>(
        &mut self,
        list: List,
        found: T,
        add: fn(&mut T, &str),
    ) -> Result<T, BackendError> {
        let mut pages = Pages::new(list, self.room.limit, found, add);
        loop {
            let answer = self.ask(pages.method(), pages.params()).await?;
            match pages.take(answer, &self.room.allowance).await? {
                Reading::More(more) => pages = more,
                Reading::Whole(found) => return Ok(found),
            }
        }
    }

    /// The `_meta` of the resource's content, or `None` if it cannot be read.
    pub async fn resource_meta(&mut self, uri: &str) -> Result<Option<Value>, BackendError> {
        if mcp::is_stateless(&self.revision) {
            self.headers.extend(HeaderValue::from_str(uri).map(|uri| (header::NAME, uri)));
        }
        let read = self.request(Method::ReadResource, json!({ "uri": uri })).await;
        self.headers.remove(header::NAME);
        match read {
            Err(BackendError::Refused { .. }) => Ok(None),
            read => {
                let result: Value = serde_json::from_str(&read?).unwrap_or_default();
                Ok(Some(result["contents"][0]["_meta"].clone()))
            }
        }
    }

    /// Ends the session, if there is one. A server that will not is left to time it out.
    pub async fn close(mut self) {
        if mcp::is_stateless(&self.revision) {
            // Only an older server, which opened a session for the probe, has one. It refuses this revision here too.
            self.headers.remove(header::REVISION);
            self.headers.remove(header::METHOD);
        }
        if self.headers.contains_key(header::SESSION) {
            let request = || self.outgoing(http::Method::DELETE, Bytes::new());
            let _ = tokio::time::timeout(Client::FETCH_TIMEOUT, self.client.send_following(request, Some)).await;
        }
    }

    fn new(client: &'a Client, remote: &'a Remote, mut headers: HeaderMap, limit: usize) -> Self {
        headers.extend([(ACCEPT, header::JSON_OR_EVENTS), (CONTENT_TYPE, header::JSON)]);
        headers.entry(USER_AGENT).or_insert(AGENT);
        let [.., newest] = mcp::HANDSHAKE_REVISIONS;
        let room = ReplyLimits { allowance: Allowance::unlimited(), limit };
        Self { client, remote, headers, cookies: Cookies::default(), room, last_id: 0, revision: newest.to_owned() }
    }

    /// A failed opening is closed too, or every retry would leave another session behind.
    async fn opened(self, opening: Result<(), BackendError>) -> Result<Self, BackendError> {
        let Err(failure) = opening else { return Ok(self) };
        self.close().await;
        Err(failure)
    }

    async fn greet(&mut self) -> Result<(), BackendError> {
        let newest = self.revision.clone();
        let hello =
            json!({ "protocolVersion": newest, "capabilities": capabilities(), "clientInfo": mcp::implementation() });
        match self.request(Method::Initialize, hello).await {
            Ok(result) => {
                let result = Object::parse(&result).unwrap_or_default();
                self.speak(result.string("protocolVersion").as_deref().unwrap_or(&newest))?;
                let done = json!({ "jsonrpc": "2.0", "method": "notifications/initialized" });
                self.send(done.to_string(), Expect::Nothing).await.map(drop)
            }
            Err(refusal @ (BackendError::Refused { .. } | BackendError::Status(_))) => {
                self.probe().await.map_err(|_| refusal)
            }
            Err(failure) => Err(failure),
        }
    }

    async fn probe(&mut self) -> Result<(), BackendError> {
        self.speak(mcp::STATELESS_REVISION)?;
        let result: Value = serde_json::from_str(&self.request(Method::Discover, json!({})).await?).unwrap_or_default();
        let speaks = result["supportedVersions"].as_array().is_some_and(|all| all.contains(&json!(self.revision)));
        speaks.then_some(()).ok_or(BackendError::Garbage("it does not support the revision that it answered in"))
    }

    fn speak(&mut self, revision: &str) -> Result<(), BackendError> {
        let value = HeaderValue::from_str(revision).map_err(|_| BackendError::Garbage("its revision is no date"))?;
        self.headers.insert(header::REVISION, value);
        self.revision = revision.to_owned();
        Ok(())
    }

    /// The result, as JSON text.
    async fn request(&mut self, method: Method, params: Value) -> Result<String, BackendError> {
        self.ask(method, params).await?.result(method)
    }

    async fn ask(&mut self, method: Method, mut params: Value) -> Result<Answer, BackendError> {
        if mcp::is_stateless(&self.revision) {
            params["_meta"] = json!({
                mcp::META_REVISION: self.revision,
                mcp::META_CAPABILITIES: capabilities(),
                "io.modelcontextprotocol/clientInfo": mcp::implementation(),
            });
            self.headers.insert(header::METHOD, HeaderValue::from_static(method.label()));
        }
        self.last_id += 1;
        let request = json!({ "jsonrpc": "2.0", "id": self.last_id, "method": method.label(), "params": params });
        let (mut reply, set) = self.send(request.to_string(), Expect::Answers).await?;
        self.cookies = self.cookies.updated(set)?;
        if let Some(id) = reply.headers.remove(header::SESSION) {
            self.headers.insert(header::SESSION, id);
        }
        Ok(Answer { status: reply.status, text: self.converse(reply.content).await? })
    }

    /// Reads the answer, which a server may hold back until its own requests are answered.
    async fn converse(&self, content: Content) -> Result<Bytes, BackendError> {
        let (queue, mut queued) = mpsc::channel(MAX_QUESTIONS);
        let note = |message: &[u8]| drop(respond_to(message).map(|response| queue.try_send(response)));
        let mut answered = pin!(content.gather(Awaited::One, &self.room, note));
        loop {
            tokio::select! {
                biased;
                answer = &mut answered => return answer,
                Some(response) = queued.recv() => drop(self.send(response, Expect::Nothing).await?),
            }
        }
    }

    async fn send(&self, body: String, expect: Expect) -> Result<(Reply, Cookies), BackendError> {
        let body = Bytes::from(body);
        let reply = self.client.send_following(|| self.outgoing(http::Method::POST, body.clone()), Some).await?;
        let set = Cookies::set_by(reply.headers(), &self.remote.sticky_cookies);
        Ok((Reply::from_http(reply, expect, &self.room).await?, set))
    }

    fn outgoing(&self, method: http::Method, body: Bytes) -> OutboundRequest<'a> {
        let headers = self.cookies.beside(&self.headers, &self.remote.sticky_cookies);
        OutboundRequest::new(method, &self.remote.url, body).with(&*headers).repeatable(true)
    }
}

/// JavaScript writes JSON that has no `Value`, such as a description cut within a surrogate pair.
/// That costs the one member. Where it may have held the schemes, they are marked as unreadable.
pub fn add_value(entries: &mut Vec<Value>, text: &str) {
    entries.push(serde_json::from_str(text).unwrap_or_else(|_| {
        let members = Object::parse_wide(text).unwrap_or_default();
        let read = |key: &str| serde_json::from_str::<Value>(members.get(key).unwrap_or("null")).ok();
        let mut entry: Value = members.keys().filter_map(|key| Some((key, read(key)?))).collect();
        if read("securitySchemes").is_none() || read("_meta").is_none() {
            entry["securitySchemes"] = json!("unreadable");
        }
        entry
    }));
}

/// `None` unless `message` is a request.
fn respond_to(message: &[u8]) -> Option<String> {
    let message = Object::parse(str::from_utf8(message).ok()?)?;
    let id = message.get("id")?;
    Some(match &*message.string("method")? {
        "ping" => rpc::result(id, "{}"),
        "roots/list" => rpc::result(id, r#"{"roots":[]}"#),
        _ => rpc::error(Some(id), rpc::METHOD_NOT_FOUND, "Doorward only reads lists"),
    })
}

/// Servers list some tools only to clients that can do what those need. No tool is ever called here.
fn capabilities() -> Value {
    json!({
        "roots": {},
        "sampling": {},
        "elicitation": { "form": {}, "url": {} },
        "extensions": { "io.modelcontextprotocol/ui": { "mimeTypes": ["text/html;profile=mcp-app"] } },
    })
}
