//! How the gateway reads an upstream's tool list for itself.

use std::future::{pending, ready};
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::json;

use super::declared::{assert_needs, declaring, listing, needs, start};
use super::rig::events::{Feeds, event, respond_events};
use super::rig::*;
use crate::support::eventually;
use crate::support::mock::{Response, Seen, respond, respond_json};
use crate::support::stack::Plan;
use crate::support::upstream::{SESSION, tool, usual_answer};

fn both_eras(seen: &Seen) -> Response {
    let tools = |own, scope| json!([tool("echo"), declaring(own, needs("a")), declaring("torn", needs(scope))]);
    match (seen.header("mcp-method"), seen.header("mcp-protocol-version")) {
        (Some("server/discover"), _) => answer(seen, json!({"supportedVersions": [STATELESS, "2025-11-25"]})),
        (_, Some(STATELESS)) => listing(seen, tools("newer", "a")),
        _ => listing(seen, tools("older", "b")),
    }
}

#[tokio::test]
async fn an_upstream_of_both_eras_is_read_in_both() {
    let rig = start("", both_eras).await;
    assert_needs(&rig, "older", "a").await;
    assert_needs(&rig, "newer", "a").await;
    rig.use_tool("echo").await.result();
    assert_eq!(rig.call("torn").bearer(&rig.token("a b")).send().await.status, 403);
}

#[tokio::test]
async fn an_era_is_forgotten_only_when_it_fails_twice() {
    for opening in ["server/discover", "initialize"] {
        let rig = start("upstream.list_refresh = '1s'", both_eras).await;
        assert_needs(&rig, "newer", "a").await;
        let fails = move |seen: &Seen| seen.json()["method"] == opening;
        rig.upstream
            .mock
            .answer(move |seen| ready(if fails(&seen) { respond(503, &[], "") } else { both_eras(&seen) }));
        rig.gateway.logged(&["cannot be read", "now only one"]).await;
        // Its declarations no longer disagree.
        eventually("one era is left", async || rig.call("torn").bearer(&rig.token("a b")).send().await.status == 200)
            .await;
    }
}

#[tokio::test]
async fn an_older_upstream_that_ignores_the_probe_is_read_all_the_same() {
    let plan = Plan::new().await;
    plan.upstream.mock.answer(async |seen| {
        if seen.json()["method"] == "server/discover" { pending().await } else { usual_answer(&seen) }
    });
    let rig = Rig::of(plan, "").await;
    eventually("the list is read", async || rig.use_tool("echo").await.status == 200).await;
}

#[tokio::test]
async fn every_page_of_an_older_upstream_is_read_in_a_session_that_is_then_ended() {
    let rig = start("upstream.headers.X-Key = 'k'", |seen| {
        let message = seen.json();
        let page = match message["params"]["cursor"].as_str() {
            _ if message["method"] != "tools/list" => return usual_answer(seen),
            _ if seen.header("mcp-session-id") != Some(SESSION) => return respond(400, &[], "no session"),
            None => json!({"tools": [], "nextCursor": "\"2\""}),
            Some("\"2\"") => json!({"tools": [declaring("late", needs("a"))], "nextCursor": null}),
            Some(_) => return respond(400, &[], "no such page"),
        };
        let page = json!({"jsonrpc": "2.0", "id": message["id"], "result": page});
        let stream = format!("id: 0\ndata:\n\n{}{}", event(&notification("notifications/message")), event(&page));
        // The TypeScript SDK repeats the id on every reply.
        respond(200, &[("content-type", "text/event-stream"), ("mcp-session-id", SESSION)], stream)
    })
    .await;
    assert_needs(&rig, "late", "a").await;
    eventually("the session is ended", async || rig.upstream.mock.seen().iter().any(|seen| seen.method == "DELETE"))
        .await;
    assert_eq!(rig.upstream.received("notifications/initialized").len(), 1);
    assert!(rig.upstream.mock.seen().iter().all(|seen| seen.header("x-key") == Some("k")));
    assert!(rig.upstream.mock.seen().iter().all(|seen| seen.headers.len() == seen.headers.keys_len()));
    assert!(rig.upstream.received("tools/list").iter().all(|seen| seen.header("x-auth-subject").is_none()));
}

