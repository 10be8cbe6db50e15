//! An endpoint's program, as the rest of Doorward sees it.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use http::StatusCode;
use moka::sync::Cache;
use serde_json::Value;
use tokio::sync::watch;
use tokio::time::timeout;

use super::Sharing;
use super::failure::ProcessError;
use super::listing::{Listing, Reread};
use super::process::{Era, Owner, Pool, Settings};
use super::reply::Reply;
use super::routing::{Client, SessionId};
use super::visit::Visit;
use crate::auth::policy::Permit;
use crate::backends::{BackendSettings, Context};
use crate::base::budget::{Account, Allowance};
use crate::protocol::mcp::{self, Call, Method, header, rpc};

/// How many sessions are remembered as ended. One that is forgotten can go on, for its own user.
const ENDED_SESSIONS: u64 = 4096;
const LAST_WORDS: Duration = Duration::from_secs(2);

/// When it is dropped, its processes end as soon as their calls have.
pub struct Host {
    pool: Arc<Pool>,
    listing: ArcSwap<Listing>,
    ended: Cache<SessionId, ()>,
}

pub struct Request<'a> {
    pub permit: &'a Permit,
    /// As a reply gave it, and known to be this caller's.
    pub session: Option<&'a str>,
    /// A variable for the caller's own process, which is replaced between calls when the value changes.
    pub credential: Option<(&'a str, &'a str)>,
    pub allowance: &'a Allowance,
}

impl Host {
    /// `None` unless the endpoint's upstream is a program. It goes on with those processes of
    /// `earlier` that are made in the same way, and ends the others after their calls. No process starts yet.
    pub fn start(context: &Context, endpoint: &Arc<BackendSettings>, earlier: Option<&Arc<Self>>) -> Option<Arc<Self>> {
        match (Settings::of(context, endpoint), earlier) {
            (Some(settings), Some(earlier)) if earlier.pool.settings().endpoint.endpoint == endpoint.endpoint => {
                if settings.program.recipe != earlier.pool.settings().program.recipe {
                    earlier.listing.store(Arc::new(Listing::new(&settings)));
                }
                earlier.pool.reconfigure(settings);
                Some(earlier.clone())
            }
            (settings, earlier) => {
                if let Some(Self { pool, .. }) = earlier.map(Arc::as_ref) {
                    pool.reconfigure(pool.settings().under(context));
                    pool.close();
                }
                let settings = settings?;
                let listing = ArcSwap::from_pointee(Listing::new(&settings));
                Some(Arc::new(Self {
                    pool: Pool::start(settings, &context.budget),
                    listing,
                    ended: Cache::new(ENDED_SESSIONS),
                }))
            }
        }
    }

    /// Dropping the future, or the reply's stream, says that the client has gone.
    pub async fn serve(&self, request: Request<'_>) -> Result<Reply, ProcessError> {
        let Request { permit, session, credential, allowance } = request;
        let (call, era) = (permit.call(), era(permit.call()));
        let is_in_session = era == Era::Handshake && call.method() != Some(Method::Initialize);
        let session = match session.filter(|_| is_in_session).map(SessionId::parse) {
            Some(Some(session)) if !self.ended.contains_key(&session) => Some(session),
            Some(_) => return Ok(Reply::error(StatusCode::NOT_FOUND, call.id(), -32001, "Session not found")),
            None => None,
        };
        if let Some(refusal) = self.check_headers(call, era, allowance).await {
            return Ok(refusal);
        }
        let sharing = self.pool.settings().program.recipe.sharing;
        let identity = permit.acting().filter(|_| sharing == Sharing::PerUser);
        let owner = match (sharing, identity) {
            (Sharing::Shared, _) => Owner::Everybody,
            (Sharing::PerUser, Some(identity)) => Owner::User(identity.user),
            (Sharing::PerUser, None) => Owner::Anonymous,
        };
        let account = permit.caller().identity().map_or(Account::Anonymous, |identity| Account::User(identity.user));
        let (client, credential) = (Client { account, session }, credential.filter(|_| identity.is_some()));
        let visit = Visit { pool: &self.pool, call, era, owner, client, identity, credential, allowance };
        match (call.method(), session) {
            (Some(Method::OpenStream | Method::ResumeStream), Some(_)) => visit.open_stream(),
            (Some(Method::EndSession), Some(session)) => {
                self.ended.insert(session, ());
                visit.end_session()
            }
            (Some(Method::OpenStream | Method::ResumeStream | Method::EndSession), None) => {
                Ok(Reply::empty(StatusCode::METHOD_NOT_ALLOWED))
            }
            _ => visit.post().await,
        }
    }

    /// Doorward's own request, to a process that is no user's. It gives the whole JSON-RPC answer, or
    /// `None` if the program does not speak `era`.
    pub async fn ask(&self, era: Era, method: Method, params: Value) -> Result<Option<Bytes>, ProcessError> {
        self.listing.load_full().ask(&self.pool, era, method, params).await
    }

    pub fn reread(&self) -> Reread {
        self.listing.load().reread(&self.pool)
    }

    /// The revision that [`Self::ask`] speaks in `era`, while its process runs.
    pub fn revision(&self, era: Era) -> Option<String> {
        self.listing.load().revision(&self.pool, era)
    }

    /// Told whenever any of its processes says that its tools have changed.
    pub fn changes_of_tools(&self) -> watch::Receiver<()> {
        self.pool.surroundings.tools_changed.subscribe()
    }

    /// How the process that has just failed ended, with its last lines on stderr. It completes "it ...".
    pub async fn last_failure(&self) -> Option<String> {
        let mut failures = self.pool.surroundings.last_failure.subscribe();
        timeout(LAST_WORDS, failures.wait_for(Option::is_some)).await.ok()?.ok()?.clone()
    }

    /// What an HTTP server must check, and a process cannot.
    async fn check_headers(&self, call: &Call, era: Era, allowance: &Allowance) -> Option<Reply> {
        let refuse = |code, why: &str| Reply::error(StatusCode::BAD_REQUEST, call.id(), code, why);
        if era == Era::Stateless {
            let name = self.listing.load_full().contradicted_header(call, allowance).await?;
            return Some(refuse(rpc::HEADER_MISMATCH, &format!("The {name} header must match its argument")));
        }
        let revision = header::text(call.headers(), &header::REVISION)?;
        let is_known = revision == mcp::FIRST_REVISION || mcp::HANDSHAKE_REVISIONS.contains(&revision);
        let is_settled = is_known || call.method() == Some(Method::Initialize);
        (!is_settled).then(|| refuse(rpc::INVALID_REQUEST, "Unsupported protocol version"))
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.pool.close();
    }
}

/// Only a stateless request names its revision in its body. Whether there is such a one is the child's to say.
fn era(call: &Call) -> Era {
    let is_other = |revision: &str| !mcp::HANDSHAKE_REVISIONS.contains(&revision);
    match call.is_stateless() || call.messages()[0].revision.as_deref().is_some_and(is_other) {
        true => Era::Stateless,
        false => Era::Handshake,
    }
}
