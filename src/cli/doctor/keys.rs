//! Whether tokens can be checked at all: signing keys and introspection.

use std::time::Duration;

use super::issuer::Issuer;
use super::report::listed;
use super::{Doctor, wire};
use crate::auth::identity::{Introspection, KeySource, Keys, Provider, fetch_keys, introspect};
use crate::base::telemetry::clip;

impl Doctor<'_, '_> {
    /// As the gateway would fetch them.
    pub(super) async fn provider(&mut self, provider: &Provider) {
        self.report.about(format_args!("provider {}", provider.name));
        match &provider.keys {
            Keys::Remote(source) => self.keys(source, provider.introspection.is_some()).await,
            Keys::Fixed(keys) => self.report.pass("keys", format_args!("{} from public_key_file", keys.kids().len())),
            Keys::Opaque => self.report.skip("keys", "its access tokens are opaque"),
            Keys::ApiKeys(keys) => self.report.pass("keys", format_args!("{} API key(s)", keys.len())),
        }
        if let Some(introspection) = &provider.introspection {
            self.introspection(introspection).await;
        }
    }

    /// Without a config, the keys that the metadata names.
    pub(super) async fn published_keys(&mut self, issuer: &Issuer) {
        let Some(url) = issuer.metadata.json["jwks_uri"].as_str() else {
            return self.report.skip("keys", "the metadata has no jwks_uri, so tokens may be opaque");
        };
        match wire::named(url, &issuer.metadata.url) {
            Ok(url) => {
                let (provider, issuer, never) = (String::new(), issuer.sign_in.issuer.clone(), Duration::MAX);
                let source = KeySource {
                    provider,
                    issuer,
                    url: Some(url),
                    optional: false,
                    allow_http: false,
                    refresh: never,
                    max_stale: never,
                };
                self.keys(&source, false).await;
            }
            // Only the server fetches them, and it may stand nearer.
            Err(_) => self.report.skip("keys", format_args!("{} is no public https URL; -c tries it", clip(url))),
        }
    }

    async fn keys(&mut self, source: &KeySource, optional: bool) {
        let (why, fix) = match fetch_keys(source, &self.client).await {
            Ok(fetched) => {
                let skipped = if fetched.skipped.is_empty() { "" } else { "; skipped: " };
                let skipped = format!("{skipped}{}", fetched.skipped.join(", "));
                if let Some(keys) = fetched.keys {
                    let kids = listed(keys.kids().into_iter().map(|kid| clip(kid).to_string()));
                    return self.report.pass("keys", format_args!("{} has kids {kids}{skipped}", fetched.url));
                }
                let fix = "have the provider sign with an RSA (2048 bits or more), EC or Ed25519 key";
                (format!("{} has no usable key{skipped}", fetched.url), fix)
            }
            Err(why) => (why, "check the provider's `issuer`, or set `jwks_url` to where the gateway can get the keys"),
        };
        match optional {
            true => self.report.skip("keys", format_args!("only opaque tokens will pass: {why}")),
            false => self.report.fail("keys", why, fix),
        }
    }

    async fn introspection(&mut self, settings: &Introspection) {
        let url = settings.url();
        let found = match introspect(settings, &self.client, "doorward-doctor-probe").await {
            Ok(None) => return self.report.pass("introspection", format_args!("{url} calls a made-up token inactive")),
            Ok(Some(_)) => "it calls it active".to_owned(),
            Err(why) => why,
        };
        self.report.fail(
            "introspection",
            format_args!("expected it to call a made-up token inactive, but {found}"),
            "check the url, client_id, client_secret and auth_method under `introspection`",
        );
    }
}
