//! A child that floods, never reads or never answers holds up only its own callers.

use futures_util::future::join_all;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use super::rig::{Rig, UNLISTED, command, ends};
use crate::support::client::{Request, Stream, call};
use crate::support::process::Setup;
use crate::support::{eventually, poll};

const MIB: usize = 1 << 20;

#[tokio::test]
async fn a_long_line_arrives_whole_and_an_endless_one_names_the_limit() {
    for mode in ["per-user", "shared"] {
        let endpoint = format!("{}upstream.process = '{mode}'", command(&[]));
        let rig = Rig::with(Setup::new(), "max_response_size = '2MiB'", &endpoint).await;
        let alice = rig.user("alice");
        assert_eq!(alice.run("big", json!({ "size": MIB })).await["text"], "x".repeat(MIB));
        assert!(alice.call("echo", json!({ "text": "y".repeat(MIB) })).send().await.text.contains(&"y".repeat(MIB)));

        let pid = alice.pid().await;
        let refused = alice.post(call("endless")).send().await;
        assert!(refused.status == 502 && refused.text.contains("max_response_size"), "{refused:?}");
        rig.gateway.logged(&["endpoint main", "server.max_response_size"]).await;
        ends(&pid).await;
        alice.pid().await;
    }
}

#[tokio::test]
async fn a_call_that_is_never_answered_times_out_and_is_cancelled() {
    let rig = Rig::start(&[], &format!("{UNLISTED}upstream.timeout = '3s'")).await;
    let (alice, pid) = (rig.user("alice"), rig.user("alice").pid().await);
    let dropped = tokio::spawn(alice.post(call("hold")).send());
    rig.called("hold", 1).await;
    dropped.abort();
    assert_eq!(alice.post(call("hold")).send().await.status, 504);
    eventually("both are cancelled", async || rig.got("notifications/cancelled").len() == 2).await;
    assert_eq!(alice.pid().await, pid);
}

#[tokio::test]
async fn what_waits_for_a_child_that_never_reads_is_charged_to_its_caller() {
    let server = "workers = 1\nmax_request_size = '1MiB'\nmax_response_size = '1MiB'\nmax_buffered = '16MiB'";
    let rig = Rig::with(Setup::new(), server, &(command(&[]) + UNLISTED)).await;
    let (alice, large) = (rig.user("alice"), json!({ "text": "x".repeat(MIB / 2) }));
    alice.run("deaf", json!({})).await;
    let mut calls = tokio::task::JoinSet::new();
    for _ in 0..20 {
        calls.spawn(alice.call("who", large.clone()).try_open());
    }
    // A refusal may close the connection before its body has been sent.
    while calls.join_next().await.unwrap().unwrap().map(|refused| assert_eq!(refused.status, 503)).is_err() {}
    rig.user("bob").run("who", large).await;
}

#[tokio::test]
async fn a_flood_is_rationed_in_the_log_and_holds_up_nobody_else() {
    let rig = Rig::with(Setup::new(), "workers = 1", &(command(&[]) + UNLISTED)).await;
    for (user, kind) in [("alice", "stdout"), ("bob", "stderr")] {
        let pid = rig.user(user).pid().await;
        rig.user(user).run("flood", json!({ "kind": kind })).await;
        rig.gateway.logged(&[&format!("endpoint main: process {pid}"), kind, "noise"]).await;
        rig.gateway.logged(&[&format!("endpoint main: process {pid}"), "the rest is dropped"]).await;
    }
    for _ in 0..20 {
        rig.user("carol").pid().await;
    }
    assert!(rig.gateway.log().matches("noise").count() < 1000);
}

#[tokio::test]
async fn a_client_that_does_not_read_holds_up_no_other_client_of_a_shared_process() {
    let rig = Rig::start(&[], "upstream.process = 'shared'").await;
    let (alice, bob) = (rig.user("alice").connect(json!({})).await, rig.user("bob"));
    let _unread = alice.listen().await;
    alice.request("resources/subscribe", json!({ "uri": "note://a" })).await.result();
    for _ in 0..40 {
        bob.say("notifications/resources/updated", json!({ "uri": "note://a", "text": "x".repeat(MIB / 2) })).await;
    }
    assert_eq!(bob.run("big", json!({ "size": MIB })).await["text"], "x".repeat(MIB));
}

