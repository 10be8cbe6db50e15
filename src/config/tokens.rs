//! How a provider's tokens are read and verified: their shape, signing keys, API keys and introspection.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use http::HeaderName;
use http::header::AUTHORIZATION;

use super::template::Template;
use super::{Cursor, format, rules};
use crate::auth::identity::{
    ANY_TENANT, ApiKey, Introspection, KeySource, Keys, Kind, ListFormat, OAuthClient, Protocol, TokenShape,
};
use crate::base::crypto::Digest;
use crate::protocol::jose::KeySet;
use crate::protocol::reserved::{HeaderUse, is_closed};

const GOOGLE_TOKEN_INFO: &str = "https://oauth2.googleapis.com/tokeninfo";

impl TokenShape {
    pub(super) fn check(file: &mut format::Provider, template: &Template, key: &Cursor) -> Self {
        let preset = template.kind.preset();
        let of_kind = preset.keyed_claims.iter().filter_map(|name| template.fill(name));
        let mut lists: BTreeMap<_, _> = of_kind.map(|name| (name, ListFormat::Keys)).collect();
        for (name, how) in std::mem::take(&mut file.list_claims) {
            let listing = key.at("list_claims").at(&name).or_error(ListFormat::parse(how));
            lists.extend(listing.map(|listing| (name, listing)));
        }
        let header = file.token_header.as_deref().or(preset.token_header);
        let header = header.and_then(|name| key.at("token_header").or_error(token_header(name)));
        Self {
            header: header.filter(|name| name != AUTHORIZATION),
            subject_claims: subject_claims(file.subject_claim.take(), template.kind, &key.at("subject_claim")),
            lists,
            accept_id_tokens: file.accept_id_tokens.unwrap_or(preset.takes_id_tokens),
        }
    }
}

impl ListFormat {
    fn parse(how: String) -> Result<Self, &'static str> {
        match how.as_str() {
            "keys" => Ok(Self::Keys),
            // A letter would cut names apart, so that a rule matched on part of one.
            _ if !how.is_empty() && !how.contains(char::is_alphanumeric) => Ok(Self::SplitAt(how)),
            _ => Err(r#"expected "keys", or the separator, such as "," or " ""#),
        }
    }
}

fn token_header(name: &str) -> Result<HeaderName, String> {
    let header = HeaderName::try_from(name).map_err(|_| format!("{name:?} is no header name"))?;
    if is_closed(&header, HeaderUse::Token) {
        return Err(format!("the header {header} has another use; choose one such as X-API-Key"));
    }
    Ok(header)
}

