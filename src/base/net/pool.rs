//! Idle connections, and the rule for when one may carry another request. Each thread keeps its own
//! pool, so a call takes no lock and wakes no other thread.
//!
//! A call that crosses a server's close of an idle connection is lost, and cannot be sent again,
//! since it may have run. So a connection is left alone around the times when servers close one.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, Response, StatusCode, Version};

use super::http1::{Http1Connection, READ_BUFFER};
use super::request::Options;
use super::reqwest_connection::ReqwestConnection;

const MAX_IDLE: usize = 256;
const SWEEP_EVERY: Duration = Duration::from_secs(1);
/// gunicorn closes at its first wake after 2 s, which is up to a second later, and a call on another
/// connection wakes it. uvicorn, Apache and Node close after 5, and Node may add a second.
const CLOSING_TIMES: [Range<Duration>; 2] = [around(2, 3), around(5, 6)];
/// For the way there and back, and for two clocks that did not start at once.
const MARGIN: Duration = Duration::from_millis(500);
/// Balancers close after 60 s or more.
const TLS_LIFETIME: Duration = Duration::from_secs(55);
/// Without TLS, a new connection costs little.
const PLAIN_LIFETIME: Duration = Duration::from_secs(20);
/// The runtime's view of a socket that was read to its end this recently is as good as the kernel's.
const JUST_READ: Duration = Duration::from_micros(500);

static KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

thread_local! {
    static POOL: RefCell<Pool> = const { RefCell::new(Pool { idle: VecDeque::new(), has_sweeper: false }) };
}

struct Pool {
    /// Oldest first, each with the time at which it fell idle.
    idle: VecDeque<(Box<PooledConnection>, Instant)>,
    /// Whether a task is closing those that no further call comes for.
    has_sweeper: bool,
}

pub struct PooledConnection {
    pub transport: Transport,
    key: Key<Arc<str>>,
    /// How long it may stay idle.
    lifetime: Duration,
    /// An HTTP/2 server says which requests it took up before it closed, so the rest can be sent again.
    closes_safely: bool,
    /// It has carried a second request, so its server does not close after each reply without saying so.
    was_reused: bool,
}

pub enum Transport {
    Http1(Box<Http1Connection>),
    Reqwest(ReqwestConnection),
}

/// Which requests a connection serves.
#[derive(Clone, Copy)]
pub struct Key<Origin> {
    /// Another client may trust other roots, or use a proxy.
    pub client: u64,
    pub origin: Origin,
    pub options: Options,
}

pub fn take(key: Key<&str>) -> Option<Box<PooledConnection>> {
    let now = Instant::now();
    POOL.with_borrow_mut(|pool| {
        loop {
            let newest =
                pool.idle.iter().rposition(|(idle, since)| idle.serves(key) && idle.is_safe_after(now - *since))?;
            let (mut connection, since) = pool.idle.remove(newest)?;
            if connection.is_alive_after(now - since) {
                connection.was_reused = true;
                return Some(connection);
            }
        }
    })
}

/// Keeps a connection whose reply has been read to its end, if it can carry another request.
pub fn give_back(connection: Box<PooledConnection>) {
    let is_half_sent = matches!(&connection.transport, Transport::Http1(http1) if !http1.has_sent_all());
    if connection.lifetime.is_zero() || is_half_sent {
        return;
    }
    POOL.with_borrow_mut(|pool| {
        if pool.idle.len() == MAX_IDLE {
            pool.idle.pop_front();
        }
        pool.idle.push_back((connection, Instant::now()));
        if !pool.has_sweeper {
            pool.has_sweeper = true;
            tokio::spawn(sweep());
        }
    });
}

/// Every runtime here has one thread, so this task stays with its pool.
async fn sweep() {
    while POOL.with_borrow(|pool| pool.has_sweeper) {
        tokio::time::sleep(SWEEP_EVERY).await;
        POOL.with_borrow_mut(|pool| {
            pool.idle.retain_mut(|(connection, since)| connection.is_alive_after(since.elapsed()));
            pool.has_sweeper = !pool.idle.is_empty();
        });
    }
}

impl PooledConnection {
    pub fn new(Key { client, origin, options }: Key<&str>, transport: Transport) -> Box<Self> {
        let key = Key { client, origin: origin.into(), options };
        Box::new(Self { key, transport, lifetime: Duration::ZERO, closes_safely: false, was_reused: false })
    }

    /// Learns from the head of a reply how long the connection will be good afterwards.
    pub fn note_head<B>(&mut self, reply: &Response<B>) {
        let usual = if self.key.origin.starts_with("https:") { TLS_LIFETIME } else { PLAIN_LIFETIME };
        let announced = announced_timeout(reply.headers()).map_or(usual, |timeout| timeout.saturating_sub(MARGIN));
        self.lifetime = if ends_in_doubt(reply) { Duration::ZERO } else { usual.min(announced) };
        self.closes_safely = reply.version() == Version::HTTP_2;
    }

    /// A larger piece than usual shows that reqwest's buffer has grown, and an idle connection would keep it.
    pub fn note_piece(&mut self, size: usize) {
        if size > READ_BUFFER && matches!(self.transport, Transport::Reqwest(_)) {
            self.lifetime = Duration::ZERO;
        }
    }

    pub fn is_safe_after(&self, idle: Duration) -> bool {
        idle < self.lifetime && (self.closes_safely || !CLOSING_TIMES.iter().any(|time| time.contains(&idle)))
    }

    fn serves(&self, key: Key<&str>) -> bool {
        (self.key.client, self.key.options, &*self.key.origin) == (key.client, key.options, key.origin)
    }

    fn is_alive_after(&mut self, idle: Duration) -> bool {
        match &mut self.transport {
            _ if idle >= self.lifetime => false,
            // The runtime knows only what had come by its last turn, and asking the kernel takes a system call.
            Transport::Http1(http1) => http1.is_ready() && (self.was_reused && idle < JUST_READ || http1.is_quiet()),
            // It connects again by itself.
            Transport::Reqwest(_) => true,
        }
    }
}

const fn around(earliest: u64, latest: u64) -> Range<Duration> {
    Duration::from_secs(earliest).saturating_sub(MARGIN)..Duration::from_secs(latest).saturating_add(MARGIN)
}

/// From `Keep-Alive: timeout=5, max=100`.
fn announced_timeout(headers: &HeaderMap) -> Option<Duration> {
    let mut parameters = headers.get(&KEEP_ALIVE)?.to_str().ok()?.split(',');
    let seconds = parameters.find_map(|parameter| parameter.trim().strip_prefix("timeout="))?;
    seconds.parse().ok().map(Duration::from_secs)
}

/// Where the end of a reply is in any doubt, what follows must not be taken for another caller's.
fn ends_in_doubt<B>(reply: &Response<B>) -> bool {
    let headers = reply.headers();
    match reply.status() {
        StatusCode::SWITCHING_PROTOCOLS => true,
        StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED => {
            headers.contains_key(TRANSFER_ENCODING) || headers.get(CONTENT_LENGTH).is_some_and(|length| length != "0")
        }
        _ => false,
    }
}
