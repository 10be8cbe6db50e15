//! One caller's session with one of several servers. The client carries the sessions in its sealed
//! id. One that the id lacks, or that the server has lost, is opened anew by the replica that needs it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream;
use http::{HeaderValue, StatusCode};
use serde_json::{Value, json};
use tokio::sync::watch;

use crate::auth::identity::Caller;
use crate::auth::policy::Permit;
use crate::backends::backend::refuses_session;
use crate::backends::catalog::{Notices, within};
use crate::backends::client::ServerInfo;
use crate::backends::dispatch::{failure_in, is_json_rpc_error};
use crate::backends::session::Sealer;
use crate::backends::{
    BackendError, Backends, Content, McpClient, Reply, ReplyBody, ReplyLimits, Session, UpstreamServer,
};
use crate::base::cache::table::{self, Table};
use crate::base::crypto::{Digest, digest, random};
use crate::base::sync::Locked;
use crate::protocol::mcp::{self, Method, header};

/// No header value starts with it, so the id of a single upstream never does.
const MERGED: u8 = 0;
/// Before the seal and base64, which make it at most 4 KiB.
const MAX_PLAIN: usize = 3040;
/// Of the client's `initialize`, which is kept so that a server can be greeted later.
const MAX_HELLO: usize = 1024;
/// A handshake that an HTTP server never answers holds up the session's other calls for this long.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_RENEWED: u64 = 50_000;
const MAX_ENDED: u64 = 10_000;

/// An `UpstreamServer::tag`.
pub type Tag = [u8; 6];

/// What one replica knows beyond what clients carry. It outlasts reloads.
pub struct MergeState {
    /// By session, user and server.
    renewed: Table<Arc<Renewed>>,
    ended: Table<()>,
    /// By its session and its id.
    running: Locked<HashMap<(Digest, String), RunningCall>>,
}

struct RunningCall {
    server: Tag,
    is_cancelled: bool,
}

/// The content of a client's session id.
pub struct ClientSession {
    nonce: Digest,
    /// The `params` of its `initialize`, as JSON text.
    hello: Vec<u8>,
    /// Each a tag, and then what `pack_session` makes.
    sessions: Vec<Vec<u8>>,
}

#[derive(Default)]
pub(super) struct Renewed {
    pub session: watch::Sender<Option<Session>>,
    /// Held while the server is greeted.
    greeting: tokio::sync::Mutex<()>,
}

#[derive(Clone)]
pub struct UpstreamSession {
    pub index: usize,
    pub tag: Tag,
    pub server: Arc<UpstreamServer>,
    pub permit: Permit,
    pub limits: ReplyLimits,
    /// The session that an id in the request names, which no other can stand in for.
    pub pinned: Option<Session>,
    pub(super) sealer: Arc<Sealer>,
    client: Option<Arc<ClientSession>>,
    state: Arc<MergeState>,
}

/// An entry of `MergeState::running`, until it is dropped.
pub(super) struct Running(Arc<MergeState>, (Digest, String));

impl Default for MergeState {
    fn default() -> Self {
        Self { renewed: table::by_count(MAX_RENEWED), ended: table::by_count(MAX_ENDED), running: Locked::default() }
    }
}

impl MergeState {
    pub(super) fn end(&self, client: &ClientSession) {
        self.ended.insert(client.nonce, ());
    }

    /// Notes that the client has cancelled the call `id`, and returns its server if this replica runs it.
    pub(super) fn cancel(&self, client: &ClientSession, id: &str) -> Option<Tag> {
        let mut running = self.running.lock();
        let call = running.get_mut(&(client.nonce, id.to_owned()))?;
        call.is_cancelled = true;
        Some(call.server)
    }
}

impl Backends {
    pub(in crate::backends) fn upstream_session(
        &self,
        index: usize,
        permit: &Permit,
        limits: &ReplyLimits,
    ) -> Result<UpstreamSession, BackendError> {
        Ok(UpstreamSession::new(self, index, self.client_session(permit)?, permit, limits))
    }

    pub(super) fn client_session(&self, permit: &Permit) -> Result<Option<Arc<ClientSession>>, BackendError> {
        let call = permit.call();
        let Some(sealed) = call.session().filter(|_| !call.is_stateless() && call.method() != Some(Method::Initialize))
        else {
            return Ok(None);
        };
        let client = ClientSession::read(&self.sealer.open("", sealed.as_bytes(), permit.caller())?);
        let client = client.filter(|client| !self.merge.ended.contains_key(&client.nonce));
        client.map(|client| Some(Arc::new(client))).ok_or(BackendError::ForeignSession)
    }
}

impl ClientSession {
    /// `params` are those of the client's `initialize`. Of long ones, only what servers act on is kept.
    pub(super) fn new(params: &Value) -> Self {
        let names = params["capabilities"].as_object().into_iter().flatten().map(|(name, _)| (name, json!({})));
        let names: Value =
            names.filter(|(name, _)| ["roots", "sampling", "elicitation"].contains(&name.as_str())).collect();
        let hello = |capabilities: &Value, info: &Value| {
            json!({ "protocolVersion": params["protocolVersion"], "capabilities": capabilities, "clientInfo": info })
                .to_string()
        };
        let own = mcp::implementation();
        let forms = [
            hello(&params["capabilities"], &params["clientInfo"]),
            hello(&params["capabilities"], &own),
            hello(&names, &own),
        ];
        let hello = forms.into_iter().find(|hello| hello.len() <= MAX_HELLO).unwrap_or_default();
        Self { nonce: random(), hello: hello.into_bytes(), sessions: Vec::new() }
    }

