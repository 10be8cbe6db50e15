//! An endpoint's backends, and which of them a permit goes to. Session ids are opened and sealed
//! here, so a backend sees only its own.

use std::sync::Arc;

use http::{HeaderValue, StatusCode};

use super::backend::Backend;
use super::catalog::Catalog;
use super::credentials::CredentialProvider;
use super::local::Local;
use super::merge::MergeState;
use super::pages::Listed;
use super::session::Sealer;
use super::{
    BackendError, BackendSettings, Content, Context, McpClient, Reply, ReplyFailure, ReplyLimits, SMALL_REPLY,
};
use super::{Session, Upstream, UpstreamServer};
use crate::auth::identity::Caller;
use crate::auth::policy::{BackendId, Permit, ServerSet};
use crate::base::budget::Charge;
use crate::base::net::Client;
use crate::protocol::mcp::json::Object;
use crate::protocol::mcp::{Call, List, Method, header};

/// All that can answer at one endpoint.
pub struct Backends {
    pub endpoint: Arc<BackendSettings>,
    pub servers: Vec<Arc<UpstreamServer>>,
    pub catalog: Catalog,
    pub(super) sealer: Arc<Sealer>,
    pub(super) merge: Arc<MergeState>,
    /// Of the APIs and handlers.
    credentials: Arc<CredentialProvider>,
    client: Client,
}

/// What one server adds to a list that Doorward answers. Names are still the server's own.
pub struct ServerEntries {
    pub server: usize,
    pub entries: Vec<String>,
    pub _charge: Charge,
}

impl Backends {
    /// Traded tokens, processes, lists and renewed sessions carry over from `earlier`.
    pub fn new(context: &Context, endpoint: &Arc<BackendSettings>, earlier: Option<&Self>) -> Self {
        // What was fetched under other roots or another proxy is not believed under these.
        let trusted = earlier.filter(|earlier| earlier.client.is_like(&context.client));
        let earlier_provider = trusted.map(|earlier| &*earlier.credentials);
        let credentials =
            Arc::new(CredentialProvider::new(context, &endpoint.credentials, &endpoint.forwarding, earlier_provider));
        let server = |settings: &Upstream| {
            let earlier =
                earlier.and_then(|earlier| earlier.servers.iter().find(|server| server.settings.name == settings.name));
            let earlier = earlier.filter(|earlier| trusted.is_some() || earlier.starts_on_demand());
            let shared = Arc::ptr_eq(&settings.credentials, &endpoint.credentials).then(|| credentials.clone());
            Arc::new(UpstreamServer::new(context, endpoint, settings, shared, earlier.map(Arc::as_ref)))
        };
        let servers: Vec<_> = endpoint.upstreams.iter().map(server).collect();
        Self {
            endpoint: endpoint.clone(),
            catalog: Catalog::start(context, endpoint, &servers, trusted.map(|earlier| &earlier.catalog)),
            servers,
            sealer: Arc::new(Sealer { secrets: context.secrets.clone(), place: endpoint.auth.resource.clone() }),
            merge: earlier.map_or_else(Arc::default, |earlier| earlier.merge.clone()),
            credentials,
            client: context.client.clone(),
        }
    }

    /// The upstream that the endpoint passes through, if it is a relay.
    pub fn relayed(&self) -> Option<&Arc<UpstreamServer>> {
        self.servers.first().filter(|_| self.endpoint.auth.rules.is_relay())
    }

    /// Who answers the handshake and gives the pages of lists.
    pub fn front(&self) -> BackendId {
        self.relayed().map_or(BackendId::Local, |_| BackendId::Upstream(0))
    }

    /// Without an upstream there are no sessions and no streams.
    pub fn has_sessions(&self) -> bool {
        !self.servers.is_empty()
    }

    /// Whether a stream that listens to the servers `before` of `earlier` is what a new one to `servers` would be.
    /// A relayed stream belongs to its upstream's session, and goes on, unless it would keep an outdated process alive.
    pub fn listens_like(&self, call: &Call, servers: ServerSet, earlier: &Self, before: ServerSet) -> bool {
        let is_alike = |(now, then): (usize, usize)| {
            let has_same_names =
                self.endpoint.auth.rules.servers[now].naming == earlier.endpoint.auth.rules.servers[then].naming;
            let (now, then) = (&self.servers[now], &earlier.servers[then]);
            has_same_names && now.tag == then.tag && now.is_like(then)
        };
        let keeps_process =
            |server: &Arc<UpstreamServer>| server.starts_on_demand() && call.method() == Some(Method::StreamEvents);
        self.relayed().is_some() && earlier.relayed().is_some_and(|server| !keeps_process(server))
            || servers.len() == before.len() && servers.iter().zip(before.iter()).all(is_alike)
    }

    /// Fails if the session of `call` takes a token and `caller` has none. `send` checks all the rest.
    pub fn check_token(&self, call: &Call, caller: &Caller) -> Result<(), BackendError> {
        let sealed = call.session().filter(|_| self.has_sessions());
        sealed.map_or(Ok(()), |sealed| Sealer::check_token(sealed.as_bytes(), caller))
    }

