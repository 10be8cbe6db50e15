//! No process is left behind, and one that fails is replaced.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use super::rig::{Events, PYTHON, Rig, SCRIPT, UNLISTED, command, ends, is_running};
use crate::support::client::{call, initialize};
use crate::support::eventually;
use crate::support::process::Setup;

const STUBBORN: [&str; 3] = ["grandchild", "ignores-eof", "ignores-term"];

/// Every process that the children have said they are, or have started.
fn family(rig: &Rig) -> Vec<Value> {
    let pids = rig.journal("start").into_iter().flat_map(|it| [it["pid"].clone(), it["grandchild"].clone()]);
    pids.filter(|pid| !pid.is_null()).collect()
}

#[tokio::test]
async fn an_idle_child_gets_the_end_of_its_input_then_term_then_kill() {
    let cases = [(&[][..], 0, "exit status: 0"), (&["ignores-eof"], 1, "exit status: 0"), (&STUBBORN, 1, "SIGKILL")];
    for (quirks, terms, status) in cases {
        let rig = Rig::start(quirks, &format!("{UNLISTED}upstream.idle_timeout = '300ms'")).await;
        let who = rig.user("alice").run("who", json!({})).await;
        rig.gateway.logged(&["endpoint main", "is gone (idle", status]).await;
        assert_eq!((rig.journal("eof").len(), rig.journal("term").len()), (1, terms));
        for pid in family(&rig) {
            ends(&pid).await;
        }
        assert!(!Path::new(&format!("/proc/{}", who["pid"])).exists(), "it is a zombie");
        assert!(![&who["cwd"], &who["env"]["TMPDIR"]].iter().any(|it| Path::new(it.as_str().unwrap()).exists()));
        assert_eq!(rig.metric(r#"doorward_process_starts_total{endpoint="main"}"#).await, Some(1.0));
        assert_eq!(rig.metric(r#"doorward_processes{endpoint="main"}"#).await, Some(0.0));
        assert_eq!(rig.metric(r#"doorward_process_exits_total{endpoint="main",reason="idle"}"#).await, Some(1.0));
    }
}

#[tokio::test]
async fn the_children_of_a_wrapper_that_passes_on_no_signal_end_too() {
    let script = format!("trap '' TERM; {} {SCRIPT} $JOURNAL {}; true", *PYTHON, STUBBORN.join(" "));
    let endpoint = format!("upstream.command = {}\nupstream.idle_timeout = '300ms'", json!(["sh", "-c", script]));
    let rig = Rig::with(Setup::new(), "", &endpoint).await;
    rig.user("alice").pid().await;
    for pid in family(&rig) {
        ends(&pid).await;
    }
}

#[tokio::test]
async fn a_running_call_keeps_its_process_and_a_listing_does_not() {
    let rig = Rig::start(&[], "upstream.idle_timeout = '500ms'\nupstream.list_refresh = '100ms'").await;
    let alice = rig.user("alice");
    let waiting = tokio::spawn(alice.post(call("hold")).send());
    rig.called("hold", 1).await;
    ends(&rig.journal("start")[0]["pid"]).await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(alice.call("admin", json!({})).send().await.status, 403);
    alice.run("release", json!({})).await;
    waiting.await.unwrap().result();
    assert_eq!(rig.journal("start").iter().filter(|it| it["user"] == "alice").count(), 1);
}

#[tokio::test]
async fn requests_without_a_session_share_one_process_even_if_some_are_dropped() {
    let rig = Rig::start(&[], UNLISTED).await;
    let alice = rig.user("alice");
    let calls: Vec<_> = (0..100).map(|_| tokio::spawn(alice.post(call("who")).send())).collect();
    tokio::time::sleep(Duration::from_millis(20)).await;
    calls.iter().step_by(3).for_each(|call| call.abort());
    for (at, call) in calls.into_iter().enumerate() {
        if at % 3 != 0 {
            call.await.unwrap().result();
        }
    }
    assert_eq!(rig.journal("start").len(), 1);
}

#[tokio::test]
async fn the_longest_idle_process_makes_room_and_busy_ones_do_not() {
    let rig = Rig::start(&[], &format!("{UNLISTED}upstream.max_processes = 2")).await;
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|name| rig.user(name));
    let (alices, bobs) = (alice.pid().await, bob.pid().await);
    alice.pid().await;
    carol.pid().await;
    assert!(is_running(&alices) && !is_running(&bobs));
    rig.gateway.logged(&[&format!("process {bobs} is gone (evicted")]).await;
    assert_eq!(rig.metric(r#"doorward_processes{endpoint="main"}"#).await, Some(2.0));

    let waiting = [&alice, &carol].map(|client| tokio::spawn(client.post(call("hold")).send()));
    rig.called("hold", 2).await;
    let refused = bob.post(call("who")).send().await;
    assert_eq!((refused.status, refused.header("retry-after")), (503, Some("1")));
    rig.gateway.logged(&["upstream.max_processes"]).await;
    for (client, reply) in [&alice, &carol].into_iter().zip(waiting) {
        client.run("release", json!({})).await;
        reply.await.unwrap().result();
    }
    bob.pid().await;
}

#[tokio::test]
async fn revoking_a_user_ends_their_process_and_nobody_elses() {
    let rig = Rig::start(&[], UNLISTED).await;
    let (alices, bobs) = (rig.user("alice").pid().await, rig.user("bob").pid().await);
    let waiting = tokio::spawn(rig.user("alice").post(call("hold")).send());
    rig.called("hold", 1).await;
    rig.reload(&format!("{}{UNLISTED}upstream.idle_timeout = '1h'\n[revoked]\nsubjects = ['alice']", command(&[])))
        .await;
    assert_ne!(waiting.await.unwrap().status, 200);
    ends(&alices).await;
    assert_eq!(rig.user("bob").pid().await, bobs);
}

#[tokio::test]
async fn revoking_the_token_that_started_a_process_ends_it_after_the_calls_of_other_tokens() {
    let rig = Rig::start(&[], UNLISTED).await;
    let [lost, kept] = ["lost", "kept"].map(|id| {
        let token = rig.token(json!({ "sub": "alice", "jti": id }));
        rig.anonymous().header("authorization", &format!("Bearer {token}"))
    });
    let first = lost.connect(json!({ "roots": {} })).await.pid().await;
    let kept = kept.connect(json!({ "roots": {} })).await;
    let mut running = Events::open(kept.call("ask", json!({ "method": "roots/list" }))).await;
    running.next().await;
    let question = running.next().await;

    rig.reload(&format!("{}{UNLISTED}[revoked]\ntokens = ['lost']", command(&[]))).await;
    assert_eq!(lost.post(call("who")).send().await.status, 401);
    eventually("new calls get a new process", async || kept.pid().await != first).await;
    kept.tell(json!({ "id": question["id"], "result": { "roots": [] } })).await;
    assert_eq!(running.next().await["result"]["answer"]["result"], json!({ "roots": [] }));
    rig.gateway.logged(&[&format!("process {first} is gone (revoked")]).await;
}

#[tokio::test]
async fn a_reload_that_changes_the_command_ends_each_process_after_its_calls() {
    let rig = Rig::start(&[], UNLISTED).await;
    let (alice, bob) =
        (rig.user("alice").connect(json!({})).await, rig.user("bob").connect(json!({ "roots": {} })).await);
    let (alices, bobs, mut stream) = (alice.pid().await, bob.pid().await, alice.listen().await);
    let mut running = Events::open(bob.call("ask", json!({ "method": "roots/list" }))).await;
    running.next().await;
    let question = running.next().await;

    rig.reload(&(command(&["new"]) + UNLISTED)).await;
    ends(&alices).await;
    assert_eq!(stream.next().await, Value::Null);
    assert_eq!(alice.run("who", json!({})).await["argv"], json!(["new"]));
    bob.tell(json!({ "id": question["id"], "result": { "roots": [] } })).await;
    assert_eq!(running.next().await["result"]["answer"]["result"], json!({ "roots": [] }));
    ends(&bobs).await;

    let newer = alice.pid().await;
    rig.reload("tools.me.builtin = 'whoami'").await;
    ends(&newer).await;
}

#[tokio::test]
async fn a_drain_ends_every_process_before_doorward_exits() {
    let mut rig = Rig::start(&STUBBORN, "").await;
    let _stream = rig.user("alice").connect(json!({})).await.listen().await;
    rig.gateway.signal(Signal::TERM);
    assert!(rig.gateway.exited().await.success());
    assert_eq!((rig.journal("eof").len(), rig.journal("term").len()), (2, 2));
    assert!(!family(&rig).iter().any(is_running));
}

#[tokio::test]
async fn every_process_goes_when_doorward_is_killed() {
    let rig = Rig::start(&STUBBORN, "").await;
    let folder = rig.user("alice").run("who", json!({})).await["cwd"].take();
    assert!(family(&rig).len() == 4 && family(&rig).iter().all(is_running));
    rig.gateway.signal(Signal::KILL);
    for pid in family(&rig) {
        ends(&pid).await;
    }
    eventually("its folder is removed", async || !Path::new(folder.as_str().unwrap()).exists()).await;
}

#[tokio::test]
async fn a_crash_fails_its_own_calls_at_once_and_none_is_sent_again() {
    let rig = Rig::start(&["grandchild"], &format!("{UNLISTED}upstream.env.API_KEY = 'sk-0123456789'")).await;
    let (alice, bob) = (rig.user("alice").connect(json!({})).await, rig.user("bob"));
    let waiting = [&alice, &bob].map(|client| tokio::spawn(client.post(call("hold")).send()));
    rig.called("hold", 2).await;
    let first = alice.pid().await;

    let mut streaming = Events::open(alice.call("crash", json!({}))).await;
    streaming.next().await;
    let error = streaming.next().await;
    assert_eq!((&error["id"], &error["error"]["code"]), (&json!(0), &json!(-32603)));
    let [alices, bobs] = waiting;
    assert_eq!(alices.await.unwrap().status, 502);
    rig.gateway.logged(&["endpoint main", "exit status: 3", "giving up with (secret)"]).await;
    rig.gateway.audited(|line| line["tool"] == "crash" && line["outcome"] == "failed").await;

    assert_ne!(alice.pid().await, first);
    ends(&rig.journal("start")[0]["grandchild"]).await;
    bob.run("release", json!({})).await;
    bobs.await.unwrap().result();
    assert_eq!((rig.calls("crash").len(), rig.calls("hold").len()), (1, 2));
    rig.gateway.never_logs("sk-0123456789");
}

#[tokio::test]
async fn a_child_that_fails_at_its_start_is_started_less_and_less_often() {
    for (quirk, logged) in [("dies", ["exit status: 1", "no API key was given"]), ("refuses", ["initialize", "-32600"])]
    {
        let rig = Rig::start(&[quirk], UNLISTED).await;
        let mut statuses = Vec::new();
        while statuses.last() != Some(&503) {
            let reply = rig.user("alice").post(initialize()).send().await;
            assert_eq!(reply.header("retry-after").is_some(), reply.status == 503);
            statuses.push(reply.status);
            assert!(statuses.len() < 10, "{statuses:?}");
        }
        assert_eq!((statuses[0], rig.journal("start").len()), (502, statuses.len() - 1));
        rig.gateway.logged(&logged).await;
        assert_eq!(rig.user("bob").post(initialize()).send().await.status, 502);
    }
}

#[tokio::test]
async fn a_program_that_cannot_be_started_fails_its_callers_until_it_can() {
    let setup = Setup::new().file("server", format!("#!/bin/sh\nexec {} {SCRIPT} \"$@\"\n", *PYTHON));
    let allow = |path: &Path, mode| std::fs::set_permissions(path, std::fs::Permissions::from_mode(mode)).unwrap();
    let path = setup.path("server");
    allow(&path, 0o755);
    let rig = Rig::with(setup, "", &format!("upstream.command = ['./server', '$JOURNAL']\n{UNLISTED}")).await;
    allow(&path, 0o644);
    assert_eq!(rig.user("alice").post(call("who")).send().await.status, 502);
    rig.gateway.logged(&["server cannot be started", "Permission denied"]).await;
    allow(&path, 0o755);
    rig.user("alice").pid().await;
}

#[tokio::test]
async fn a_slow_start_is_waited_for_and_not_begun_again() {
    let rig = Rig::start(&["slow"], "upstream.idle_timeout = '2s'").await;
    let impatient = tokio::spawn(rig.user("alice").post(initialize()).send());
    eventually("both have started", async || rig.journal("start").len() == 2).await;
    impatient.abort();
    rig.user("alice").pid().await;
    assert_eq!(rig.journal("start").len(), 2);

    let rig = Rig::start(&["slow"], &format!("{UNLISTED}upstream.timeout = '1s'")).await;
    assert_eq!(rig.user("alice").post(initialize()).send().await.status, 504);
    rig.gateway.logged(&["is ended", "upstream.timeout"]).await;
}

#[tokio::test]
async fn a_secret_is_blotted_out_in_its_json_form_too() {
    let rig = Rig::start(&[], &format!(r#"{UNLISTED}upstream.env.API_KEY = 'pa"ss\wörd99'"#)).await;
    rig.user("alice").post(call("crash")).send().await;
    rig.gateway.logged(&[r#"as JSON: \"(secret)\""#]).await;
    rig.gateway.never_logs("rd99");
}

#[tokio::test]
async fn a_process_that_answers_nothing_after_a_timeout_is_replaced() {
    let rig = Rig::start(&[], &format!("{UNLISTED}upstream.timeout = '3s'")).await;
    let (alice, pid) = (rig.user("alice"), rig.user("alice").pid().await);
    alice.run("deaf", json!({})).await;
    assert_eq!(alice.post(call("who")).send().await.status, 504);
    ends(&pid).await;
    assert_ne!(alice.pid().await, pid);
}

#[tokio::test]
async fn a_call_that_the_drain_cuts_is_audited_as_such() {
    let mut rig = Rig::with(Setup::new(), "drain_timeout = '1s'", &(command(&[]) + UNLISTED)).await;
    let _waiting = tokio::spawn(rig.user("alice").post(call("hold")).try_open());
    rig.called("hold", 1).await;
    rig.gateway.signal(Signal::TERM);
    rig.gateway.exited().await;
    let line = rig.gateway.audited(|line| line["tool"] == "hold").await;
    assert_eq!([&line["outcome"], &line["reason"]], ["cancelled", "shutdown"]);
}
