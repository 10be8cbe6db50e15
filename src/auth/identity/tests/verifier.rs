use http::HeaderMap;
use http::header::AUTHORIZATION;
use serde_json::{Value, json};

use super::config;
use super::signer::{Signer, patched};
use crate::auth::identity::{Keyrings, Occasion, Presented, Verifier};
use crate::base::clock::now;
use crate::base::crypto::{digest, hex};
use crate::base::net::Client;

/// Accepts the key of `Signer::new(1)`, and three API keys.
pub fn verifier(provider: &str) -> Verifier {
    let file = pem_file();
    let entry = |key: &str, rest: &str| format!("{{ sha256 = '{}', {rest} }}", hex(&digest(key.as_bytes())));
    let just_now = crate::base::clock::format(now() - 1);
    let endpoint = format!(
        "providers = ['robots', 'idp']
        [providers.robots]\nkind = 'api-keys'\nkeys = [{}, {}]
        [providers.others]\nkind = 'api-keys'\nkeys = [{}]
        [revoked]\nsubjects = ['gone']",
        entry("live", "subject = 'ci', scopes = ['read'], claims = { sub = 'root' }"),
        entry("lapsed", &format!("subject = 'ci', expires = '{just_now}'")),
        entry("elsewhere", "subject = 'ci'"),
    );
    verifier_for(&format!("public_key_file = {:?}\n{provider}", file.path()), &endpoint)
}

pub fn verifier_for(provider: &str, endpoint: &str) -> Verifier {
    let config = config(provider, endpoint);
    let client = Client::new(Vec::new());
    let keyrings = Keyrings::start(&config.providers, &client, &Keyrings::default());
    Verifier::new(&config.endpoints[0].auth, &config.providers, &config.revoked, &keyrings)
}

fn pem_file() -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, Signer::new(1).pem()).unwrap();
    file
}

pub fn token(signer: u8, header: Value, changes: Value) -> String {
    let claims =
        json!({"iss": "https://idp.example", "sub": "alice", "aud": "https://gw.example/mcp", "exp": now() + 600});
    Signer::new(signer).sign(&patched(json!({"alg": "EdDSA"}), &header), &patched(claims, &changes))
}

/// The subject, or the reason for the refusal.
async fn verdict(verifier: &Verifier, token: &str, also: Option<&str>) -> String {
    match verifier.verify(Presented::bearer(token.as_bytes()), also, Occasion::NewRequest).await {
        Ok(caller) => caller.identity().unwrap().subject.clone(),
        Err(rejection) => rejection.error.reason().0.to_owned(),
    }
}

#[tokio::test]
async fn a_token_gets_the_same_verdict_fresh_and_from_the_cache() {
    let verifier = verifier("");
    let with = |changes| token(1, json!({}), changes);
    for (token, expected) in [
        (with(json!({})), "alice"),
        (with(json!({"exp": now() - 1})), "alice"),
        (with(json!({"exp": now() - 60})), "expired"),
        (with(json!({"nbf": now() + 600})), "not_yet_valid"),
        (with(json!({"exp": null})), "malformed_token"),
        (with(json!({"iss": null})), "malformed_token"),
        (with(json!({"iss": "https://other.example"})), "wrong_issuer"),
        (with(json!({"iss": "api-keys:robots"})), "wrong_issuer"),
        (with(json!({"aud": "https://gw.example"})), "wrong_audience"),
        (with(json!({"nonce": "n"})), "wrong_token_type"),
        (with(json!({"sub": "gone"})), "revoked"),
        (token(2, json!({}), json!({})), "unknown_key"),
        (token(1, json!({"alg": "none"}), json!({})), "bad_signature"),
        (token(1, json!({"crit": ["x"]}), json!({})), "malformed_token"),
        ("opaque".to_owned(), "malformed_token"),
        ("live".to_owned(), "ci"),
        ("lapsed".to_owned(), "expired"),
        ("elsewhere".to_owned(), "unknown_token"),
        ("dwk_unknown".to_owned(), "unknown_token"),
    ] {
        for _ in 0..2 {
            assert_eq!(verdict(&verifier, &token, None).await, expected, "{token}");
        }
    }
}

#[tokio::test]
async fn a_further_audience_counts_only_on_the_request_that_names_it() {
    let (verifier, token) = (verifier(""), token(1, json!({}), json!({"aud": "toolset"})));
    assert_eq!(verdict(&verifier, &token, Some("toolset")).await, "alice");
    assert_eq!(verdict(&verifier, &token, None).await, "wrong_audience");
}

#[tokio::test]
async fn the_providers_own_settings_hold() {
    let token = token(1, json!({}), json!({}));
    for (setting, expected) in [
        ("algorithms = ['ES256']", "bad_signature"),
        ("claims = { org = 'acme' }", "provider_claims"),
        // The API keys' provider has the endpoint's URL as its audience, and does not lend it.
        ("audiences = ['other']", "wrong_audience"),
    ] {
        assert_eq!(verdict(&verifier(setting), &token, None).await, expected, "{setting}");
    }
}

#[tokio::test]
async fn a_refusal_names_the_caller_only_once_the_signature_holds() {
    let verifier = verifier("");
    for (signer, named) in [(1, true), (2, false)] {
        let expired = token(signer, json!({}), json!({"exp": 1}));
        assert_eq!(
            verifier
                .verify(Presented::bearer(expired.as_bytes()), None, Occasion::NewRequest)
                .await
                .err()
                .unwrap()
                .identity
                .is_some(),
            named
        );
    }
}

#[tokio::test]
async fn a_token_is_read_only_if_it_is_visible_ascii_of_at_most_16_kib() {
    let verifier = verifier("");
    for (token, is_read) in [("a".repeat(16_384), true), ("a".repeat(16_385), false), ("a b".to_owned(), false)] {
        let error = verifier
            .verify(Presented::bearer(token.as_bytes()), None, Occasion::NewRequest)
            .await
            .err()
            .unwrap()
            .error
            .to_string();
        assert_eq!(error.contains("no signed JWT"), is_read, "{error}");
    }
}

#[test]
fn only_the_bearer_scheme_carries_a_token() {
    for (value, token) in
        [("Bearer t", Some("t")), ("bEARER  t ", Some("t")), ("Bearer  ", None), ("Digest t", None), ("t", None)]
    {
        let headers = HeaderMap::from_iter([(AUTHORIZATION, value.parse().unwrap())]);
        assert_eq!(
            Presented::find(&headers, &[]).map(|presented| presented.token),
            token.map(str::as_bytes),
            "{value}"
        );
    }
}

#[tokio::test]
async fn the_cache_is_bounded_by_what_its_identities_hold() {
    let file = pem_file();
    let verifier = verifier_for(&format!("public_key_file = {:?}", file.path()), "forward_claims.zeros = 'X-Zeros'");
    let zeros = vec![0; 5000];
    for number in 0..150 {
        assert_eq!(
            verdict(&verifier, &token(1, json!({}), json!({"jti": number, "zeros": zeros})), None).await,
            "alice"
        );
    }
    // A token is 14 KB, and its parsed list many times that.
    let fit = (16 << 20) / (zeros.len() * size_of::<Value>()) as u64;
    assert!((fit * 8 / 10..=fit).contains(&verifier.cached()), "{} of {fit}", verifier.cached());
}
