//! What the authorization server knows. The other files each add their endpoint to it.

use serde_json::{Map, Value};
use url::Url;

use super::refusal::Refusal;
use super::signer::Signer;
use super::store::Store;
use crate::auth::policy::is_scope;
use crate::base::crypto::Digest;
use crate::cli::demo::scopes::{READ, WRITE};

pub const USER: &str = "demo-user";
pub const EMAIL: &str = "demo@example.com";
/// Each with what the consent page says that it allows.
pub const SCOPES: [(&str, &str); 4] = [
    (READ, "Read your notes"),
    (WRITE, "Add notes"),
    ("openid", "Learn who you are"),
    ("offline_access", "Keep you signed in"),
];
pub const MINUTE: u64 = 60;
const DAY: u64 = 24 * 60 * MINUTE;

pub struct Issuer {
    pub(super) url: String,
    /// For a client that names none.
    usual_resource: String,
    pub(super) offer: Offer,
    pub(super) signer: Signer,
    pub(super) clients: Store<Client>,
    /// Shown on a consent page, and not yet answered.
    pub(super) pending: Store<Authorization>,
    pub(super) codes: Store<Authorization>,
    pub(super) refresh_tokens: Store<Grant>,
}

/// What it issues tokens for.
pub enum Offer {
    /// The sample app, with its scopes.
    Notes,
    /// Any resource at the gateway's `origin` and any scope, since the user's config decides which there are.
    Anything { origin: String, claims: Map<String, Value> },
}

#[derive(Clone)]
pub struct Client {
    pub name: String,
    pub redirect_uris: Vec<String>,
    pub may_refresh: bool,
    /// A public client has none.
    pub secret: Option<Digest>,
}

/// What the user lets a client do.
#[derive(Clone)]
pub struct Grant {
    pub client_id: String,
    pub resource: String,
    pub scopes: Vec<String>,
    pub session: String,
}

#[derive(Clone)]
pub struct Authorization {
    pub grant: Grant,
    pub callback: Callback,
    /// The hash of the client's PKCE verifier.
    pub challenge: Digest,
    pub nonce: Option<String>,
}

/// Where the client waits for the answer.
#[derive(Clone)]
pub struct Callback {
    pub uri: Url,
    pub state: Option<String>,
}

impl Issuer {
    pub fn new(url: &str, usual_resource: &str, offer: Offer) -> Self {
        Self {
            url: url.to_owned(),
            usual_resource: usual_resource.to_owned(),
            offer,
            signer: Signer::generate(),
            clients: Store::new(365 * DAY),
            pending: Store::new(30 * MINUTE),
            // Long enough to paste one by hand.
            codes: Store::new(5 * MINUTE),
            refresh_tokens: Store::new(DAY),
        }
    }

    /// The resource that a client names (RFC 8707), if it is on offer.
    pub(super) fn resource(&self, named: Option<&str>) -> Result<String, Refusal> {
        let resource = named.unwrap_or(&self.usual_resource).trim_end_matches('/');
        let is_offered = match &self.offer {
            Offer::Notes => resource == self.usual_resource,
            Offer::Anything { origin, .. } => {
                resource.strip_prefix(origin).is_some_and(|path| path.is_empty() || path.starts_with('/'))
            }
        };
        if is_offered {
            return Ok(resource.to_owned());
        }
        Err(Refusal::new("invalid_target", format!("the resource here is {}", self.usual_resource)))
    }

    /// The scopes that a client asks for, if they are on offer.
    pub(super) fn scopes(&self, asked: Option<&str>) -> Result<Vec<String>, Refusal> {
        match self.offer {
            Offer::Notes => select_scopes(asked.unwrap_or(READ), &SCOPES.map(|(scope, _)| scope.to_owned())),
            Offer::Anything { .. } => {
                let scopes: Vec<_> = asked.unwrap_or_default().split_whitespace().map(str::to_owned).collect();
                let are_sound = scopes.iter().all(|scope| is_scope(scope));
                are_sound.then_some(scopes).ok_or_else(|| Refusal::new("invalid_scope", "a scope is malformed"))
            }
        }
    }
}

/// The scopes that `asked` names, which must all be `offered`.
pub fn select_scopes(asked: &str, offered: &[String]) -> Result<Vec<String>, Refusal> {
    if !asked.split_whitespace().all(|scope| offered.iter().any(|it| it == scope)) {
        return Err(Refusal::new("invalid_scope", format!("the scopes to choose from are: {}", offered.join(" "))));
    }
    Ok(offered.iter().filter(|scope| asked.split_whitespace().any(|it| it == *scope)).cloned().collect())
}