    /// Puts a server's session into the id. False if there is no room.
    pub(super) fn add(&mut self, tag: Tag, session: &Session) -> bool {
        self.sessions.push([&tag[..], &pack_session(session)].concat());
        let fits = self.to_bytes().len() <= MAX_PLAIN;
        self.sessions.truncate(self.sessions.len() - usize::from(!fits));
        fits
    }

    pub(super) fn seal(&self, sealer: &Sealer, caller: &Caller) -> Option<HeaderValue> {
        sealer.seal("", self.to_bytes(), caller)?.try_into().ok()
    }

    fn to_bytes(&self) -> Vec<u8> {
        let fields = [&self.nonce[..], &self.hello].into_iter().chain(self.sessions.iter().map(Vec::as_slice));
        [vec![MERGED], pack(fields)].concat()
    }

    /// The id of an endpoint that had one upstream does not say whose session it holds, so that is given to no server.
    fn read(plain: &[u8]) -> Option<Self> {
        let Some((&MERGED, fields)) = plain.split_first() else {
            return Some(Self { nonce: digest(plain), hello: Vec::new(), sessions: Vec::new() });
        };
        let mut fields = unpack(fields);
        let (nonce, hello) = (fields.next()?.try_into().ok()?, fields.next()?.to_vec());
        Some(Self { nonce, hello, sessions: fields.map(<[u8]>::to_vec).collect() })
    }

    fn session_at(&self, tag: Tag) -> Option<Session> {
        unpack_session(self.sessions.iter().find_map(|entry| entry.strip_prefix(&tag))?)
    }
}

impl UpstreamSession {
    pub(super) fn new(
        backends: &Backends,
        index: usize,
        client: Option<Arc<ClientSession>>,
        permit: &Permit,
        limits: &ReplyLimits,
    ) -> Self {
        let server = backends.servers[index].clone();
        let (sealer, state) = (backends.sealer.clone(), backends.merge.clone());
        Self {
            index,
            tag: server.tag,
            server,
            permit: permit.clone(),
            limits: limits.clone(),
            pinned: None,
            sealer,
            client,
            state,
        }
    }

    /// `None` if the server has yet to be greeted. A client without a session has none with the server either.
    pub(super) fn session(&self) -> Option<Session> {
        let Some(client) = &self.client else { return Some(self.pinned.clone().unwrap_or_default()) };
        let renewed = || self.state.renewed.get(&self.key(client))?.session.borrow().clone();
        self.pinned.clone().or_else(renewed).or_else(|| self.carried())
    }

    /// The session in the client's id.
    pub(super) fn carried(&self) -> Option<Session> {
        self.client.as_ref()?.session_at(self.tag)
    }

    /// Whether every replica finds `session` in the client's id.
    pub(super) fn is_carried(&self, session: &Session) -> bool {
        self.client.is_none() || self.carried().as_ref() == Some(session)
    }

    pub(super) fn has_ended(&self) -> bool {
        self.client.as_ref().is_some_and(|client| self.state.ended.contains_key(&client.nonce))
    }

    pub(super) fn renewed(&self, client: &ClientSession) -> Arc<Renewed> {
        self.state.renewed.get_with(self.key(client), Arc::default)
    }

    /// Waits until a call has had the server greeted.
    pub(super) async fn greeted(&self) {
        if let Some(renewed) = self.client.as_ref().map(|client| self.renewed(client)) {
            renewed.session.subscribe().wait_for(Option::is_some).await.ok();
        }
    }

    /// Runs `work` in the session, and once more in a new one if the server has refused it for that session.
    pub async fn in_session<T, F>(&self, work: impl Fn(Session) -> F) -> Result<T, BackendError>
    where
        F: Future<Output = Result<T, BackendError>>,
    {
        let session = match self.session() {
            Some(session) => session,
            None => Box::pin(self.renew(None)).await?,
        };
        match work(session.clone()).await {
            Err(BackendError::SessionLost) if self.client.is_some() && self.pinned.is_none() => {
                Box::pin(async { work(self.renew(Some(session)).await?).await }).await
            }
            outcome => outcome,
        }
    }

    /// Sends the client's request, and returns the reply with the session that it came in.
    pub(super) async fn send(&self) -> Result<(Reply, Session), BackendError> {
        let send = |session: Session| async move {
            // It has waited for a handshake, and the server had no session in which to be told.
            if self.is_cancelled() {
                return Ok((
                    Reply::new(StatusCode::OK, Content::Events(ReplyBody::Stream(Box::pin(stream::empty())))),
                    session,
                ));
            }
            let reply = self.server.send(&self.permit, &session, &self.limits).await?;
            let mut is_lost = self.client.is_some() && refuses_session(&reply);
            // A server without streams may have no route for GET, and so answer 404 in a session that it knows.
            if is_lost && self.permit.call().method() == Some(Method::OpenStream) {
                let mut client = McpClient::beside(&self.server, &self.permit, session.clone(), &self.limits);
                is_lost = Box::pin(client.request("ping", json!({}))).await.is_err();
            }
            if is_lost { Err(BackendError::SessionLost) } else { Ok((reply, session)) }
        };
        self.in_session(send).await
    }

