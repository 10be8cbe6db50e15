//! The `securitySchemes` that an upstream declares are read by the gateway itself, and enforced.

use std::future::{pending, ready};

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::rig::events::{Events, Feeds, event, respond_events};
use super::rig::*;
use crate::support::challenge::Challenge;
use crate::support::client::{call, rpc};
use crate::support::mock::{Response, Seen, respond, respond_json};
use crate::support::stack::Plan;
use crate::support::upstream::{tool, usual_answer};
use crate::support::{eventually, patched};

pub fn needs(scope: &str) -> Value {
    json!([{"type": "oauth2", "scopes": [scope]}])
}

pub fn declaring(name: &str, schemes: Value) -> Value {
    patched(tool(name), json!({"securitySchemes": schemes}))
}

pub fn listing(seen: &Seen, tools: Value) -> Response {
    if seen.json()["method"] == "tools/list" { answer(seen, json!({"tools": tools})) } else { usual_answer(seen) }
}

pub async fn start(config: &str, upstream: impl Fn(&Seen) -> Response + Send + Sync + 'static) -> Rig {
    let plan = Plan::new().await;
    plan.upstream.mock.answer(move |seen| ready(upstream(&seen)));
    Rig::of(plan, config).await
}

/// Checks that `tool` takes `scope`, and that the call without it went nowhere.
pub async fn assert_needs(rig: &Rig, tool: &str, scope: &str) {
    let before = rig.upstream.calls().len();
    let refused = rig.use_tool(tool).await;
    assert_eq!(refused.status, 403, "{tool}: {refused:?}");
    assert!(Challenge::of(&refused).scopes().contains(&scope));
    assert_eq!(rig.call(tool).bearer(&rig.token(scope)).send().await.status, 200);
    assert_eq!(rig.upstream.calls().len(), before + 1);
}

async fn metadata_scopes(rig: &Rig) -> Value {
    rig.gateway.get("/.well-known/oauth-protected-resource/mcp").send().await.json()["scopes_supported"].take()
}

#[tokio::test]
async fn they_hold_for_a_client_that_never_listed_and_yield_to_a_rule() {
    let mirrored = patched(tool("mirrored"), json!({"_meta": {"securitySchemes": needs("b")}}));
    let tools = json!([
        declaring("top", needs("a")),
        mirrored,
        declaring("ruled", needs("a")),
        declaring("limited", needs("a"))
    ]);
    let config = "tools = { ruled.scopes = ['c'], limited.rate_limit = '9/min' }";
    let rig = start(config, move |seen| listing(seen, tools.clone())).await;
    let cases = [("top", "a"), ("mirrored", "b"), ("ruled", "c"), ("limited", "a")];
    for (name, scope) in cases {
        assert_needs(&rig, name, scope).await;
    }
    let listed = rig.tools().await;
    for (name, scope) in cases {
        let tool = named(&listed, name);
        assert_eq!([&tool["securitySchemes"], &tool["_meta"]["securitySchemes"]], [&needs(scope); 2], "{name}");
    }
    let mut scopes: Vec<String> = serde_json::from_value(metadata_scopes(&rig).await).unwrap();
    scopes.sort();
    assert_eq!(scopes, ["a", "b", "c"]);
}

#[tokio::test]
async fn a_declared_noauth_opens_only_what_the_config_lets_it() {
    let cases = [
        ("allow_anonymous = true", 200, 200),
        ("", 401, 200),
        ("default.scopes = ['admin']", 401, 403),
        ("allow_anonymous = true\nupstream.declared_schemes = false", 401, 200),
        ("allow_anonymous = true\ndefault.deny = true", 403, 403),
    ];
    for (config, anonymous, signed_in) in cases {
        let rig = start(config, |seen| listing(seen, json!([declaring("open", json!([{"type": "noauth"}]))]))).await;
        let statuses = [rig.call("open").send().await.status, rig.use_tool("open").await.status];
        assert_eq!(statuses, [anonymous, signed_in], "{config}");
        assert_eq!(rig.upstream.calls().len(), statuses.iter().filter(|status| **status == 200).count());
    }
}

#[tokio::test]
async fn a_scheme_that_cannot_be_understood_closes_its_tool_alone() {
    let odd = [
        json!([{"type": "apiKey"}]),
        json!([{"type": "oauth2", "scopes": "a"}]),
        json!([{"type": "oauth2", "scopes": ["a\"b"]}]),
        json!({"type": "noauth"}),
        json!("noauth"),
    ];
    let tools: Vec<_> =
        odd.iter().enumerate().map(|(n, schemes)| declaring(&format!("odd{n}"), schemes.clone())).collect();
    let tools = json!([tools, vec![tool("echo"), json!({"no": "name"}), json!(7)]].concat());
    let rig = start("", move |seen| listing(seen, tools.clone())).await;
    for (n, schemes) in odd.iter().enumerate() {
        assert_eq!(rig.call(&format!("odd{n}")).bearer(&rig.token("a")).send().await.status, 403, "{schemes}");
    }
    rig.use_tool("echo").await.result();
    assert_eq!(rig.upstream.calls().len(), 1);
    rig.gateway.logged(&["WARN", "odd0"]).await;
}

