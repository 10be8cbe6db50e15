//! `server.max_buffered`: a caller gets a quarter of it, and nobody else notices when that is spent.

use std::future::ready;
use std::time::Duration;

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::limits::{KIB, MIB, call_of_size, status_of};
use super::rig::wire::{connect_and_write, post, read_message, read_status};
use super::rig::*;
use crate::support::client::{Request, call, rpc};
use crate::support::mock::{Mock, respond_json};
use crate::support::stack::Plan;
use crate::support::{eventually, patched};

/// A share is 8 MiB.
const SMALL_BUDGET: &str = "max_buffered = '32MiB'";
const OPEN: &str = "allow_anonymous = true\ntools.public.security_schemes = [{ type = 'noauth' }]\n";
const HELD: &str = "doorward_buffered_bytes";

#[tokio::test]
async fn unfinished_bodies_spend_their_callers_share_alone() {
    let rig = Rig::of(Plan::new().await.server(SMALL_BUDGET), OPEN).await;
    let (alice, bob) = (Some(&*rig.alice), rig.token_of("bob"));
    for (spender, other) in [(None, alice), (alice, None)] {
        let large = post(spender, call_of_size("public", 3 * MIB));
        let mut unfinished = Vec::new();
        for _ in 0..2 {
            unfinished.push(connect_and_write(rig.gateway.addr, &large[..large.len() - 1]).await);
        }
        eventually("they are read", async || rig.metric(HELD, &[]).await >= (6 * MIB - KIB) as f64).await;
        let before = rig.upstream.calls().len();
        let request = rig.post(call_of_size("public", 2 * MIB));
        let refused = if let Some(token) = spender { request.bearer(token) } else { request }.send().await;
        assert_error(&refused, 503);
        assert!(refused.header("retry-after").is_some());
        assert_eq!(rig.upstream.calls().len(), before);

        assert_eq!(status_of(&rig, post(spender, call_of_size("public", 16 * KIB))).await, Some(200));
        for token in [other, Some(&bob)] {
            assert_eq!(status_of(&rig, post(token, call_of_size("public", 4 * MIB))).await, Some(200));
        }
        unfinished.clear();
        rig.metric_becomes(HELD, &[], 0.0).await;
        assert_eq!(status_of(&rig, &large).await, Some(200));
    }
}

#[tokio::test]
async fn a_request_waits_for_room_that_comes() {
    let rig = Rig::of(Plan::new().await.server(SMALL_BUDGET), UNLISTED).await;
    let held = rig.hold_calls();
    let request = post(Some(&rig.alice), call_of_size("echo", 3 * MIB));
    let mut first = connect_and_write(rig.gateway.addr, &request).await;
    let _second = connect_and_write(rig.gateway.addr, &request).await;
    held.count_becomes(2).await;
    let third = tokio::spawn(rig.ask(call_of_size("echo", 3 * MIB)).send());
    held.release();
    assert_eq!(read_status(&mut first).await, Some(200));
    third.await.unwrap().result();
}

#[tokio::test]
async fn a_callers_only_request_may_pass_the_share() {
    let rig = Rig::of(Plan::new().await.server("max_buffered = '4MiB'"), "").await;
    assert_eq!(status_of(&rig, post(Some(&rig.alice), call_of_size("echo", 4 * MIB))).await, Some(200));
}

#[tokio::test]
async fn a_subscription_lets_go_of_its_body() {
    let config = "allow_anonymous = true\nresources.'file:///open'.security_schemes = [{ type = 'noauth' }]";
    let rig = Rig::of(Plan::new().await.server(SMALL_BUDGET), &format!("{UNLISTED}{config}")).await;
    let _feeds = rig.feeds("subscriptions/listen");
    let params = json!({"notifications": {"resourceSubscriptions": ["file:///open"]}, "padding": "x".repeat(3 * MIB)});
    let subscribe = stateless(&rig.gateway, rpc("subscriptions/listen", params));
    let mut open = Vec::new();
    for _ in 0..6 {
        open.push(subscribe.clone().open().await);
    }
    assert!(open.iter().all(|stream| stream.status == 200));
    eventually("next to nothing is held", async || rig.metric(HELD, &[]).await < MIB as f64).await;
}

