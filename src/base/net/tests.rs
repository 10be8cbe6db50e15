//! What depends on the very moment when bytes come, and so cannot be arranged from outside the process.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Response};
use http_body_util::BodyExt;

use super::body::exchange;
use super::http1::Http1Connection;
use super::pool::{self, Key, PooledConnection, Transport};
use super::request::Options;
use super::socket::connect_tcp;
use super::{Client, HttpUrl, OutboundRequest, ResponseBody, read_body};

/// More than the kernel takes while nobody reads.
const LARGE: usize = 32 << 20;
const EMPTY: &str = "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";
const LIMIT: Duration = Duration::from_secs(30);

fn key() -> Key<&'static str> {
    Key { client: 0, origin: "origin", options: Options::default() }
}

/// reqwest carries a fetch, and hyper's client any other request.
fn carried_as(is_fetch: bool, mut request: OutboundRequest<'_>) -> OutboundRequest<'_> {
    request.options.is_fetch = is_fetch;
    request
}

fn listen() -> (TcpListener, HttpUrl) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let target = HttpUrl::parse(&format!("http://{}", listener.local_addr().unwrap())).unwrap();
    (listener, target)
}

/// Sends `body` to a peer that says `reply` at the first byte, and then goes on with `then`.
async fn send<T: Send + 'static>(
    body: impl Into<Bytes>,
    reply: &str,
    then: impl FnOnce(TcpStream) -> T + Send + 'static,
) -> (Response<ResponseBody>, std::thread::JoinHandle<T>) {
    let (listener, target) = listen();
    let reply = reply.to_owned();
    let peer = std::thread::spawn(move || {
        let (mut far, _) = listener.accept().unwrap();
        far.set_nodelay(true).unwrap();
        far.read_exact(&mut [0]).unwrap();
        far.write_all(reply.as_bytes()).unwrap();
        then(far)
    });
    let stream = connect_tcp(target.url(), LIMIT).await.unwrap();
    let transport = Transport::Http1(Box::new(Http1Connection::handshake(Box::new(stream)).await.unwrap()));
    let request = OutboundRequest::new(Method::POST, &target, body.into());
    (exchange(PooledConnection::new(key(), transport), request).await.unwrap(), peer)
}

#[tokio::test]
async fn an_early_answer_is_heard_and_its_connection_is_not_used_again() {
    for (status, hangs_up) in [(200, false), (413, false), (413, true)] {
        let early = format!("HTTP/1.1 {status} X\r\nContent-Length: 2\r\n\r\nab");
        let (mut reply, _peer) = send(vec![b'x'; LARGE], &early, move |far| (!hangs_up).then_some(far)).await;
        assert_eq!(read_body(reply.body_mut(), 10).await.unwrap(), "ab");
        assert!(pool::take(key()).is_none());
    }
}

#[tokio::test]
async fn a_server_that_answers_early_and_reads_on_gets_the_whole_request() {
    for (head, rest) in [(EMPTY, ""), ("HTTP/1.1 400 X\r\nContent-Length: 2\r\n\r\n", "ab")] {
        let read_on = move |mut far: TcpStream| {
            far.read_exact(&mut vec![0; LARGE]).and_then(|()| far.write_all(rest.as_bytes())).map(|()| far)
        };
        let (mut reply, peer) = send(vec![b'x'; LARGE], head, read_on).await;
        assert_eq!(read_body(reply.body_mut(), 10).await.unwrap(), rest);
        peer.join().unwrap().unwrap();
    }
}

#[tokio::test]
async fn a_connection_is_used_again_only_if_nothing_has_come_since_its_reply() {
    for (at_once, later, closed, pooled) in
        [("", "", false, true), (EMPTY, "", false, false), ("", EMPTY, false, false), ("", "", true, false)]
    {
        let (_, peer) = send("x", &format!("{EMPTY}{at_once}"), |far| far).await;
        // The runtime gets no turn from here on, as while it parses a large call.
        let mut far = peer.join().unwrap();
        far.write_all(later.as_bytes()).unwrap();
        if closed {
            far.shutdown(Shutdown::Write).unwrap();
        }
        std::thread::sleep(Duration::from_millis(20));
        let connection = pool::take(key());
        assert_eq!(connection.is_some(), pooled, "{at_once:?} {later:?} {closed}");
    }
}

