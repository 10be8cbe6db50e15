//! How Doorward's own requests travel: HTTP/2, compression, TLS, and connections that are used again.

use std::future::ready;
use std::io::Write;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;
use futures_util::future::join_all;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::PrivateKeyDer;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::rig::events::Events;
use super::rig::wire::{Wire, json_reply, read_message};
use super::rig::*;
use crate::support::client::{call, rpc};
use crate::support::eventually;
use crate::support::mock::{Mock, Response, Seen, respond, respond_json, respond_stream};
use crate::support::stack::Plan;
use crate::support::upstream::usual_answer;

/// A TLS server on loopback with a self-signed certificate.
struct Secure {
    url: String,
    certificate: String,
    wire: Wire,
}

impl Secure {
    async fn start<F>(protocol: &str, serve: impl Fn(TlsStream<TcpStream>) -> F + Clone + Send + 'static) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let own = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let key = PrivateKeyDer::Pkcs8(own.signing_key.serialize_der().into());
        let config =
            ServerConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions();
        let config = config.unwrap().with_no_client_auth().with_single_cert(vec![own.cert.der().clone()], key);
        let mut config = config.unwrap();
        config.alpn_protocols = vec![protocol.into()];
        let acceptor = TlsAcceptor::from(Arc::new(config));
        let wire = Wire::start(move |stream| {
            let (handshake, serve) = (acceptor.accept(stream), serve.clone());
            async move {
                if let Ok(stream) = handshake.await {
                    serve(stream).await;
                }
            }
        })
        .await;
        Self { url: format!("https://{}", wire.addr), certificate: own.cert.pem(), wire }
    }

    /// Speaks nothing but HTTP/2, and allows two streams on a connection.
    async fn http2(answer: impl Fn(Seen) -> Response + Send + Sync + 'static) -> Self {
        let answer = Arc::new(answer);
        Self::start("h2", move |stream| {
            let answer = answer.clone();
            let service = service_fn(move |request: http::Request<Incoming>| {
                let answer = answer.clone();
                async move {
                    let (head, body) = request.into_parts();
                    let (method, path) = (head.method.to_string(), head.uri.path().to_owned());
                    let body = body.collect().await?.to_bytes();
                    Ok::<_, hyper::Error>(answer(Seen { method, path, headers: head.headers, body }))
                }
            });
            let mut server = http2::Builder::new(TokioExecutor::new());
            let serving = server.max_concurrent_streams(2).serve_connection(TokioIo::new(stream), service);
            async move { drop(serving.await) }
        })
        .await
    }

    fn trusted_by(&self, plan: Plan) -> Plan {
        plan.server("ca_file = 'ca.pem'").setup(|setup| setup.file("ca.pem", &self.certificate))
    }
}

fn gzipped(seen: &Seen, text: String) -> Response {
    assert_eq!(seen.header("accept-encoding"), Some("gzip"));
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    respond(200, &[("content-type", "application/json"), ("content-encoding", "gzip")], encoder.finish().unwrap())
}

#[tokio::test]
async fn keys_a_handler_and_an_upstream_may_speak_only_http2() {
    let plan = Plan::new().await.server("workers = 1");
    let keys = json!({"keys": [plan.idp.key.jwk()]});
    let server = Secure::http2(move |seen| match (&*seen.method, &*seen.path) {
        (_, "/keys") => respond_json(200, &keys),
        (_, "/order") => respond_json(200, &seen.json()),
        ("GET", _) => {
            let (feed, reply) = respond_stream("text/event-stream");
            tokio::spawn(async move { feed.closed().await });
            reply
        }
        _ => usual_answer(&seen),
    })
    .await;
    let url = &server.url;
    let plan = server.trusted_by(plan).provider(&format!("jwks_url = '{url}/keys'"));
    let rig = Rig::before(plan, &format!("{url}/mcp"), &format!("tools.order.handler = '{url}/order'")).await;
    // Larger than the window, both ways.
    let arguments = json!({"note": "x".repeat(300_000)});
    assert_eq!(rig.ask(call_with("order", arguments.clone())).send().await.result()["structuredContent"], arguments);

    // More listening streams than the server allows on a connection hold up no call.
    let _streams = join_all((0..4).map(|_| Events::open(rig.listen()))).await;
    assert_eq!(rig.use_tool("echo").await.result(), text_result("echo"));
}

