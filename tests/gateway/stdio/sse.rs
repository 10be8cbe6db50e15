//! A server on the old HTTP+SSE transport, which gets a connection for each user.

use std::future::ready;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use serde_json::{Value, json};
use tokio::sync::mpsc::Sender;

use super::rig::command;
use super::rig::{Events, Rig, UNLISTED};
use crate::support::client::{call, initialize};
use crate::support::eventually;
use crate::support::mock::{Mock, Response, Seen, respond, respond_json, respond_stream};
use crate::support::process::Setup;

type Streams = Mutex<Vec<Option<Sender<io::Result<Bytes>>>>>;

/// Its streams name `endpoint`, followed by their number.
async fn server(endpoint: &str) -> Mock {
    server_at(([127, 0, 0, 1], 0).into(), endpoint).await
}

async fn server_at(address: SocketAddr, endpoint: &str) -> Mock {
    let (streams, endpoint) = (Arc::new(Streams::default()), endpoint.to_owned());
    Mock::start_at(address, move |seen| ready(answer(&seen, &streams, &endpoint))).await
}

fn answer(seen: &Seen, streams: &Streams, endpoint: &str) -> Response {
    let mut streams = streams.lock().unwrap();
    if seen.method == "GET" {
        let (stream, mut reply) = respond_stream("text/event-stream");
        let greeting = format!(": hello\r\n\r\nevent: endpoint\r\ndata: {endpoint}{}\r\n\r\n", streams.len());
        stream.try_send(Ok(greeting.into())).unwrap();
        reply.headers_mut().insert("set-cookie", format!("route={}", streams.len()).parse().unwrap());
        streams.push(Some(stream));
        return reply;
    }
    let number: usize = seen.path.rsplit('=').next().unwrap().parse().unwrap();
    let (request, stream) = (seen.json(), streams[number].clone().unwrap());
    let send =
        |message: Value| drop(stream.try_send(Ok(format!("event: ping\ndata: 1\n\ndata: {message}\n\n").into())));
    let result = match (request["method"].as_str(), request["params"]["name"].as_str()) {
        (Some("initialize"), _) => {
            json!({ "protocolVersion": "2024-11-05", "capabilities": {}, "serverInfo": { "name": "child" } })
        }
        (Some("tools/list"), _) => {
            let admin = json!({ "name": "admin", "securitySchemes": [{ "type": "oauth2", "scopes": ["admin"] }] });
            json!({ "tools": [{ "name": "who" }, admin] })
        }
        (_, Some("refuse")) => return respond(500, &[], ""),
        (_, Some("forget")) => return respond(404, &[], ""),
        (_, Some("drop")) => {
            streams[number] = None;
            Value::Null
        }
        (_, Some("big")) => json!({ "text": "x".repeat(2 << 20) }),
        (_, Some("ask")) => {
            send(json!({ "jsonrpc": "2.0", "id": 0, "method": "elicitation/create" }));
            Value::Null
        }
        (Some("tools/call"), _) => json!({ "pid": number }),
        _ => Value::Null,
    };
    if !result.is_null() {
        send(json!({ "jsonrpc": "2.0", "result": result, "id": request["id"] }));
    }
    respond(202, &[], "Accepted")
}

async fn start(server: &Mock, settings: &str, endpoint: &str) -> Rig {
    let upstream = format!("upstream.url = '{}/sse'\nupstream.transport = 'sse'\n{endpoint}", server.url);
    Rig::with(Setup::new(), settings, &upstream).await
}

fn posted(server: &Mock, text: &str) -> Vec<Seen> {
    server.seen().into_iter().filter(|seen| String::from_utf8_lossy(&seen.body).contains(text)).collect()
}

#[tokio::test]
async fn each_user_gets_a_connection_with_their_own_credentials_and_rules_hold() {
    let server = server("/messages?id=").await;
    let pipes = Mock::start(|seen| {
        let issued = json!({ "access_token": format!("token-of-{}", seen.json()["user_id"].as_str().unwrap()), "expires_in": 3600 });
        ready(respond_json(200, &json!({ "active": true, "access_token": issued })))
    })
    .await;
    let endpoint = format!(
        "upstream.declared_schemes = true\n\
         upstream.headers.X-Key = 'fixed'\nupstream.sticky_cookies = ['route']\n[endpoints.main.token_exchange]\n\
         grant = 'workos-pipes'\nurl = '{}'\nclient_secret = 'sk'\nconnection = 'github'\nconnect_url = 'https://app.example'",
        pipes.url
    );
    let rig = start(&server, "", &endpoint).await;
    let mut connections = Vec::new();
    for user in ["alice", "bob"] {
        let number = rig.user(user).connect(json!({})).await.pid().await;
        assert_eq!(rig.user(user).pid().await, number);
        assert_eq!(rig.user(user).post(call("admin")).send().await.status, 403);
        let own: Vec<_> =
            server.seen().into_iter().filter(|seen| seen.header("x-auth-subject") == Some(user)).collect();
        assert_eq!(own[0].method, "GET");
        for seen in &own {
            let token = format!("Bearer token-of-{user}");
            assert_eq!([seen.header("authorization"), seen.header("x-key")], [Some(&*token), Some("fixed")]);
        }
        assert_eq!(own.len(), server.hits(&format!("/messages?id={number}")) + 1);
        assert!(own[1..].iter().all(|seen| seen.header("cookie") == Some(&format!("route={number}"))));
        connections.push(number);
    }
    assert_ne!(connections[0], connections[1]);
    assert!(posted(&server, "admin").is_empty());
}

