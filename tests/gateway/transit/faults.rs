//! Peers that are down, late, cut off or talk nonsense: no hang, no leak and no doubled call.

use std::future::{pending, ready};
use std::sync::{Arc, Mutex};

use serde_json::json;
use tokio::io::AsyncWriteExt;

use super::rig::wire::{Wire, json_reply, read_message};
use super::rig::*;
use crate::support::client::{call, rpc};
use crate::support::eventually;
use crate::support::mock::{Mock, Response, respond, respond_json, respond_stream};
use crate::support::process::Port;
use crate::support::stack::Plan;
use crate::support::upstream::usual_answer;

type Requests = Arc<Mutex<Vec<String>>>;

/// An upstream that writes what `script` gives for the nth request of a connection, and closes it
/// when told to or given nothing.
async fn scripted(script: impl Fn(usize, &str) -> (String, bool) + Clone + Send + 'static) -> (Rig, Wire, Requests) {
    let requests = Requests::default();
    let seen = Arc::clone(&requests);
    let wire = Wire::start(move |mut stream| {
        let (seen, script) = (Arc::clone(&seen), script.clone());
        async move {
            for n in 0.. {
                let Some(request) = read_message(&mut stream).await else { return };
                let (reply, close) = script(n, &request);
                seen.lock().unwrap().push(request);
                if stream.write_all(reply.as_bytes()).await.is_err() || close {
                    return;
                }
            }
        }
    })
    .await;
    let config = format!("{UNLISTED}tools.order.handler = '{}'", wire.url());
    (Rig::before(Plan::new().await.server("workers = 1"), &wire.url(), &config).await, wire, requests)
}

fn fine() -> String {
    json_reply(response(json!({"tools": []})))
}

#[tokio::test]
async fn an_upstream_that_is_down_is_a_502_until_it_is_back() {
    let port = Port::reserve();
    let rig = Rig::before(Plan::new().await, &format!("http://{}/mcp", port.addr), UNLISTED).await;
    for _ in 0..2 {
        eventually("calls fail", async || rig.use_tool("echo").await.status == 502).await;
        let reply = rig.use_tool("echo").await;
        assert_failed(&reply, 502);
        assert!(!reply.text.contains("127.0.0.1"), "{reply:?}");
        let _upstream = Mock::start_at(port.addr, |seen| ready(usual_answer(&seen))).await;
        rig.use_tool("echo").await.result();
    }
    rig.gateway.logged(&[&port.addr.to_string(), "connect"]).await;
}

#[tokio::test]
async fn a_late_upstream_is_a_504_and_is_let_go() {
    let rig = Rig::start(&format!("{UNLISTED}upstream.timeout = '2s'")).await;
    let held = rig.hold_calls();
    assert_failed(&rig.use_tool("echo").await, 504);
    held.count_becomes(0).await;
    assert_eq!(rig.upstream.calls().len(), 1);

    // A JSON list is of no use until it is whole, so a stalled one is late too.
    let (_stalled, reply) = respond_stream("application/json");
    rig.once("tools/list", reply);
    assert_failed(&rig.ask(rpc("tools/list", json!({}))).send().await, 504);
}

#[tokio::test]
async fn a_call_is_not_repeated_when_a_pooled_connection_dies_under_it() {
    let (rig, _wire, requests) = scripted(|n, _| if n == 0 { (fine(), false) } else { (String::new(), true) }).await;
    for tool in ["echo", "order"] {
        let mut sent = 0;
        requests.lock().unwrap().clear();
        eventually("a call meets a dying connection", async || {
            sent += 1;
            let reply = rig.use_tool(tool).await;
            reply.status == 502 || reply.result()["isError"] == true
        })
        .await;
        assert_eq!(requests.lock().unwrap().len(), sent, "{tool}");
    }
    for _ in 0..4 {
        rig.ask(rpc("tools/list", json!({}))).send().await.result();
    }
}

#[tokio::test]
async fn a_connection_that_closed_while_idle_costs_no_call() {
    let (rig, wire, requests) = scripted(|_, _| (fine(), true)).await;
    for _ in 0..10 {
        rig.use_tool("echo").await.result();
        // A round trip through the gateway, in which it sees the close.
        rig.gateway.get("/health").send().await;
    }
    assert_eq!((wire.connections(), requests.lock().unwrap().len()), (10, 10));
}

#[tokio::test]
async fn nonsense_is_a_502() {
    const REPLIES: [&str; 8] = [
        "",
        "\0\u{1}\u{2} SSH-2.0\r\n\r\n",
        "HTTP/1.1 200 OK\r\ncontent-",
        "HTTP/1.1 200 OK\r\ncontent-length: 1\r\ncontent-length: 2\r\n\r\n{}",
        "HTTP/1.1 200 OK\r\ncontent-type: text/html\r\ncontent-length: 6\r\n\r\n<html>",
        "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-encoding: gzip\r\ncontent-length: 2\r\n\r\nxx",
        "HTTP/1.1 101 Switching Protocols\r\nupgrade: websocket\r\nconnection: upgrade\r\n\r\n",
        "HTTP/1.1 999 What\r\ncontent-length: 0\r\n\r\n",
    ];
    let (rig, _wire, requests) = scripted(|_, request| {
        let wanted = (0..REPLIES.len()).find(|n| request.contains(&format!("case{n}")));
        (wanted.map_or_else(fine, |n| REPLIES[n].to_owned()), true)
    })
    .await;
    for (n, nonsense) in REPLIES.iter().enumerate() {
        let reply = rig.use_tool(&format!("case{n}")).await;
        assert_eq!(reply.status, 502, "{nonsense:?}: {reply:?}");
        rig.gateway.get("/health").send().await;
    }
    rig.use_tool("echo").await.result();
    assert_eq!(requests.lock().unwrap().len(), REPLIES.len() + 1);
}

