//! What each server is sent, and how its requests, tasks and events find their way back to it.

use std::sync::Arc;

use serde_json::{Value, json};

use super::{Client, Pair, Server, tools};
use crate::support::client::{call, rpc};
use crate::support::mock::respond;
use crate::support::{eventually, patched};
use crate::transit::rig::events::{Events, Feeds, event, respond_events};
use crate::transit::rig::{answer, notification, response};

fn feeds(server: &Server, method: &'static str) -> Feeds {
    let (open, feeds) = Feeds::new();
    server.unless(move |seen| (seen.method == method || seen.json()["method"] == method).then(&open));
    feeds
}

fn responses(server: &Server) -> Vec<(Value, String)> {
    let all = server.got("POST").into_iter().filter(|seen| seen.json()["method"].is_null());
    all.map(|seen| (seen.json(), seen.header("mcp-session-id").unwrap().to_owned())).collect()
}

#[tokio::test]
async fn no_server_gets_anothers_credential_or_the_endpoints() {
    let endpoint = "forward_claims.org = 'X-Org'\nforward_headers = ['X-Tenant']\nforward_query = ['q']\nassertion.audience = 'handlers'\n\
                    tools.h = { handler = 'http://127.0.0.1:9/', description = 'd' }";
    let b = "forward_claims.team = 'X-Team'\nforward_headers = ['X-Region']\nforward_query = ['r']\nassertion.audience = 'b'";
    let pair =
        Pair::start(endpoint, (tools(&["of_a"]), "headers.X-Key = 'key-of-a-0123456789'"), (tools(&["of_b"]), b)).await;
    let client = Client::connect(&pair.rig, json!({"org": "acme", "team": "ops"})).await;
    let names = ["x-key", "x-team", "x-region", "x-auth-assertion", "x-org", "x-tenant", "authorization"];
    for (server, tool, expected, path) in
        [(&pair.a, "of_a", &names[..1], "/mcp"), (&pair.b, "of_b", &names[1..4], "/mcp?r=2")]
    {
        let request = client
            .on(pair.rig.gateway.post("/mcp?q=1&r=2", call(tool)))
            .header("x-tenant", "t")
            .header("x-region", "eu");
        request.send().await.result();
        let sent = server.got("tools/call").remove(0);
        assert_eq!(
            (names.into_iter().filter(|name| sent.header(name).is_some()).collect::<Vec<_>>(), &*sent.path),
            (expected.to_vec(), path)
        );
        assert!(sent.header("mcp-session-id").unwrap().starts_with(&server.behaviour.name));
    }
}

#[tokio::test]
async fn a_user_who_cannot_get_one_servers_token_still_has_the_others_tools() {
    let exchange = "declared_schemes = false\nprefix = 'b_'\n\
        token_exchange = { url = '$IDP/no-such-path', client_id = 'c', client_secret = 'secret-of-the-client', audience = 'b' }";
    let (a, b) = (Server::start("a", tools(&["of_a"])).await, Server::start("b", tools(&["t"])).await);
    let rig = super::start(&(a.entry("headers.X-Key = 'key-of-a-0123456789'") + &b.entry(exchange))).await;
    let client = Client::connect(&rig, json!({})).await;
    assert_eq!(client.tools(&rig).await, ["of_a"]);
    client.call(&rig, "of_a").await.result();
    assert_eq!(client.call(&rig, "b_t").await.result()["isError"], true);
    assert!(b.mock.seen().is_empty());

    let mut doctor = rig.gateway.setup.command("doctor");
    doctor.args(["--json", "--token-file", "-"]);
    let report: Value = crate::cli::run::run_aside(doctor, &client.token).await.stdout.parse().unwrap();
    let exchange = report["checks"].as_array().unwrap().iter().find(|check| check["name"] == "exchange").unwrap();
    assert_eq!([&exchange["status"], &exchange["about"]], ["fail", "the token for b of endpoint main"]);
}

#[tokio::test]
async fn a_caller_who_lacks_a_servers_claims_causes_no_request_to_it() {
    let pair = Pair::start("", (tools(&["of_a"]), ""), (tools(&["of_b"]), "claims.team = 'ops'")).await;
    let (rig, outsider) = (&pair.rig, Client::connect(&pair.rig, json!({"team": "sales"})).await);
    let _stream = Events::open(outsider.listen(&rig.gateway)).await;
    assert_eq!((outsider.tools(rig).await, outsider.call(rig, "of_b").await.status), (vec!["of_a".to_owned()], 403));
    outsider.call(rig, "of_nobody").await;
    outsider.ask(rig, "logging/setLevel", json!({"level": "info"})).await.result();
    assert!(pair.b.got("POST").is_empty() && pair.b.got("GET").is_empty());
    assert_eq!(pair.a.got("logging/setLevel").len(), 1);
    Client::connect(rig, json!({"team": "ops"})).await.call(rig, "of_b").await.result();
}