    /// Sends the client's request, and makes the reply one of this endpoint.
    pub(super) async fn relay(self) -> Result<Reply, BackendError> {
        let (call, server) = (self.permit.call().without_body(), self.server.clone());
        let running = self.client.as_ref().zip(call.id()).map(|(client, id)| {
            let key = (client.nonce, id.to_owned());
            self.state.running.lock().insert(key.clone(), RunningCall { server: self.tag, is_cancelled: false });
            Running(self.state.clone(), key)
        });
        let relay = async {
            let (mut reply, session) = self.send().await?;
            reply.failure = failure_in(&call, &reply);
            reply.headers.remove(header::SESSION);
            // The client would take such a status for the fate of its whole session.
            if reply.failure.is_some()
                && !reply.status.is_success()
                && !(call.is_stateless() && is_json_rpc_error(&reply.content))
            {
                return Err(BackendError::Status(reply.status));
            }
            // What tells of a task holds its id, however large the result beside it.
            let mut size = 0;
            reply.content = match reply.content {
                Content::LargeJson(start, rest) if call.method() == Some(Method::Task) => {
                    Content::Json(rest.whole(start, &self.limits).await.inspect(|text| size = text.len())?)
                }
                content => content,
            };
            self.limits.allowance.clone().compute(size, move || self.translate(reply, session, running)).await
        };
        relay.await.map_err(|error| error.of(&server.settings))
    }

    /// Shakes hands in the client's name. `hello` is the `params` of its `initialize`.
    pub(super) async fn initialize(&self, hello: Value) -> Result<(Session, ServerInfo), BackendError> {
        let mut client = McpClient::beside(&self.server, &self.permit, Session::default(), &self.limits);
        let info = client.initialize(hello).await;
        if info.is_err() {
            client.close().await;
        }
        Ok((client.session, info?))
    }

    /// A session other than `lost`. Calls that need one at the same time share one handshake.
    async fn renew(&self, lost: Option<Session>) -> Result<Session, BackendError> {
        let client = self.client.as_ref().filter(|_| !self.has_ended()).ok_or(BackendError::ForeignSession)?;
        let renewed = self.renewed(client);
        let greet = async {
            let _turn = renewed.greeting.lock().await;
            let present = renewed.session.borrow().clone();
            if let Some(session) = present.filter(|session| Some(session) != lost.as_ref()) {
                return Ok(session);
            }
            let [.., newest] = mcp::HANDSHAKE_REVISIONS;
            let revision = header::text(self.permit.call().headers(), &header::REVISION).unwrap_or(newest);
            let plain =
                || json!({ "protocolVersion": revision, "capabilities": {}, "clientInfo": mcp::implementation() });
            let hello = serde_json::from_slice(&client.hello).unwrap_or_else(|_| plain());
            let limit = if self.server.starts_on_demand() { self.server.settings.timeout } else { HANDSHAKE_TIMEOUT };
            let (session, _) = within(limit, self.initialize(hello)).await?;
            renewed.session.send_replace(Some(session.clone()));
            Ok(session)
        };
        within(self.server.settings.timeout, greet).await
    }

    fn is_cancelled(&self) -> bool {
        let key = self.client.as_ref().zip(self.permit.call().id()).map(|(client, id)| (client.nonce, id.to_owned()));
        key.is_some_and(|key| self.state.running.lock().get(&key).is_some_and(|call| call.is_cancelled))
    }

    fn key(&self, client: &ClientSession) -> Digest {
        digest(&[&client.nonce[..], &Notices::key_of(self.permit.caller()), &self.tag].concat())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.running.lock().remove(&self.1);
    }
}

pub(super) fn pack_session(session: &Session) -> Vec<u8> {
    pack([session.revision.as_ref().map_or(&[][..], HeaderValue::as_bytes), &session.to_bytes()])
}

pub(super) fn unpack_session(bytes: &[u8]) -> Option<Session> {
    let mut fields = unpack(bytes);
    let revision = HeaderValue::from_bytes(fields.next()?).ok().filter(|revision| !revision.is_empty());
    Some(Session { revision, ..Session::from_bytes(fields.next()?)? })
}

/// Each field after its length.
pub(super) fn pack<'a>(fields: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut packed = Vec::new();
    for field in fields {
        let length = u16::try_from(field.len()).unwrap_or(u16::MAX);
        packed.extend(length.to_be_bytes());
        packed.extend(&field[..length.into()]);
    }
    packed
}

pub(super) fn unpack(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = bytes.split_first_chunk()?;
        let field;
        (field, bytes) = rest.split_at_checked(u16::from_be_bytes(*length).into())?;
        Some(field)
    })
}