fn subject_claims(file: Option<Vec<String>>, kind: Kind, key: &Cursor) -> Vec<String> {
    let Some(claims) = file else {
        return kind.preset().subject_claims.iter().map(|claim| (*claim).to_owned()).collect();
    };
    if kind == Kind::ApiKeys {
        key.error("an API key's holder is the `subject` of its entry; remove it");
    } else if claims.is_empty() || claims.iter().any(|claim| claim.trim().is_empty()) {
        key.error(r#"must name a claim, as "username", or several, as ["sub", "client_id"]"#);
    } else if claims.iter().any(|claim| ["iss", "aud", "tid", "scope", "scp"].contains(&claim.as_str())) {
        key.warn("many users share this claim, and would be one caller", "name one that tells them apart");
    }
    claims
}

impl Keys {
    pub(super) fn check(
        name: &str,
        file: &mut format::Provider,
        issuer: &str,
        template: &Template,
        key: &Cursor,
    ) -> Option<Self> {
        if template.kind == Kind::ApiKeys {
            return Some(Self::ApiKeys(api_keys(file.keys.take(), &key.at("keys"))));
        }
        if template.kind == Kind::Google && file.accept_id_tokens != Some(true) {
            return Some(Self::Opaque);
        }
        if let Some(path) = &file.public_key_file {
            let key = key.at("public_key_file");
            if file.jwks_url.is_some() {
                key.error("set either this or jwks_url");
            }
            let pem = key.text_file(path)?;
            return key.or_error(KeySet::from_pem(&pem)).map(|keys| Self::Fixed(Arc::new(keys)));
        }
        let (issuer_key, allow_http) = (template.issuer_key(), file.allow_http);
        let url = match (&file.jwks_url, template.kind.preset().jwks_url) {
            (Some(url), _) => Some(key.at("jwks_url").idp_url(url, allow_http)?),
            (None, _) if issuer_key.has_error() => return None,
            (None, Some(of_kind)) => {
                let url = template.fill(of_kind)?.replace(ANY_TENANT, "common");
                Some(issuer_key.idp_url(&url, allow_http)?)
            }
            (None, None) => issuer_key.idp_url(issuer, allow_http).and(None),
        };
        let refresh = file.keys_refresh.0;
        let max_stale = file.keys_max_stale.map_or(Duration::from_secs(6 * 3600).max(refresh * 2), |written| written.0);
        if refresh < Duration::from_millis(100) {
            key.at("keys_refresh").error("must be at least 100ms");
        } else if max_stale <= refresh {
            let refresh = humantime::format_duration(refresh);
            key.at("keys_max_stale").error(format!("must be longer than keys_refresh, which is {refresh}"));
        }
        let (provider, issuer) = (name.to_owned(), issuer.to_owned());
        let optional = url.is_none() && file.introspection.is_some();
        Some(Self::Remote(Box::new(KeySource { provider, issuer, url, optional, allow_http, refresh, max_stale })))
    }
}

fn api_keys(file: Option<Vec<format::ApiKey>>, key: &Cursor) -> HashMap<Digest, ApiKey> {
    let file = key.or_error(file.ok_or("is required; `doorward api-key` makes an entry"));
    let mut keys = HashMap::new();
    for (index, entry) in file.into_iter().flatten().enumerate() {
        let key = key.at(index);
        let shape = "expected the key's SHA-256 hash as 64 hex digits, not the key; `doorward api-key` makes both";
        let Some(hash) = key.at("sha256").or_error(from_hex(entry.sha256.trim()).ok_or(shape)) else {
            continue;
        };
        if entry.subject.is_empty() {
            key.at("subject").error("must not be empty");
        }
        let scopes = rules::scopes(entry.scopes, &key.at("scopes"));
        let entry = ApiKey {
            subject: entry.subject,
            scopes,
            claims: entry.claims,
            expires: entry.expires.map(|written| written.0),
        };
        if keys.insert(hash, entry).is_some() {
            key.at("sha256").error("an earlier entry has the same hash; give each its own key");
        }
    }
    keys
}

fn from_hex(text: &str) -> Option<Digest> {
    let digits: Vec<_> =
        text.chars().map(|c| c.to_digit(16)).collect::<Option<_>>().filter(|digits: &Vec<_>| digits.len() == 64)?;
    Some(std::array::from_fn(|at| (digits[2 * at] * 16 + digits[2 * at + 1]) as u8))
}

impl Introspection {
    pub(super) fn check(file: &format::Provider, kind: Kind, provider: &Cursor) -> Option<Self> {
        let (key, token_info) = (provider.at("introspection"), provider.at("token_info_url"));
        if kind == Kind::Google {
            if file.introspection.is_some() {
                key.error("Google has none, and is asked at its token-info URL; remove it");
            }
            let url = file.token_info_url.as_deref().unwrap_or(GOOGLE_TOKEN_INFO);
            let url = token_info.idp_url(url, file.allow_http)?;
            return Some(Self { protocol: Protocol::TokenInfo(url), cache: format::IntrospectionCache::default().0 });
        }
        if file.token_info_url.is_some() {
            token_info.error("is only for kind google; others take `introspection`");
        }
        let written = file.introspection.as_ref()?;
        if kind == Kind::ApiKeys {
            key.error("API keys are never sent to an identity provider; remove it");
        }
        let url = key.at("url").idp_url(&written.url, file.allow_http)?;
        let secret = key.at("client_secret").secret(&written.client_secret)?;
        let client = OAuthClient::new(url, written.client_id.clone(), secret, written.auth_method);
        Some(Self { protocol: Protocol::Rfc7662(client), cache: written.cache.0 })
    }
}