#[tokio::test]
async fn two_servers_ask_under_one_id_and_each_gets_its_answer_through_another_replica() {
    let pair = Pair::plain().await;
    let (replica, client) = (pair.replica().await, Client::connect(&pair.rig, json!({})).await);
    // So that the session with `b` is one that only the first replica knows.
    pair.b.forget_sessions();
    client.call(&pair.rig, "of_b").await.result();

    let mut asked = Vec::new();
    for (server, tool) in [(&pair.a, "of_a"), (&pair.b, "of_b")] {
        let mut feeds = feeds(server, "tools/call");
        let mut events = Events::open(client.post(&pair.rig.gateway, call(tool))).await;
        let feed = feeds.next().await;
        feed.send(&json!({"jsonrpc": "2.0", "id": 0, "method": "elicitation/create", "params": {}})).await;
        asked.push((events.message().await["id"].take(), feed, events));
    }
    let thief = Client::connect(&pair.rig, json!({"sub": "mallory"})).await;
    for ((id, ..), word) in asked.iter().zip(["for a", "for b"]) {
        for (who, word) in [(&thief, "stolen"), (&client, word)] {
            assert_eq!(
                who.post(&replica, json!({"jsonrpc": "2.0", "id": id, "result": {"word": word}})).send().await.status,
                202
            );
        }
    }
    for (server, word) in [(&pair.a, "for a"), (&pair.b, "for b")] {
        let session = server.got("tools/call").pop().unwrap().header("mcp-session-id").unwrap().to_owned();
        assert_eq!(responses(server), [(json!({"jsonrpc": "2.0", "id": 0, "result": {"word": word}}), session)]);
    }
}

#[tokio::test]
async fn progress_comes_back_and_a_cancellation_reaches_only_the_server_of_the_call() {
    let pair = Pair::plain().await;
    let (client, mut feeds) = (Client::connect(&pair.rig, json!({})).await, feeds(&pair.b, "tools/call"));
    let mut events = Events::open(client.post(&pair.rig.gateway, call("of_b"))).await;
    let (feed, progress) =
        (feeds.next().await, patched(notification("notifications/progress"), json!({"params": {"progressToken": 5}})));
    feed.send(&patched(response(json!({"forged": true})), json!({"id": 2}))).await;
    feed.send(&progress).await;
    assert_eq!(events.message().await, progress);

    let cancel = patched(notification("notifications/cancelled"), json!({"params": {"requestId": 1}}));
    assert_eq!(client.post(&pair.rig.gateway, cancel).send().await.status, 202);
    assert_eq!([pair.a.got("notifications/cancelled").len(), pair.b.got("notifications/cancelled").len()], [0, 1]);
}

#[tokio::test]
async fn a_task_is_its_servers_and_its_users() {
    const LARGE: usize = 70_000;
    let pair = Pair::plain().await;
    for server in [&pair.a, &pair.b] {
        let name = server.behaviour.name.clone();
        server.unless(move |seen| match seen.json()["method"].as_str()? {
            "tools/call" => Some(answer(seen, json!({"task": {"taskId": "1"}}))),
            "tasks/get" => {
                Some(answer(seen, json!({"taskId": seen.json()["params"]["taskId"], "from": name.repeat(LARGE)})))
            }
            "tasks/list" => Some(answer(seen, json!({"tasks": [{"taskId": "1"}]}))),
            _ => None,
        });
    }
    let (rig, replica) = (&pair.rig, pair.replica().await);
    let (client, thief, mut ids) =
        (Client::connect(rig, json!({})).await, Client::connect(rig, json!({"sub": "mallory"})).await, Vec::new());
    for (server, tool) in [(&pair.a, "of_a"), (&pair.b, "of_b")] {
        let id = client.call(rig, tool).await.result()["task"]["taskId"].take();
        let polled = client.post(&replica, rpc("tasks/get", json!({ "taskId": id }))).send().await.result();
        assert_eq!(polled, json!({"taskId": id, "from": server.behaviour.name.repeat(LARGE)}));
        assert_eq!(thief.ask(rig, "tasks/get", json!({ "taskId": id })).await.json()["error"]["code"], -32602);
        assert_eq!(
            server.got("tasks/get").iter().map(|seen| seen.json()["params"]["taskId"].take()).collect::<Vec<_>>(),
            ["1"]
        );
        ids.push(json!({ "taskId": id }));
    }
    assert_eq!(client.ask(rig, "tasks/list", json!({})).await.result()["tasks"], json!(ids));
    assert_eq!(
        rig.gateway.audited(|record| record["subject"] == "mallory" && record["method"] == "tasks").await["outcome"],
        "refused"
    );
}

