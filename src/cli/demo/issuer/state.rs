//! What the authorization server knows. The other files each add their endpoint to it.

use serde_json::{Map, Value};
use url::Url;

use super::routes::OAuthError;
use crate::auth::policy::is_scope;
use crate::base::cache::table::{self, Table};
use crate::base::clock;
use crate::base::crypto::{Digest, digest, random};
use crate::cli::demo::app::{READ, WRITE};
use crate::cli::demo::secret;
use crate::protocol::jose::Signer;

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
const CAPACITY: u64 = 1024;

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
            signer: Signer::from_seed(random()),
            clients: Store::new(365 * DAY),
            pending: Store::new(30 * MINUTE),
            // Long enough to paste one by hand.
            codes: Store::new(5 * MINUTE),
            refresh_tokens: Store::new(DAY),
        }
    }

    /// The resource that a client names (RFC 8707), if it is on offer.
    pub(super) fn resource(&self, named: Option<&str>) -> Result<String, OAuthError> {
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
        Err(OAuthError::new("invalid_target", format!("the resource here is {}", self.usual_resource)))
    }

    /// The scopes that a client asks for, if they are on offer.
    pub(super) fn scopes(&self, asked: Option<&str>) -> Result<Vec<String>, OAuthError> {
        match self.offer {
            Offer::Notes => select_scopes(asked.unwrap_or(READ), &SCOPES.map(|(scope, _)| scope.to_owned())),
            Offer::Anything { .. } => {
                let scopes: Vec<_> = asked.unwrap_or_default().split_whitespace().map(str::to_owned).collect();
                let are_sound = scopes.iter().all(|scope| is_scope(scope));
                are_sound.then_some(scopes).ok_or_else(|| OAuthError::new("invalid_scope", "a scope is malformed"))
            }
        }
    }
}

/// The scopes that `asked` names, which must all be `offered`.
pub fn select_scopes(asked: &str, offered: &[String]) -> Result<Vec<String>, OAuthError> {
    if !asked.split_whitespace().all(|scope| offered.iter().any(|other| other == scope)) {
        return Err(OAuthError::new("invalid_scope", format!("the scopes to choose from are: {}", offered.join(" "))));
    }
    Ok(offered.iter().filter(|scope| asked.split_whitespace().any(|other| other == *scope)).cloned().collect())
}

/// Values under unguessable keys, bounded in number and in age.
pub struct Store<V> {
    /// Each with the moment at which it ends.
    entries: Table<(V, u64)>,
    lifetime: u64,
}

impl<V: Clone + Send + Sync + 'static> Store<V> {
    /// `lifetime` is in seconds.
    pub fn new(lifetime: u64) -> Self {
        Self { entries: table::by_count(CAPACITY), lifetime }
    }

    /// Returns the new key.
    pub fn put(&self, value: V) -> String {
        let key = secret();
        self.entries.insert(digest(key.as_bytes()), (value, clock::now() + self.lifetime));
        key
    }

    pub fn get(&self, key: &str) -> Option<V> {
        self.entries.get(&digest(key.as_bytes())).and_then(alive)
    }

    /// Of any number of callers, one gets the value.
    pub fn take(&self, key: &str) -> Option<V> {
        self.entries.remove(&digest(key.as_bytes())).and_then(alive)
    }
}

fn alive<V>((value, ends): (V, u64)) -> Option<V> {
    (clock::now() < ends).then_some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_lasts_only_for_its_lifetime() {
        for (lifetime, expected) in [(3600, Some(1)), (0, None)] {
            let store = Store::new(lifetime);
            let key = store.put(1);
            assert_eq!([store.get(&key), store.take(&key), store.take(&key)], [expected, expected, None]);
        }
    }

    #[test]
    fn a_full_store_makes_room_for_what_is_new() {
        let store = Store::new(3600);
        for value in 0..3 * CAPACITY {
            assert_eq!(store.get(&store.put(value)), Some(value));
        }
        store.entries.run_pending_tasks();
        assert!(store.entries.entry_count() <= CAPACITY);
    }
}
