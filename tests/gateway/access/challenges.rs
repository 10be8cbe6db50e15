//! How a caller is asked to sign in, over HTTP (RFC 6750) and in-band. `Challenge` parses strictly.

use std::future::ready;

use serde_json::json;

use super::outcome::*;
use crate::support::challenge::Challenge;
use crate::support::client::{Reply, call, rpc, send_raw};
use crate::support::mock::respond;
use crate::support::now;
use crate::support::stack::Stack;

const CHATGPT: &str = "openai-mcp/1.0.0 (ChatGPT)";
const RULES: &str = "scopes_supported = ['read']
    tools.write.scopes = ['write', 'audit']
    tools.admin.claims = { role = 'admin' }
    tools.read.deny = true
    prompts.greet.scopes = ['write']\n";

fn in_band(reply: &Reply) -> Challenge {
    let result = reply.result();
    assert_eq!((&reply.json()["id"], &result["isError"]), (&json!(1), &json!(true)));
    assert!(result["content"][0]["text"].as_str().is_some_and(|text| !text.is_empty()), "{result}");
    let challenges = result["_meta"]["mcp/www_authenticate"].as_array().unwrap();
    assert_eq!(challenges.len(), 1);
    let challenge = Challenge::parse(challenges[0].as_str().unwrap());
    assert!(challenge.get("error").is_some(), "ChatGPT ignores a challenge without an error");
    challenge
}

#[tokio::test]
async fn without_a_token_401_comes_before_any_other_complaint() {
    let stack = Stack::start("").await;
    let bare = |method| stack.gateway.request(method, "/mcp");
    for (case, request) in [
        ("a call", stack.call("echo")),
        ("an unknown tool", stack.call("absent")),
        ("octets", stack.post("\0\0").header("content-type", "application/octet-stream")),
        ("no JSON", stack.post("{")),
        ("HTML wanted", stack.call("echo").header("accept", "text/html")),
        ("a forged session", stack.call("echo").header("mcp-session-id", "forged")),
        ("an empty POST", bare("POST")),
        ("GET", bare("GET")),
        ("HEAD", bare("HEAD")),
        ("DELETE", bare("DELETE")),
        ("PUT", bare("PUT")),
    ] {
        let (outcome, reply) = stack.exchange(request).await;
        assert_eq!(outcome, NeedsToken, "{case}");
        let expected =
            format!("Bearer resource_metadata=\"{}/.well-known/oauth-protected-resource/mcp\"", stack.gateway.url);
        assert_eq!(reply.header("www-authenticate"), Some(&*expected), "{case}");
    }
}

#[tokio::test]
async fn the_header_is_spelled_in_title_case() {
    let stack = Stack::start("").await;
    let reply = send_raw(stack.gateway.addr, "GET /mcp HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n").await;
    assert!(["\r\nWWW-Authenticate: ", "\r\nWww-Authenticate: "].iter().any(|it| reply.contains(it)), "{reply}");
}

#[tokio::test]
async fn each_refusal_names_the_scopes_that_would_help() {
    let stack = Stack::start(&format!("allow_anonymous = true\n{RULES}")).await;
    let (held, expired) = (stack.token("read audit"), stack.token_with(json!({"exp": now() - 600})));
    for (request, expected, scopes) in [
        (stack.call("echo"), NeedsToken, &["read"][..]),
        (stack.call("write"), NeedsToken, &["audit", "read", "write"]),
        (stack.call("echo").bearer(&expired), BadToken, &["read"]),
        (stack.call("write").bearer(&held), NeedsScope, &["audit", "read", "write"]),
        (stack.call("admin").bearer(&held), Forbidden, &[]),
        (stack.call("read").bearer(&held), Forbidden, &[]),
    ] {
        let (outcome, reply) = stack.exchange(request).await;
        assert_eq!((outcome, &*Challenge::of(&reply).scopes()), (expected, scopes));
        assert_eq!(reply.json()["error"]["code"], reply.status);
    }
}

#[tokio::test]
async fn a_first_401_also_asks_for_what_the_call_needs() {
    let stack = Stack::start(&format!("scopes = ['base']\n{RULES}")).await;
    assert_eq!(Challenge::of(&stack.call("write").send().await).scopes(), ["audit", "base", "read", "write"]);
}