#[tokio::test]
async fn replies_that_are_left_unread_spend_the_share() {
    let plan = Plan::new().await.server(SMALL_BUDGET).setup(|setup| setup.file("w.html", "x".repeat(120 * KIB)));
    let config = "allow_anonymous = true\nwidgets.w = { file = 'w.html', uri = 'ui://w' }
        tools.me = { builtin = 'whoami', widget = 'w', security_schemes = [{ type = 'noauth' }] }";
    let rig = Rig::of(plan, config).await;
    let read = rpc("resources/read", json!({"uri": "ui://w"}));
    let batch = rig.post((0..100).map(|id| patched(read.clone(), json!({"id": id}))).collect::<Value>());
    // The reply is 12 MiB, which is more than the sockets take.
    let unread = batch.clone().open().await;
    assert_eq!(unread.status, 200);
    assert_eq!(batch.clone().open().await.status, 503);
    assert_eq!(batch.clone().bearer(&rig.alice).open().await.status, 200);

    drop(unread);
    eventually("the budget is back", async || batch.clone().open().await.status == 200).await;
}

#[tokio::test]
async fn local_lists_and_handlers_results_are_charged_until_they_are_read() {
    let text = json!({"text": "x".repeat(6 * MIB)});
    let handler = Mock::start(move |_| ready(respond_json(200, &text))).await;
    let schema = json!({"description": "x".repeat(12 * MIB)}).to_string();
    let plan = Plan::new().await.server(SMALL_BUDGET).setup(|setup| setup.file("schema.json", schema));
    let config = format!("tools.fetch = {{ handler = '{}', input_schema = 'schema.json' }}", handler.url);
    let rig = Rig::of(plan, &config).await;
    for message in [call("fetch"), rpc("tools/list", json!({}))] {
        let unread = rig.post(message).bearer(&rig.alice).open().await;
        assert_eq!(unread.status, 200);
        assert!(rig.metric(HELD, &[]).await >= (12 * MIB) as f64);
        let before = handler.seen().len();
        assert_error(&rig.use_tool("fetch").await, 503);
        assert_eq!(handler.seen().len(), before);
        rig.call("fetch").bearer(&rig.token_of("bob")).send().await.result();
        drop(unread);
        rig.metric_becomes(HELD, &[], 0.0).await;
    }
}

#[tokio::test]
async fn one_callers_unread_results_hold_up_no_large_result_of_anothers() {
    let text = json!({"text": "x".repeat(MIB)});
    let handler = Mock::start(move |_| ready(respond_json(200, &text))).await;
    let plan = Plan::new().await.server("max_buffered = '16MiB'\nmax_response_size = '2MiB'");
    let rig = Rig::of(plan, &format!("{UNLISTED}tools.fetch.handler = '{}'", handler.url)).await;
    let together =
        |token: &str, count| join_all(vec![rig.call("fetch").bearer(token); count].into_iter().map(Request::send));
    let mut unread = Vec::new();
    for _ in 0..2 {
        unread.push(connect_and_write(rig.gateway.addr, post(Some(&rig.alice), call("fetch"))).await);
    }
    eventually("Alice is past her share", async || rig.metric(HELD, &[]).await > (4 * MIB) as f64).await;
    for reply in together(&rig.token_of("bob"), 4).await {
        assert_eq!(reply.result()["structuredContent"]["text"].as_str().unwrap().len(), MIB);
    }
}

#[tokio::test]
async fn a_small_call_is_served_while_large_results_wait_for_room_past_their_handlers_timeout() {
    let text = json!({"text": "x".repeat(MIB)});
    let handler = Mock::start(move |_| ready(respond_json(200, &text))).await;
    let plan = Plan::new().await.server("max_buffered = '8MiB'\nmax_response_size = '2MiB'");
    let config = format!("{UNLISTED}tools.fetch = {{ handler = '{}', timeout = '3s' }}", handler.url);
    let rig = Rig::of(plan, &config).await;
    let mut unread = Vec::new();
    for user in 0..8 {
        let token = rig.token_of(&format!("reader{user}"));
        unread.push(connect_and_write(rig.gateway.addr, post(Some(&token), call("fetch"))).await);
    }
    eventually("the budget is spent", async || {
        handler.seen().len() == 8 && rig.metric(HELD, &[]).await > (7 * MIB) as f64
    })
    .await;
    tokio::time::sleep(Duration::from_secs(3)).await;
    rig.use_tool("echo").await.result();
    for reply in join_all(unread.iter_mut().map(read_message)).await {
        assert!(reply.unwrap().len() > 2 * MIB);
    }
}