#[tokio::test]
async fn a_call_with_another_forwarded_value_does_not_use_the_connection_that_was_opened_with_the_first() {
    let server = server("/messages?id=").await;
    let rig = start(&server, "", &format!("{UNLISTED}forward_headers = ['X-Team']")).await;
    for team in ["red", "blue"] {
        let number = rig.user("alice").header("x-team", team).pid().await.as_u64().unwrap() as usize;
        let streams: Vec<_> = server.seen().into_iter().filter(|seen| seen.method == "GET").collect();
        assert_eq!(streams[number].header("x-team"), Some(team));
    }
}

#[tokio::test]
async fn a_call_whose_stream_drops_fails_once_and_the_next_shakes_hands_anew() {
    let server = server("/messages?id=").await;
    let rig = start(&server, "", UNLISTED).await;
    let alice = rig.user("alice").connect(json!({})).await;
    for (number, tool) in ["drop", "forget"].into_iter().enumerate() {
        assert_eq!(alice.post(call(tool)).send().await.status, 502);
        assert_eq!(alice.pid().await, number + 1);
        assert_eq!((posted(&server, tool).len(), posted(&server, "clientInfo").len()), (1, number + 2));
    }
}

#[tokio::test]
async fn a_refused_post_or_a_result_over_the_limit_fails_only_its_own_call() {
    let server = server("/messages?id=").await;
    let rig = start(&server, "max_response_size = '1MiB'", UNLISTED).await;
    let alice = rig.user("alice");
    assert_eq!(alice.post(call("refuse")).send().await.status, 502);
    assert!(alice.post(call("big")).send().await.text.contains("max_response_size"));
    assert_eq!(alice.pid().await, 0);
}

#[tokio::test]
async fn its_request_reaches_the_client_and_a_newer_client_falls_back() {
    let server = server("/messages?id=").await;
    let rig = start(&server, "", UNLISTED).await;
    let probe = rig.user("alice").stateless("server/discover", json!({})).send().await;
    assert_eq!((probe.status, &probe.json()["error"]["code"], server.seen().len()), (400, &json!(-32600), 0));
    let alice = rig.user("alice").connect(json!({ "elicitation": {} })).await;
    let mut events = Events::open(alice.post(call("ask"))).await;
    alice.tell(json!({ "id": events.next().await["id"], "result": { "action": "accept" } })).await;
    eventually("the server has the answer", async || posted(&server, "accept").len() == 1).await;
    assert_eq!(posted(&server, "accept")[0].json()["id"], 0);
}

#[tokio::test]
async fn an_endpoint_on_another_origin_gets_no_request() {
    let other = server("/").await;
    for prefix in ["http:", ""] {
        let server = server(&format!("{prefix}//{}/messages?id=", other.addr)).await;
        let rig = start(&server, "", UNLISTED).await;
        assert_eq!(rig.user("alice").post(initialize()).send().await.status, 502);
        rig.gateway.logged(&["`endpoint`", &other.url, &server.url]).await;
        assert_eq!((other.seen().len(), server.seen().len()), (0, 1));
    }
}

#[tokio::test]
async fn a_transport_that_does_not_fit_the_server_is_named_in_the_log() {
    let server = Mock::start(|_| ready(respond(405, &[], ""))).await;
    let rig = Rig::with(Setup::new(), "", &format!("upstream.url = '{}/sse'", server.url)).await;
    rig.gateway.logged(&["405", "transport = ", "sse"]).await;
    start(&server, "", "").await.gateway.logged(&["405", "remove upstream.transport"]).await;
}

#[tokio::test]
async fn beside_another_server_it_is_named_while_it_is_down_and_serves_the_same_session_when_it_is_back() {
    let old = server("/messages?id=").await;
    let program = command(&[]).replace("upstream.", "upstreams.new.");
    let upstreams =
        format!("{program}upstreams.old = {{ url = '{}/sse', transport = 'sse', prefix = 'old_' }}", old.url);
    let rig = Rig::with(Setup::new(), "", &upstreams).await;
    let reply = rig.user("alice").post(initialize()).send().await;
    let alice = rig.user("alice").header("mcp-session-id", reply.header("mcp-session-id").unwrap());
    assert!(alice.run("old_who", json!({})).await["pid"].is_number());

    let address = old.addr;
    drop(old);
    rig.gateway.logged(&["the connection to", "has failed"]).await;
    let failed = alice.run("old_who", json!({})).await;
    assert!(failed["isError"] == true && failed.to_string().contains("old"), "{failed}");
    alice.pid().await;
    let old = server_at(address, "/messages?id=").await;
    assert!(alice.run("old_who", json!({})).await["pid"].is_number());
    assert_eq!(posted(&old, r#""who""#).len(), 1);
}