#[tokio::test]
async fn one_callers_long_line_is_not_blamed_on_another() {
    let endpoint = format!("{}{UNLISTED}upstream.process = 'shared'", command(&[]));
    let rig = Rig::with(Setup::new(), "max_response_size = '1MiB'", &endpoint).await;
    let bystander = tokio::spawn(rig.user("bob").post(call("hold")).send());
    rig.called("hold", 1).await;
    rig.user("alice").post(call("endless")).send().await;
    let refused = bystander.await.unwrap();
    assert!(refused.status == 502 && refused.text.contains("several calls"), "{refused:?}");
    assert_eq!(rig.gateway.audited(|line| line["tool"] == "hold").await["reason"], "process_failed");
}

#[tokio::test]
async fn a_response_that_is_not_json_or_names_no_request_fails_its_call_before_the_timeout() {
    for mode in ["per-user", "shared"] {
        let rig = Rig::start(&[], &format!("{UNLISTED}upstream.process = '{mode}'\nupstream.timeout = '20s'")).await;
        let alice = rig.user("alice");
        for text in [
            r#"{"jsonrpc":"2.0","result":{"mean":NaN},"id":@ID@}"#,
            r#"{"jsonrpc":"2.0","id":null,"error":{"code":-32700,"message":"Parse error"}}"#,
            r#"{"jsonrpc":"2.0","id":@ID@,"result":{"text":"cut"#,
        ] {
            assert_eq!(alice.call("print", json!({ "text": text })).send().await.status, 502, "{text}");
        }
        alice
            .run("print", json!({ "text": r#"{"jsonrpc":"2.0","method":"x","params":{"a":NaN}}"#, "answers": true }))
            .await;
        assert_eq!(rig.journal("start").len(), 1);
    }
}

#[tokio::test]
async fn unread_results_of_a_shared_process_are_kept_up_to_half_of_the_budget() {
    let endpoint = format!("{}{UNLISTED}upstream.process = 'shared'", command(&[]));
    let rig = Rig::with(Setup::new(), "max_buffered = '50MiB'", &endpoint).await;
    let child = Pid::from_raw(rig.user("bob").pid().await.as_i64().unwrap() as i32).unwrap();
    let held = async || {
        let metrics = rig.gateway.admin_get("/metrics").send().await.text;
        metrics.lines().find_map(|line| line.strip_prefix("doorward_buffered_bytes ")?.parse::<usize>().ok()).unwrap()
    };
    for (user, count, loses_some) in [("alice", 10, false), ("carol", 20, true)] {
        // The child waits until all calls are in, since a caller who is past their share can make no more.
        kill_process(child, Signal::STOP).unwrap();
        let before = held().await;
        let big = rig.user(user).call("big", json!({ "size": 2 * MIB }));
        let unread = tokio::spawn(join_all(vec![big; count].into_iter().map(Request::open)));
        let are_in = poll(async || held().await >= before + count * 8 * 1024).await;
        kill_process(child, Signal::CONT).unwrap();
        assert!(are_in);
        let unread = unread.await.unwrap();
        rig.user("bob").run("big", json!({ "size": MIB })).await;
        let replies = join_all(unread.into_iter().map(Stream::finish)).await;
        let whole = replies.iter().filter(|reply| reply.text.len() > 2 * MIB).count();
        assert!(whole >= 10 && (whole < count) == loses_some, "{whole} of {count}");
        eventually("the budget is back", async || held().await < 32 * 1024).await;
    }
}

#[tokio::test]
async fn a_shared_process_drops_a_result_rather_than_wait_for_slow_readers() {
    let endpoint = format!("{}{UNLISTED}upstream.process = 'shared'", command(&[]));
    let rig = Rig::with(Setup::new(), "max_buffered = '40MiB'", &endpoint).await;
    let mut unread = Vec::new();
    while unread.last().is_none_or(|reply: &Stream| reply.status == 200) {
        assert!(unread.len() < 8, "the budget has no room for so many");
        unread.push(rig.user(&format!("slow{}", unread.len())).call("big", json!({ "size": 12 * MIB })).open().await);
    }
    rig.user("bob").pid().await;
    unread.pop();
    assert!(join_all(unread.into_iter().map(Stream::finish)).await.iter().all(|reply| reply.text.len() > 12 * MIB));
}
