//! API keys, which are known by their hash.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde_json::json;

use super::reader::ClaimReader;
use super::{ApiKey, Identity, Keys, Provider, TokenError};
use crate::auth::Protection;
use crate::base::crypto::Digest;

/// Starts the keys that `doorward api-key` makes. No token that has it is sent to a provider.
pub const API_KEY_PREFIX: &str = "dwk_";

/// One endpoint's.
pub struct ApiKeys {
    holders: HashMap<Digest, Result<Arc<Identity>, TokenError>>,
    /// Every endpoint's, so that none is ever sent to a provider.
    everywhere: HashSet<Digest>,
}

impl ApiKeys {
    pub fn new(all: &[Arc<Provider>], endpoint: &Protection, reader: &ClaimReader) -> Self {
        let mut holders = HashMap::new();
        for provider in endpoint.providers.iter().map(|accepted| &accepted.provider) {
            holders.extend(keys_of(provider).map(|(hash, key)| (*hash, holder(*hash, key, provider, reader))));
        }
        let everywhere = all.iter().flat_map(|provider| keys_of(provider)).map(|(hash, _)| *hash).collect();
        Self { holders, everywhere }
    }

    /// `None` if the token is no API key.
    pub fn identify(&self, token: &[u8], hash: &Digest) -> Option<Result<Arc<Identity>, TokenError>> {
        let is_a_key = || token.starts_with(API_KEY_PREFIX.as_bytes()) || self.everywhere.contains(hash);
        self.holders.get(hash).cloned().or_else(|| is_a_key().then_some(Err(TokenError::UnknownApiKey)))
    }
}

fn keys_of(provider: &Provider) -> impl Iterator<Item = (&Digest, &ApiKey)> {
    let keys = if let Keys::ApiKeys(keys) = &provider.keys { Some(keys) } else { None };
    keys.into_iter().flatten()
}

/// A key's entry is read as if it were a token's claims, so the same rules hold for it.
fn holder(
    hash: Digest,
    key: &ApiKey,
    provider: &Arc<Provider>,
    reader: &ClaimReader,
) -> Result<Arc<Identity>, TokenError> {
    let mut claims = key.claims.clone();
    claims.extend([("sub".to_owned(), json!(key.subject)), ("exp".to_owned(), json!(key.expires))]);
    claims.extend(provider.scope_claims.first().map(|name| (name.clone(), json!(key.scopes))));
    reader.read(provider, &claims, hash).map(Arc::new)
}