#[tokio::test]
async fn the_session_is_ended_behind_a_redirect_too() {
    let rig = start("", |seen| match &*seen.path {
        "/mcp/" => usual_answer(seen),
        _ => respond(307, &[("location", "/mcp/")], ""),
    })
    .await;
    let ends =
        |seen: &Seen| (&*seen.method, &*seen.path, seen.header("mcp-session-id")) == ("DELETE", "/mcp/", Some(SESSION));
    eventually("the session is ended", async || rig.upstream.mock.seen().iter().any(ends)).await;
}

#[tokio::test]
async fn a_list_that_never_ends_is_not_followed_for_ever() {
    // A page that comes again closes the circle. New cursors without end never do.
    for (step, status) in [(0, 200), (1, 503)] {
        let pages = AtomicUsize::new(0);
        let rig = start("upstream.timeout = '3s'", move |seen| match seen.json()["method"] == "tools/list" {
            true => {
                let cursor = pages.fetch_add(step, Ordering::Relaxed).to_string();
                answer(seen, json!({"tools": [tool("echo")], "nextCursor": cursor}))
            }
            false => usual_answer(seen),
        })
        .await;
        if status == 503 {
            rig.gateway.logged(&["WARN", "cannot be read"]).await;
        }
        assert_eq!(rig.use_tool("echo").await.status, status);
    }
}

#[tokio::test]
async fn an_odd_cursor_is_not_the_end_of_a_list() {
    // With the second, the upstream keeps its place itself.
    for cursor in [json!(2), json!("more")] {
        let pages = AtomicUsize::new(0);
        let rig = start("default.scopes = []", move |seen| match seen.json() {
            message if message["method"] != "tools/list" => usual_answer(seen),
            message if message["params"]["cursor"] == cursor && pages.fetch_add(1, Ordering::Relaxed) % 3 == 2 => {
                answer(seen, json!({"tools": [declaring("late", needs("a"))]}))
            }
            _ => answer(seen, json!({"tools": [], "nextCursor": cursor})),
        })
        .await;
        assert_needs(&rig, "late", "a").await;
    }
}

#[tokio::test]
async fn an_empty_cursor_is_followed_whatever_the_upstream_means_by_it() {
    let first = |seen: &Seen| answer(seen, json!({"tools": [tool("echo")], "nextCursor": ""}));
    let second_pages: [(fn(&Seen) -> _, _); 3] = [
        (|seen| answer(seen, json!({"tools": [tool("late")]})), 2),
        (|_| respond(400, &[], "no such cursor"), 1),
        (first, 1),
    ];
    for (second, count) in second_pages {
        let rig = start("", move |seen| match seen.json() {
            message if message["method"] != "tools/list" => usual_answer(seen),
            message if message["params"]["cursor"] == "" => second(seen),
            _ => first(seen),
        })
        .await;
        rig.gateway.logged(&[&format!("lists {count} tools")]).await;
    }
}

#[tokio::test]
async fn an_internal_error_for_an_empty_cursor_is_not_the_end_of_a_list() {
    for (code, status) in [(-32602, 200), (-32603, 503)] {
        let rig = start("", move |seen| match seen.json() {
            message if message["method"] != "tools/list" => usual_answer(seen),
            message if message["params"]["cursor"] == "" => {
                let error = json!({"code": code, "message": "no"});
                respond_json(200, &json!({"jsonrpc": "2.0", "id": message["id"], "error": error}))
            }
            _ => answer(seen, json!({"tools": [tool("echo")], "nextCursor": ""})),
        })
        .await;
        assert_eq!(rig.use_tool("echo").await.status, status, "{code}");
        assert_eq!(rig.upstream.calls().len(), usize::from(status == 200));
    }
}

