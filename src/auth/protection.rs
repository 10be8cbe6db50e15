//! The settings of an endpoint that say who may sign in and what they may do.

use std::sync::Arc;

use http::HeaderName;

use super::identity::{Accepted, Kind, Provider};
use super::policy::Rules;

pub struct Protection {
    /// The endpoint's URL: `public_url` and its path.
    pub resource: String,
    pub providers: Vec<Accepted>,
    /// The claims that backends are told, each with its header.
    pub forward_claims: Vec<(String, HeaderName)>,
    pub rules: Rules,
    pub scopes_supported: Option<Vec<String>>,
    pub display_name: Option<String>,
    pub documentation_url: Option<String>,
}

impl Protection {
    /// The providers at which a client can sign in. Clients use the first.
    pub fn advertised(&self) -> impl Iterator<Item = &Arc<Provider>> {
        self.providers
            .iter()
            .map(|accepted| &accepted.provider)
            .filter(|provider| provider.authorization_server.is_some())
    }

    /// Whether Cloudflare Access stands before it, and signs clients in by itself.
    pub fn is_behind_access(&self) -> bool {
        self.providers.iter().any(|accepted| accepted.provider.kind == Kind::CloudflareAccess)
    }

    /// Whether a host that has no token can get one.
    pub fn offers_sign_in(&self) -> bool {
        self.advertised().next().is_some() || self.is_behind_access()
    }

    /// Where clients read the metadata of each of those. An amended copy is served at the endpoint's own URL.
    pub fn authorization_servers(&self) -> impl Iterator<Item = &str> {
        let amended = self.amended().map(|_| &*self.resource);
        let others = self.advertised().skip(amended.iter().len());
        amended.into_iter().chain(others.filter_map(|provider| provider.authorization_server.as_deref()))
    }

    /// The provider at which clients sign in, if it has `amend_metadata`.
    pub fn amended(&self) -> Option<&Arc<Provider>> {
        self.advertised().next().filter(|provider| provider.amendments.is_some())
    }
}

/// Merges the spellings of one URL that clients produce: the case of scheme and host, the default
/// port, and one trailing slash. Any other audience stays as it is.
pub fn canonical_audience(audience: &str) -> String {
    let Some((scheme, rest)) = audience.split_once("://") else { return audience.to_owned() };
    let scheme = scheme.to_ascii_lowercase();
    let default_port = match scheme.as_str() {
        "https" => ":443",
        "http" => ":80",
        _ => return audience.to_owned(),
    };
    let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let host = host.strip_suffix(default_port).unwrap_or(host).to_ascii_lowercase();
    [&scheme, "://", &host, path.strip_suffix('/').unwrap_or(path)].concat()
}
