//! What `doctor` says of `token_header`, Cloudflare Access and `token_exchange`.

use std::future::ready;

use serde_json::json;

use super::clinic::Patient;
use super::run::assert_has;
use crate::support::mock::{Mock, respond_json};

#[tokio::test]
async fn a_token_copied_with_another_header_needs_token_header() {
    for (provider, is_set) in
        [("kind = 'oidc'\nissuer = '$IDP'", false), ("kind = 'oidc'\nissuer = '$IDP'\ntoken_header = 'X-Token'", true)]
    {
        let clinic = Patient { provider, ..Patient::default() }.admit().await;
        let ran = clinic.examine(true, Some(&format!("X-Token: {}", clinic.stack.token("")))).await;
        match is_set {
            true => ran.assert_blames(&[]),
            false => ran.assert_blames(&[("fail token_header", &["token_header = \"x-token\""])]),
        }
    }
}

#[tokio::test]
async fn a_token_of_cloudflare_access_is_known_by_its_issuer() {
    let clinic = Patient::default().admit().await;
    let token = clinic.stack.token_with(json!({"iss": "https://acme.cloudflareaccess.com"}));
    clinic.examine(true, Some(&token)).await.assert_blames(&[("fail token", &["kind cloudflare-access"])]);
}

#[tokio::test]
async fn behind_cloudflare_access_the_server_judges_an_opaque_token() {
    let provider = "kind = 'cloudflare-access'\ndomain = '$IDP'\naud_tag = 'tag'\njwks_url = '$IDP/jwks'";
    let clinic = Patient { provider, ..Patient::default() }.admit().await;
    let managed = ("warn authorization server", &["Managed OAuth"][..]);
    clinic.examine(true, Some("oauth:opaque")).await.assert_blames(&[managed, ("fail token", &["through Cloudflare"])]);

    clinic.trade_at_front("Bearer oauth:opaque", "cf-access-jwt-assertion", clinic.stack.idp.token("tag", json!({})));
    let ran = clinic.examine(true, Some("oauth:opaque")).await;
    ran.assert_blames(&[managed]);
    assert_has(&ran.said("pass tools"), &["echo"]);
}

#[tokio::test]
async fn it_tries_the_exchange_with_the_token() {
    let service = Mock::start(|_| ready(respond_json(200, &json!({"access_token": "traded-secret"})))).await;
    let clinic = Patient::default().admit().await;
    let exchange = |grant: &str| {
        format!(
            "default.scopes = []\nupstream.declared_schemes = true\n\
             token_exchange = {{ url = '{}', client_id = 'gw', client_secret = 'secret', {grant} }}",
            service.url
        )
    };
    let token = clinic.stack.token("");
    clinic.stack.reload(&exchange("audience = 'api'")).await;
    let ran = clinic.examine(true, Some(&token)).await;
    ran.assert_blames(&[]);
    assert_has(&ran.said("pass exchange"), &["gave a token"]);
    assert!(!ran.all().contains("traded-secret"));

    for words in [&["no such audience", "`audience`"], &["Invalid token", "again and again"]] {
        let refusal = json!({"error": "invalid_request", "error_description": words[0]});
        service.answer(move |_| ready(respond_json(400, &refusal)));
        clinic.examine(true, Some(&token)).await.assert_blames(&[("fail exchange", words)]);
    }

    clinic.stack.reload(&exchange("grant = 'auth0-vault', connection = 'github'")).await;
    service.answer(|_| ready(respond_json(401, &json!({"error": "federated_connection_refresh_token_not_found"}))));
    clinic.examine(true, Some(&token)).await.assert_blames(&[("warn exchange", &["not connected", "`connect_url`"])]);
}
