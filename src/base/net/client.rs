//! Sends requests over pooled connections, and repeats only those that are harmless twice.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT, HOST, LOCATION, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use rustls::pki_types::CertificateDer;
use tokio::time::timeout;

use super::body::{ResponseBody, exchange, read_body};
use super::error::NetError;
use super::http1::Http1Connection;
use super::pool::{self, Key, PooledConnection, Transport};
use super::proxy::{Proxies, ProxyRoute, ProxyScope};
use super::request::{CONNECT_TIMEOUT, HTTP_2, Options, OutboundRequest, SentHeaders};
use super::reqwest_connection::{self, ReqwestConnection};
use super::socket::{Stream, connect_tcp, connect_tls};
use super::tls::Trust;
use super::url::HttpUrl;
use crate::base::sync::Locked;

pub const AGENT: HeaderValue = HeaderValue::from_static(concat!("doorward/", env!("CARGO_PKG_VERSION")));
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
    visited: Locked<BTreeMap<Arc<str>, HttpUrl>>,
    /// The origins of the backends that have chosen HTTP/2.
    http2: Locked<BTreeSet<Arc<str>>>,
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
            visited: Locked::default(),
            http2: Locked::default(),
        }))
    }

    /// Whether both trust the same roots and use the proxy for the same URLs.
    pub fn is_like(&self, other: &Self) -> bool {
        self.0.trust.extra == other.0.trust.extra && self.0.scope == other.0.scope
    }

    /// Its roots as PEM, for a TLS client that is not HTTP. `None` if they are just the system's.
    pub fn root_bundle(&self) -> Option<String> {
        self.0.trust.bundle()
    }

    /// Returns when the head of the reply has come. The caller bounds the wait, and the body.
    /// `build` is called again only for a retry, a redirect or an error.
    pub async fn send<'a>(&self, build: impl Fn() -> OutboundRequest<'a>) -> Result<Response<ResponseBody>, NetError> {
        self.send_following(build, |_| None).await
    }

    /// Sends a request, and follows one 307 or 308 that stays on the origin. `steer` is shown where
    /// that leads, and says where to go, if anywhere.
    pub async fn send_following<'a>(
        &self,
        build: impl Fn() -> OutboundRequest<'a>,
        steer: impl FnOnce(HttpUrl) -> Option<HttpUrl>,
    ) -> Result<Response<ResponseBody>, NetError> {
        let (mut steer, mut redirected, mut may_reuse) = (Some(steer), None, true);
        loop {
            let mut request = build();
            request.url = redirected.as_ref().unwrap_or(request.url);
            let (url, options) = (request.url, request.options);
            let key = Key { client: self.0.id, origin: url.origin(), options };
            let pooled = if may_reuse { pool::take(key) } else { None };
            let may_repeat = request.repeatable && pooled.is_some();
            let connection = match pooled {
                Some(connection) => connection,
                // Boxed, so that the state of connecting is no part of every call's future.
                None => PooledConnection::new(key, Box::pin(self.connect(url, options)).await?),
            };
            let mut reply = match exchange(connection, request).await {
                Err(NetError::Broken(_)) if may_repeat => {
                    may_reuse = false;
                    continue;
                }
                outcome => outcome?,
            };
            if reply.status().as_u16() >= 400 {
                reply.extensions_mut().insert(SentHeaders(build().headers));
            }
            if !matches!(reply.status(), StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT) {
                return Ok(reply);
            }
            let next = location(&reply).and_then(|to| url.redirect(to, build().headers.get(HOST)));
            match next.zip(steer.take()).and_then(|(next, steer)| steer(next)) {
                Some(next) => (redirected, may_reuse) = (Some(next), true),
                None => return Ok(reply),
            }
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
        let build = || {
            let mut request = OutboundRequest::new(method.clone(), target, body.clone()).with(&headers);
            request.options.is_fetch = true;
            request.repeatable(method.is_safe()).accept_gzip()
        };
        let exchange = async {
            let (head, mut body) = self.send(build).await?.into_parts();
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

    /// A reqwest client with this one's roots and proxy for the origin of `target`, for a library that sends by itself.
    pub fn lend(&self, target: &HttpUrl) -> Result<reqwest::Client, NetError> {
        let builder = reqwest_connection::builder(target, Options::default(), self.visit(target), &self.0.trust)?;
        Ok(builder.gzip(true).redirect(reqwest_connection::one_redirect_within(target)).build()?)
    }

    /// Connects to `target`, or to the proxy that it goes through, and sends nothing.
    pub async fn probe(&self, target: &HttpUrl) -> Result<(), NetError> {
        let route = self.visit(target);
        let first = match route {
            ProxyRoute::Through(proxy) => proxy.url.as_ref(),
            _ => Some(target.url()),
        };
        let connected = match first {
            Some(url) => connect_tcp(url, CONNECT_TIMEOUT).await.map(drop),
            None => Err(NetError::Connect(io::ErrorKind::InvalidInput.into())),
        };
        connected.map_err(|error| error.with_note(route.note().as_deref()))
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
        self.0.visited.lock().values().cloned().collect()
    }

    async fn connect(&self, target: &HttpUrl, options: Options) -> Result<Transport, NetError> {
        let route = self.visit(target);
        if !options.is_fetch && !matches!(route, ProxyRoute::Through(_)) {
            let stream = self.connect_http1(target, options).await;
            if let Some(stream) = stream.map_err(|error| error.with_note(route.note().as_deref()))? {
                return Ok(Transport::Http1(Box::new(Http1Connection::handshake(stream).await?)));
            }
        }
        Ok(Transport::Reqwest(ReqwestConnection::new(target, options, route, &self.0.trust)?))
    }

    /// `None` if the server chooses HTTP/2, which takes one handshake to learn.
    async fn connect_http1(&self, target: &HttpUrl, options: Options) -> Result<Option<Box<dyn Stream>>, NetError> {
        if !target.is_https() {
            return Ok(Some(Box::new(connect_tcp(target.url(), CONNECT_TIMEOUT).await?)));
        }
        if !options.has_own_host && self.0.http2.lock().contains(&target.origin) {
            return Ok(None);
        }
        let mut config = self.0.trust.config();
        config.alpn_protocols = options.protocols();
        let stream = connect_tls(target.url(), config, CONNECT_TIMEOUT).await?;
        if stream.get_ref().1.alpn_protocol() == Some(HTTP_2) {
            self.0.http2.lock().insert(target.origin.clone());
            return Ok(None);
        }
        Ok(Some(Box::new(stream)))
    }

    fn visit(&self, target: &HttpUrl) -> ProxyRoute<'static> {
        let mut visited = self.0.visited.lock();
        if visited.len() < MAX_VISITED {
            visited.entry(target.origin.clone()).or_insert_with(|| target.clone());
        }
        self.route(target)
    }
}

fn location<B>(reply: &Response<B>) -> Option<&str> {
    reply.headers().get(LOCATION)?.to_str().ok()
}
