//! Picks the backend for a call. Session ids are opened and sealed here, so a backend sees only its own.

use std::sync::Arc;

use http::HeaderValue;

use super::credentials::CredentialProvider;
use super::local::Local;
use super::stdio::{Host, Request};
use super::{
    BackendError, BackendSettings, Cookies, Relay, Reply, ReplyFailure, ReplyLimits, Session, Sessions, Way, trouble,
};
use crate::auth::identity::Caller;
use crate::auth::policy::Permit;
use crate::backends::Context;
use crate::base::net::Client;
use crate::protocol::mcp::{Call, Method, header};

/// All that can answer at one endpoint.
pub struct Backend {
    pub presenter: CredentialProvider,
    pub way: Option<Way>,
    endpoint: Arc<BackendSettings>,
    upstream: Option<Upstream>,
    sessions: Sessions,
    client: Client,
}

/// An MCP server, by how it is reached.
enum Upstream {
    Http(Box<Relay>),
    Stdio(Arc<Host>),
}

impl Backend {
    pub fn new(
        endpoint: &Arc<BackendSettings>,
        way: Option<Way>,
        presenter: CredentialProvider,
        context: &Context,
    ) -> Self {
        let upstream = way.as_ref().zip(endpoint.upstream.as_ref()).map(|(way, upstream)| match way {
            Way::Http(remote) => Upstream::Http(Box::new(Relay::new(remote, upstream.timeout, &context.client))),
            Way::Stdio(host) => Upstream::Stdio(host.clone()),
        });
        Self {
            presenter,
            way,
            endpoint: endpoint.clone(),
            upstream,
            sessions: Sessions { secrets: context.secrets.clone(), place: endpoint.auth.resource.clone() },
            client: context.client.clone(),
        }
    }

    /// Without one there are no sessions and no streams.
    pub fn has_upstream(&self) -> bool {
        self.upstream.is_some()
    }

    /// Fails if the session of `call` takes a token and `caller` has none. `send` checks all the rest.
    pub fn check_token(&self, call: &Call, caller: &Caller) -> Result<(), BackendError> {
        self.sealed_session(call).map_or(Ok(()), |sealed| Sessions::check_token(sealed, caller))
    }

    pub async fn send(&self, permit: &Permit, room: &ReplyLimits) -> Result<Reply, BackendError> {
        let sealed = self.sealed_session(permit.call());
        let session = sealed.map(|sealed| self.sessions.open(sealed, permit.caller())).transpose()?;
        let (local, messages) = (self.local(room), permit.call().messages());
        match (&self.upstream, messages.iter().filter(|message| local.owns(message)).count()) {
            (Some(upstream), 0) => {
                let (mut reply, set) = self.relay(upstream, permit, session.as_ref(), room).await?;
                if let Some(id) = reply.headers.remove(header::SESSION) {
                    let sealed = self.seal(permit, session, id, set)?;
                    reply.headers.extend(sealed.map(|sealed| (header::SESSION, sealed)));
                }
                reply.failure = trouble::of(permit.call(), &reply);
                Ok(reply)
            }
            (_, owned) if owned < messages.len() => Err(BackendError::MixedBatch),
            _ => {
                let served = Box::pin(local.serve(permit)).await?;
                let failure = served.fault.map(|found| ReplyFailure { reason: "handler_failed", found });
                Ok(Reply { failure, ..served.reply })
            }
        }
    }

    /// What the client gets for `id`, in a reply that has `set` cookies. `known` is the request's session.
    fn seal(
        &self,
        permit: &Permit,
        known: Option<Session>,
        id: HeaderValue,
        set: Cookies,
    ) -> Result<Option<HeaderValue>, BackendError> {
        // Clients take an id from the handshake alone, and some fail if it changes later.
        let is_placed_anew = permit.call().method() == Some(Method::Initialize) && !set.is_empty();
        if known.as_ref().is_some_and(|known| known.id == id) && !is_placed_anew {
            return Ok(permit.call().session().cloned());
        }
        let cookies = known.map(|known| known.cookies).unwrap_or_default().updated(set)?;
        Ok(self.sessions.seal(&Session { id, cookies }, permit.caller()))
    }

    async fn relay(
        &self,
        upstream: &Upstream,
        permit: &Permit,
        session: Option<&Session>,
        room: &ReplyLimits,
    ) -> Result<(Reply, Cookies), BackendError> {
        match upstream {
            Upstream::Http(relay) => {
                relay.send(permit, session, self.presenter.credentials_for(permit).await?, room).await
            }
            Upstream::Stdio(host) => {
                let session = session.map(|session| session.id.to_str().unwrap_or_default());
                let credentials = self.presenter.credentials_for(permit).await?;
                let (credential, allowance) = (credentials.variable(), &room.allowance);
                match Box::pin(host.serve(Request { permit, session, credential, allowance })).await {
                    Ok(reply) => Ok((reply, Cookies::default())),
                    // Many programs exit when their token is missing.
                    Err(failure) if failure.is_of_program() => Err(credentials.not_connected().unwrap_or(failure)),
                    Err(failure) => Err(failure),
                }
            }
        }
    }

    fn local<'a>(&'a self, room: &'a ReplyLimits) -> Local<'a> {
        let Self { endpoint, presenter, client, .. } = self;
        Local { endpoint, presenter, client, max_response_size: room.limit, allowance: &room.allowance }
    }

    fn sealed_session<'c>(&self, call: &'c Call) -> Option<&'c HeaderValue> {
        call.session().filter(|_| self.has_upstream())
    }
}
