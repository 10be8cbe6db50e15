//! The handshake, the one session id, and servers that fail and come back.

use std::future::{pending, ready};

use serde_json::json;

use super::{Client, Pair, Server, start, tools};
use crate::stdio::rig::{PYTHON, SCRIPT};
use crate::support::client::{call, initialize, rpc};
use crate::support::mock::{Mock, respond};
use crate::support::process::Port;
use crate::support::{eventually, patched};
use crate::transit::rig::events::Events;
use crate::transit::rig::{Rig, SECRET, STATELESS, answer, each};

#[tokio::test]
async fn the_handshake_gives_the_union_and_agrees_a_revision_with_each() {
    let a = json!({"capabilities": {"tools": {}, "logging": {}, "extensions": {"x/a": {}}}, "instructions": "Use a.", "revision": "2025-06-18"});
    let b = json!({"capabilities": {"resources": {"subscribe": true}, "extensions": {"x/b": {"k": 1}}}, "instructions": "Use b."});
    let pair = Pair::start(
        "instructions = 'Be brief.'",
        (patched(tools(&["of_a"]), a), ""),
        (patched(tools(&["of_b"]), b), ""),
    )
    .await;
    let result = pair.rig.ask(initialize()).send().await.result();
    assert_eq!(result["instructions"], "Be brief.\n\n## a\n\nUse a.\n\n## b\n\nUse b.");
    assert_eq!(result["capabilities"]["extensions"], json!({"x/a": {}, "x/b": {"k": 1}}));
    assert!(result["capabilities"]["resources"]["subscribe"] == true && result["capabilities"]["logging"].is_object());

    let client = Client::connect(&pair.rig, json!({})).await;
    for (server, tool, revision) in [(&pair.a, "of_a", "2025-06-18"), (&pair.b, "of_b", "2025-11-25")] {
        client.call(&pair.rig, tool).await.result();
        assert_eq!(server.got("tools/call")[0].header("mcp-protocol-version"), Some(revision));
    }
    assert_eq!(pair.rig.ask_stateless(rpc("server/discover", json!({}))).send().await.status, 400);
}

#[tokio::test]
async fn the_stateless_revision_is_offered_if_all_speak_it() {
    let (a, b) = (Server::start("a", json!({})).await, Server::start("b", json!({})).await);
    for (server, name) in [(&a, "of_a"), (&b, "of_b")] {
        server.unless(move |seen| {
            let result = patched(
                tools(&[name]),
                json!({"supportedVersions": [STATELESS], "capabilities": {"tools": {}}, "from": name}),
            );
            seen.header("mcp-method").map(|_| answer(seen, result))
        });
    }
    let rig = start(&(a.entry("prefix = 'x_'") + &b.entry(""))).await;
    assert_eq!(
        rig.ask_stateless(rpc("server/discover", json!({}))).send().await.result()["supportedVersions"][0],
        STATELESS
    );
    assert_eq!(
        each(&rig.ask_stateless(rpc("tools/list", json!({}))).send().await.result()["tools"], "name"),
        ["x_of_a", "of_b"]
    );
    assert_eq!(rig.ask_stateless(call("x_of_a")).send().await.result()["from"], "of_a");
    assert_eq!(a.got("tools/call")[0].header("mcp-name"), Some("of_a"));
}

#[tokio::test]
async fn any_replica_opens_the_id_for_its_user_alone_and_delete_reaches_all() {
    let pair = Pair::plain().await;
    let (replica, client) = (pair.replica().await, Client::connect(&pair.rig, json!({})).await);
    for (server, tool) in [(&pair.a, "of_a"), (&pair.b, "of_b")] {
        client.post(&replica, call(tool)).send().await.result();
        assert_eq!(server.got("initialize").len(), 1);
    }
    let thief = Client { token: pair.rig.token_of("mallory"), ..client.clone() };
    assert_eq!((thief.call(&pair.rig, "of_a").await.status, pair.a.got("tools/call").len()), (404, 1));

    assert_eq!(client.on(pair.rig.gateway.request("DELETE", "/mcp")).send().await.status, 200);
    assert_eq!([pair.a.got("DELETE").len(), pair.b.got("DELETE").len()], [1, 1]);
    assert_eq!(client.call(&pair.rig, "of_a").await.status, 404);
}

#[tokio::test]
async fn twenty_long_session_ids_make_one_of_bounded_size() {
    let (mut servers, mut config) = (Vec::new(), String::new());
    for number in 0..20 {
        let offer = patched(tools(&["t"]), json!({"padding": "x".repeat(600)}));
        servers.push(Server::start(&format!("s{number}"), offer).await);
        config += &servers[number].entry(&format!("prefix = 's{number}_'"));
    }
    let rig = start(&config).await;
    let client = Client::connect(&rig, json!({})).await;
    assert!(client.session.len() <= 4096, "{}", client.session.len());
    for number in 0..20 {
        assert_eq!(client.call(&rig, &format!("s{number}_t")).await.result()["from"], format!("s{number}"));
    }
}

