//! What the config says of an endpoint's backends.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderName};
use serde_json::{Map, Value};

use super::credentials::{Assertion, TokenExchange};
use super::local::{Api, LocalTool, Widget};
use super::stdio::{Duplex, Program};
use crate::auth::Protection;
use crate::auth::identity::Revoked;
use crate::auth::policy::Patterns;
use crate::auth::seal::Secrets;
use crate::base::budget::Budget;
use crate::base::net::{Client, HttpUrl};
use crate::protocol::mcp::Call;

/// What backends need beside their own settings.
#[derive(Clone)]
pub struct Context {
    pub public_url: String,
    pub max_response_size: usize,
    pub revoked: Arc<Revoked>,
    pub secrets: Arc<Secrets>,
    pub client: Client,
    pub budget: Arc<Budget>,
}

pub struct BackendSettings {
    /// The endpoint's name, for metrics and the log.
    pub endpoint: String,
    pub auth: Arc<Protection>,
    /// In the order of `Rules::servers`.
    pub upstreams: Vec<Upstream>,
    pub apis: Vec<Api>,
    pub tools: BTreeMap<String, Tool>,
    pub widgets: Vec<Widget>,
    /// Of the APIs and handlers, and of `upstream`.
    pub credentials: Arc<CredentialSettings>,
    pub forwarding: Arc<Forwarding>,
    /// The query parameters that any backend is given.
    pub forwarded_query: Vec<String>,
    pub instructions: Option<String>,
    pub toolsets: BTreeMap<String, Arc<Patterns>>,
    /// The lock file, if there is one.
    pub lock: Option<PathBuf>,
    /// One sentence for each of the APIs' tools that is not as the lock has it.
    pub api_drift: Vec<String>,
}

#[derive(Clone)]
pub struct Upstream {
    /// Its key under `upstreams`, or `upstream` for an endpoint's only one.
    pub name: String,
    pub transport: Transport,
    pub credentials: Arc<CredentialSettings>,
    pub forwarding: Arc<Forwarding>,
    pub timeout: Duration,
    pub list_refresh: Duration,
    pub list_max_stale: Duration,
}

#[derive(Clone, PartialEq)]
pub enum Transport {
    Http(Arc<Remote>),
    Duplex(Arc<Duplex>),
}

/// A server at a URL.
#[derive(Clone, PartialEq)]
pub struct Remote {
    pub url: HttpUrl,
    pub headers: HeaderMap,
    pub sticky_cookies: Vec<String>,
}

/// A tool that has more than a rule.
#[derive(Default)]
pub struct Tool {
    /// Merged into its `_meta` when it is listed.
    pub meta: Map<String, Value>,
    /// Its `title`, `description` and `annotations`, merged into it when it is listed.
    pub wording: Map<String, Value>,
    pub local: Option<Arc<LocalTool>>,
}

pub struct CredentialSettings {
    /// Those beside `Authorization` in which callers send a token. They go no further.
    pub token_headers: Vec<HeaderName>,
    /// Each claim with its header.
    pub forward_claims: Vec<(String, HeaderName)>,
    pub assertion: Option<Assertion>,
    pub token_exchange: Option<TokenExchange>,
    /// For an entry of `upstreams`, which inherits nothing: the headers of the endpoint's `forward_claims`.
    pub withheld_claims: Option<Vec<HeaderName>>,
}

/// The names that a client may give values to.
pub struct Forwarding {
    pub headers: Vec<HeaderName>,
    pub query: Vec<String>,
}

impl BackendSettings {
    /// False while an API's document is missing, and its tools with it.
    pub fn knows_its_apis(&self) -> bool {
        self.apis.iter().all(|api| api.base.is_ok())
    }
}

impl Upstream {
    /// How long the pages of one list may take. A program's first start may install it.
    pub fn list_timeout(&self) -> Duration {
        const MAX_OVER_HTTP: Duration = Duration::from_secs(20);
        self.remote().map_or(self.timeout, |_| self.timeout.min(MAX_OVER_HTTP))
    }

    /// Whether `call` takes a header or a parameter of its client's to this server.
    pub fn forwards_any(&self, call: &Call) -> bool {
        let Forwarding { headers, query } = &*self.forwarding;
        let has_query =
            !call.query().is_empty() && super::query::select(call.query(), query).is_some_and(|sent| !sent.is_empty());
        self.remote().is_some() && (has_query || headers.iter().any(|name| call.headers().contains_key(name)))
    }

    /// Whether both name the same server, and have its lists read in the same way.
    pub fn is_like(&self, other: &Self) -> bool {
        let times = |upstream: &Self| (upstream.timeout, upstream.list_refresh, upstream.list_max_stale);
        self.transport == other.transport && times(self) == times(other)
    }

    pub fn program(&self) -> Option<&Program> {
        match &self.transport {
            Transport::Duplex(server) if let Duplex::Program(program) = &**server => Some(program),
            _ => None,
        }
    }

    pub fn remote(&self) -> Option<&Remote> {
        match &self.transport {
            Transport::Http(remote) => Some(remote),
            Transport::Duplex(server) => {
                if let Duplex::Sse(server) = &**server {
                    Some(&server.remote)
                } else {
                    None
                }
            }
        }
    }
}

/// Its URL or its program, without the arguments, which may hold a secret.
impl fmt::Display for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.remote(), self.program()) {
            (Some(remote), _) => remote.url.fmt(f),
            (None, program) => f.write_str(program.map_or("", |program| &program.recipe.executable)),
        }
    }
}

impl Forwarding {
    pub fn is_empty(&self) -> bool {
        self.headers.is_empty() && self.query.is_empty()
    }
}