#[tokio::test]
async fn max_response_size_bounds_all_pages_together() {
    for (pages, status) in [(2, 200), (3, 503)] {
        let plan = Plan::new().await.server("max_response_size = '128KiB'");
        plan.upstream.mock.answer(move |seen| {
            let message = seen.json();
            let page = message["params"]["cursor"].as_str().map_or(1, |cursor| cursor.parse::<u32>().unwrap());
            let next = (page < pages).then(|| (page + 1).to_string());
            let result = json!({"tools": [tool("echo")], "nextCursor": next, "padding": "x".repeat(50_000)});
            ready(if message["method"] == "tools/list" { answer(&seen, result) } else { usual_answer(&seen) })
        });
        let rig = Rig::of(plan, "").await;
        assert_eq!(rig.use_tool("echo").await.status, status, "{pages} pages");
        assert_eq!(rig.upstream.calls().len(), usize::from(status == 200));
    }
}

#[tokio::test]
async fn json_that_only_javascript_reads_spoils_no_other_tool() {
    const TOOLS: &str = r#"[
        {"name": "cut", "description": "\ud83d", "inputSchema": {"maximum": 1e400},
         "securitySchemes": [{"type": "oauth2", "scopes": ["a"]}]},
        {"name": "doubtful", "_meta": {"note": "\ud83d", "securitySchemes": [{"type": "oauth2", "scopes": ["a"]}]}}
    ]"#;
    let rig = start("", |seen| match seen.json()["method"] == "tools/list" {
        true => {
            respond_events(event(&response(json!({"tools": "HERE"}))).replace("\"HERE\"", &TOOLS.replace('\n', "")))
        }
        false => usual_answer(seen),
    })
    .await;
    assert_needs(&rig, "cut", "a").await;
    assert_eq!(rig.use_tool("doubtful").await.status, 403);
}

#[tokio::test]
async fn an_upstream_that_asks_before_it_lists_gets_its_answers() {
    let (stream, mut feeds) = Feeds::new();
    let rig =
        start("", move |seen| if seen.json()["method"] == "tools/list" { stream() } else { usual_answer(seen) }).await;
    let feed = feeds.next().await;
    let cases = [
        ("ping", "/result", json!({})),
        ("roots/list", "/result", json!({"roots": []})),
        ("sampling/createMessage", "/error/code", json!(-32601)),
    ];
    for (method, member, expected) in cases {
        feed.send(&json!({"jsonrpc": "2.0", "id": method, "method": method})).await;
        let answered = || rig.upstream.mock.seen().into_iter().find(|seen| seen.json()["id"] == method);
        eventually("the upstream is answered", async || answered().is_some()).await;
        assert_eq!(answered().unwrap().json().pointer(member), Some(&expected));
        assert_eq!(answered().unwrap().header("mcp-session-id"), Some(SESSION));
    }
    feed.send(&response(json!({"tools": [declaring("echo", needs("a"))]}))).await;
    assert_needs(&rig, "echo", "a").await;
}

#[tokio::test]
async fn the_log_says_why_there_is_no_list_and_no_session_is_left_open() {
    const ERROR: &str = r#"{"jsonrpc":"2.0","id":1,"error":{"code":-32001,"message":"no tenant"}}"#;
    let cases = [
        ("initialize", 404, r#"{"detail":"Not Found"}"#, "404"),
        ("initialize", 400, ERROR, "-32001"),
        ("notifications/initialized", 500, "", "500"),
        ("tools/list", 200, ERROR, "-32001"),
    ];
    for (method, status, body, logged) in cases {
        let rig = start("", move |seen| match seen.json()["method"] == method {
            true => respond(status, &[("content-type", "application/json")], body),
            false => usual_answer(seen),
        })
        .await;
        rig.gateway.logged(&["cannot be read", logged]).await;
        // An error's text may quote a credential.
        rig.gateway.never_logs("no tenant");
        assert_eq!(rig.upstream.mock.seen().iter().any(|seen| seen.method == "DELETE"), method != "initialize");
    }
}
