//! 2026-07-28, and clients and children of different eras.

use serde_json::{Value, json};

use super::rig::{Events, Rig, UNLISTED};
use crate::support::client::{call, initialize, rpc};
use crate::support::eventually;

const SUBSCRIPTION: &str = "io.modelcontextprotocol/subscriptionId";

fn tool(name: &str, arguments: Value) -> Value {
    json!({ "name": name, "arguments": arguments })
}

#[tokio::test]
async fn a_newer_client_falls_back_however_an_older_child_takes_the_probe() {
    for (quirks, starts) in [(&[][..], 1), (&["silent"], 1), (&["fragile"], 2)] {
        let rig = Rig::start(quirks, UNLISTED).await;
        let alice = rig.user("alice");
        for _ in 0..2 {
            let probe = alice.stateless("server/discover", json!({})).send().await;
            assert_eq!((probe.status, &probe.json()["error"]["code"]), (400, &json!(-32600)), "{quirks:?}");
        }
        alice.connect(json!({})).await.pid().await;
        assert_eq!((rig.journal("start").len(), rig.got("server/discover").len()), (starts, 1), "{quirks:?}");
    }
}

#[tokio::test]
async fn a_stateless_child_serves_newer_clients_and_tells_older_ones_why_not() {
    let rig = Rig::start(&["stateless"], "").await;
    let alice = rig.user("alice");
    let discovered = alice.stateless("server/discover", json!({})).send().await;
    assert_eq!(
        (&discovered.result()["supportedVersions"], discovered.header("mcp-session-id")),
        (&json!(["2026-07-28"]), None)
    );
    alice.stateless("tools/call", tool("who", json!({}))).send().await.result();
    assert_eq!(alice.stateless("tools/call", tool("admin", json!({}))).send().await.status, 403);
    assert_eq!(alice.stateless("new/method", json!({})).send().await.status, 404);
    let bare = alice.post(call("who")).header("mcp-protocol-version", "2026-07-28");
    let bare = bare.header("mcp-method", "tools/call").header("mcp-name", "who").send().await;
    assert_eq!((bare.status, &bare.json()["error"]["code"]), (400, &json!(-32602)));

    let older = alice.post(initialize()).send().await;
    assert_eq!((older.status, &older.json()["error"]["data"]["supported"]), (400, &json!(["2026-07-28"])));
}

#[tokio::test]
async fn a_revision_that_the_child_has_not_named_is_refused_with_those_that_it_has() {
    let rig = Rig::start(&["stateless", "newer"], UNLISTED).await;
    let ask = async |revision: &str| {
        let meta = json!({
            "io.modelcontextprotocol/protocolVersion": revision,
            "io.modelcontextprotocol/clientCapabilities": {},
        });
        let request = rig.user("alice").post(rpc("tools/list", json!({ "_meta": meta })));
        request.header("mcp-protocol-version", revision).header("mcp-method", "tools/list").send().await
    };
    for revision in ["2099-01-01", "v999"] {
        let refused = ask(revision).await;
        let error = &refused.json()["error"];
        assert_eq!((refused.status, &error["code"]), (400, &json!(-32022)));
        assert_eq!(error["data"], json!({ "supported": ["2026-07-28", "2030-01-01"], "requested": revision }));
    }
    assert!(rig.got("tools/list").is_empty());
    ask("2030-01-01").await.result();
}

#[tokio::test]
async fn a_child_of_both_eras_gets_a_process_for_each() {
    let rig = Rig::start(&["dual"], UNLISTED).await;
    let alice = rig.user("alice");
    let newer = async || alice.stateless("tools/call", tool("who", json!({}))).send().await.result()["pid"].take();
    let first = newer().await;
    let older = alice.connect(json!({})).await;
    let second = older.pid().await;
    assert_ne!(first, second);
    assert_eq!((newer().await, older.pid().await), (first, second));
}

#[tokio::test]
async fn a_slow_start_is_not_taken_for_an_older_childs_silence() {
    let rig = Rig::start(&["stateless", "slow"], UNLISTED).await;
    rig.user("alice").stateless("tools/call", tool("who", json!({}))).send().await.result();
    assert_eq!(rig.journal("start").len(), 1);
}