    /// While it waits it keeps only the one backend, so a slow call does not keep an old config alive.
    pub async fn send(self: Arc<Self>, permit: &Permit, limits: &ReplyLimits) -> Result<Reply, BackendError> {
        if self.has_sessions() && self.relayed().is_none() {
            return Box::pin(self.send_merged(permit, limits)).await;
        }
        let session = self.open_session(permit)?;
        let BackendId::Upstream(index) = permit.backend().unwrap_or(self.front()) else {
            return self.send_local(permit, limits).await;
        };
        let (server, sealer) = (self.servers[index].clone(), self.sealer.clone());
        drop(self);
        let mut reply = server.send(permit, &session, limits).await?;
        if reply.headers.contains_key(header::SESSION) {
            let sealed = seal_session(&sealer, permit, session, &mut reply)?;
            reply.headers.extend(sealed.map(|sealed| (header::SESSION, sealed)));
        }
        reply.failure = failure_in(permit.call(), &reply);
        Ok(reply)
    }

    pub(super) async fn send_local(
        self: Arc<Self>,
        permit: &Permit,
        limits: &ReplyLimits,
    ) -> Result<Reply, BackendError> {
        let local = Backend::Local(Local::for_call(&self.endpoint, &self.credentials, &self.client, permit.call()));
        drop(self);
        local.send(permit, &Session::default(), limits).await
    }

    /// Reads a server's `lists` as the caller of `permit`, in their session.
    pub(super) async fn list_for(
        &self,
        index: usize,
        permit: &Permit,
        lists: &[List],
        keeps_entries: bool,
        limits: &ReplyLimits,
    ) -> Result<Listed, BackendError> {
        let (server, allow_anonymous) = (&self.servers[index], self.endpoint.auth.rules.allow_anonymous);
        let read = |session| async move {
            let (mut client, mut listed) =
                (McpClient::beside(server, permit, session, limits), Listed::new(allow_anonymous, keeps_entries));
            for list in lists {
                listed = client.list(*list, listed).await?;
            }
            Ok(listed)
        };
        match self.relayed() {
            Some(_) => read(self.open_session(permit)?).await,
            None => self
                .upstream_session(index, permit, limits)?
                .in_session(read)
                .await
                .map_err(|error| error.of(&server.settings)),
        }
    }

    fn open_session(&self, permit: &Permit) -> Result<Session, BackendError> {
        let Some(sealed) = permit.call().session().filter(|_| self.has_sessions()) else {
            return Ok(Session::default());
        };
        Session::from_bytes(&self.sealer.open("", sealed.as_bytes(), permit.caller())?)
            .ok_or(BackendError::ForeignSession)
    }
}

/// What the client gets for the session id in `reply`. `session` is the request's.
fn seal_session(
    sealer: &Sealer,
    permit: &Permit,
    mut session: Session,
    reply: &mut Reply,
) -> Result<Option<HeaderValue>, BackendError> {
    // Clients take an id from the handshake alone, and some fail if it changes later.
    let is_placed_anew = permit.call().method() == Some(Method::Initialize) && !reply.cookies.is_empty();
    if session.id.as_ref() == reply.headers.get(header::SESSION) && !is_placed_anew {
        reply.headers.remove(header::SESSION);
        return Ok(permit.call().session().cloned());
    }
    session.update(reply)?;
    Ok(sealer.seal("", session.to_bytes(), permit.caller()).and_then(|sealed| sealed.try_into().ok()))
}

/// Tells an upstream's HTTP errors that are failures from those that are part of an ordinary conversation.
pub(super) fn failure_in(call: &Call, reply: &Reply) -> Option<ReplyFailure> {
    let status = reply.status;
    let found = match call.method() {
        _ if status.is_success() && matches!(reply.content, Content::Plain(_)) && call.id().is_some() => {
            format!("the upstream answered {status}, with no result")
        }
        _ if status.is_success() => return None,
        _ if status.is_server_error() => format!("the upstream answered {status} with an error of its own"),
        // A client asks in these ways whether the server has streams, ends sessions, or speaks the newer era.
        Some(Method::OpenStream | Method::ResumeStream | Method::EndSession | Method::Discover) => return None,
        _ if status == StatusCode::NOT_FOUND && call.session().is_some() => {
            "the upstream no longer knows the session; if it has replicas, each session must stay with one, so name its \
             balancer's cookie in upstream.sticky_cookies"
                .to_owned()
        }
        // The newer era sends a caller's mistakes with such a status. The error's code says whose fault it is.
        _ if call.is_stateless() && is_json_rpc_error(&reply.content) => return None,
        _ => format!("the upstream did not take the call: {}", BackendError::Status(status)),
    };
    Some(ReplyFailure { reason: "upstream_error", found })
}

pub(super) fn is_json_rpc_error(content: &Content) -> bool {
    let has_code = |text: &str| Object::parse(text)?.object("error")?.get("code").map(drop);
    matches!(content, Content::Json(text) if text.len() <= SMALL_REPLY && has_code(&String::from_utf8_lossy(text)).is_some())
}
