//! What is checked of a JWT once: its signature, and that it is an access token.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::keyring::{Keyring, Published};
use super::verifier::Occasion;
use super::{ANY_TENANT, Provider, TokenError, purpose};
use crate::protocol::jose::{Algorithm, Compact, KeyId, KeySet, SignatureError};

/// Tokens that fit several keys are checked one at a time, and wait this long for their turn.
const SEARCH_WAIT: Duration = Duration::from_secs(5);
static SEARCH: Semaphore = Semaphore::const_new(1);

/// What the provider has signed.
pub struct Verified {
    pub key: KeyId,
    pub claims: Map<String, Value>,
}

pub async fn check(
    token: Compact,
    provider: &Provider,
    keyring: &Keyring,
    occasion: Occasion,
) -> Result<Verified, TokenError> {
    if token.is_critical() {
        return Err(TokenError::Critical);
    }
    let Some(algorithm) =
        Algorithm::parse(&token.header.alg).filter(|algorithm| provider.algorithms.contains(algorithm))
    else {
        return Err(TokenError::Algorithm { accepted: provider.algorithms.clone(), found: token.header.alg.into() });
    };
    let check = Check { token: Arc::new(token), algorithm, provider, occasion };
    let key = check.by(keyring).await?;
    let claims = check.token.claims().map_err(|_| TokenError::Damaged)?;
    purpose::check(check.token.header.typ.as_deref(), &claims, provider).map_err(TokenError::NotAccessToken)?;
    Ok(Verified { key, claims })
}

struct Check<'a> {
    token: Arc<Compact>,
    algorithm: Algorithm,
    provider: &'a Provider,
    occasion: Occasion,
}

impl Check<'_> {
    async fn by(&self, keyring: &Keyring) -> Result<KeyId, TokenError> {
        let published = keyring.published();
        let outcome = self.against(&published).await;
        let newer_keys_may_help = match published {
            Published::Unknown => true,
            // Its key was known when the request was admitted, so it has been withdrawn since.
            _ if self.occasion != Occasion::NewRequest => false,
            Published::Withdrawn => true,
            Published::Keys(_) => matches!(outcome, Err(TokenError::UnknownKey { .. })),
        };
        if !newer_keys_may_help {
            return outcome;
        }
        keyring.refetch().await;
        match keyring.published() {
            same if same == published => outcome,
            newer => self.against(&newer).await,
        }
    }

    async fn against(&self, published: &Published) -> Result<KeyId, TokenError> {
        let keys = match published {
            Published::Keys(keys) => keys,
            Published::Withdrawn if self.occasion != Occasion::NewRequest => return Err(self.unknown_key(&[])),
            // A new token would fare no better, so the client is not sent to get one.
            Published::Withdrawn | Published::Unknown => return Err(self.unavailable("its signing keys cannot be had")),
        };
        let signer = match keys.checks_for(&self.token, self.algorithm) {
            0 => Err(SignatureError::UnknownKey),
            1 => keys.verify(&self.token, self.algorithm),
            _ => self.search(keys).await.ok_or_else(|| self.unavailable("too many tokens name none of its keys"))?,
        };
        match signer {
            Ok(key) if keys.issuer_of(key).is_none_or(|bound| self.may_sign(bound)) => Ok(key),
            Ok(_) | Err(SignatureError::Forged) => Err(TokenError::Signature),
            Err(SignatureError::UnknownKey) => Err(self.unknown_key(&keys.kids())),
        }
    }

    /// In a set that tenants share, a key is `bound` to all of them or to one.
    fn may_sign(&self, bound: &str) -> bool {
        let issuer = || self.token.issuer().ok().flatten();
        self.provider.tenants.is_empty() || bound.contains(ANY_TENANT) || issuer().is_some_and(|issuer| issuer == bound)
    }

    /// By leaving out `kid`, a stranger chooses up to a hundred checks. So they are made off the worker.
    async fn search(&self, keys: &Arc<KeySet>) -> Option<Result<KeyId, SignatureError>> {
        let turn = timeout(SEARCH_WAIT, SEARCH.acquire()).await.ok()?.ok()?;
        let (keys, token, algorithm) = (keys.clone(), self.token.clone(), self.algorithm);
        let search = move || {
            // The turn lasts as long as the work, also if the caller hangs up.
            let _turn = turn;
            keys.verify(&token, algorithm)
        };
        tokio::task::spawn_blocking(search).await.ok()
    }

    fn unknown_key(&self, known: &[&str]) -> TokenError {
        TokenError::UnknownKey { known: known.join(", "), found: self.token.header.kid.clone().unwrap_or_default() }
    }

    fn unavailable(&self, why: &str) -> TokenError {
        TokenError::Unavailable { provider: self.provider.name.clone(), why: why.to_owned() }
    }
}