#[tokio::test]
async fn an_https_upstream_gets_the_host_that_is_configured() {
    let plan = Plan::new().await;
    let behind = plan.upstream.mock.addr;
    let server = Secure::start("http/1.1", move |mut stream| async move {
        tokio::io::copy_bidirectional(&mut stream, &mut TcpStream::connect(behind).await.unwrap()).await.ok();
    })
    .await;
    let url = format!("{}/mcp", server.url);
    let rig = Rig::before(server.trusted_by(plan), &url, "upstream.headers.Host = 'app.internal'").await;
    // More than TLS and the kernel take at once.
    rig.ask(call_with("echo", json!({"note": "x".repeat(3 << 20)}))).send().await.result();
    let seen = rig.upstream.last_call();
    assert_eq!((seen.header("host"), seen.header("accept-encoding")), (Some("app.internal"), None));
}

#[tokio::test]
async fn a_gzipped_key_set_is_read_unless_it_is_too_large_unpacked() {
    for (padding, status) in [(1000, 200), (2 << 20, 503)] {
        let plan = Plan::new().await;
        let set = json!({"keys": [plan.idp.key.jwk()], "padding": " ".repeat(padding)});
        let keys = Mock::start(move |seen| ready(gzipped(&seen, set.to_string()))).await;
        let stack = plan.provider(&format!("jwks_url = '{}'", keys.url)).start_unready("").await;
        assert_eq!(stack.call("echo").bearer(&stack.token("")).send().await.status, status);
        assert_eq!(stack.upstream.calls().len(), usize::from(status == 200));
        if status == 503 {
            stack.gateway.logged(&["larger than 1048576 bytes"]).await;
        }
    }
}

#[tokio::test]
async fn a_handler_may_gzip_within_the_limit_and_an_upstream_is_never_asked_to() {
    let note = |seen: &Seen| json!({"note": "x".repeat(seen.json()["size"].as_u64().unwrap() as usize)});
    let handler = Mock::start(move |seen| ready(gzipped(&seen, note(&seen).to_string()))).await;
    let plan = Plan::new().await.server("max_response_size = '64KiB'");
    let rig = Rig::of(plan, &format!("tools.order.handler = '{}'", handler.url)).await;
    let order = async |size: usize| rig.ask(call_with("order", json!({"size": size}))).send().await.result();
    assert_eq!(order(3).await["structuredContent"], json!({"note": "xxx"}));
    assert!(order(1 << 20).await["content"][0]["text"].as_str().unwrap().contains("too large"));

    rig.ask(call("echo")).header("accept-encoding", "gzip").send().await.result();
    assert!(rig.upstream.mock.seen().iter().all(|seen| seen.header("accept-encoding").is_none()));
}

#[tokio::test]
async fn keys_are_fetched_from_a_url_that_serves_only_their_own_media_type() {
    const TYPE: &str = "application/jwk-set+json";
    let plan = Plan::new().await;
    let set = json!({"keys": [plan.idp.key.jwk()]});
    let keys = Mock::start(move |seen| {
        let is_taken = seen.header("accept").unwrap().split(',').any(|it| it.trim() == TYPE);
        ready(if is_taken { respond(200, &[("content-type", TYPE)], set.to_string()) } else { respond(406, &[], "") })
    })
    .await;
    Rig::of(plan.provider(&format!("jwks_url = '{}'", keys.url)), "").await.use_tool("echo").await.result();
}

#[tokio::test]
async fn a_self_signed_provider_is_refused_with_the_setting_named_until_the_systems_roots_appear() {
    let plan = Plan::new().await;
    let keys = json!({"keys": [plan.idp.key.jwk()]});
    let server = Secure::http2(move |_| respond_json(200, &keys)).await;
    let plan = plan.provider(&format!("jwks_url = '{}'", server.url)).setup(|setup| {
        let [file, folder] = ["system.pem", "certs"].map(|name| setup.path(name).display().to_string());
        setup.env("SSL_CERT_FILE", &file).env("SSL_CERT_DIR", &folder)
    });
    let stack = plan.start_unready("").await;
    let request = stack.call("echo").bearer(&stack.token(""));
    assert_error(&request.clone().send().await, 503);
    stack.gateway.logged(&[&server.url, "certificate", "server.ca_file"]).await;
    assert!(stack.upstream.calls().is_empty());

    std::fs::write(stack.gateway.setup.path("system.pem"), &server.certificate).unwrap();
    eventually("calls pass", async || request.clone().send().await.status == 200).await;
}

