//! What a well-signed token must also say (RFC 7519, RFC 9068).

use serde_json::json;

use super::outcome::*;
use crate::support::client::call;
use crate::support::stack::{Plan, Stack};
use crate::support::{eventually, now};

#[tokio::test]
async fn issuer_subject_and_times_are_required_and_checked() {
    let stack = Stack::start("").await;
    for (changes, expected) in [
        (json!({}), Passes),
        (json!({"iss": null}), BadToken),
        (json!({"iss": "https://other.example"}), BadToken),
        (json!({"iss": [stack.idp.url]}), BadToken),
        (json!({"iss": stack.idp.url.to_uppercase()}), BadToken),
        (json!({"sub": null}), BadToken),
        (json!({"sub": ""}), BadToken),
        (json!({"sub": ["alice"]}), BadToken),
        (json!({"exp": null}), BadToken),
        (json!({"exp": now() - 120}), BadToken),
        (json!({"exp": now() - 5}), Passes),
        (json!({"exp": now() as f64 + 600.5}), Passes),
        (json!({"exp": 1e300}), Passes),
        (json!({"exp": -1}), BadToken),
        (json!({"exp": "never"}), BadToken),
        (json!({"iat": now() + 5, "nbf": now() + 5}), Passes),
        (json!({"nbf": now() + 600}), BadToken),
        (json!({"nbf": "soon"}), BadToken),
        (json!({"iat": null}), Passes),
        (json!({"iat": now() - 30 * 86_400}), Passes),
    ] {
        assert_eq!(stack.admits(&stack.token_with(changes.clone())).await, expected, "{changes}");
    }
}

#[tokio::test]
async fn the_audience_must_be_this_resource_in_some_spelling() {
    let stack = Plan::new().await.public_url("https://gw.example").start("").await;
    for (audience, expected) in [
        (json!("https://gw.example/mcp"), Passes),
        (json!("https://gw.example/mcp/"), Passes),
        (json!("HTTPS://GW.example:443/mcp"), Passes),
        (json!(["https://idp.example/userinfo", "https://gw.example/mcp"]), Passes),
        (json!(null), BadToken),
        (json!([]), BadToken),
        (json!(""), BadToken),
        (json!("https://gw.example"), BadToken),
        (json!("https://gw.example/MCP"), BadToken),
        (json!("https://gw.example/mcp2"), BadToken),
        (json!("https://gw.example/mcp/more"), BadToken),
        (json!("http://gw.example/mcp"), BadToken),
        (json!("https://gw.example:8443/mcp"), BadToken),
        (json!("https://gw.example.other.example/mcp"), BadToken),
        (json!("other https://gw.example/mcp"), BadToken),
        // The address that the request came to is no audience.
        (json!(format!("{}/mcp", stack.gateway.url)), BadToken),
    ] {
        assert_eq!(stack.admits(&stack.token_with(json!({"aud": audience}))).await, expected, "{audience}");
    }
}

#[tokio::test]
async fn a_resource_at_the_root_is_one_audience_with_or_without_its_slash() {
    let stack = Plan::new().await.public_url("https://gw.example").start("path = '/'").await;
    for (audience, expected) in
        [("https://gw.example", Passes), ("https://gw.example/", Passes), ("https://gw.example/mcp", BadToken)]
    {
        let request = stack.gateway.post("/", call("echo")).bearer(&stack.idp.token(audience, json!({})));
        assert_eq!(stack.outcome(request).await, expected, "{audience}");
    }
}

#[tokio::test]
async fn configured_audiences_replace_the_url_and_the_endpoints_replace_the_providers() {
    let stack = Plan::new().await.provider("audiences = ['api://one', 'api://two']").start("").await;
    let admits = async |audience: &str| stack.admits(&stack.idp.token(audience, json!({}))).await;
    assert_eq!([admits("api://two").await, admits(&stack.resource).await], [Passes, BadToken]);
    stack.reload("audiences = ['api://three']").await;
    assert_eq!([admits("api://three").await, admits("api://two").await], [Passes, BadToken]);
}

#[tokio::test]
async fn an_issuer_that_differs_by_a_slash_is_refused_and_the_log_names_the_slash() {
    let stack = Stack::start("").await;
    let token = stack.token_with(json!({"iss": format!("{}/", stack.idp.url)}));
    assert_eq!(stack.admits(&token).await, BadToken);
    stack.gateway.logged(&["slash", &stack.idp.url]).await;
}