#[tokio::test]
async fn a_broken_stream_is_resumed_at_its_own_server() {
    let pair = Pair::plain().await;
    pair.b.unless(|seen| match seen.header("last-event-id") {
        Some("7") => Some(respond_events(event(&response(json!({"resumed": true}))))),
        Some(_) => Some(respond(400, &[], "")),
        None => (seen.json()["method"] == "tools/call").then(|| respond_events("id: 7\ndata:\n\n")),
    });
    let (client, replica) = (Client::connect(&pair.rig, json!({})).await, pair.replica().await);
    let id = Events::open(client.post(&pair.rig.gateway, call("of_b"))).await.next().await.unwrap().id.unwrap();
    let mut resumed = Events::open(client.listen(&replica).header("last-event-id", id)).await;
    assert_eq!(resumed.message().await["result"]["resumed"], true);
    assert!(pair.a.got("GET").is_empty());
}

#[tokio::test]
async fn listening_streams_are_merged_and_opened_again_and_end_when_a_server_is_taken_away() {
    let pair = Pair::plain().await;
    let (mut of_a, mut of_b) = (feeds(&pair.a, "GET"), feeds(&pair.b, "GET"));
    let mut events = Events::open(Client::connect(&pair.rig, json!({})).await.listen(&pair.rig.gateway)).await;
    let log = |text: &str| patched(notification("notifications/message"), json!({"params": {"data": text}}));
    let b = of_b.next().await;
    for text in ["first", "after a break"] {
        of_a.next().await.send(&log(text)).await;
        assert_eq!(events.message().await, log(text));
        b.send(&response(json!({"forged": true}))).await;
        b.send(&log("of b")).await;
        assert_eq!(events.message().await, log("of b"));
    }
    pair.rig.reload(&(pair.a.entry("") + &pair.b.entry("claims.team = 'ops'"))).await;
    assert_eq!(events.message().await["method"], "notifications/tools/list_changed");
    assert!(events.rest().await.is_empty());
    eventually("b's stream is closed", async || b.is_closed()).await;
}

#[tokio::test]
async fn a_call_that_is_cancelled_while_it_waits_for_a_handshake_is_never_sent() {
    let pair = Pair::plain().await;
    let client = Client::connect(&pair.rig, json!({})).await;
    pair.b.forget_sessions();
    let (behaviour, gate) = (pair.b.behaviour.clone(), Arc::new(tokio::sync::Semaphore::new(0)));
    let held = gate.clone();
    pair.b.mock.answer(move |seen| {
        let (behaviour, held) = (behaviour.clone(), held.clone());
        async move {
            if seen.json()["method"] == "initialize" {
                held.acquire().await.ok();
            }
            behaviour.answer(&seen)
        }
    });
    let cancel = async {
        eventually("the second handshake", async || pair.b.got("initialize").len() == 2).await;
        let cancel = patched(notification("notifications/cancelled"), json!({"params": {"requestId": 1}}));
        assert_eq!(client.post(&pair.rig.gateway, cancel).send().await.status, 202);
        gate.close();
    };
    tokio::join!(client.call(&pair.rig, "of_b"), cancel);
    assert_eq!(pair.b.got("tools/call").len(), 1, "only the one that the lost session refused");
    assert_eq!(client.call(&pair.rig, "of_b").await.result()["from"], "b");
}

#[tokio::test]
async fn a_server_without_a_route_for_get_keeps_its_session() {
    let pair = Pair::plain().await;
    pair.b.unless(|seen| (seen.method == "GET").then(|| crate::support::mock::respond(404, &[], "Cannot GET")));
    let client = Client::connect(&pair.rig, json!({})).await;
    let _events = Events::open(client.listen(&pair.rig.gateway)).await;
    eventually("the ping", async || pair.b.got("ping").len() == 1).await;
    client.call(&pair.rig, "of_b").await.result();
    assert_eq!([pair.b.got("initialize").len(), pair.b.got("GET").len()], [1, 1]);
}