#[tokio::test]
async fn a_connection_is_left_alone_when_its_server_may_be_closing_it() {
    let safe_times = async |head: &str| {
        let (mut reply, _peer) = send("x", &format!("HTTP/1.1 {head}"), |far| far).await;
        read_body(reply.body_mut(), 10).await.unwrap();
        let connection = pool::take(key());
        let is_safe =
            |time: &u64| connection.as_ref().is_some_and(|idle| idle.is_safe_after(Duration::from_millis(*time)));
        [1000, 1900, 2100, 2700, 3100, 4000, 4900, 5100, 6000, 10_000, 60_000]
            .into_iter()
            .filter(is_safe)
            .collect::<Vec<_>>()
    };
    assert_eq!(safe_times("204 X\r\n\r\n").await, [1000, 4000, 10_000]);
    assert_eq!(safe_times("204 X\r\nKeep-Alive: max=9, timeout=3\r\n\r\n").await, [1000]);
    for doubtful in ["204 X\r\nConnection: close\r\n\r\n", "204 X\r\nContent-Length: 2\r\n\r\n"] {
        assert_eq!(safe_times(doubtful).await, [0; 0], "{doubtful:?}");
    }
}

#[tokio::test]
async fn a_reply_holds_nothing_of_its_request_and_is_read_in_small_pieces() {
    struct Watched(Arc<Vec<u8>>);
    impl AsRef<[u8]> for Watched {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }
    for is_fetch in [true, false] {
        let (listener, target) = listen();

        let peer = std::thread::spawn(move || {
            let (mut far, _) = listener.accept().unwrap();
            let mut request = Vec::new();
            while !request.ends_with(b"!") {
                let mut piece = [0; 4096];
                let size = far.read(&mut piece).unwrap();
                request.extend(&piece[..size]);
            }
            far.write_all(b"HTTP/1.1 200 OK\r\n\r\n").and_then(|()| far.write_all(&vec![b'x'; 4 << 20])).unwrap();
        });
        let body = Arc::new([vec![b'x'; 1 << 20], b"!".to_vec()].concat());
        let build = || OutboundRequest::new(Method::POST, &target, Bytes::from_owner(Watched(body.clone())));
        let mut reply = Client::new(Vec::new()).send(|| carried_as(is_fetch, build())).await.unwrap();
        assert_eq!(Arc::strong_count(&body), 1);
        let mut sizes = Vec::new();
        while let Some(frame) = reply.body_mut().frame().await {
            sizes.push(frame.unwrap().into_data().unwrap().len());
        }
        assert_eq!(sizes.iter().sum::<usize>(), 4 << 20);
        assert!(is_fetch || sizes.iter().all(|size| *size <= 32 << 10), "{sizes:?}");
        peer.join().unwrap();
    }
}

#[tokio::test]
async fn the_reply_to_head_has_no_body_whatever_it_announces() {
    for is_fetch in [true, false] {
        let (listener, target) = listen();

        let peer = std::thread::spawn(move || {
            let (mut far, _) = listener.accept().unwrap();
            far.read_exact(&mut [0]).unwrap();
            far.write_all(b"HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\nContent-Length: 9\r\n\r\n").map(|()| far)
        });
        let build = || carried_as(is_fetch, OutboundRequest::new(Method::HEAD, &target, Bytes::new()).accept_gzip());
        let mut reply = Client::new(Vec::new()).send(build).await.unwrap();
        assert_eq!(read_body(reply.body_mut(), 0).await.unwrap(), "");
        peer.join().unwrap().unwrap();
    }
}