#[tokio::test]
async fn a_cached_token_still_expires() {
    let stack = Plan::new().await.provider("leeway = '0s'").start("").await;
    let (mut token, mut expiry) = (String::new(), 0);
    eventually("a short-lived token passes", async || {
        expiry = now() + 2;
        token = stack.token_with(json!({"exp": expiry}));
        stack.admits(&token).await == Passes
    })
    .await;
    eventually("its time is up", async || now() >= expiry).await;
    assert_eq!(stack.admits(&token).await, BadToken);
    stack.gateway.logged(&["expired"]).await;
}

#[tokio::test]
async fn a_token_that_is_bound_to_its_holders_key_is_no_bearer_token() {
    let stack = Stack::start("").await;
    for bound in [json!({"jkt": "thumbprint"}), json!({"x5t#S256": "thumbprint"})] {
        assert_eq!(stack.admits(&stack.token_with(json!({"cnf": bound}))).await, BadToken, "{bound}");
    }
    assert_eq!(stack.admits(&stack.token("")).await, Passes);
}

#[tokio::test]
async fn scopes_come_from_scope_or_scp_as_text_or_list_and_from_permissions_only_if_asked() {
    let rule = "tools.echo.scopes = ['a', 'b']";
    let usual = Stack::start(rule).await;
    let asked = Plan::new().await.provider("scope_claims = ['permissions']").start(rule).await;
    for (changes, expected) in [
        (json!({"scope": "a b"}), [Passes, NeedsScope]),
        (json!({"scope": ["a", "b"]}), [Passes, NeedsScope]),
        (json!({"scp": "a b"}), [Passes, NeedsScope]),
        (json!({"scp": ["a", "b"]}), [Passes, NeedsScope]),
        (json!({"scope": " b  a "}), [Passes, NeedsScope]),
        (json!({"scope": "a", "scp": ["b"]}), [Passes, NeedsScope]),
        (json!({"permissions": ["a", "b"]}), [NeedsScope, Passes]),
        (json!({"scope": "a"}), [NeedsScope; 2]),
        (json!({"scope": "A B"}), [NeedsScope; 2]),
        (json!({"scope": "a bb"}), [NeedsScope; 2]),
        (json!({"scope": "*"}), [NeedsScope; 2]),
        (json!({"scope": {"a": true, "b": true}}), [NeedsScope; 2]),
    ] {
        for (stack, expected) in [&usual, &asked].into_iter().zip(expected) {
            assert_eq!(stack.admits(&stack.token_with(changes.clone())).await, expected, "{changes}");
        }
    }
}

#[tokio::test]
async fn a_providers_claims_make_a_token_valid_and_an_endpoints_make_it_welcome() {
    let plan = Plan::new().await.provider("claims = { tenant = 'acme' }");
    let stack = plan.start("claims = { email_verified = true }").await;
    for (changes, expected) in [
        (json!({"tenant": "acme", "email_verified": true}), Passes),
        (json!({"tenant": "other", "email_verified": true}), BadToken),
        (json!({"email_verified": true}), BadToken),
        (json!({"tenant": "acme", "email_verified": false}), Forbidden),
        (json!({"tenant": "acme"}), Forbidden),
    ] {
        assert_eq!(stack.admits(&stack.token_with(changes.clone())).await, expected, "{changes}");
    }
}

#[tokio::test]
async fn revocation_reaches_tokens_that_are_already_cached() {
    let stack = Stack::start("").await;
    let cases = [
        (json!({"sub": "bob"}), BadToken),
        (json!({"sid": "s1"}), BadToken),
        (json!({"jti": "t1"}), BadToken),
        (json!({"client_id": "c1"}), BadToken),
        (json!({"azp": "c1"}), BadToken),
        (json!({"cid": "c1"}), BadToken),
        (json!({"sid": "t1", "jti": "c1", "client_id": "bob"}), Passes),
    ]
    .map(|(changes, after)| (stack.token_with(changes.clone()), changes, after));
    for (token, changes, _) in &cases {
        assert_eq!(stack.admits(token).await, Passes, "{changes}");
    }
    stack.reload("[revoked]\nsubjects = ['bob']\nsessions = ['s1']\ntokens = ['t1']\nclients = ['c1']").await;
    for (token, changes, after) in &cases {
        assert_eq!(stack.admits(token).await, *after, "{changes}");
    }
}
