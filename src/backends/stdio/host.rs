//! An endpoint's program, as the rest of Doorward sees it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use serde_json::Value;
use tokio::sync::watch;
use tokio::time::timeout;

use super::Sharing;
use super::dispatch::Dispatch;
use super::listing::{Listing, Reread};
use super::os::start_reaping;
use super::process::{ChildSpec, Owner, Pool, Settings};
use super::routing::{Client, SessionId};
use crate::auth::policy::Permit;
use crate::backends::handshake::{self, Era, RpcError};
use crate::backends::{BackendError, BackendSettings, Context, Reply};
use crate::base::budget::{Account, Allowance};
use crate::protocol::mcp::{Call, Method, rpc};

/// How many sessions are remembered as ended. One that is forgotten can go on, for its own user.
const ENDED_SESSIONS: u64 = 4096;
/// How long the stderr of a process that has failed is waited for.
const STDERR_TIMEOUT: Duration = Duration::from_secs(2);

/// The program under one config.
pub struct Host {
    settings: Arc<Settings>,
    pool: Arc<Pool>,
    listing: Arc<Listing>,
    ended: Cache<SessionId, ()>,
    closer: Arc<PoolCloser>,
}

/// When the last `Host` of a pool is dropped, its processes end as soon as their calls have.
struct PoolCloser(Arc<Pool>);

pub struct Request<'a> {
    pub permit: &'a Permit,
    /// As a reply gave it, and known to be this caller's.
    pub session: Option<&'a str>,
    /// A variable for the caller's own process, which is replaced between calls when the value changes.
    pub credential: Option<(&'a str, &'a str)>,
    pub allowance: &'a Allowance,
}

impl Host {
    /// `None` unless the endpoint's upstream is a program. It shares the pool of `earlier`, and changes
    /// nothing there until [`Self::activate`]. No process starts yet.
    pub fn start(context: &Context, endpoint: &Arc<BackendSettings>, earlier: Option<&Arc<Self>>) -> Option<Arc<Self>> {
        let earlier = earlier.filter(|earlier| earlier.settings.endpoint == endpoint.endpoint);
        let settings = Arc::new(Settings::new(context, endpoint, earlier.map(|earlier| &*earlier.settings))?);
        let listing = earlier.filter(|earlier| earlier.settings.generation == settings.generation);
        let listing = listing.map_or_else(|| Arc::new(Listing::new(&settings)), |earlier| earlier.listing.clone());
        start_reaping();
        let (closer, ended) = match earlier {
            Some(earlier) => (earlier.closer.clone(), earlier.ended.clone()),
            None => {
                // The default policy would turn away a new entry of a full cache.
                let ended = Cache::builder().max_capacity(ENDED_SESSIONS).eviction_policy(EvictionPolicy::lru());
                (Arc::new(PoolCloser(Pool::start(settings.clone(), &context.budget))), ended.build())
            }
        };
        Some(Arc::new(Self { settings, pool: closer.0.clone(), listing, ended, closer }))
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
        let Request { permit, session, credential, allowance } = request;
        let (call, era) = (permit.call(), Era::of(permit.call()));
        let is_in_session = era == Era::Handshake && call.method() != Some(Method::Initialize);
        let session = match session.filter(|_| is_in_session).map(SessionId::parse) {
            Some(Some(session)) if !self.ended.contains_key(&session) => Some(session),
            Some(_) => return Ok(RpcError::new(StatusCode::NOT_FOUND, -32001, "Session not found").reply(call.id())),
            None => None,
        };
        if let Err(refusal) = self.check_headers(call, era, allowance).await {
            return Ok(refusal.reply(call.id()));
        }
        let sharing = self.settings.program.recipe.sharing;
        let identity = permit.acting().filter(|_| sharing == Sharing::PerUser);
        let owner = match (sharing, identity) {
            (Sharing::Shared, _) => Owner::Shared,
            (Sharing::PerUser, Some(identity)) => Owner::User(identity.user),
            (Sharing::PerUser, None) => Owner::Anonymous,
        };
        let account = permit.caller().identity().map_or(Account::Anonymous, |identity| Account::User(identity.user));
        let credential = credential.filter(|_| identity.is_some());
        let spec =
            ChildSpec { caller: Some(account), identity, credential, ..ChildSpec::new(&self.settings, owner, era) };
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

    /// Doorward's own request, to a process that is no user's. It gives the whole JSON-RPC answer, or
    /// `None` if the program does not speak `era`.
    pub async fn ask(&self, era: Era, method: Method, params: Value) -> Result<Option<Bytes>, BackendError> {
        self.listing.ask(&self.pool, &self.settings, era, method, params).await
    }

    pub fn reread(&self) -> Reread {
        self.listing.reread(&self.pool)
    }

    /// The revision that [`Self::ask`] speaks in `era`, while its process runs.
    pub fn revision(&self, era: Era) -> Option<String> {
        self.listing.revision(&self.pool, era)
    }

    /// Told whenever any of its processes says that its tools have changed.
    pub fn changes_of_tools(&self) -> watch::Receiver<()> {
        self.pool.tools_changed.subscribe()
    }

    /// How the process that has just failed ended, with its last lines on stderr. It completes "it ...".
    pub async fn last_failure(&self) -> Option<String> {
        let mut failures = self.pool.last_failure.subscribe();
        timeout(STDERR_TIMEOUT, failures.wait_for(Option::is_some)).await.ok()?.ok()?.clone()
    }

    /// What an HTTP server must check, and a process cannot.
    async fn check_headers(&self, call: &Call, era: Era, allowance: &Allowance) -> Result<(), RpcError> {
        if era == Era::Handshake {
            return handshake::check_revision(call, &handshake::HANDSHAKE_REVISIONS);
        }
        let Some(name) = self.listing.contradicted_header(call, allowance).await else { return Ok(()) };
        let why = format!("The {name} header must match its argument");
        Err(RpcError::new(StatusCode::BAD_REQUEST, rpc::HEADER_MISMATCH, &why))
    }
}

impl Drop for PoolCloser {
    fn drop(&mut self) {
        self.0.close();
    }
}
