//! What a provider's tokens are checked with: signing keys, or the hashes of API keys.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::template::Template;
use super::{Checker, Key, format, rules};
use crate::auth::identity::{ANY_TENANT, ApiKey, KeySource, Keys, Kind};
use crate::base::crypto::Digest;
use crate::protocol::jose::KeySet;

impl Keys {
    pub(super) fn check(
        name: &str,
        file: &mut format::Provider,
        issuer: &str,
        template: &Template,
        key: &Key,
        checker: &mut Checker<'_>,
    ) -> Option<Self> {
        if template.kind == Kind::ApiKeys {
            return Some(Self::ApiKeys(api_keys(file.keys.take(), &key.at("keys"), checker)));
        }
        if template.kind == Kind::Google && file.accept_id_tokens != Some(true) {
            return Some(Self::Opaque);
        }
        if let Some(path) = &file.public_key_file {
            let key = key.at("public_key_file");
            if file.jwks_url.is_some() {
                checker.error(&key, "set either this or jwks_url");
            }
            let pem = checker.text_file(&key, path)?;
            return checker.or_error(&key, KeySet::from_pem(&pem)).map(|keys| Self::Fixed(Arc::new(keys)));
        }
        let (issuer_key, allow_http) = (template.issuer_key(), file.allow_http);
        let url = match (&file.jwks_url, template.kind.preset().jwks_url) {
            (Some(url), _) => Some(checker.idp_url(&key.at("jwks_url"), url, allow_http)?),
            (None, _) if checker.has_error(&issuer_key) => return None,
            (None, Some(of_kind)) => {
                let url = template.fill(of_kind, checker)?.replace(ANY_TENANT, "common");
                Some(checker.idp_url(&issuer_key, &url, allow_http)?)
            }
            (None, None) => checker.idp_url(&issuer_key, issuer, allow_http).and(None),
        };
        let refresh = file.keys_refresh.0;
        let max_stale = file.keys_max_stale.map_or(Duration::from_secs(6 * 3600).max(refresh * 2), |it| it.0);
        if refresh < Duration::from_millis(100) {
            checker.error(&key.at("keys_refresh"), "must be at least 100ms");
        } else if max_stale <= refresh {
            let refresh = humantime::format_duration(refresh);
            checker.error(&key.at("keys_max_stale"), format!("must be longer than keys_refresh, which is {refresh}"));
        }
        let (provider, issuer) = (name.to_owned(), issuer.to_owned());
        let optional = url.is_none() && file.introspection.is_some();
        Some(Self::Remote(Box::new(KeySource { provider, issuer, url, optional, allow_http, refresh, max_stale })))
    }
}

fn api_keys(file: Option<Vec<format::ApiKey>>, key: &Key, checker: &mut Checker<'_>) -> HashMap<Digest, ApiKey> {
    let file = checker.or_error(key, file.ok_or("is required; `doorward api-key` makes an entry"));
    let mut keys = HashMap::new();
    for (index, entry) in file.into_iter().flatten().enumerate() {
        let key = key.at(index);
        let shape = "expected the key's SHA-256 hash as 64 hex digits, not the key; `doorward api-key` makes both";
        let Some(hash) = checker.or_error(&key.at("sha256"), from_hex(entry.sha256.trim()).ok_or(shape)) else {
            continue;
        };
        if entry.subject.is_empty() {
            checker.error(&key.at("subject"), "must not be empty");
        }
        let scopes = rules::scopes(entry.scopes, &key.at("scopes"), checker);
        let entry =
            ApiKey { subject: entry.subject, scopes, claims: entry.claims, expires: entry.expires.map(|it| it.0) };
        if keys.insert(hash, entry).is_some() {
            checker.error(&key.at("sha256"), "an earlier entry has the same hash; give each its own key");
        }
    }
    keys
}

fn from_hex(text: &str) -> Option<Digest> {
    let digits: Vec<_> =
        text.chars().map(|c| c.to_digit(16)).collect::<Option<_>>().filter(|it: &Vec<_>| it.len() == 64)?;
    Some(std::array::from_fn(|at| (digits[2 * at] * 16 + digits[2 * at + 1]) as u8))
}
