//! Sends requests over pooled connections, and repeats only those that are harmless twice.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT, LOCATION, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use rustls::pki_types::CertificateDer;
use tokio::time::timeout;

use super::body::read_body;
use super::dial;
use super::download::ResponseBody;
use super::error::NetError;
use super::hop::Hop;
use super::lane::{self, HTTP_2, Lane, Needs};
use super::link::{Carrier, Key, Link};
use super::outgoing::OutboundRequest;
use super::pool;
use super::proxy::{Proxies, ProxyRoute, ProxyScope};
use super::socket::Stream;
use super::target::HttpUrl;
use super::tls::Trust;

pub const AGENT: HeaderValue = HeaderValue::from_static(concat!("doorward/", env!("CARGO_PKG_VERSION")));
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Within `FETCH_TIMEOUT`, so that a host's second address gets its turn, and the error says what failed.
const FETCH_CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
/// Some providers serve their keys only to a client that takes the second type (RFC 7517, section 8.5).
const DOCUMENTS: HeaderValue = HeaderValue::from_static("application/json, application/jwk-set+json");
const MAX_VISITED: usize = 256;

static PROXIES: LazyLock<Proxies> = LazyLock::new(|| Proxies::read(|name| std::env::var(name).ok()));

#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    id: u64,
    trust: Trust,
    scope: ProxyScope,
    /// A URL of each origin that a connection was tried to.
    visited: Mutex<BTreeMap<Arc<str>, HttpUrl>>,
    /// The origins of the upstreams that have chosen HTTP/2.
    http2: Mutex<BTreeSet<Arc<str>>>,
}

impl Client {
    /// The limit of `fetch`, in time and in size. The size is counted after decompression.
    pub const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
    const FETCH_LIMIT: usize = 1024 * 1024;

    /// Trusts the system's roots and `extra_roots`, and uses no proxy.
    #[cfg(any(test, feature = "demo"))]
    pub fn new(extra_roots: Vec<CertificateDer<'static>>) -> Self {
        Self::with_proxy(extra_roots, ProxyScope::None)
    }

