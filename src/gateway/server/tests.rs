//! What the gateway does when a peer stays quiet. These limits are fixed and long, so the gateway
//! runs in the test's process, on a paused clock, between real sockets. Each test checks that a
//! limit comes, and not too soon.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::time::{Instant, advance, sleep, timeout};

use super::State;
use super::connection::{self, Role};
use crate::base::crypto::{digest, hex};
use crate::config::{self, Source};
use crate::gateway::Gateway;

const CALL: &str = r#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"echo"}}"#;
const RESULT: &str = r#"{"jsonrpc":"2.0","id":1,"result":{"content":[]}}"#;
const HEADERS: &str = "host: gw.example\r\nauthorization: Bearer dwk_ci\r\naccept: application/json, text/event-stream";
const EVENTS: &str = "HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\n\r\n";

struct Rig {
    state: Arc<State>,
    upstream: TcpListener,
}

impl Rig {
    async fn start(endpoint: &str) -> Self {
        tokio::spawn(run_the_clock());
        let upstream = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let text = format!(
            "server = {{ public_url = 'https://gw.example', audit = false }}
            providers.robots = {{ kind = 'api-keys', keys = [{{ sha256 = '{}', subject = 'ci' }}] }}
            [endpoints.main]
            upstream.url = 'http://{}/mcp'
            upstream.declared_schemes = false
            {endpoint}",
            hex(&digest(b"dwk_ci")),
            upstream.local_addr().unwrap(),
        );
        let config = config::load(&Source::from_text(Path::new("config.toml"), &text)).unwrap().config;
        let state = State { gateway: Gateway::new(config), draining: false.into(), closing: watch::Sender::new(false) };
        Self { state: Arc::new(state), upstream }
    }

    /// A client's connection, on which `bytes` have been written.
    async fn connect(&self, bytes: &str) -> TcpStream {
        let (listener, socket) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), TcpSocket::new_v4().unwrap());
        socket.set_recv_buffer_size(16 * 1024).unwrap();
        let mut client = socket.connect(listener.local_addr().unwrap()).await.unwrap();
        let (stream, peer) = listener.accept().await.unwrap();
        tokio::spawn(connection::serve(stream.into_std().unwrap(), peer.ip(), self.state.clone(), Role::Public));
        client.set_nodelay(true).unwrap();
        write(&mut client, bytes).await;
        client
    }

    /// The upstream's end of the next request, which has been read.
    async fn accept(&self) -> TcpStream {
        let (mut upstream, _) = within(10, self.upstream.accept()).await.unwrap();
        upstream.set_nodelay(true).unwrap();
        if read_through(&mut upstream, "\r\n\r\n").await.starts_with("POST") {
            read_through(&mut upstream, CALL).await;
        }
        upstream
    }

    /// The client's and the upstream's end of an event stream whose head has come.
    async fn stream(&self, request: &str) -> (TcpStream, TcpStream) {
        let (mut client, mut upstream) = (self.connect(request).await, self.accept().await);
        write(&mut upstream, EVENTS).await;
        assert!(read_through(&mut client, "\r\n\r\n").await.starts_with("HTTP/1.1 200"));
        (client, upstream)
    }

    /// Answers the call that `client` has sent, after `pause` seconds.
    async fn answer(&self, client: &mut TcpStream, pause: u64) {
        let mut upstream = self.accept().await;
        sleep(Duration::from_secs(pause)).await;
        write(&mut upstream, &json_reply(RESULT)).await;
        assert!(read_through(client, RESULT).await.starts_with("HTTP/1.1 200"));
    }
}

/// Left to itself, a paused clock jumps to the next timer while bytes are still on their way. This
/// keeps the runtime busy, and moves the clock by a tenth of a second at a time.
async fn run_the_clock() {
    loop {
        for _ in 0..10 {
            tokio::task::yield_now().await;
        }
        std::thread::sleep(Duration::from_millis(1));
        advance(Duration::from_millis(100)).await;
    }
}

fn post(body: &str, size: usize) -> String {
    format!("POST /mcp HTTP/1.1\r\n{HEADERS}\r\ncontent-type: application/json\r\ncontent-length: {size}\r\n\r\n{body}")
}

fn call() -> String {
    post(CALL, CALL.len())
}

fn listen() -> String {
    format!("GET /mcp HTTP/1.1\r\n{HEADERS}\r\n\r\n")
}

fn json_reply(body: &str) -> String {
    let head = "HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-type: application/json";
    format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len())
}

async fn write(stream: &mut TcpStream, text: &str) {
    stream.write_all(text.as_bytes()).await.unwrap();
}

async fn read_through(stream: &mut TcpStream, end: &str) -> String {
    let mut read = String::new();
    while !read.ends_with(end) {
        read.push(within(60, stream.read_u8()).await.unwrap_or_else(|_| panic!("closed after {read:?}")).into());
    }
    read
}