#[tokio::test]
async fn a_tls_reply_that_ends_by_closing_is_whole_only_if_tls_says_so() {
    let server = Secure::start("http/1.1", async |mut stream: TlsStream<TcpStream>| {
        let mut request = String::new();
        while !request.contains("-end") {
            request.push(stream.read_u8().await.unwrap().into());
        }
        let _ = stream.read(&mut [0; 1024]).await;
        let (kind, body) = match request.starts_with("POST /order") {
            true => ("text/plain", "You owe 10".to_owned()),
            false => ("application/json", response(json!({"tools": []})).to_string()),
        };
        stream.write_all(format!("HTTP/1.1 200 OK\r\ncontent-type: {kind}\r\n\r\n{body}").as_bytes()).await.unwrap();
        stream.flush().await.unwrap();
        if request.contains("clean-end") {
            stream.shutdown().await.unwrap();
        }
    })
    .await;
    let url = &server.url;
    let config = format!("{UNLISTED}tools.order.handler = '{url}/order'");
    let rig = Rig::before(server.trusted_by(Plan::new().await), &format!("{url}/mcp"), &config).await;
    let list = async |end: &str| rig.ask(rpc("tools/list", json!({"_meta": {"how": end}}))).send().await;
    let order = async |end: &str| rig.ask(call_with("order", json!({"how": end}))).send().await.result();
    list("clean-end").await.result();
    assert_failed(&list("cut-end").await, 502);
    assert_eq!(order("clean-end").await["content"][0]["text"], "You owe 10");
    assert_eq!(order("cut-end").await["isError"], true);
}

#[tokio::test]
async fn a_large_tls_reply_that_is_cut_while_it_is_relayed_breaks_for_the_client_too() {
    let whole = response(json!({"text": "x".repeat(1 << 20)})).to_string();
    let sent = whole.clone();
    let server = Secure::start("http/1.1", move |mut stream| {
        let sent = sent.clone();
        async move {
            let mut request = String::new();
            while !request.contains("-end") {
                request.push(stream.read_u8().await.unwrap().into());
            }
            let _ = stream.read(&mut [0; 1024]).await;
            let is_clean = request.contains("clean-end");
            let body = if is_clean { &sent } else { &sent[..sent.len() / 2] };
            let reply = format!("HTTP/1.1 200 OK\r\ncontent-type: application/json\r\n\r\n{body}");
            stream.write_all(reply.as_bytes()).await.unwrap();
            if is_clean { stream.shutdown().await } else { stream.flush().await }.unwrap();
        }
    })
    .await;
    let rig = Rig::before(server.trusted_by(Plan::new().await), &format!("{}/mcp", server.url), UNLISTED).await;
    assert!(rig.ask(call_with("whole", json!({"how": "clean-end"}))).send().await.text == whole);
    if let Ok(mut reply) = rig.ask(call_with("half", json!({"how": "cut-end"}))).try_open().await
        && reply.status != 502
    {
        while reply.chunk().await.expect("a broken body, not an end").is_ok() {}
    }
    rig.gateway.audited(|record| record["tool"] == "half" && record["outcome"] == "failed").await;
}

