//! API keys, of which the config holds only hashes.

use aws_lc_rs::digest::{SHA256, digest};
use serde_json::json;

use super::introspection::Introspecting;
use super::outcome::*;
use crate::support::client::call;
use crate::support::stack::Stack;

fn sha256(key: &str) -> String {
    digest(&SHA256, key.as_bytes()).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A provider with these keys, each with the further members of its entry.
pub fn provider(keys: &[(&str, &str)]) -> String {
    let entries: Vec<_> = keys.iter().map(|(key, rest)| format!("{{ sha256 = '{}', {rest} }}", sha256(key))).collect();
    format!("\n[providers.robots]\nkind = 'api-keys'\nkeys = [{}]\n", entries.join(", "))
}

#[tokio::test]
async fn a_keys_holder_is_under_the_same_rules_as_any_caller() {
    let rules = "tools = { read.scopes = ['read'], write.scopes = ['write'], admin.claims = { team = 'ops' } }";
    let keys =
        [("dwk_ci", "subject = 'ci', scopes = ['read']"), ("dwk_ops", "subject = 'ops', claims = { team = 'ops' }")];
    let stack = Stack::start(&format!("{rules}{}", provider(&keys))).await;
    for (key, tool, expected) in [
        ("dwk_ops", "admin", Passes),
        ("dwk_ci", "admin", Forbidden),
        ("dwk_ci", "read", Passes),
        ("dwk_ci", "write", NeedsScope),
    ] {
        assert_eq!(stack.outcome(stack.call(tool).bearer(key)).await, expected, "{key} {tool}");
    }
    let seen = stack.upstream.last_call();
    let identity = ["x-auth-subject", "x-auth-issuer", "x-auth-scopes"].map(|name| seen.header(name).unwrap());
    assert_eq!(identity, ["ci", "api-keys:robots", "read"]);
    assert_eq!(stack.metadata("/mcp").await["authorization_servers"], json!([stack.idp.url]));
}

#[tokio::test]
async fn only_a_listed_key_that_is_neither_expired_nor_revoked_gets_in() {
    let keys = [
        ("dwk_good", "subject = 'ci', expires = '2999-01-01'"),
        ("any.form.at-all", "subject = 'legacy'"),
        ("dwk_expired", "subject = 'ci', expires = '2020-01-01'"),
        ("dwk_revoked", "subject = 'gone'"),
    ];
    let stack = Stack::start(&format!("{}[revoked]\nsubjects = ['gone']", provider(&keys))).await;
    for (key, expected) in [
        ("dwk_good", Passes),
        ("any.form.at-all", Passes),
        ("dwk_expired", BadToken),
        ("dwk_revoked", BadToken),
        ("dwk_goo", BadToken),
        ("DWK_GOOD", BadToken),
        (&sha256("dwk_good"), BadToken),
        (&stack.token_with(json!({"iss": "api-keys:robots", "sub": "ci"})), BadToken),
    ] {
        assert_eq!(stack.admits(key).await, expected, "{key}");
    }
    stack.reload(&provider(&keys[1..])).await;
    assert_eq!(stack.admits("dwk_good").await, BadToken, "removed");
    stack.gateway.never_logs("dwk_expired");
}

#[tokio::test]
async fn a_key_opens_only_its_own_endpoints_and_is_never_sent_to_an_idp() {
    let keys = [
        ("dwk_good", "subject = 'ci'"),
        ("plain", "subject = 'ci'"),
        ("old", "subject = 'ci', expires = '2020-01-01'"),
    ];
    let second = "[endpoints.second]\npath = '/second'\nproviders = ['idp']\nupstream.url = '$UPSTREAM'";
    let idp = Introspecting::start("", &format!("providers = ['idp', 'robots']{}{second}", provider(&keys))).await;
    for (path, key, expected) in [
        ("/mcp", "dwk_good", Passes),
        ("/mcp", "plain", Passes),
        ("/mcp", "old", BadToken),
        ("/mcp", "dwk_mistyped", BadToken),
        ("/second", "dwk_good", BadToken),
    ] {
        let request = idp.stack.gateway.post(path, call("echo")).bearer(key);
        assert_eq!(idp.stack.outcome(request).await, expected, "{path} {key}");
    }
    assert_eq!(idp.asked.seen().len(), 0);
    assert_eq!((idp.stack.admits("opaque").await, idp.asked.seen().len()), (BadToken, 1));
}