#[tokio::test]
async fn unusual_but_valid_http_is_read() {
    let (rig, _wire, _) = scripted(|_, request| {
        let (head, body) =
            ("200 OK\r\nContent-Type: Application/JSON; charset=UTF-8\r\n", response(json!({})).to_string());
        let reply = if request.contains("hints") {
            format!("HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 {head}connection: close\r\n\r\n{body}")
        } else if request.contains("trailers") {
            let chunks = format!("{:x};a=b\r\n{body}\r\n0\r\nx-sum: 1\r\n\r\n", body.len());
            format!("HTTP/1.1 {head}connection: close\r\ntransfer-encoding: chunked\r\n\r\n{chunks}")
        } else {
            format!("HTTP/1.0 {head}\r\n{body}")
        };
        (reply, true)
    })
    .await;
    for tool in ["hints", "trailers", "old"] {
        assert_eq!(rig.use_tool(tool).await.result(), json!({}), "{tool}");
    }
}

#[tokio::test]
async fn a_cut_reply_never_looks_whole() {
    let (rig, _wire, _) = scripted(|_, _| (fine().strip_suffix("}}").unwrap().to_owned(), true)).await;
    assert_failed(&rig.ask(rpc("tools/list", json!({}))).send().await, 502);
    if let Ok(mut reply) = rig.ask(call("echo")).try_open().await
        && reply.status != 502
    {
        while reply.chunk().await.expect("a broken body, not an end").is_ok() {}
    }
    rig.gateway.audited(|record| record["tool"] == "echo" && record["outcome"] == "failed").await;
}

#[tokio::test]
async fn a_cut_stream_ends_for_the_client_too() {
    let rig = Rig::start("").await;
    let (feed, mut events) = rig.stream("tools/call", rig.ask(call("echo"))).await;
    feed.send(&notification("notifications/progress")).await;
    assert_eq!(events.message().await, notification("notifications/progress"));
    feed.cut().await;
    // A client resumes a stream that breaks, but not one that ends or brings an error.
    assert!(matches!(events.stream.chunk().await, Some(Err(_))));
    rig.gateway.audited(|record| record["tool"] == "echo" && record["outcome"] == "failed").await;

    let mut feeds = rig.feeds("tools/call");
    let reply = tokio::spawn(rig.ask(call("echo")).header("accept", "application/json").send());
    feeds.next().await.send(&notification("notifications/progress")).await;
    assert_failed(&reply.await.unwrap(), 502);
    assert_eq!(rig.upstream.calls().len(), 2);
    rig.metric_becomes("doorward_open_streams", &[], 0.0).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn broken_calls_leave_no_socket_behind() {
    let rig = Rig::start(UNLISTED).await;
    let descriptors = || std::fs::read_dir(format!("/proc/{}/fd", rig.gateway.pid().as_raw_pid())).unwrap().count();
    let before = descriptors();
    for _ in 0..30 {
        let (feed, mut events) = rig.stream("tools/call", rig.ask(call("echo"))).await;
        feed.cut().await;
        events.rest().await;
        let (feed, events) = rig.stream("GET", rig.listen()).await;
        drop(events);
        feed.closed().await;
    }
    eventually("the sockets are closed", async || descriptors() <= before + 4).await;
}

#[tokio::test]
async fn a_faulty_idp_is_a_503_until_it_recovers() {
    let faults: [fn() -> Option<Response>; 4] = [
        || None,
        || Some(respond(200, &[], "<html>")),
        || Some(respond_json(200, &json!({"keys": "none"}))),
        || Some(respond(200, &[("content-length", "99")], "").map(|_| respond_stream("").1.into_body())),
    ];
    let recovers = async |fault: fn() -> Option<Response>| {
        let keys =
            Mock::start(move |_| async move { if let Some(reply) = fault() { reply } else { pending().await } }).await;
        let stack = Plan::new().await.provider(&format!("jwks_url = '{}'", keys.url)).start_unready("").await;
        let request = stack.call("echo").bearer(&stack.token(""));
        assert_error(&request.clone().send().await, 503);
        assert!(stack.upstream.calls().is_empty());

        let set = json!({"keys": [stack.idp.key.jwk()]});
        keys.answer(move |_| ready(respond_json(200, &set)));
        eventually("calls pass", async || request.clone().send().await.status == 200).await;
    };
    futures_util::future::join_all(faults.map(recovers)).await;
}