#[tokio::test]
async fn a_lost_session_is_opened_anew_once_and_only_then_is_a_call_sent_again() {
    let pair = Pair::plain().await;
    let client = Client::connect(&pair.rig, json!({})).await;
    pair.a.forget_sessions();
    for _ in 0..3 {
        assert_eq!(client.call(&pair.rig, "of_a").await.result()["from"], "a");
    }
    assert_eq!(
        [pair.a.got("initialize").len(), pair.a.got("tools/call").len(), pair.b.got("initialize").len()],
        [2, 4, 1]
    );
    assert_eq!(pair.a.got("initialize")[1].json()["params"], initialize()["params"]);

    pair.b.unless(|seen| (seen.json()["method"] == "tools/call").then(|| respond(500, &[], "")));
    let failed = client.call(&pair.rig, "of_b").await.result();
    assert!(failed["isError"] == true && failed["content"][0]["text"].as_str().unwrap().starts_with("b: "), "{failed}");
    assert_eq!(pair.b.got("tools/call").len(), 1);
    assert_eq!(pair.rig.gateway.audited(|record| record["tool"] == "of_b").await["outcome"], "failed");
}

#[tokio::test]
async fn a_server_that_has_moved_never_gets_the_old_ones_session() {
    let pair = Pair::plain().await;
    let (client, moved) = (Client::connect(&pair.rig, json!({})).await, Server::start("a", tools(&["of_a"])).await);
    pair.rig.reload(&(moved.entry("") + &pair.b.entry(""))).await;
    client.call(&pair.rig, "of_a").await.result();
    assert_eq!([moved.got("initialize").len(), moved.got("tools/call").len()], [1, 1]);
}

#[tokio::test]
async fn a_session_id_from_before_the_second_server_still_opens() {
    let rig = Rig::of(crate::support::stack::Plan::new().await.server(&format!("secret = '{SECRET}'")), "").await;
    let (client, a, b) = (
        Client::connect(&rig, json!({})).await,
        Server::start("a", tools(&["of_a"])).await,
        Server::start("b", tools(&[])).await,
    );
    rig.gateway.reload(&(rig.head.replace("upstream.url = '$UPSTREAM'", "") + &a.entry("") + &b.entry(""))).await;
    assert_eq!(client.call(&rig, "of_a").await.result()["from"], "a");
    assert!(a.mock.seen().iter().all(|seen| seen.header("mcp-session-id") != Some(crate::support::upstream::SESSION)));
}

#[tokio::test]
async fn a_server_that_hangs_holds_up_nobody_and_its_tools_stay_listed_unless_it_refuses_the_caller() {
    let pair = Pair::plain().await;
    pair.a.mock.answer(|_| pending());
    let client = Client::connect(&pair.rig, json!({})).await;
    let _stream = Events::open(client.listen(&pair.rig.gateway)).await;
    assert_eq!(client.tools(&pair.rig).await, ["of_a", "of_b"]);
    client.call(&pair.rig, "of_b").await.result();
    for status in [401, 403] {
        pair.a.unless(move |_| Some(respond(status, &[], "")));
        assert_eq!(Client::connect(&pair.rig, json!({})).await.tools(&pair.rig).await, ["of_b"]);
    }
}

#[tokio::test]
async fn a_server_that_was_down_joins_the_open_session_when_it_is_back() {
    let (port, late, b) =
        (Port::reserve(), Server::start("a", tools(&["t"])).await, Server::start("b", tools(&["of_b"])).await);
    let missing = "[endpoints.main.upstreams.c]\ncommand = ['false']\nprefix = 'c_'\nprocess = 'shared'\n";
    let rig = start(&format!(
        "[endpoints.main.upstreams.a]\nurl = 'http://{}/mcp'\nprefix = 'a_'\n{}{missing}",
        port.addr,
        b.entry("")
    ))
    .await;
    let client = Client::connect(&rig, json!({})).await;
    let mut stream = Events::open(client.listen(&rig.gateway)).await;
    assert_eq!(client.tools(&rig).await, ["of_b"]);
    client.call(&rig, "of_b").await.result();
    assert!(client.call(&rig, "a_t").await.result()["content"][0]["text"].as_str().unwrap().starts_with("a: "));
    let is_up = async |name| rig.metric("doorward_backend_up", &[("backend", name)]).await;
    eventually("both are down", async || [is_up("a").await, is_up("b").await, is_up("c").await] == [0.0, 1.0, 0.0])
        .await;

    let _back = Mock::start_at(port.addr, move |seen| ready(late.behaviour.answer(&seen))).await;
    assert_eq!(stream.message().await["method"], "notifications/tools/list_changed");
    assert_eq!(client.tools(&rig).await, ["a_t", "of_b"]);
    assert_eq!((client.call(&rig, "a_t").await.result()["from"].take(), is_up("a").await), (json!("a"), 1.0));
}

#[tokio::test]
async fn a_users_process_starts_only_when_a_call_needs_it() {
    let (folder, b) = (tempfile::tempdir().unwrap(), Server::start("b", tools(&["of_b"])).await);
    let journal = folder.path().join("journal");
    let rig = start(&format!(
        "[endpoints.main.upstreams.a]\ncommand = {}\n{}",
        json!([*PYTHON, "-S", SCRIPT, journal]),
        b.entry("")
    ))
    .await;
    rig.gateway.logged(&[&format!("{} lists", *PYTHON)]).await;
    let users_starts = || {
        let entries = std::fs::read_to_string(&journal).unwrap();
        entries
            .lines()
            .filter_map(|line| line.parse::<serde_json::Value>().ok())
            .filter(|entry| entry["event"] == "start" && !entry["user"].is_null())
            .count()
    };
    let client = Client::connect(&rig, json!({})).await;
    let _stream = Events::open(client.listen(&rig.gateway)).await;
    assert!(client.tools(&rig).await.contains(&"who".to_owned()));
    client.call(&rig, "of_b").await.result();
    client.call(&rig, "of_nobody").await;
    assert_eq!(users_starts(), 0);
    client.call(&rig, "who").await.result();
    assert_eq!(users_starts(), 1);
}