    pub fn with_proxy(extra_roots: Vec<CertificateDer<'static>>, scope: ProxyScope) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        Self(Arc::new(Shared {
            id,
            trust: Trust::new(extra_roots),
            scope,
            visited: Mutex::default(),
            http2: Mutex::default(),
        }))
    }

    /// Whether both trust the same roots and go the same ways.
    pub fn is_like(&self, other: &Self) -> bool {
        self.0.trust.extra == other.0.trust.extra && self.0.scope == other.0.scope
    }

    /// Its roots as PEM, for a TLS client that is not HTTP. `None` if they are just the system's.
    pub fn root_bundle(&self) -> Option<String> {
        self.0.trust.bundle()
    }

    /// Returns when the head of the reply has come. The caller bounds the wait, and the body.
    pub async fn send(&self, request: &OutboundRequest<'_>) -> Result<Response<ResponseBody>, NetError> {
        self.send_to(request.target, request, CONNECT_TIMEOUT).await
    }

    /// Like `send`, and follows one 307 or 308 that stays on the origin.
    pub async fn send_following(&self, request: &OutboundRequest<'_>) -> Result<Response<ResponseBody>, NetError> {
        self.send_steering(request, Some).await
    }

    /// Like `send_following`, but `steer` is shown where the redirect leads, and says where to go.
    pub async fn send_steering(
        &self,
        request: &OutboundRequest<'_>,
        steer: impl FnOnce(HttpUrl) -> Option<HttpUrl>,
    ) -> Result<Response<ResponseBody>, NetError> {
        let reply = self.send(request).await?;
        if !matches!(reply.status(), StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT) {
            return Ok(reply);
        }
        match location(&reply).and_then(|to| request.target.redirect(to, request.host.as_ref())).and_then(steer) {
            Some(target) => Box::pin(self.send_to(&target, request, CONNECT_TIMEOUT)).await,
            None => Ok(reply),
        }
    }

    /// One small exchange, whole and bounded. It follows no redirect.
    pub async fn fetch(
        &self,
        method: Method,
        target: &HttpUrl,
        mut headers: HeaderMap,
        body: Bytes,
    ) -> Result<Response<Bytes>, NetError> {
        headers.entry(USER_AGENT).or_insert(AGENT);
        let repeatable = method.is_safe();
        let request = OutboundRequest::new(method, target, body).with(&headers).repeatable(repeatable);
        let exchange = async {
            let (head, mut body) = self.send_to(target, &request, FETCH_CONNECT_TIMEOUT).await?.into_parts();
            Ok(Response::from_parts(head, read_body(&mut body, Self::FETCH_LIMIT).await?))
        };
        timeout(Self::FETCH_TIMEOUT, exchange).await.map_err(|_| NetError::Timeout(Self::FETCH_TIMEOUT))?
    }

    /// Fetches a JSON document, through one redirect on its own origin.
    pub async fn get_json(&self, target: &HttpUrl) -> Result<Response<Bytes>, NetError> {
        let headers = || HeaderMap::from_iter([(ACCEPT, DOCUMENTS)]);
        let reply = self.fetch(Method::GET, target, headers(), Bytes::new()).await?;
        match location(&reply).filter(|_| reply.status().is_redirection()).and_then(|to| target.redirect(to, None)) {
            Some(next) => self.fetch(Method::GET, &next, headers(), Bytes::new()).await,
            None => Ok(reply),
        }
    }

    /// A reqwest client that goes this one's way to the origin of `target`, for a library that sends by itself.
    pub fn lend(&self, target: &HttpUrl) -> Result<reqwest::Client, NetError> {
        let needs = Needs { gzip: true, http1: false, connect_limit: CONNECT_TIMEOUT };
        let builder = lane::builder(target, needs, self.visit(target), &self.0.trust)?;
        Ok(builder.redirect(lane::one_redirect_within(target)).build()?)
    }

    /// Connects to `target`, or to the proxy that it goes through, and sends nothing.
    pub async fn probe(&self, target: &HttpUrl) -> Result<(), NetError> {
        let route = self.visit(target);
        let first = match route {
            ProxyRoute::Through(proxy) => proxy.url.as_ref(),
            _ => Some(target.url()),
        };
        let connected = match first {
            Some(url) => dial::tcp(url, CONNECT_TIMEOUT).await.map(drop),
            None => Err(NetError::Connect(io::ErrorKind::InvalidInput.into())),
        };
        connected.map_err(|error| error.noting(route.note().as_deref()))
    }

    /// Whether the config or the environment speaks of a proxy.
    pub fn knows_of_proxy(&self) -> bool {
        PROXIES.are_named() || self.0.scope == ProxyScope::All
    }

    pub fn route(&self, target: &HttpUrl) -> ProxyRoute<'static> {
        PROXIES.route(self.0.scope, target)
    }

    /// A URL of each origin that it has tried to reach.
    pub fn visited(&self) -> Vec<HttpUrl> {
        self.0.visited.lock().unwrap_or_else(PoisonError::into_inner).values().cloned().collect()
    }

    async fn send_to(
        &self,
        target: &HttpUrl,
        request: &OutboundRequest<'_>,
        connect_limit: Duration,
    ) -> Result<Response<ResponseBody>, NetError> {
        let needs = Needs { gzip: !target.is_upstream, http1: request.host.is_some(), connect_limit };
        let key = Key { client: self.0.id, origin: target.origin.clone(), needs };
        if let Some(link) = pool::take(&key) {
            match ResponseBody::start(link, target, request).await {
                Err(NetError::Broken(_)) if request.repeatable => {}
                outcome => return outcome,
            }
        }
        // Boxed, so that the state of connecting is no part of every call's future.
        let carrier = Box::pin(self.open(target, needs)).await?;
        ResponseBody::start(Link::new(key, carrier), target, request).await
    }

    async fn open(&self, target: &HttpUrl, needs: Needs) -> Result<Carrier, NetError> {
        let route = self.visit(target);
        if target.is_upstream && !matches!(route, ProxyRoute::Through(_)) {
            let stream = self.dial_http1(target, needs).await.map_err(|error| error.noting(route.note().as_deref()))?;
            if let Some(stream) = stream {
                return Ok(Carrier::Hop(Box::new(Hop::over(stream).await?)));
            }
        }
        Ok(Carrier::Lane(Lane::new(target, needs, route, &self.0.trust)?))
    }

    /// `None` if the server chooses HTTP/2, which takes one handshake to learn.
    async fn dial_http1(&self, target: &HttpUrl, needs: Needs) -> Result<Option<Box<dyn Stream>>, NetError> {
        if !target.is_https() {
            return Ok(Some(Box::new(dial::tcp(target.url(), needs.connect_limit).await?)));
        }
        let http2 = || self.0.http2.lock().unwrap_or_else(PoisonError::into_inner);
        if !needs.http1 && http2().contains(&target.origin) {
            return Ok(None);
        }
        let mut config = self.0.trust.config();
        config.alpn_protocols = needs.protocols();
        let stream = dial::tls(target.url(), config, needs.connect_limit).await?;
        if stream.get_ref().1.alpn_protocol() == Some(HTTP_2) {
            http2().insert(target.origin.clone());
            return Ok(None);
        }
        Ok(Some(Box::new(stream)))
    }

    fn visit(&self, target: &HttpUrl) -> ProxyRoute<'static> {
        let mut visited = self.0.visited.lock().unwrap_or_else(PoisonError::into_inner);
        if visited.len() < MAX_VISITED {
            visited.entry(target.origin.clone()).or_insert_with(|| target.clone());
        }
        self.route(target)
    }
}

fn location<B>(reply: &Response<B>) -> Option<&str> {
    reply.headers().get(LOCATION)?.to_str().ok()
}
