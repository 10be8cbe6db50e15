//! An endpoint's program, as the rest of Doorward sees it.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use tokio::time::timeout;

use super::dispatch::Dispatch;
use super::os::start_reaping;
use super::process::{CallerHead, ChildSpec, Duplex, Owner, Pool, Settings, Source};
use super::routing::{Client, SessionId};
use crate::auth::policy::Permit;
use crate::backends::Upstream;
use crate::backends::backend::Readiness;
use crate::backends::catalog::Notices;
use crate::backends::credentials::Credentials;
use crate::backends::handshake::{self, Era, RpcError};
use crate::backends::{BackendError, BackendSettings, Context, Reply};
use crate::base::budget::{Account, Allowance};
use crate::protocol::mcp::Method;

/// How many sessions are remembered as ended. One that is forgotten can go on, for its own user.
const ENDED_SESSIONS: u64 = 4096;
/// How long the stderr of a process that has failed is waited for.
const STDERR_TIMEOUT: Duration = Duration::from_secs(2);

/// A program, or a server on HTTP+SSE, under one config.
pub struct Host {
    settings: Arc<Settings>,
    pool: Arc<Pool>,
    ended: Cache<SessionId, ()>,
    closer: Arc<PoolCloser>,
}

/// When the last `Host` of a pool is dropped, its processes end as soon as their calls have.
struct PoolCloser(Arc<Pool>);

pub struct Request<'a> {
    pub permit: &'a Permit,
    /// As a reply gave it, and known to be this caller's.
    pub session: Option<&'a str>,
    pub credentials: &'a Credentials<'a>,
    pub allowance: &'a Allowance,
}

impl Host {
    /// It shares the pool of `earlier`, and changes nothing there until [`Self::activate`]. No process starts yet.
    pub fn start(
        context: &Context,
        endpoint: &BackendSettings,
        upstream: &Upstream,
        server: &Duplex,
        earlier: Option<&Arc<Self>>,
    ) -> Arc<Self> {
        let earlier = earlier.filter(|earlier| earlier.settings.endpoint == endpoint.endpoint);
        let settings =
            Arc::new(Settings::new(context, endpoint, upstream, server, earlier.map(|earlier| &*earlier.settings)));
        start_reaping();
        let (closer, ended) = match earlier {
            Some(earlier) => (earlier.closer.clone(), earlier.ended.clone()),
            None => {
                // The default policy would turn away a new entry of a full cache.
                let ended = Cache::builder().max_capacity(ENDED_SESSIONS).eviction_policy(EvictionPolicy::lru());
                (Arc::new(PoolCloser(Pool::start(settings.clone(), &context.budget))), ended.build())
            }
        };
        Arc::new(Self { settings, pool: closer.0.clone(), ended, closer })
    }

    /// Call it when its config has gone live. Processes that were made in another way then end after their calls.
    pub fn activate(&self) {
        self.pool.activate(&self.settings);
    }

    /// Whether both send to the same processes.
    pub fn is_like(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.pool, &other.pool) && self.settings.generation == other.settings.generation
    }

    /// Dropping the future, or the reply's stream, says that the client has gone.
    pub async fn serve(&self, request: Request<'_>) -> Result<Reply, BackendError> {
        let Request { permit, session, credentials, allowance } = request;
        let (call, era) = (permit.call(), Era::of(permit.call()));
        let is_in_session = era == Era::Handshake && call.method() != Some(Method::Initialize);
        let session = match session.filter(|_| is_in_session).map(SessionId::parse) {
            Some(Some(session)) if !self.ended.contains_key(&session) => Some(session),
            Some(_) => return Ok(RpcError::new(StatusCode::NOT_FOUND, -32001, "Session not found").reply(call.id())),
            None => None,
        };
        if era == Era::Handshake
            && let Err(refusal) = handshake::check_revision(call, &handshake::HANDSHAKE_REVISIONS)
        {
            return Ok(refusal.reply(call.id()));
        }
        let head = match &self.settings.source {
            Source::Program(_) => None,
            // The stateless revisions came after that transport.
            Source::Sse(..) if era == Era::Stateless => return Ok(RpcError::handshake_only().reply(call.id())),
            Source::Sse(remote, _) => Some(CallerHead::new(remote, credentials)?),
        };
        let identity = permit.acting().filter(|_| !self.settings.is_shared());
        let owner = match identity {
            _ if permit.is_gateway() || self.settings.is_shared() => self.own_owner(),
            Some(identity) => Owner::User(identity.user),
            None => Owner::Anonymous,
        };
        let account = permit.caller().identity().map_or(Account::Anonymous, |identity| Account::User(identity.user));
        let account = if permit.is_gateway() { Owner::Gateway.account(&self.settings.endpoint) } else { account };
        let fingerprint = head.as_ref().map(|head| ("", head.fingerprint.as_str()));
        let credential = fingerprint.or(credentials.variable().filter(|_| identity.is_some()));
        let spec = ChildSpec {
            caller: Some(account),
            identity,
            credential,
            head: head.as_ref(),
            is_use: !permit.is_gateway(),
            ..ChildSpec::new(&self.settings, owner, era)
        };
        let spec = session.map_or(spec, |session| spec.for_session(session));
        let dispatch = Dispatch { pool: &self.pool, call, spec, client: Client { account, session }, allowance };
        match (call.method(), session) {
            (Some(Method::OpenStream | Method::ResumeStream), Some(_)) => dispatch.open_stream(),
            (Some(Method::EndSession), Some(session)) => {
                self.ended.insert(session, ());
                dispatch.end_session()
            }
            (Some(Method::OpenStream | Method::ResumeStream | Method::EndSession), None) => {
                Ok(Reply::empty(StatusCode::METHOD_NOT_ALLOWED))
            }
            _ => dispatch.post().await,
        }
    }

    /// What it would take for Doorward to ask the program again in `eras`.
    pub fn readiness(&self, eras: &[Era]) -> Readiness {
        let running = self.pool.running(self.own_owner());
        match eras.iter().filter(|era| !running.iter().any(|child| child.speaks(**era) && child.serves())).count() {
            0 => Readiness::Ready,
            // One place is left for the caller who needs the list.
            gone if gone < self.pool.free_places() => Readiness::NeedsStart,
            _ => Readiness::NoRoom,
        }
    }

    /// Whose process Doorward's own requests go to.
    fn own_owner(&self) -> Owner {
        if self.settings.is_shared() { Owner::Shared } else { Owner::Gateway }
    }

    /// Those in which its processes say that their tools have changed, whether or not a client hears them.
    pub fn notices(&self) -> &Arc<Notices> {
        &self.pool.notices
    }

    /// How the process that has just failed ended, with its last lines on stderr. It completes "it ...".
    pub async fn last_failure(&self) -> Option<String> {
        let mut failures = self.pool.last_failure.subscribe();
        timeout(STDERR_TIMEOUT, failures.wait_for(Option::is_some)).await.ok()?.ok()?.clone()
    }
}

impl Drop for PoolCloser {
    fn drop(&mut self) {
        self.0.close();
    }
}