#[tokio::test]
async fn a_result_that_quotes_the_notice_is_none() {
    let rig = start("", usual_answer).await;
    rig.use_tool("echo").await.result();
    let method = "notifications/tools/list_changed";
    let structured = json!({"content": [], "structuredContent": {"method": method}});
    for result in [text_result(&notification(method).to_string()), text_result(method), structured] {
        rig.on("tools/call", move |_| respond_events(event(&response(result.clone()))));
        for _ in 0..2 {
            rig.use_tool("echo").await.result();
        }
    }
    assert_eq!(rig.upstream.received("tools/list").len(), 1);
}

#[tokio::test]
async fn without_a_list_only_the_calls_that_depend_on_it_fail() {
    let refuses = |seen: &Seen| match seen.json()["method"] == "tools/list" {
        true => respond_json(
            200,
            &json!({"jsonrpc": "2.0", "id": seen.json()["id"], "error": {"code": 1, "message": "no"}}),
        ),
        false => usual_answer(seen),
    };
    let rig = start("tools.read.scopes = []", refuses).await;
    let reply = rig.use_tool("echo").await;
    assert_error(&reply, 503);
    assert!(reply.header("retry-after").is_some() && reply.header("www-authenticate").is_none());
    rig.gateway.logged(&["declared_schemes = false"]).await;
    rig.use_tool("read").await.result();
    assert_eq!(rig.upstream.calls().len(), 1);

    rig.on("tools/list", usual_answer);
    eventually("the list is read", async || rig.use_tool("echo").await.status == 200).await;
}

#[tokio::test]
async fn ruled_calls_and_the_metadata_do_not_wait_for_a_list_that_hangs() {
    let plan = Plan::new().await;
    plan.upstream
        .mock
        .answer(async |seen| if seen.json()["method"] == "tools/list" { pending().await } else { usual_answer(&seen) });
    let rig = Rig::of(plan, "tools.read.scopes = ['read']").await;
    let dependent = tokio::spawn(rig.ask(call("echo")).send());
    assert_eq!(metadata_scopes(&rig).await, json!(["read"]));
    assert_needs(&rig, "read", "read").await;
    assert!(!dependent.is_finished());
}

#[tokio::test]
async fn the_timer_brings_changes_and_an_outage_keeps_what_is_known() {
    let rig = start("upstream.list_refresh = '1s'", usual_answer).await;
    rig.use_tool("echo").await.result();
    rig.upstream.offer(json!({"tools": [declaring("echo", needs("a"))]}));
    eventually("the new scheme holds", async || rig.use_tool("echo").await.status == 403).await;

    rig.on("tools/list", |_| respond(500, &[], ""));
    let before = rig.upstream.received("tools/list").len();
    eventually("two reads have failed", async || rig.upstream.received("tools/list").len() > before + 1).await;
    assert_needs(&rig, "echo", "a").await;
}

#[tokio::test]
async fn a_call_after_a_list_changed_notice_meets_the_new_list() {
    let notices = [
        (false, r#"{"jsonrpc":"2.0","method":"notifications/tools/list_changed"}"#),
        (true, r#"{"method" : "notifications\/tools\/list_changed", "jsonrpc": "2.0"}"#),
    ];
    for (on_call, notice) in notices {
        let rig = start("", usual_answer).await;
        rig.use_tool("echo").await.result();
        let (stream, mut feeds) = Feeds::new();
        rig.upstream.mock.answer(move |seen| {
            let streams = seen.method == "GET" || seen.json()["params"]["name"] == "read";
            ready(if streams { stream() } else { listing(&seen, json!([declaring("echo", needs("a"))])) })
        });
        let mut events = Events::open(if on_call { rig.ask(call("read")) } else { rig.listen() }).await;
        let feed = feeds.next().await;
        feed.write(format!("data: {notice}\n\n")).await;
        assert_eq!(events.message().await, notification("notifications/tools/list_changed"));
        assert_needs(&rig, "echo", "a").await;
    }
}

#[tokio::test]
async fn an_unknown_name_costs_one_shared_refresh() {
    let rig = start("", usual_answer).await;
    rig.use_tool("echo").await.result();
    rig.upstream.offer(json!({"tools": [declaring("new", needs("a"))]}));
    assert_needs(&rig, "new", "a").await;

    let (before, began) = (rig.upstream.received("tools/list").len(), std::time::Instant::now());
    for reply in join_all((0..30).map(|n| rig.ask(call(&format!("junk{n}"))).send())).await {
        assert_eq!((reply.status, &reply.json()["error"]["code"]), (200, &json!(-32602)));
    }
    let refreshes = (rig.upstream.received("tools/list").len() - before) as u64;
    assert!(refreshes <= 2 + began.elapsed().as_secs(), "{refreshes} refreshes");
    assert_eq!(rig.upstream.calls().len(), 2);
}

#[tokio::test]
async fn an_upstreams_widget_is_as_protected_as_the_tool_that_names_it() {
    let tools =
        json!([patched(declaring("show", needs("a")), json!({"_meta": {"ui": {"resourceUri": "ui://app/card"}}}))]);
    let rig = start("", move |seen| listing(seen, tools.clone())).await;
    let read = rig.ask(rpc("resources/read", json!({"uri": "ui://app/card"})));
    assert_eq!(read.clone().send().await.status, 403);
    read.bearer(&rig.token("a")).send().await.result();
    assert_eq!(rig.upstream.received("resources/read").len(), 1);
}
