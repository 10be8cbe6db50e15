//! A reqwest client that serves one origin, one request at a time, and so holds one connection.
//! It carries HTTP/2, whatever goes through a proxy, and the requests to identity providers.
//!
//! A shared client would choose the connection itself. Then nothing could keep a call off one that
//! its server is about to close, and over HTTP/2 one caller's open streams could use up the
//! server's limit, or the connection's window, and stall everybody else.

use std::io;
use std::time::Duration;

use http::{Response, StatusCode};
use reqwest::ClientBuilder;
use reqwest::redirect::Policy;
use rustls::RootCertStore;

use super::error::NetError;
use super::proxy::ProxyRoute;
use super::request::Options;
use super::socket::TCP_KEEPALIVE;
use super::tls::{Trust, config_trusting};
use super::url::HttpUrl;

/// How far an HTTP/2 server may send ahead of the reader. This is the protocol's own default.
const WINDOW: u32 = 65_535;
const LARGEST_HEAD: u32 = 32 * 1024;

pub struct ReqwestConnection {
    client: reqwest::Client,
    connect_timeout: Duration,
    /// What a failure to connect should say of the route.
    note: Option<String>,
}

impl ReqwestConnection {
    /// It connects at its first request.
    pub fn new(target: &HttpUrl, options: Options, route: ProxyRoute<'_>, trust: &Trust) -> Result<Self, NetError> {
        let client = builder(target, options, route, trust)?.build()?;
        Ok(Self { client, connect_timeout: options.connect_timeout(), note: route.note() })
    }

    /// Returns when the head of the reply has come. reqwest repeats only what the server provably never took up.
    pub async fn send(&self, request: reqwest::Request) -> Result<Response<reqwest::Body>, NetError> {
        // In this turn of the runtime, the connection's task learns of a close that has come meanwhile.
        tokio::task::yield_now().await;

        match self.client.execute(request).await {
            Ok(reply) => Ok(reply.into()),
            Err(error) if error.is_connect() => {
                Err(NetError::from_connect(&error.without_url(), self.connect_timeout).with_note(self.note.as_deref()))
            }
            Err(error) => Err(error.into()),
        }
    }
}

pub fn builder(
    target: &HttpUrl,
    options: Options,
    route: ProxyRoute<'_>,
    trust: &Trust,
) -> Result<ClientBuilder, NetError> {
    let unusable = || NetError::Connect(io::Error::other(format!("it goes {route}")));
    let proxy = match route {
        ProxyRoute::Through(proxy) => Some(proxy.url.as_ref().ok_or_else(unusable)?),
        _ => None,
    };
    let uses_tls = target.is_https() || proxy.is_some_and(|proxy| proxy.scheme() == "https");
    let mut tls = if uses_tls { trust.config() } else { config_trusting(RootCertStore::empty()) };
    if target.is_https() {
        tls.alpn_protocols = options.protocols();
    }
    let mut builder = reqwest::Client::builder()
        .tls_backend_preconfigured(tls)
        .no_proxy()
        .redirect(Policy::none())
        .no_gzip()
        .connect_timeout(options.connect_timeout())
        .tcp_keepalive(TCP_KEEPALIVE)
        // The connection lives as long as the client, and the pool decides how long that is.
        .pool_idle_timeout(None)
        .pool_max_idle_per_host(1)
        .http2_initial_stream_window_size(WINDOW)
        .http2_initial_connection_window_size(WINDOW)
        .http2_max_header_list_size(LARGEST_HEAD);
    if let Some(proxy) = proxy {
        builder = builder.proxy(reqwest::Proxy::all(proxy.clone()).map_err(|_| unusable())?);
    }
    Ok(builder)
}

/// Follows one 307 or 308 that stays on the origin of `target`.
pub fn one_redirect_within(target: &HttpUrl) -> Policy {
    let origin = target.url().origin();
    Policy::custom(move |attempt| {
        let keeps_request = matches!(attempt.status(), StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT);
        let is_first = attempt.previous().len() == 1;
        if keeps_request && is_first && attempt.url().origin() == origin { attempt.follow() } else { attempt.stop() }
    })
}
