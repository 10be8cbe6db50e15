//! What is checked is what runs: requests that some server would read as a protected call.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use super::outcome::*;
use crate::support::client::{call, rpc};
use crate::support::stack::Stack;

/// The default is open, so only a correct reading of the request stands in the way.
const RULES: &str = "default.scopes = []
    tools.admin.scopes = ['admin']
    prompts.admin.scopes = ['admin']
    resources.'file:///secret/*'.scopes = ['admin']
    resources.'https://docs.example/plan'.scopes = ['admin']";

/// Each case is the members of a request after `jsonrpc`.
async fn assert_members(expected: Outcome, cases: &[&str]) {
    let stack = Stack::start(RULES).await;
    let token = stack.token("");
    for members in cases {
        let request = stack.post(format!(r#"{{"jsonrpc":"2.0",{members}}}"#)).bearer(&token);
        assert_eq!(stack.outcome(request).await, expected, "{members}");
    }
}

#[tokio::test]
async fn a_repeated_key_is_refused() {
    let cases = [
        r#""id":1,"method":"tools/call","params":{"name":"echo","name":"admin"}"#,
        r#""id":1,"method":"tools/call","params":{"name":"admin","name":"echo"}"#,
        r#""id":1,"method":"tools/call","params":{"name":"echo","n\u0061me":"admin"}"#,
        r#""id":1,"method":"tools/call","params":{"name":"echo"},"params":{"name":"admin"}"#,
        r#""id":1,"method":"ping","method":"tools/call","params":{"name":"admin"}"#,
        r#""id":1,"method":"resources/read","params":{"uri":"file:///a","uri":"file:///secret/a"}"#,
        r#""id":1,"method":"completion/complete","params":{"ref":{"type":"ref/prompt","name":"a","name":"admin"}}"#,
    ];
    assert_members(Status(400), &cases).await;
}

#[tokio::test]
async fn a_key_or_method_that_differs_only_by_case_or_folding_is_refused() {
    let cases = [
        r#""id":1,"method":"tools/call","params":{"name":"echo","Name":"admin"}"#,
        r#""id":1,"method":"tools/call","params":{"name":"echo","name\u0000":"admin"}"#,
        r#""id":1,"method":"tools/call","params":{"name":"echo"},"paramſ":{"name":"admin"}"#,
        r#""id":1,"method":"ping","METHOD":"tools/call","params":{"name":"admin"}"#,
        r#""id":1,"result":{},"Method":"tools/call","params":{"name":"admin"}"#,
        r#""id":1,"method":"resources/read","params":{"uri":"file:///a","URI":"file:///secret/a"}"#,
        r#""id":1,"method":"subscriptions/listen","params":{"notifications":{"resource_subscriptions":["file:///secret/a"]}}"#,
        r#""id":1,"method":"Tools/Call","params":{"name":"admin"}"#,
        r#""id":1,"method":"tools.call","params":{"name":"admin"}"#,
        r#""id":1,"method":"tools/call ","params":{"name":"admin"}"#,
        r#""id":1,"method":"toolſ/call","params":{"name":"admin"}"#,
    ];
    assert_members(Status(400), &cases).await;
}

#[tokio::test]
async fn escapes_are_decoded_before_a_rule_is_looked_up() {
    let cases = [
        r#""id":1,"method":"tools/call","params":{"name":"\u0061dmin"}"#,
        r#""id":1,"method":"tools\/call","p\u0061rams":{"n\u0061me":"admin"}"#,
        r#""id":1,"method":"resources/read","params":{"uri":"file:\/\/\/s\u0065cret\/a"}"#,
    ];
    assert_members(NeedsScope, &cases).await;
}

#[tokio::test]
async fn a_call_in_any_other_shape_is_refused() {
    let cases = [
        r#""id":1,"method":"tools/call","params":["admin",{}]"#,
        r#""id":1,"method":"tools/call","params":[]"#,
        r#""id":1,"method":"tools/call","params":"{\"name\":\"admin\"}""#,
        r#""id":1,"method":"tools/call","params":{"name":["admin"]}"#,
        r#""id":1,"method":"tools/call","params":{"name":"admin\u0000"}"#,
        r#""id":1,"method":"tools/call","params":{"name":" admin"}"#,
        r#""id":1,"method":"tools/call","params":{"name":"admin\ud800"}"#,
        r#""id":1,"method":["tools/call"],"params":{"name":"admin"}"#,
        r#""method":"tools/call","params":{"name":"admin"}"#,
        r#""id":null,"method":"tools/call","params":{"name":"admin"}"#,
        r#""id":1,"result":{},"method":"tools/call","params":{"name":"admin"}"#,
        r#""id":1,"method":"completion/complete","params":{"ref":{"type":"ref/resource","uri":"file:///a","name":"admin"}}"#,
        r#""id":1,"method":"subscriptions/listen","params":{"notifications":{"resourceSubscriptions":"file:///secret/a"}}"#,
    ];
    assert_members(Status(400), &cases).await;
}

#[tokio::test]
async fn what_a_serializer_writes_for_nothing_counts_as_absent() {
    let cases = [
        r#""id":1,"method":"tools/list","params":[]"#,
        r#""id":1,"method":"tools/call","params":{"name":"echo","_meta":[]}"#,
        r#""id":null,"method":"notifications/initialized""#,
    ];
    assert_members(Passes, &cases).await;
}

#[tokio::test]
async fn a_tools_own_arguments_are_its_own_business() {
    let cases = [
        r#""id":1,"method":"tools/call","params":{"name":"echo","arguments":{"name":"admin","Name":1,"method":2}}"#,
        r#""params":{"arguments":{},"name":"\u0065cho"} , "method" : "tools\/call","id":"a","invented":true"#,
    ];
    assert_members(Passes, &cases).await;
}

#[tokio::test]
async fn a_body_is_one_json_value_in_plain_utf8() {
    let stack = Stack::start(RULES).await;
    let (echo, admin) = (call("echo").to_string(), call("admin").to_string());
    let typed = |media_type| stack.post(&echo).header("content-type", media_type);
    let utf16: Vec<u8> = admin.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let overlong = [&br#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":""#[..], b"\xc1\xa1dmin\"}}"];
    for (case, request, expected) in [
        ("white space", stack.post(format!("\r\n {echo}\n")), Passes),
        ("UTF-8", typed("Application/JSON; charset=\"UTF-8\""), Passes),
        ("a second value", stack.post(format!("{echo}\n{admin}")), Status(400)),
        ("a comment", stack.post(format!("{echo}/*{admin}*/")), Status(400)),
        ("unlabelled UTF-16", stack.post("").body(utf16), Status(400)),
        ("an overlong letter", stack.post("").body(overlong.concat()), Status(400)),
        ("UTF-7", typed("application/json; charset=utf-7"), Status(415)),
        ("two charsets", typed("application/json; charset=utf-8; charset=utf-16"), Status(415)),
        ("a second type", stack.post(&echo).repeat("content-type", "application/json;charset=utf-7"), Status(415)),
        ("a form", typed("application/x-www-form-urlencoded"), Status(415)),
        ("text", typed("text/plain; application/json"), Status(415)),
        ("gzip", stack.post(&echo).header("content-encoding", "gzip"), Status(415)),
    ] {
        assert_eq!(stack.outcome(request.bearer(&stack.token(""))).await, expected, "{case}");
    }
}

#[tokio::test]
async fn only_a_post_carries_a_message_to_the_upstream() {
    let stack = Stack::start(RULES).await;
    for method in ["GET", "DELETE", "PUT", "PATCH", "OPTIONS"] {
        let request = stack.gateway.request(method, "/mcp").header("x-http-method-override", "POST");
        let request = request.header("content-type", "application/json").body(call("admin").to_string());
        request.bearer(&stack.token("")).send().await;
        assert_eq!(stack.upstream.calls().len(), 0, "{method}");
    }
    assert!(stack.upstream.mock.seen().iter().all(|seen| seen.header("x-http-method-override").is_none()));
}

#[tokio::test]
async fn every_member_of_a_batch_is_authorized_or_none_is_sent() {
    let stack = Stack::start(RULES).await;
    let with_id = |mut message: serde_json::Value| {
        message["id"] = 2.into();
        message
    };
    let unanswered = json!({"jsonrpc": "2.0", "method": "tools/call", "params": {"name": "admin"}});
    for (batch, scope, expected) in [
        (json!([call("echo"), with_id(call("admin"))]), "admin", Passes),
        (json!([call("echo"), with_id(call("admin"))]), "", NeedsScope),
        (json!([call("admin"), with_id(call("echo"))]), "", NeedsScope),
        (json!([call("echo"), with_id(rpc("prompts/get", json!({"name": "admin"})))]), "", NeedsScope),
        (json!([call("echo"), unanswered]), "", Status(400)),
        (json!([call("echo"), [call("admin")]]), "", Status(400)),
        (json!([]), "", Status(400)),
    ] {
        assert_eq!(stack.outcome(stack.post(&batch).bearer(&stack.token(scope))).await, expected, "{batch}");
    }
    let later = stack.post(json!([call("echo")])).header("mcp-protocol-version", "2025-06-18");
    assert_eq!(stack.outcome(later.bearer(&stack.token(""))).await, Status(400));
}

#[tokio::test]
async fn mirrored_headers_must_agree_with_the_body() {
    let stack = Stack::start(RULES).await;
    let token = stack.token("");
    let wrapped = |name: &str| format!("=?base64?{}?=", BASE64_STANDARD.encode(name));
    let modern = |tool: &str| {
        let meta = json!({"io.modelcontextprotocol/protocolVersion": "2026-07-28"});
        let request = stack.post(rpc("tools/call", json!({"name": tool, "_meta": meta}))).bearer(&token);
        request.header("mcp-protocol-version", "2026-07-28").header("mcp-method", "tools/call").header("mcp-name", tool)
    };
    assert_eq!(stack.outcome(modern("echo")).await, Passes);
    assert_eq!(stack.outcome(modern("echo").header("mcp-name", wrapped("echo"))).await, Passes);
    assert_eq!(stack.outcome(modern("admin")).await, NeedsScope);
    assert_eq!(stack.outcome(modern("echo").repeat("mcp-name", "admin")).await, Status(400));
    for (case, request) in [
        ("a harmless header", modern("admin").header("mcp-name", "echo")),
        ("a harmless body", modern("echo").header("mcp-name", "admin")),
        ("a wrapped name", modern("echo").header("mcp-name", wrapped("admin"))),
        ("another method", modern("echo").header("mcp-method", "ping")),
        ("another revision", modern("echo").header("mcp-protocol-version", "2025-11-25")),
        ("a wrapped revision", modern("echo").header("mcp-protocol-version", wrapped("2026-07-28"))),
        ("no name", modern("echo").without("mcp-name")),
        ("no method", modern("echo").without("mcp-method")),
        ("an older revision", stack.call("echo").bearer(&token).header("mcp-name", "admin")),
    ] {
        let (outcome, reply) = stack.exchange(request).await;
        assert_eq!((outcome, &reply.json()["error"]["code"]), (Status(400), &json!(-32020)), "{case}");
    }
}

#[tokio::test]
async fn a_method_that_its_revision_has_dropped_is_the_upstreams_to_refuse_but_its_object_is_judged() {
    let stack = Stack::start(RULES).await;
    for (revision, mut params, expected) in [
        ("2026-07-28", json!({}), Passes),
        ("2026-07-28", json!({"uri": "file:///secret/a"}), NeedsScope),
        ("2026-07-28", json!({"URI": "file:///secret/a"}), Status(400)),
        ("2025-11-25", json!({}), Status(400)),
    ] {
        params["_meta"] = json!({"io.modelcontextprotocol/protocolVersion": revision});
        let request = stack.post(rpc("resources/subscribe", params.clone())).bearer(&stack.token(""));
        let request = request.header("mcp-protocol-version", revision).header("mcp-method", "resources/subscribe");
        assert_eq!(stack.outcome(request).await, expected, "{params}");
    }
}

#[tokio::test]
async fn no_spelling_of_a_resource_escapes_its_rule() {
    let stack = Stack::start(RULES).await;
    let token = stack.token("");
    for (uri, expected) in [
        ("file:///open/a%20b..c", Passes),
        ("file:///secrets", Passes),
        ("https://docs.example/plans", Passes),
        ("file:///open/../secret/a", Status(400)),
        ("file:///./secret/a", Status(400)),
        ("file:///open/%2e%2E/secret/a", Status(400)),
        ("file:///open/%252e%252e%252fsecret/a", Status(400)),
        ("file:///open\\..\\secret\\a", Status(400)),
        ("file:///open/..;/secret/a", Status(400)),
        ("file:///open/a?/../../secret/a", Status(400)),
        ("file:///open/a#/../../secret/a", Status(400)),
        ("https://docs.example/search?in=a/../b", Passes),
        ("file:///sec\tret/a", Status(400)),
        (" file:///secret/a", Status(400)),
        ("FILE:///secret/a", NeedsScope),
        ("file:///%73ecret/a", NeedsScope),
        ("file:///secret%2Fa", NeedsScope),
        ("file:////secret//a", NeedsScope),
        ("file:/secret/a", NeedsScope),
        ("file:secret/a", NeedsScope),
        ("file://localhost/secret/a", NeedsScope),
        ("file://elsewhere/secret/a", NeedsScope),
        ("file:///secret", NeedsScope),
        ("https://DOCS.example:443/plan", NeedsScope),
        ("https://docs.example:0443/plan", NeedsScope),
        ("https://docs.example./plan", NeedsScope),
        ("https://\u{ff44}ocs\u{3002}example/plan", NeedsScope),
        ("https://user@docs.example/plan", NeedsScope),
        ("https://docs.example/plan/", NeedsScope),
        ("https://docs.example/plan?x=1", NeedsScope),
        ("https://docs.example/plan#top", NeedsScope),
    ] {
        for body in resource_requests(uri) {
            assert_eq!(stack.outcome(stack.post(&body).bearer(&token)).await, expected, "{body}");
        }
    }
}

#[tokio::test]
async fn a_token_counts_only_in_one_bearer_header() {
    let stack = Stack::start(RULES).await;
    let (token, weak) = (stack.token("admin"), stack.token(""));
    let with = |value: String| stack.call("admin").header("authorization", value);
    let in_query = stack.gateway.post(&format!("/mcp?access_token={token}"), call("echo"));
    for (case, request, expected) in [
        ("any case of the scheme", with(format!("bEARER {token}")), Passes),
        ("several spaces", with(format!("Bearer   {token}")), Passes),
        ("two headers", with(format!("Bearer {weak}")).repeat("authorization", format!("Bearer {token}")), Status(400)),
        ("two in one header", with(format!("Bearer {token}, Bearer {weak}")), BadToken),
        ("no scheme", with(token.clone()), NeedsToken),
        ("no space", with(format!("Bearer{token}")), NeedsToken),
        ("Basic", with(format!("Basic {token}")), NeedsToken),
        ("DPoP", with(format!("DPoP {token}")), NeedsToken),
        ("a cookie", stack.call("admin").header("cookie", format!("access_token={token}")), NeedsToken),
        ("the query", in_query.clone(), NeedsToken),
        ("the query beside a header", in_query.bearer(&weak), Passes),
    ] {
        assert_eq!(stack.outcome(request).await, expected, "{case}");
    }
    assert_eq!(stack.upstream.last_call().path, "/mcp");
}
