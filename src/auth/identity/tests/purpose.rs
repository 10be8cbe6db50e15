use serde_json::json;

use super::config;
use crate::auth::identity::{TokenError, purpose};

const PRIVY: &str = "kind = 'privy'\napp_id = 'app'\nissuer = 'privy.example'";
const PRIVY_BY_HAND: &str =
    "kind = 'oidc'\nissuer = 'privy.io'\njwks_url = 'https://keys.example'\nauthorization_server = false";
const ENTRA: &str = "kind = 'entra'\ntenant_id = 't'\nclient_id = 'c'";
const FIREBASE: &str = "kind = 'firebase'\nproject_id = 'p'";

#[test]
fn only_an_access_token_passes_unless_id_tokens_are_the_providers_design() {
    for (provider, typ, claims, passes) in [
        ("", None, json!({}), true),
        ("", Some("application/JOSE"), json!({}), true),
        ("", Some("id_token+jwt"), json!({}), false),
        ("", None, json!({"at_hash": "h", "scope": "a"}), false),
        ("", None, json!({"c_hash": "h"}), false),
        ("", None, json!({"nonce": "n"}), false),
        ("", None, json!({"nonce": "n", "scp": "a"}), true),
        ("", Some("at+jwt"), json!({"nonce": "n"}), true),
        ("", None, json!({"events": {}}), false),
        ("", None, json!({"events": {}, "scope": "a"}), true),
        ("", None, json!({"events": ["concert"]}), true),
        ("", None, json!({"token_use": "access", "typ": "Bearer"}), true),
        ("", None, json!({"token_use": "ID"}), false),
        ("", None, json!({"token_use": "refresh_token"}), false),
        ("", None, json!({"typ": "Offline"}), false),
        ("", None, json!({"linked_accounts": "[]"}), true),
        (PRIVY, None, json!({}), true),
        (PRIVY, None, json!({"linked_accounts": "[]"}), false),
        (PRIVY_BY_HAND, None, json!({"linked_accounts": "[]"}), false),
        (ENTRA, None, json!({"azp": "c"}), true),
        (ENTRA, None, json!({"scp": "read"}), true),
        (ENTRA, None, json!({}), false),
        (FIREBASE, None, json!({"nonce": "n"}), true),
        (FIREBASE, Some("logout+jwt"), json!({}), false),
    ] {
        let verdict = purpose::check(typ, claims.as_object().unwrap(), &config(provider, "").providers[0]);
        assert_eq!(verdict.is_ok(), passes, "{provider} {typ:?} {claims}: {verdict:?}");
    }
}

#[test]
fn a_wrong_issuer_comes_with_its_likeliest_cause() {
    let (plain, sessions) = ("https://idp.example", "https://api.workos.com/user_management/client_1");
    for (accepted, found, cause) in [
        (plain, "https://idp.example/", Some("trailing slash")),
        (plain, "https://sts.windows.net/t/", Some("token version")),
        (plain, sessions, Some("web-session token")),
        (sessions, "https://acme.authkit.app", Some("AuthKit domain")),
        (plain, "stytch.com/project", Some("other form")),
        (plain, "https://issuer-cognito-idp.eu-west-1.amazonaws.com/pool", Some("other form")),
        (plain, "https://acme.authkit.app", None),
        (sessions, "https://other.example", None),
    ] {
        let text = TokenError::Issuer { accepted: vec![accepted.to_owned()], found: found.to_owned() }.to_string();
        let hint = text.split_once(&format!("accepted [{accepted:?}], found {found:?}")).unwrap().1;
        assert!(cause.map_or(hint.is_empty(), |cause| hint.contains(cause)), "{text}");
    }
}
