//! A connection of either kind, and the rule for when it may carry another request.
//!
//! A call that crosses a server's close of an idle connection is lost, and cannot be sent again,
//! since it may have run. So a connection is left alone around the times when servers close one.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, Response, StatusCode, Version};

use super::hop::{Hop, READ_BUFFER};
use super::lane::{Lane, Needs};

/// gunicorn closes at its first wake after 2 s, which is up to a second later, and a call on another
/// connection wakes it. uvicorn, Apache and Node close after 5, and Node may add a second.
const CLOSING_TIMES: [Range<Duration>; 2] = [around(2, 3), around(5, 6)];
/// For the way there and back, and for two clocks that did not start at once.
const MARGIN: Duration = Duration::from_millis(500);
/// Balancers close after 60 s or more.
const TLS_LIFETIME: Duration = Duration::from_secs(55);
/// Without TLS, a new connection costs little.
const PLAIN_LIFETIME: Duration = Duration::from_secs(20);

pub struct Link {
    pub key: Key,
    pub carrier: Carrier,
    /// How long it may stay idle.
    lifetime: Duration,
    /// An HTTP/2 server says which requests it took up before it closed, so the rest can be sent again.
    closes_safely: bool,
}

pub enum Carrier {
    Hop(Box<Hop>),
    Lane(Lane),
}

/// Which requests a link serves.
#[derive(PartialEq)]
pub struct Key {
    /// Another client may trust other roots, or go another way.
    pub client: u64,
    pub origin: Arc<str>,
    pub needs: Needs,
}

impl Link {
    pub fn new(key: Key, carrier: Carrier) -> Box<Self> {
        Box::new(Self { key, carrier, lifetime: Duration::ZERO, closes_safely: false })
    }

    /// Learns from the head of a reply how long the connection will be good afterwards.
    pub fn heed<B>(&mut self, reply: &Response<B>) {
        let usual = if self.key.origin.starts_with("https:") { TLS_LIFETIME } else { PLAIN_LIFETIME };
        let announced = announced_timeout(reply.headers()).map_or(usual, |timeout| timeout.saturating_sub(MARGIN));
        self.lifetime = if ends_in_doubt(reply) { Duration::ZERO } else { usual.min(announced) };
        self.closes_safely = reply.version() == Version::HTTP_2;
    }

    /// A larger piece than usual shows that reqwest's buffer has grown, and an idle connection would keep it.
    pub fn heed_piece(&mut self, size: usize) {
        if size > READ_BUFFER && matches!(self.carrier, Carrier::Lane(_)) {
            self.lifetime = Duration::ZERO;
        }
    }

    /// Whether it is worth keeping, once its reply has been read.
    pub fn is_clean(&self) -> bool {
        match &self.carrier {
            _ if self.lifetime.is_zero() => false,
            Carrier::Hop(hop) => hop.has_sent_all(),
            Carrier::Lane(_) => true,
        }
    }

    pub fn is_safe_after(&self, idle: Duration) -> bool {
        idle < self.lifetime && (self.closes_safely || !CLOSING_TIMES.iter().any(|time| time.contains(&idle)))
    }

    pub fn is_alive_after(&mut self, idle: Duration) -> bool {
        match &mut self.carrier {
            _ if idle >= self.lifetime => false,
            Carrier::Hop(hop) => hop.is_ready(),
            // It connects again by itself.
            Carrier::Lane(_) => true,
        }
    }
}

const fn around(earliest: u64, latest: u64) -> Range<Duration> {
    Duration::from_secs(earliest).saturating_sub(MARGIN)..Duration::from_secs(latest).saturating_add(MARGIN)
}

/// From `Keep-Alive: timeout=5, max=100`.
fn announced_timeout(headers: &HeaderMap) -> Option<Duration> {
    let mut parameters = headers.get("keep-alive")?.to_str().ok()?.split(',');
    let seconds = parameters.find_map(|parameter| parameter.trim().strip_prefix("timeout="))?;
    seconds.parse().ok().map(Duration::from_secs)
}

/// Where the end of a reply is in any doubt, what follows must not be taken for another caller's.
fn ends_in_doubt<B>(reply: &Response<B>) -> bool {
    let length = reply.headers().get(CONTENT_LENGTH);
    let is_chunked = reply.headers().contains_key(TRANSFER_ENCODING);
    match reply.status() {
        StatusCode::SWITCHING_PROTOCOLS => true,
        StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED => is_chunked || length.is_some_and(|length| length != "0"),
        _ => false,
    }
}
