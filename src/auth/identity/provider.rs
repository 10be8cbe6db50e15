//! An identity provider, as the config describes it.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use http::HeaderName;
use serde_json::{Map, Value};

use super::{Claims, Kind, OAuthClient};
use crate::base::crypto::Digest;
use crate::base::net::HttpUrl;
use crate::protocol::jose::{Algorithm, KeySet};

/// OpenID Connect's scopes, which belong to no API and so take no prefix.
pub const OPENID_SCOPES: [&str; 6] = ["openid", "profile", "email", "address", "phone", "offline_access"];

/// Stands for the tenant in an issuer, as in Entra's own metadata and keys.
pub const ANY_TENANT: &str = "{tenantid}";

pub struct Provider {
    pub name: String,
    pub kind: Kind,
    /// With `tenants`, it holds `{tenantid}`.
    pub issuer: String,
    /// Empty for a provider with one issuer.
    pub tenants: Vec<Tenant>,
    pub authorization_server: Option<String>,
    /// Members of its metadata that Doorward replaces, in a copy that it serves.
    pub amendments: Option<Map<String, Value>>,
    pub shape: TokenShape,
    pub keys: Keys,
    /// `None`: the endpoint's URL.
    pub audiences: Option<Vec<String>>,
    pub audience_claim: String,
    pub algorithms: Vec<Algorithm>,
    pub scope_claims: Vec<String>,
    /// What clients should ask it for, whatever the rules say.
    pub own_scopes: Vec<String>,
    pub custom_scopes: bool,
    pub scope_prefix: String,
    /// Whether a token can hold the scopes that rules name.
    pub carries_scopes: bool,
    pub claims: Claims,
    /// In seconds.
    pub leeway: u64,
    pub introspection: Option<Introspection>,
    pub allow_http: bool,
}

/// A provider, as one endpoint accepts it.
pub struct Accepted {
    pub provider: Arc<Provider>,
    /// Canonical, and never empty.
    pub audiences: Vec<String>,
}

pub struct Tenant {
    pub id: String,
    pub issuer: String,
}

#[expect(clippy::enum_variant_names, reason = "`ApiKeys` is the name of the kind")]
pub enum Keys {
    Remote(Box<KeySource>),
    Fixed(Arc<KeySet>),
    ApiKeys(HashMap<Digest, ApiKey>),
    /// Its access tokens are never signed.
    Opaque,
}

/// Everything that fetched keys depend on. While it stays equal, they survive a reload.
#[derive(Clone, PartialEq)]
pub struct KeySource {
    pub provider: String,
    pub issuer: String,
    /// `None`: by discovery.
    pub url: Option<HttpUrl>,
    /// Whether the provider may have none, since it also answers introspection.
    pub optional: bool,
    pub allow_http: bool,
    pub refresh: Duration,
    pub max_stale: Duration,
}

pub struct ApiKey {
    pub subject: String,
    pub scopes: Vec<String>,
    pub claims: serde_json::Map<String, Value>,
    pub expires: Option<u64>,
}

#[derive(Clone, PartialEq)]
pub struct Introspection {
    pub protocol: Protocol,
    pub cache: Duration,
}

#[derive(Clone, PartialEq)]
pub enum Protocol {
    Rfc7662(OAuthClient),
    /// Google's, which takes the token itself as the credential.
    TokenInfo(HttpUrl),
}

pub struct TokenShape {
    /// Where they come bare, beside `Authorization`.
    pub header: Option<HeaderName>,
    /// Never empty. The first that has a value names the caller.
    pub subject_claims: Vec<String>,
    pub lists: BTreeMap<String, ListFormat>,
    pub accept_id_tokens: bool,
}

/// How a claim becomes a list.
pub enum ListFormat {
    Keys,
    SplitAt(String),
}

#[derive(Default)]
pub struct Revoked {
    pub subjects: HashSet<String>,
    pub sessions: HashSet<String>,
    pub tokens: HashSet<String>,
    pub clients: HashSet<String>,
}

impl Provider {
    /// Each `iss` that its tokens may have.
    pub fn issuers(&self) -> impl Iterator<Item = &str> {
        let only = self.tenants.is_empty().then_some(&*self.issuer);
        self.tenants.iter().map(|tenant| &*tenant.issuer).chain(only)
    }

    pub fn issues_as(&self, issuer: &str) -> bool {
        self.issuers().any(|own| own == issuer)
    }

    pub fn is_own_scope(&self, scope: &str) -> bool {
        self.own_scopes.iter().any(|own| own == scope)
    }

    /// A scope as it is checked.
    pub fn short_scope<'a>(&self, scope: &'a str) -> &'a str {
        scope.strip_prefix(&self.scope_prefix).unwrap_or(scope)
    }

    /// A scope as a client must ask for it. `None` if this provider would refuse it.
    pub fn advertised_scope<'a>(&self, scope: &'a str) -> Option<Cow<'a, str>> {
        let askable = self.custom_scopes || self.is_own_scope(scope);
        askable.then(|| self.long_scope(scope))
    }

    pub fn long_scope<'a>(&self, scope: &'a str) -> Cow<'a, str> {
        let whole = scope.starts_with(&self.scope_prefix) || scope.contains("://") || OPENID_SCOPES.contains(&scope);
        if whole { scope.into() } else { format!("{}{scope}", self.scope_prefix).into() }
    }
}

impl Introspection {
    pub fn url(&self) -> &HttpUrl {
        match &self.protocol {
            Protocol::Rfc7662(client) => &client.url,
            Protocol::TokenInfo(url) => url,
        }
    }
}
