//! Tasks, and calls that go on without their client.

use serde_json::{Value, json};

use super::rig::{Events, Rig, UNLISTED, ends, is_running};
use crate::support::client::call;
use crate::support::eventually;

#[tokio::test]
async fn whatever_names_a_task_of_a_shared_process_is_its_owners_alone() {
    let rig = Rig::start(&["stateless"], &format!("{UNLISTED}upstream.process = 'shared'")).await;
    let (alice, bob) = (rig.user("alice"), rig.user("bob"));
    let tool = |name: &str, arguments: Value| json!({ "name": name, "arguments": arguments });
    for (client, tag) in [(&alice, "a"), (&bob, "b"), (&bob, "a")] {
        client.stateless("tools/call", tool("task", json!({ "tag": tag }))).send().await.result();
    }
    let listen = |filter: Value| ("subscriptions/listen", json!({ "notifications": filter }));
    for (method, params) in [
        listen(json!({ "taskIds": ["b", "a"] })),
        listen(json!({ "taskIds": ["b"], "task_ids": ["a"] })),
        listen(json!({ "taskIds": "a" })),
        ("tasks/steer", json!({ "taskId": "a" })),
        (
            "tools/call",
            json!({ "name": "who", "_meta": { "io.modelcontextprotocol/related-task": { "taskId": "a" } } }),
        ),
    ] {
        assert_eq!(bob.stateless(method, params.clone()).send().await.json()["error"]["code"], -32602, "{params}");
        assert_eq!(rig.got(method).len(), if method == "tools/call" { 3 } else { 0 });
    }

    let mut streams = Vec::new();
    for (client, task) in [(&alice, "a"), (&bob, "b")] {
        let (method, params) = listen(json!({ "taskIds": [task] }));
        streams.push((Events::open(client.stateless(method, params)).await, task));
    }
    // The child tells every listener of every task.
    for task in ["a", "b"] {
        let say = tool("say", json!({ "method": "notifications/tasks", "params": { "taskId": task } }));
        alice.stateless("tools/call", say).send().await.result();
    }
    for (mut stream, task) in streams {
        stream.next().await;
        assert_eq!(stream.next().await["params"]["taskId"], task);
    }
}

#[tokio::test]
async fn a_stateless_request_about_a_task_must_name_it_in_its_header() {
    let rig = Rig::start(&["stateless"], UNLISTED).await;
    let get = rig.user("alice").stateless("tasks/get", json!({ "taskId": "1" }));
    for refused in [get.clone().send().await, get.clone().header("mcp-name", "2").send().await] {
        assert_eq!((refused.status, &refused.json()["error"]["code"]), (400, &json!(-32020)));
    }
    get.header("mcp-name", "1").send().await.result();
    assert_eq!(rig.got("tasks/get").len(), 1);
}

#[tokio::test]
async fn a_tasks_progress_and_status_reach_its_session_after_the_calls_answer() {
    for (mode, other) in [("per-user", "alice"), ("shared", "bob")] {
        let rig = Rig::start(&[], &format!("{UNLISTED}upstream.process = '{mode}'")).await;
        let (owner, other) = (rig.user("alice").connect(json!({})).await, rig.user(other).connect(json!({})).await);
        let mut stream = owner.listen().await;
        owner.run("task", json!({ "tag": "t" })).await;
        other.run("progress", json!({})).await;
        assert_eq!(stream.next().await["params"], json!({ "progressToken": 0, "progress": 1, "message": "t" }));
        let status = json!({ "taskId": "t", "status": "completed" });
        assert!(other.say("notifications/tasks/status", status.clone()).await.is_empty());
        assert_eq!(stream.next().await["params"], status);
    }
}

#[tokio::test]
async fn a_signed_in_caller_finds_the_task_that_they_started_as_anonymous() {
    let open = "allow_anonymous = true\ntools.task.security_schemes = [{ type = 'noauth' }, { type = 'oauth2', scopes = ['more'] }]";
    let rig = Rig::start(&[], &format!("{UNLISTED}{open}")).await;
    let (alice, bob) = (rig.user("alice"), rig.user("bob"));
    alice.run("task", json!({ "tag": "t" })).await;
    let anonymous = rig.journal("start").remove(0);
    assert_eq!(anonymous["user"], Value::Null);
    assert_eq!(alice.request("tasks/get", json!({ "taskId": "t" })).await.result()["pid"], anonymous["pid"]);
    assert_ne!(bob.request("tasks/get", json!({ "taskId": "t" })).await.result()["pid"], anonymous["pid"]);
}

#[tokio::test]
async fn a_task_or_a_call_without_its_client_keeps_its_process_from_eviction() {
    let rig = Rig::start(&[], &format!("{UNLISTED}upstream.max_processes = 2")).await;
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|name| rig.user(name));
    let (alices, bobs) = (alice.pid().await, bob.pid().await);
    alice.run("task", json!({ "tag": "t", "ttl": 600_000 })).await;
    Events::open(bob.call("hold", json!({ "reports": true }))).await.next().await;
    rig.gateway.audited(|line| line["tool"] == "hold").await;
    assert_eq!(carol.post(call("who")).send().await.status, 503);

    alice.request("tasks/cancel", json!({ "taskId": "t" })).await.result();
    eventually("there is room", async || carol.post(call("who")).send().await.status == 200).await;
    ends(&alices).await;
    assert!(is_running(&bobs));
}
