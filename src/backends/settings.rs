//! What the config says of an endpoint's backends.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderName};
use serde_json::{Map, Value};

use super::credentials::{Assertion, TokenExchange};
use super::local::{Api, LocalTool, Widget};
use super::stdio::Program;
use crate::auth::Protection;
use crate::auth::identity::Revoked;
use crate::auth::seal::Secrets;
use crate::base::budget::Budget;
use crate::base::net::{Client, HttpUrl};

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
    pub upstream: Option<Upstream>,
    pub apis: Vec<Api>,
    pub tools: BTreeMap<String, Tool>,
    pub widgets: Vec<Widget>,
    pub credentials: CredentialSettings,
    pub forwarding: Forwarding,
}

#[derive(Clone, PartialEq)]
pub struct Upstream {
    pub transport: Transport,
    pub timeout: Duration,
    pub list_refresh: Duration,
    pub list_max_stale: Duration,
}

#[derive(Clone, PartialEq)]
pub enum Transport {
    Http(Arc<Remote>),
    Stdio(Arc<Program>),
}

/// A server on Streamable HTTP.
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
    pub fn program(&self) -> Option<&Arc<Program>> {
        match &self.transport {
            Transport::Http(_) => None,
            Transport::Stdio(program) => Some(program),
        }
    }

    pub fn remote(&self) -> Option<&Remote> {
        match &self.transport {
            Transport::Http(remote) => Some(remote),
            Transport::Stdio(_) => None,
        }
    }
}

/// Its URL or its program, without the arguments, which may hold a secret.
impl fmt::Display for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.transport {
            Transport::Http(remote) => remote.url.fmt(f),
            Transport::Stdio(program) => f.write_str(&program.recipe.executable),
        }
    }
}

impl Forwarding {
    pub fn is_empty(&self) -> bool {
        self.headers.is_empty() && self.query.is_empty()
    }
}
