//! Where a provider is asked about an opaque token.

use super::{Checker, Key, format};
use crate::auth::identity::{Introspection, Kind, OAuthClient, Protocol};

const GOOGLE_TOKEN_INFO: &str = "https://oauth2.googleapis.com/tokeninfo";

impl Introspection {
    pub(super) fn check(
        file: &format::Provider,
        kind: Kind,
        provider: &Key,
        checker: &mut Checker<'_>,
    ) -> Option<Self> {
        let (key, token_info) = (provider.at("introspection"), provider.at("token_info_url"));
        if kind == Kind::Google {
            if file.introspection.is_some() {
                checker.error(&key, "Google has none, and is asked at its token-info URL; remove it");
            }
            let url = file.token_info_url.as_deref().unwrap_or(GOOGLE_TOKEN_INFO);
            let url = checker.idp_url(&token_info, url, file.allow_http)?;
            return Some(Self { protocol: Protocol::TokenInfo(url), cache: format::IntrospectionCache::default().0 });
        }
        if file.token_info_url.is_some() {
            checker.error(&token_info, "is only for kind google; others take `introspection`");
        }
        let written = file.introspection.as_ref()?;
        if kind == Kind::ApiKeys {
            checker.error(&key, "API keys are never sent to an identity provider; remove it");
        }
        let url = checker.idp_url(&key.at("url"), &written.url, file.allow_http)?;
        let secret = checker.secret(&key.at("client_secret"), &written.client_secret)?;
        let client = OAuthClient::new(url, written.client_id.clone(), secret, written.auth_method);
        Some(Self { protocol: Protocol::Rfc7662(client), cache: written.cache.0 })
    }
}