#[tokio::test]
async fn a_reply_ends_where_its_framing_says_and_broken_framing_is_an_error() {
    let body = response(json!({"tools": []})).to_string();
    let (size, (start, rest)) = (body.len(), body.split_at(10));
    let head = |start: &str, lines: &str| format!("HTTP/{start}\r\ncontent-type: application/json\r\n{lines}\r\n");
    let ok = |lines: &str| head("1.1 200 OK", lines);
    let chunked = ok("Transfer-Encoding: Chunked\r\n");
    let chunks = format!("A;x=y\r\n{start}\r\n{:x}\r\n{rest}\r\n", rest.len());
    for (reply, is_whole) in [
        (ok(&format!("Content-Length: {size}\r\nX:\r\n")) + &body + "more", true),
        (ok(&format!("content-length: {size}, {size}\r\n")) + &body, true),
        (format!("HTTP/1.1 100 Continue\r\n\r\n{}{body}", ok("")), true),
        (head("1.0 200", "") + &body, true),
        (format!("{chunked}{chunks}0\r\nT: v\r\n\r\n"), true),
        (ok("Content-Length: 1\r\nTransfer-Encoding: chunked\r\n") + &chunks + "0\r\n\r\n", true),
        (head("2 200", "") + &body, false),
        (head("1.1 099 X", "") + &body, false),
        (ok(&format!("Content-Length: {}\r\n", size + 1)) + &body, false),
        (ok(&format!("Content-Length: {size}\r\nContent-Length: 2\r\n")) + &body, false),
        (ok(&format!("Content-Length: +{size}\r\n")) + &body, false),
        (ok("Transfer-Encoding: gzip, chunked\r\n") + &chunks + "0\r\n\r\n", false),
        (ok(&"Transfer-Encoding: chunked\r\n".repeat(2)) + &chunks + "0\r\n\r\n", false),
        (ok("Transfer-Encoding: gzip\r\n") + &body, false),
        (format!("{chunked}{chunks}"), false),
        (format!("{chunked}{size:x}\r\n{body}xx0\r\n\r\n"), false),
        (format!("{chunked}FFFFFFFFFFFFFFFFF\r\n{body}"), false),
    ] {
        let sent = reply.clone();
        let wire = Wire::start(move |mut stream| {
            let sent = sent.clone();
            async move {
                read_message(&mut stream).await;
                for piece in sent.as_bytes().chunks(7) {
                    stream.write_all(piece).await.ok();
                }
            }
        })
        .await;
        let rig = Rig::before(Plan::new().await, &wire.url(), UNLISTED).await;
        let status = rig.ask(rpc("tools/list", json!({}))).send().await.status;
        assert_eq!(status, if is_whole { 200 } else { 502 }, "{reply:?}");
    }
}

#[tokio::test]
async fn a_connection_outlasts_a_persons_pause() {
    let plan = Plan::new().await.server("workers = 1");
    let plain = Wire::forward(plan.upstream.mock.addr).await;
    let secure = Secure::http2(|_| respond_json(200, &json!({}))).await;
    let config = format!("{UNLISTED}tools.order.handler = '{}'", secure.url);
    let rig = Rig::before(secure.trusted_by(plan), &plain.url(), &config).await;
    for pause in [0, 7] {
        sleep(Duration::from_secs(pause)).await;
        rig.use_tool("echo").await.result();
        assert_eq!(rig.use_tool("order").await.result()["structuredContent"], json!({}));
    }
    // It takes one handshake to learn that a server speaks HTTP/2.
    assert_eq!((plain.connections(), secure.wire.connections()), (1, 2));
}

/// The close of a real server is lost on a call only if the two cross. This one makes sure that
/// they do: it drops each request that comes on a connection that has been idle for a time in `closing`.
async fn closing_within(closing: Range<Duration>, served: Arc<AtomicUsize>) -> Wire {
    Wire::start(move |mut stream| {
        let (served, closing) = (served.clone(), closing.clone());
        async move {
            let mut answered = Instant::now();
            while read_message(&mut stream).await.is_some() && !closing.contains(&answered.elapsed()) {
                served.fetch_add(1, Relaxed);
                stream.write_all(json_reply(response(json!({}))).as_bytes()).await.unwrap();
                answered = Instant::now();
            }
        }
    })
    .await
}

#[tokio::test]
async fn a_server_that_closes_idle_connections_after_two_or_five_seconds_costs_no_call() {
    let at_the_pace_of = async |seconds: u64, tool: &str| {
        let (idle, served) = (Duration::from_secs(seconds), Arc::new(AtomicUsize::new(0)));
        let closing = idle..idle + Duration::from_secs(1);
        let wire = closing_within(closing.clone(), served.clone()).await;
        let config = format!("{UNLISTED}tools.order.handler = '{}'", wire.url());
        let rig = Rig::before(Plan::new().await.server("workers = 1"), &wire.url(), &config).await;
        let five_calls = async || {
            let before = served.load(Relaxed);
            for reply in join_all((0..5).map(|_| rig.use_tool(tool))).await {
                assert_ne!(reply.result()["isError"], true, "{tool} after {seconds} s");
            }
            assert_eq!(served.load(Relaxed), before + 5);
        };
        // On a busy machine a round may come too late to cross a close, and then does not count.
        eventually("calls have come while the server was closing", async || {
            let began = Instant::now();
            five_calls().await;
            sleep(idle).await;
            five_calls().await;
            closing.contains(&began.elapsed())
        })
        .await;
    };
    tokio::join!(
        at_the_pace_of(2, "echo"),
        at_the_pace_of(2, "order"),
        at_the_pace_of(5, "echo"),
        at_the_pace_of(5, "order")
    );
}
