//! The Events extension, on HTTP and on stdio. The official SDK is tried in `tests/interop`.

use std::future::ready;

use serde_json::{Value, json};

use super::rig::{Events, Rig, UNLISTED, command};
use crate::support::mock::{Mock, Response, Seen, respond_json, respond_stream};
use crate::support::now;
use crate::support::process::Setup;

const RULES: &str = "events.'audit.*'.scopes = ['admin']\nevents.secret.deny = true\n";

/// It has these types of event.
async fn server(names: &'static [&str]) -> Mock {
    Mock::start(move |seen| ready(answer(&seen, names))).await
}

fn answer(seen: &Seen, names: &[&str]) -> Response {
    let request = seen.json();
    let events: Vec<_> = names.iter().map(|name| json!({ "name": name })).collect();
    let result = match request["method"].as_str().unwrap_or_default() {
        "events/stream" => {
            let (stream, reply) = respond_stream("text/event-stream");
            let active = json!({ "jsonrpc": "2.0", "method": "notifications/events/active" });
            stream.try_send(Ok(format!("data: {active}\n\n").into())).unwrap();
            tokio::spawn(async move { stream.closed().await });
            return reply;
        }
        "initialize" => {
            return respond_json(400, &json!({ "jsonrpc": "2.0", "id": request["id"], "error": { "code": -32022 } }));
        }
        "server/discover" => {
            let capabilities = json!({ "extensions": { "io.modelcontextprotocol/events": {} } });
            json!({ "supportedVersions": ["2026-07-28"], "capabilities": capabilities })
        }
        "tools/list" => json!({ "tools": [] }),
        _ => json!({ "events": events }),
    };
    respond_json(200, &json!({ "jsonrpc": "2.0", "id": request["id"], "result": result }))
}

fn named(server: &Mock) -> Vec<Value> {
    server.seen().iter().map(|seen| seen.json()["params"]["name"].take()).filter(|name| !name.is_null()).collect()
}

#[tokio::test]
async fn a_rule_holds_for_every_method_that_names_the_event_and_for_the_list() {
    let server = server(&["note", "audit.written", "secret"]).await;
    let rig = Rig::with(Setup::new(), "", &format!("upstream.url = '{}'\n{UNLISTED}{RULES}", server.url)).await;
    let (alice, admin) = (rig.user("alice"), rig.token(json!({ "sub": "alice", "scope": "admin" })));
    for method in ["events/stream", "events/poll", "events/subscribe", "events/unsubscribe"] {
        let request = |name: &str| alice.stateless(method, json!({ "name": name }));
        assert_eq!(request("audit.written").send().await.status, 403);
        assert_eq!(request("secret").bearer(&admin).send().await.status, 403);
        assert_eq!(request("note").header("mcp-name", "secret").send().await.status, 400);
        assert_eq!(request("audit.written").bearer(&admin).open().await.status, 200);
    }
    assert_eq!(named(&server), ["audit.written"; 4]);
    rig.gateway
        .audited(|line| line["event"] == "secret" && line["rule"] == "events.secret" && line["outcome"] == "refused")
        .await;
    let listed = alice.stateless("events/list", json!({})).send().await.result();
    assert_eq!(listed["events"], json!([{ "name": "note" }, { "name": "audit.written" }]));
}

#[tokio::test]
async fn a_stream_of_events_counts_as_a_stream_and_ends_with_its_token_or_its_rule() {
    let server = server(&[]).await;
    for upstream in [format!("upstream.url = '{}'\n", server.url), command(&["stateless"])] {
        let rig = Rig::with(Setup::new(), "max_streams_per_caller = 2", &format!("{upstream}{UNLISTED}")).await;
        let request = |name: &str| rig.user("alice").stateless("events/stream", json!({ "name": name }));
        let mut denied = Events::open(request("secret")).await;
        denied.next().await;
        // It is about to run out of the minute that clocks may differ by.
        let token = rig.token(json!({ "sub": "alice", "exp": now() - 56 }));
        let mut expiring = Events::open(request("note").bearer(&token)).await;
        assert_eq!(expiring.next().await["method"], "notifications/events/active");
        assert_eq!(request("note").send().await.status, 429);
        assert_eq!(expiring.next().await, Value::Null);
        rig.reload(&format!("{upstream}{UNLISTED}{RULES}")).await;
        assert_eq!(denied.next().await, Value::Null);
    }
}

#[tokio::test]
async fn among_several_servers_an_event_goes_to_the_one_that_lists_it() {
    let (first, second) = (server(&["a", "both"]).await, server(&["b", "both"]).await);
    let upstreams = format!("upstreams.first.url = '{}'\nupstreams.second.url = '{}'", first.url, second.url);
    let rig = Rig::with(Setup::new(), "", &upstreams).await;
    let alice = rig.user("alice");
    let listed = alice.stateless("events/list", json!({})).send().await.result();
    assert_eq!(listed["events"], json!([{ "name": "a" }, { "name": "b" }]));
    alice.stateless("events/poll", json!({ "name": "a" })).send().await.result();
    let mut stream = Events::open(alice.stateless("events/stream", json!({ "name": "b" }))).await;
    assert_eq!(stream.next().await["method"], "notifications/events/active");
    assert!(alice.stateless("events/poll", json!({ "name": "both" })).send().await.json()["result"].is_null());
    assert_eq!([named(&first), named(&second)], [["a"], ["b"]]);
}

#[tokio::test]
async fn a_stream_of_events_does_not_keep_a_process_that_a_reload_has_replaced() {
    let upstream = format!("{}{UNLISTED}", command(&["stateless"]));
    let rig = Rig::with(Setup::new(), "", &upstream).await;
    let mut events = Events::open(rig.user("alice").stateless("events/stream", json!({ "name": "note" }))).await;
    assert_eq!(events.next().await["method"], "notifications/events/active");
    rig.reload(&format!("{upstream}upstream.env.COLOR = 'blue'")).await;
    assert_eq!(events.next().await, Value::Null);
}