#[tokio::test]
async fn nothing_in_a_token_can_break_out_of_a_challenge_or_a_log_line() {
    let stack = Stack::start(RULES).await;
    let hostile = "x\", error=\"\\ \u{17d}\r\nForged: line";
    for (changes, expected) in [
        (json!({"iss": hostile}), BadToken),
        (json!({"aud": hostile}), BadToken),
        (json!({"scope": hostile, "sub": hostile}), NeedsScope),
        (json!({"scope": [hostile]}), NeedsScope),
    ] {
        let (outcome, reply) = stack.exchange(stack.call("write").bearer(&stack.token_with(changes.clone()))).await;
        assert_eq!((outcome, reply.header("forged")), (expected, None), "{changes}");
    }
    stack.admits(&stack.token_with(json!({"aud": "the-last-one"}))).await;
    stack.gateway.logged(&["the-last-one"]).await;
    stack.gateway.never_logs("\nForged");
}

#[tokio::test]
async fn chatgpt_is_challenged_in_band_and_others_over_http() {
    let stack = Stack::start("").await;
    for (style, agent, inside) in [
        ("auto", CHATGPT, true),
        ("auto", "Claude-User", false),
        ("http", CHATGPT, false),
        ("in-band", "Claude-User", true),
    ] {
        stack.reload(&format!("allow_anonymous = true\nchallenge = '{style}'\n{RULES}")).await;
        let request = stack.call("write").header("user-agent", agent);
        for (request, over_http) in [(request.clone(), NeedsToken), (request.bearer(&stack.token("read")), NeedsScope)]
        {
            let (outcome, reply) = stack.exchange(request).await;
            assert_eq!(outcome, if inside { InBand } else { over_http }, "{style}, {agent}");
            let challenge = if inside { in_band(&reply) } else { Challenge::of(&reply) };
            assert_eq!(challenge.scopes(), ["audit", "read", "write"], "{style}, {agent}");
        }
    }
}

#[tokio::test]
async fn only_a_tool_call_that_signing_in_can_mend_is_answered_in_band() {
    let stack = Stack::start(&format!("challenge = 'in-band'\n{RULES}")).await;
    let token = stack.token("read");
    for (case, request, expected) in [
        ("a scope is missing", stack.call("write").bearer(&token), InBand),
        ("no token, and no anonymous access", stack.call("write"), NeedsToken),
        ("a bad token", stack.call("write").bearer("a.b.c"), BadToken),
        ("a claim is missing", stack.call("admin").bearer(&token), Forbidden),
        ("denied", stack.call("read").bearer(&token), Forbidden),
        ("a prompt", stack.post(rpc("prompts/get", json!({"name": "greet"}))).bearer(&token), NeedsScope),
        ("a batch", stack.post(json!([call("write")])).bearer(&token), NeedsScope),
    ] {
        assert_eq!(stack.outcome(request).await, expected, "{case}");
    }
}

#[tokio::test]
async fn an_in_band_challenge_fits_the_clients_revision_and_media_type() {
    let stack = Stack::start(&format!("challenge = 'in-band'\n{RULES}")).await;
    let token = stack.token("");
    let reply = stack.call("write").bearer(&token).header("accept", "text/event-stream").send().await;
    assert_eq!(reply.header("content-type"), Some("text/event-stream"));
    assert_eq!(in_band(&reply).get("error"), Some("insufficient_scope"));

    let meta = json!({"io.modelcontextprotocol/protocolVersion": "2026-07-28"});
    let request = stack.post(rpc("tools/call", json!({"name": "write", "_meta": meta}))).bearer(&token);
    let request = request.header("mcp-protocol-version", "2026-07-28").header("mcp-method", "tools/call");
    let reply = request.header("mcp-name", "write").send().await;
    assert_eq!(in_band(&reply).get("error"), Some("insufficient_scope"));
    assert_eq!(reply.result()["resultType"], "complete");
}

#[tokio::test]
async fn the_upstreams_own_challenge_is_never_relayed() {
    let stack = Stack::start("tools.echo.scopes = []").await;
    for (status, answer) in [(401, 502), (403, 403)] {
        let challenge = [("www-authenticate", "Bearer resource_metadata=\"http://internal.example/meta\"")];
        stack.upstream.mock.answer(move |_| ready(respond(status, &challenge, "see internal.example")));
        let reply = stack.call("echo").bearer(&stack.token("")).send().await;
        assert_eq!((reply.status, reply.header("www-authenticate")), (answer, None));
        assert!(!reply.text.contains("internal.example"), "{reply:?}");
    }
}

#[tokio::test]
async fn a_challenge_names_only_scopes_that_this_resource_knows() {
    let stack = Stack::start("tools = { read.scopes = ['read'], write.scopes = ['write'] }").await;
    let roles: Vec<_> = (0..1_500).map(|n| format!("r{n}")).collect();
    let token = stack.token(&format!("read {}", roles.join(" ")));
    let reply = stack.call("write").bearer(&token).send().await;
    let challenge = Challenge::of(&reply);
    let mut scopes = challenge.scopes();
    scopes.sort_unstable();
    assert_eq!((reply.status, scopes), (403, vec!["read", "write"]));
}
