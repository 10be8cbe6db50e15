//! The revisions with a handshake: what passes between one client and its child.

use serde_json::{Value, json};

use super::rig::{Events, Rig, UNLISTED, ends, messages};
use crate::support::client::{call, initialize, rpc};
use crate::support::{eventually, patched};

#[tokio::test]
async fn ids_numbers_and_unknown_members_keep_their_text() {
    let rig = Rig::start(&[], "").await;
    let rest = r#""method":"tools/call","new":1.50,"params":{"name":"echo","arguments":{"n":99999999999999999999.0}}}"#;
    for id in ["0", r#""0""#, "12345678901234567890123", "-1.0e2", r#""\u0041""#] {
        let reply = rig.user("alice").post(format!("{{\"jsonrpc\":\"2.0\",\r\n\"id\":{id},\n{rest}")).send().await;
        assert_eq!(reply.header("content-type"), Some("application/json"));
        assert!(reply.text.contains(r#"{"big":12345678901234567890123.10,"escaped":"\u00e9","#), "{reply:?}");
        assert!(reply.text.ends_with(&format!(r#","id":{id},"x":1e400}}"#)), "{reply:?}");
        assert!(reply.text.contains(&rest.replace('"', "\\\"")), "{reply:?}");
    }
}

#[tokio::test]
async fn two_clients_connect_at_once_to_a_child_that_refuses_a_second_initialize() {
    let rig = Rig::start(&[], UNLISTED).await;
    let alice = rig.user("alice");
    let (first, second) = tokio::join!(alice.connect(json!({})), alice.connect(json!({})));
    assert_eq!(first.pid().await, second.pid().await);
    assert_eq!((rig.got("initialize").len(), rig.got("notifications/initialized").len()), (1, 1));

    for (asked, given) in [("2025-03-26", "2025-03-26"), ("2025-11-25", "2025-11-25"), ("2001-01-01", "2025-11-25")] {
        let mut hello = initialize();
        hello["params"]["protocolVersion"] = json!(asked);
        assert_eq!(alice.post(hello).send().await.result()["protocolVersion"], given);
    }
    assert_eq!(first.post(call("who")).header("mcp-protocol-version", "2001-01-01").send().await.status, 400);
}

#[tokio::test]
async fn a_banner_on_stdout_is_logged_and_skipped() {
    let rig = Rig::start(&["banner"], "").await;
    rig.user("alice").connect(json!({})).await.pid().await;
    rig.gateway.logged(&["endpoint main", "stdout", "Listening on stdio"]).await;
    rig.gateway.logged(&["endpoint main", "stdout", "level"]).await;
}

#[tokio::test]
async fn progress_and_a_question_reach_the_caller_and_the_answer_reaches_the_child() {
    let rig = Rig::start(&[], "").await;
    let client = rig.user("alice").connect(json!({ "elicitation": {}, "sampling": {}, "roots": {} })).await;
    for method in ["elicitation/create", "sampling/createMessage", "roots/list"] {
        let mut events = Events::open(client.call("ask", json!({ "method": method, "tag": "t" }))).await;
        assert_eq!(events.next().await["params"], json!({ "progressToken": 0, "progress": 1, "message": "t" }));
        let question = events.next().await;
        assert_eq!(question["method"], method);
        client.tell(json!({ "id": question["id"], "result": { "action": "accept" } })).await;
        let answer = json!({ "id": 1, "result": { "action": "accept" }, "jsonrpc": "2.0" });
        assert_eq!(events.next().await, json!({ "jsonrpc": "2.0", "id": 0, "result": { "answer": answer } }));
        assert_eq!(events.next().await, Value::Null);
    }
}

#[tokio::test]
async fn a_client_that_cannot_answer_is_not_asked() {
    let rig = Rig::start(&[], "").await;
    let able = rig.user("alice").connect(json!({ "sampling": {} })).await;
    let unable = rig.user("alice").connect(json!({})).await;
    let ask = json!({ "method": "sampling/createMessage" });
    assert_eq!(unable.run("ask", ask.clone()).await["answer"]["error"]["code"], -32601);
    let without_events = able.call("ask", ask).header("accept", "application/json").send().await;
    assert_eq!(without_events.result()["answer"]["error"]["code"], -32603);
    assert_eq!(unable.run("ask", json!({ "method": "ping" })).await["answer"]["result"], json!({}));
}

#[tokio::test]
async fn a_child_is_told_what_any_of_its_users_clients_can_do() {
    let rig = Rig::start(&[], UNLISTED).await;
    let own = json!({ "sampling": {}, "experimental": { "x": {} } });
    let first = rig.user("alice").connect(own.clone()).await;
    let before = first.run("who", json!({})).await;
    assert_eq!((&before["hello"]["capabilities"], &before["hello"]["clientInfo"]["name"]), (&own, &json!("test")));
    assert_eq!(rig.user("alice").connect(json!({})).await.pid().await, before["pid"]);

    rig.user("alice").connect(json!({ "elicitation": { "url": {} } })).await;
    let after = first.run("who", json!({})).await;
    assert_eq!(after["hello"]["capabilities"], json!({ "sampling": {}, "elicitation": { "url": {} } }));
    ends(&before["pid"]).await;
}

#[tokio::test]
async fn a_cancellation_names_the_childs_id_and_hanging_up_is_none() {
    let rig = Rig::start(&[], "").await;
    let client = rig.user("alice").connect(json!({})).await;
    let dropped = tokio::spawn(client.post(patched(call("hold"), json!({ "id": "gone" }))).send());
    rig.called("hold", 1).await;
    dropped.abort();
    let waiting = tokio::spawn(client.call("hold", json!({})).send());
    rig.called("hold", 2).await;
    client.tell(json!({ "method": "notifications/cancelled", "params": { "requestId": 0, "reason": "why" } })).await;
    assert_eq!(messages(&waiting.await.unwrap()), [] as [Value; 0]);
    client.pid().await;
    let told: Vec<_> = rig.got("notifications/cancelled").iter().map(|it| it["params"].clone()).collect();
    assert_eq!(told, [json!({ "requestId": rig.calls("hold")[1]["id"], "reason": "why" })]);
    let line = rig.gateway.audited(|line| line["tool"] == "hold" && line["status"] == 200).await;
    assert_eq!([&line["outcome"], &line["reason"]], ["cancelled", "unanswered"]);
}

#[tokio::test]
async fn each_session_gets_the_logs_of_its_own_level() {
    let rig = Rig::start(&[], "").await;
    let (keen, calm) = (rig.user("alice").connect(json!({})).await, rig.user("alice").connect(json!({})).await);
    keen.request("logging/setLevel", json!({ "level": "debug" })).await.result();
    calm.request("logging/setLevel", json!({ "level": "error" })).await.result();
    assert_eq!(rig.got("logging/setLevel")[1]["params"]["level"], "debug");
    for (client, level, count) in [(&keen, "info", 1), (&calm, "info", 0), (&calm, "alert", 1)] {
        assert_eq!(client.say("notifications/message", json!({ "level": level, "data": "x" })).await.len(), count);
    }
    assert_eq!(calm.request("logging/setLevel", json!({ "level": "loud" })).await.json()["error"]["code"], -32602);
}

#[tokio::test]
async fn a_session_goes_on_with_a_new_process_which_is_told_of_its_subscriptions() {
    let rig = Rig::start(&[], &format!("{UNLISTED}upstream.idle_timeout = '1s'")).await;
    let client = rig.user("alice").connect(json!({ "sampling": {} })).await;
    let mut stream = client.listen().await;
    client.request("resources/subscribe", json!({ "uri": "note://a" })).await.result();
    // An open stream does not count as use.
    ends(&client.pid().await).await;

    let before = rig.got("resources/subscribe").len();
    assert_eq!(client.run("who", json!({})).await["hello"]["capabilities"], json!({ "sampling": {} }));
    assert!(rig.got("resources/subscribe").len() > before);
    client.say("notifications/resources/updated", json!({ "uri": "note://a" })).await;
    assert_eq!(stream.next().await["params"]["uri"], "note://a");
}

#[tokio::test]
async fn a_session_goes_on_at_another_replica() {
    let server = "secret = '0123456789abcdef0123456789abcdef'";
    let rig = Rig::with(Default::default(), server, &(super::rig::command(&[]) + UNLISTED)).await;
    let mut hello = initialize();
    hello["params"]["capabilities"] = json!({ "elicitation": {} });
    let reply = rig.user("alice").post(hello).send().await;

    let config = std::fs::read_to_string(rig.gateway.setup.path("config.toml")).unwrap();
    let own_ports = config.replace(&format!("listen = '{}'", rig.gateway.addr), "listen = '$LISTEN'");
    let other = crate::support::process::Setup::new();
    let other = other.start(&own_ports.replace(&rig.gateway.admin.to_string(), "$ADMIN")).await;
    let request = other.post("/mcp", call("who")).bearer(&rig.token(json!({ "sub": "alice" })));
    let who = request.header("mcp-session-id", reply.header("mcp-session-id").unwrap()).send().await.result();
    assert_eq!(who["hello"]["capabilities"], json!({ "elicitation": { "form": {} } }));
    assert_eq!(rig.journal("start").len(), 2);
}

#[tokio::test]
async fn ending_a_session_ends_its_stream_calls_and_subscriptions_and_not_the_process() {
    let rig = Rig::start(&[], "").await;
    let (client, other) = (rig.user("alice").connect(json!({})).await, rig.user("alice").connect(json!({})).await);
    let (pid, mut stream) = (client.pid().await, client.listen().await);
    client.request("resources/subscribe", json!({ "uri": "note://a" })).await.result();
    let waiting = tokio::spawn(client.call("hold", json!({})).send());
    rig.called("hold", 1).await;

    assert_eq!(client.delete().await.status, 200);
    assert_eq!((stream.next().await, messages(&waiting.await.unwrap())), (Value::Null, vec![]));
    assert_eq!(client.call("who", json!({})).send().await.status, 404);
    assert_eq!(other.pid().await, pid);
    eventually("it is unsubscribed", async || rig.got("resources/unsubscribe").len() == 1).await;
    assert_eq!(rig.user("alice").delete().await.status, 405);
}

#[tokio::test]
async fn a_session_ends_however_many_have_before_it() {
    let rig = Rig::start(&[], UNLISTED).await;
    let alice = rig.user("alice");
    let end_one = async || {
        let reply = alice.post(initialize()).send().await;
        let session = alice.clone().header("mcp-session-id", reply.header("mcp-session-id").unwrap());
        assert_eq!(session.delete().await.status, 200);
        session
    };
    for _ in 0..4200 {
        end_one().await;
    }
    let last = end_one().await;
    for _ in 0..100 {
        end_one().await;
    }
    assert_eq!(last.post(call("who")).send().await.status, 404);
    assert!(rig.calls("who").is_empty());
}

#[tokio::test]
async fn a_batch_goes_to_the_child_one_message_at_a_time() {
    let rig = Rig::start(&[], "").await;
    let batch = json!([
        patched(call("hold"), json!({ "id": "a" })),
        call("release"),
        patched(rpc("ping", json!({})), json!({ "id": 7 }))
    ]);
    let answers = rig.user("alice").post(batch).send().await.json();
    let ids: Vec<_> = answers.as_array().unwrap().iter().map(|answer| answer["id"].clone()).collect();
    assert_eq!(ids, [json!("a"), json!(1), json!(7)]);
}

#[tokio::test]
async fn declared_schemes_hold_and_a_users_own_tool_is_found_in_their_list() {
    let rig = Rig::start(&[], "").await;
    let alice = rig.user("alice");
    assert_eq!(alice.call("admin", json!({})).send().await.status, 403);
    assert_eq!(rig.journal("start").iter().map(|it| &it["user"]).collect::<Vec<_>>(), [&Value::Null]);
    let admin = rig.token(json!({ "sub": "alice", "scope": "admin" }));
    alice.call("admin", json!({})).bearer(&admin).send().await.result();
    assert_eq!(rig.calls("admin").len(), 1);

    alice.run("only_alice", json!({})).await;
    assert_eq!(rig.user("bob").call("only_alice", json!({})).send().await.json()["error"]["code"], -32602);
    rig.gateway.audited(|line| line["tool"] == "admin" && line["outcome"] == "allowed").await;
}

#[cfg(feature = "traces")]
#[tokio::test]
async fn a_child_finds_its_parent_span_in_meta() {
    use super::rig::command;
    use crate::support::mock::{Mock, respond};
    use crate::support::process::Setup;

    const TRACE: &str = "00-0af7651916cd43dd8448eb211c80319c";
    let collector = Mock::start(|_| async { respond(200, &[], "") }).await;
    let rig = Rig::with(Setup::new().env("OTEL_EXPORTER_OTLP_ENDPOINT", &collector.url), "", &command(&[])).await;
    let clients = format!("{TRACE}-b7ad6b7169203331-01");
    rig.user("alice").header("traceparent", &clients).request("tools/call", json!({"name": "who"})).await.result();
    let parent = rig.calls("who")[0]["params"]["_meta"]["traceparent"].as_str().unwrap().to_owned();
    assert!(parent.starts_with(TRACE) && parent != clients, "{parent}");
}

#[tokio::test]
async fn a_session_without_a_stream_keeps_its_level_subscriptions_and_extensions_while_it_has_no_process() {
    let rig = Rig::start(&[], &format!("{UNLISTED}upstream.idle_timeout = '1s'")).await;
    let capabilities = json!({ "extensions": { "com.example/x": { "depth": 2 } } });
    let client = rig.user("alice").connect(capabilities.clone()).await;
    client.request("logging/setLevel", json!({ "level": "notice" })).await.result();
    client.request("resources/subscribe", json!({ "uri": "note://a" })).await.result();
    let pid = client.pid().await;
    rig.gateway.logged(&[&format!("process {pid} is gone (idle")]).await;
    // The pool's housekeeping must leave the session alone.
    tokio::time::sleep(std::time::Duration::from_millis(500)).await;
    let who = client.run("who", json!({})).await;
    assert_eq!(who["hello"]["capabilities"], capabilities);
    let told = rig.journal("got").into_iter().filter(|entry| entry["pid"] == who["pid"]);
    let told: Vec<_> = told.map(|mut entry| entry["message"]["params"].take()).collect();
    assert!(told.contains(&json!({ "level": "notice" })) && told.contains(&json!({ "uri": "note://a" })), "{told:?}");
}

#[tokio::test]
async fn the_successor_of_a_shared_process_is_told_of_every_subscription() {
    let rig = Rig::start(&[], &format!("{UNLISTED}upstream.process = 'shared'")).await;
    let client = rig.user("alice").connect(json!({})).await;
    for batch in 0..15 {
        let subscribe = |id| {
            patched(rpc("resources/subscribe", json!({ "uri": format!("note://{batch}/{id}") })), json!({ "id": id }))
        };
        assert_eq!(client.post(Value::from_iter((0..100).map(subscribe))).send().await.status, 200);
    }
    client.post(call("crash")).send().await;
    rig.user("bob").pid().await;
    assert_eq!(rig.got("resources/subscribe").len(), 3000);
}
