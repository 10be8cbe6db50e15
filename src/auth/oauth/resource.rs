//! One URL that clients connect to, and its metadata (RFC 9728).

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::{Value, json};

use crate::auth::identity::Provider;
use crate::auth::policy::{Patterns, Policy, Scheme, View};
use crate::auth::{Protection, canonical_audience};

pub const METADATA_PATH: &str = "/.well-known/oauth-protected-resource";

/// A client that signs in again without these loses its refresh token, or the user's name.
const OPENID_SCOPES: [&str; 4] = ["openid", "profile", "email", "offline_access"];

/// An endpoint or one of its toolsets, in one spelling: with or without a trailing slash.
pub struct Resource {
    pub url: String,
    pub metadata_url: String,
    pub endpoint: Arc<Protection>,
    /// A toolset's own URL, which it accepts beside its parent's audiences.
    pub own_audience: Option<String>,
    toolset: Option<Arc<Patterns>>,
    written_scopes: Vec<String>,
}

impl Resource {
    /// `origin` and `prefix` make `public_url`, and `path` is under it.
    pub fn new(
        origin: &str,
        prefix: &str,
        endpoint: &Arc<Protection>,
        toolset: Option<&Arc<Patterns>>,
        path: &str,
    ) -> Self {
        let url = format!("{origin}{prefix}{path}");
        let policy = Policy::new(&endpoint.rules, toolset.map(Arc::as_ref), View::UNKNOWN);
        Self {
            metadata_url: format!("{origin}{METADATA_PATH}{prefix}{path}"),
            own_audience: toolset.map(|_| canonical_audience(&url)),
            written_scopes: policy.written_scopes().into_iter().map(str::to_owned).collect(),
            url,
            endpoint: endpoint.clone(),
            toolset: toolset.cloned(),
        }
    }

    pub fn policy<'a>(&'a self, view: &'a View) -> Policy<'a> {
        Policy::new(&self.endpoint.rules, self.toolset.as_deref(), view)
    }

    pub fn metadata(&self, view: &View) -> Value {
        let endpoint = &self.endpoint;
        let mut servers: Vec<_> = endpoint.authorization_servers().collect();
        servers.dedup();
        let members = [
            ("resource", json!(self.url)),
            ("authorization_servers", json!(servers)),
            ("scopes_supported", json!(self.scopes_supported(view))),
            ("bearer_methods_supported", json!(["header"])),
            ("resource_name", json!(endpoint.display_name)),
            ("resource_documentation", json!(endpoint.documentation_url)),
        ];
        members.into_iter().filter(|(_, value)| !value.is_null() && *value != json!([])).collect()
    }

    /// What a client should ask for at its first sign-in.
    pub fn scopes_supported(&self, view: &View) -> Vec<String> {
        let provider = self.sign_in();
        if let Some(written) = &self.endpoint.scopes_supported {
            return written
                .iter()
                .map(|scope| provider.map_or(scope.into(), |provider| provider.long_scope(scope)).into())
                .collect();
        }
        let policy = self.policy(view);
        let named: BTreeSet<_> =
            self.written_scopes.iter().map(String::as_str).chain(policy.declared_scopes()).collect();
        let own: Vec<_> = provider.iter().flat_map(|provider| &provider.own_scopes).map(String::as_str).collect();
        askable(provider, named.into_iter().filter(|scope| !own.contains(scope)).chain(own.iter().copied()))
    }

    /// Every scope that means something here, as a token of `provider` holds it.
    pub(super) fn known_scopes<'a>(&'a self, view: &'a View, provider: &'a Provider) -> BTreeSet<&'a str> {
        let endpoint = &self.endpoint;
        let implying = endpoint.rules.implied_by.values().flatten();
        let written = self.written_scopes.iter().chain(endpoint.scopes_supported.iter().flatten()).chain(implying);
        let declared = self.policy(view).declared_scopes();
        let own = provider.kind.preset().own_scopes.iter().copied().chain(OPENID_SCOPES);
        written.map(String::as_str).chain(declared).chain(own).map(|scope| provider.short_scope(scope)).collect()
    }

    /// `schemes` as a tool's listing shows them: with the endpoint's own scopes, and only what can be asked for.
    pub fn listed_schemes(&self, schemes: &[Scheme]) -> Value {
        let listed = |scheme: &Scheme| match scheme.scopes() {
            None => json!({ "type": "noauth" }),
            Some(scopes) => {
                let all = self.endpoint.rules.scopes.iter().chain(scopes).map(String::as_str);
                json!({ "type": "oauth2", "scopes": askable(self.sign_in(), all) })
            }
        };
        let mut listed: Vec<_> = schemes.iter().map(listed).collect();
        listed.dedup();
        listed.into()
    }

    /// The provider at which clients sign in.
    pub(super) fn sign_in(&self) -> Option<&Provider> {
        self.endpoint.advertised().next().map(Arc::as_ref)
    }
}

/// `scopes` as `provider` wants them asked for, each once, and without those that it would refuse.
pub(super) fn askable<'a>(provider: Option<&Provider>, scopes: impl Iterator<Item = &'a str>) -> Vec<String> {
    let spell = |scope| provider.map_or(Some(Cow::Borrowed(scope)), |provider| provider.advertised_scope(scope));
    let mut seen = BTreeSet::new();
    scopes.filter_map(spell).filter(|scope| seen.insert(scope.clone())).map(String::from).collect()
}