async fn read_rest(stream: &mut TcpStream) -> String {
    let mut rest = String::new();
    stream.read_to_string(&mut rest).await.unwrap();
    rest
}

async fn within<T>(seconds: u64, event: impl Future<Output = T>) -> T {
    timeout(Duration::from_secs(seconds), event).await.expect("it comes in time")
}

/// Waits for `event`, which must take at least `seconds`, and not much longer.
async fn after<T>(seconds: u64, event: impl Future<Output = T>) -> T {
    let began = Instant::now();
    let outcome = within(seconds + 30, event).await;
    assert!(began.elapsed().as_secs() >= seconds, "it came after only {:?}", began.elapsed());
    outcome
}

#[tokio::test(start_paused = true)]
async fn an_idle_connection_is_closed() {
    let rig = Rig::start("").await;
    let mut client = rig.connect(&call()).await;
    rig.answer(&mut client, 0).await;
    assert_eq!(after(115, read_rest(&mut client)).await, "");
}

#[tokio::test(start_paused = true)]
async fn a_slow_call_and_a_pause_between_calls_are_not_cut() {
    let rig = Rig::start("").await;
    let mut client = rig.connect(&call()).await;
    rig.answer(&mut client, 38).await;
    sleep(Duration::from_secs(100)).await;
    write(&mut client, &call()).await;
    rig.answer(&mut client, 0).await;
}

#[tokio::test(start_paused = true)]
async fn a_quiet_stream_gets_heartbeats_and_outlasts_the_upstreams_timeout() {
    let rig = Rig::start("upstream.timeout = '15s'").await;
    for request in [call(), listen()] {
        let (mut client, mut upstream) = rig.stream(&request).await;
        for _ in 0..2 {
            let chunk = after(15, read_through(&mut client, "\n\n\r\n")).await;
            assert!(chunk.lines().nth(1).unwrap().starts_with(':'), "{chunk:?}");
        }
        write(&mut upstream, &format!("data: {RESULT}\n\n")).await;
        read_through(&mut client, RESULT).await;
    }
}

#[tokio::test(start_paused = true)]
async fn no_heartbeat_lands_inside_an_event() {
    let rig = Rig::start("").await;
    for (first, second) in [("data: {\"a\"", ":1}\n\n"), ("data: {\"a\"\r\n", "data: :1}\r\n\r\n")] {
        for request in [call(), listen()] {
            let (mut client, mut upstream) = rig.stream(&request).await;
            write(&mut upstream, first).await;
            sleep(Duration::from_secs(26)).await;
            write(&mut upstream, second).await;
            let read = read_through(&mut client, second).await;
            assert!(read.ends_with(&format!("{first}{second}")), "{read:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_connection_is_closed() {
    let rig = Rig::start("").await;
    assert_eq!(after(9, read_rest(&mut rig.connect("").await)).await, "");
}

#[tokio::test(start_paused = true)]
async fn neither_a_byte_now_and_then_nor_an_earlier_request_buys_a_head_more_time() {
    let rig = Rig::start("").await;
    for earlier in [String::new(), call()] {
        let mut client = rig.connect(&earlier).await;
        if !earlier.is_empty() {
            rig.answer(&mut client, 0).await;
        }
        write(&mut client, "POST /mcp HTTP/1.1\r\nx: ").await;
        let drip = async {
            while client.write_all(b"x").await.is_ok() {
                sleep(Duration::from_millis(500)).await;
            }
        };
        after(9, drip).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_body_gets_408() {
    let rig = Rig::start("").await;
    let mut client = rig.connect(&post("{", 100)).await;
    assert!(after(29, read_through(&mut client, "\r\n")).await.starts_with("HTTP/1.1 408"));
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_stops_is_cut_and_its_upstream_let_go() {
    let rig = Rig::start("").await;
    let (_unread, mut upstream) = rig.stream(&call()).await;
    let event = format!("data: \"{}\"\n\n", "x".repeat(1 << 16));
    after(29, async { while upstream.write_all(event.as_bytes()).await.is_ok() {} }).await;
}

#[tokio::test(start_paused = true)]
async fn a_slow_but_steady_reader_gets_all_of_a_large_reply() {
    let rig = Rig::start("").await;
    let result = RESULT.replace("[]", &format!("[\"{}\"]", "x".repeat(8 << 20)));
    let (mut client, mut upstream) = (rig.connect(&call()).await, rig.accept().await);
    let reply = json_reply(&result);
    tokio::spawn(async move { write(&mut upstream, &reply).await });
    read_through(&mut client, "\r\n\r\n").await;
    let mut received = vec![0; result.len()];
    // For longer than a client may go without reading.
    let (start, rest) = received.split_at_mut(80 * 8 * 1024);
    for piece in start.chunks_mut(8 * 1024) {
        client.read_exact(piece).await.unwrap();
        sleep(Duration::from_millis(500)).await;
    }
    client.read_exact(rest).await.unwrap();
    assert!(received == result.as_bytes());
}