#[tokio::test]
async fn each_listen_keeps_its_own_id_and_hanging_up_cancels() {
    let rig = Rig::start(&["stateless"], "upstream.process = 'shared'").await;
    let mut streams = Vec::new();
    for user in ["alice", "bob"] {
        let filter = json!({ "notifications": { "promptsListChanged": true } });
        let mut stream = Events::open(rig.user(user).stateless("subscriptions/listen", filter)).await;
        assert_eq!(stream.next().await["params"]["_meta"][SUBSCRIPTION], 1);
        streams.push(stream);
    }
    let say = tool("say", json!({ "method": "notifications/prompts/list_changed" }));
    rig.user("carol").stateless("tools/call", say).send().await.result();
    for stream in &mut streams {
        let notice = stream.next().await;
        assert_eq!(
            (&notice["method"], &notice["params"]["_meta"][SUBSCRIPTION]),
            (&json!("notifications/prompts/list_changed"), &json!(1))
        );
    }

    let held = tokio::spawn(rig.user("carol").stateless("tools/call", tool("hold", json!({}))).send());
    rig.called("hold", 1).await;
    held.abort();
    streams.pop();
    eventually("both are cancelled", async || rig.got("notifications/cancelled").len() == 2).await;
    let cancelled: Vec<_> =
        rig.got("notifications/cancelled").iter().map(|it| it["params"]["requestId"].clone()).collect();
    assert!(
        cancelled.contains(&rig.calls("hold")[0]["id"])
            && cancelled.contains(&rig.got("subscriptions/listen")[1]["id"])
    );
}

#[tokio::test]
async fn a_mirrored_argument_must_match_its_header() {
    let rig = Rig::start(&["stateless"], "").await;
    let request = rig.user("alice").stateless("tools/call", tool("mirror", json!({ "region": "eu" })));
    let refused = request.clone().header("mcp-param-region", "us").send().await;
    assert_eq!((refused.status, &refused.json()["error"]["code"]), (400, &json!(-32020)));
    request.header("mcp-param-region", "eu").send().await.result();
    assert_eq!(rig.calls("mirror").len(), 1);
}

#[tokio::test]
async fn a_listen_outlasts_its_process_and_the_next_one_is_told_of_it() {
    let rig = Rig::start(&["stateless"], &format!("{UNLISTED}upstream.idle_timeout = '1s'")).await;
    let alice = rig.user("alice");
    let filter = json!({ "notifications": { "promptsListChanged": true } });
    let mut stream = Events::open(alice.stateless("subscriptions/listen", filter.clone())).await;
    assert_eq!(stream.next().await["method"], "notifications/subscriptions/acknowledged");
    super::rig::ends(&rig.journal("start")[0]["pid"]).await;
    let say = || alice.stateless("tools/call", tool("say", json!({ "method": "notifications/prompts/list_changed" })));
    for _ in ["after idling", "after a crash"] {
        say().send().await.result();
        let notice = stream.next().await;
        assert_eq!(
            (&notice["method"], &notice["params"]["_meta"][SUBSCRIPTION]),
            (&json!("notifications/prompts/list_changed"), &json!(1))
        );
        alice.stateless("tools/call", tool("crash", json!({}))).send().await;
    }
    assert_eq!(rig.got("subscriptions/listen")[2]["params"]["notifications"], filter["notifications"]);
}

#[tokio::test]
async fn a_child_that_refuses_the_probes_revision_is_not_taken_for_an_older_one() {
    let rig = Rig::start(&["stateless", "newest"], UNLISTED).await;
    let refused = rig.user("alice").stateless("tools/list", json!({})).send().await;
    let error = &refused.json()["error"];
    assert_eq!(
        (refused.status, &error["code"], &error["data"]["supported"]),
        (400, &json!(-32022), &json!(["2030-01-01"]))
    );
    assert!(rig.got("initialize").is_empty());
}

#[tokio::test]
async fn a_client_of_2025_03_26_gets_a_process_that_is_told_that_revision() {
    let rig = Rig::start(&[], UNLISTED).await;
    let newer = rig.user("alice").connect(json!({})).await;
    let mut hello = initialize();
    hello["params"]["protocolVersion"] = json!("2025-03-26");
    let reply = rig.user("alice").post(hello).send().await;
    let older = rig.user("alice").header("mcp-session-id", reply.header("mcp-session-id").unwrap());
    for (client, revision) in [(&older, "2025-03-26"), (&newer, "2025-11-25")].repeat(2) {
        assert_eq!(client.run("who", json!({})).await["hello"]["protocolVersion"], revision);
    }
    assert_eq!(rig.journal("start").len(), 2);
}
