//! An outgoing request. Its headers are built once, and moved into the connection that sends it.

use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CONTENT_LENGTH, HOST};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request};
use http_body_util::Full;

use super::url::HttpUrl;
use crate::base::secret::Redactor;

const HTTP_1: &[u8] = b"http/1.1";
pub const HTTP_2: &[u8] = b"h2";
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Within `Client::FETCH_TIMEOUT`, so that a host's second address gets its turn, and the error says what failed.
const FETCH_CONNECT_TIMEOUT: Duration = Duration::from_secs(4);

pub struct OutboundRequest<'a> {
    pub(super) url: &'a HttpUrl,
    /// Whether it may be sent again when a pooled connection dies under it.
    pub(super) repeatable: bool,
    pub(super) accepts_gzip: bool,
    pub(super) options: Options,
    pub(super) headers: HeaderMap,
    method: Method,
    body: Bytes,
}

/// Among the extensions of an error reply, which may quote them.
#[derive(Clone)]
pub struct SentHeaders(pub(super) HeaderMap);

/// What a request asks of its connection.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Options {
    /// Its `Host` is not the URL's. HTTP/2 takes the host from the URL, and servers refuse one that differs.
    pub has_own_host: bool,
    /// It is one of Doorward's own small requests, and no call to a backend.
    pub is_fetch: bool,
}

impl<'a> OutboundRequest<'a> {
    pub fn new(method: Method, url: &'a HttpUrl, body: Bytes) -> Self {
        let mut headers = HeaderMap::with_capacity(12);
        headers.insert(HOST, url.host.clone());
        // hyper writes the length only of a body that has one, and some servers answer 411 without.
        if body.is_empty() && matches!(method, Method::POST | Method::PUT | Method::PATCH) {
            headers.insert(CONTENT_LENGTH, HeaderValue::from_static("0"));
        }
        Self { url, repeatable: false, accepts_gzip: false, options: Options::default(), headers, method, body }
    }

    pub fn repeatable(self, repeatable: bool) -> Self {
        Self { repeatable, ..self }
    }

    /// Lets the server compress its reply, which is then decompressed as it is read.
    pub fn accept_gzip(mut self) -> Self {
        self.headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
        Self { accepts_gzip: true, ..self }
    }

    pub fn add(&mut self, name: &HeaderName, value: &HeaderValue) {
        if name == HOST {
            self.options.has_own_host = true;
            self.headers.insert(HOST, value.clone());
        } else {
            self.headers.append(name, value.clone());
        }
    }

    pub fn with<'h>(mut self, headers: impl IntoIterator<Item = (&'h HeaderName, &'h HeaderValue)>) -> Self {
        headers.into_iter().for_each(|(name, value)| self.add(name, value));
        self
    }

    /// The headers that were added, for a request that is sent later.
    pub fn into_headers(mut self) -> HeaderMap {
        if !self.options.has_own_host {
            self.headers.remove(HOST);
        }
        self.headers
    }

    pub(super) fn into_hyper(self) -> Request<Full<Bytes>> {
        let mut request = Request::new(Full::new(self.body));
        *request.method_mut() = self.method;
        *request.uri_mut() = self.url.path.clone().into();
        *request.headers_mut() = self.headers;
        request
    }

    pub(super) fn into_reqwest(mut self) -> reqwest::Request {
        if !self.options.has_own_host {
            self.headers.remove(HOST);
        }
        let mut request = reqwest::Request::new(self.method, self.url.url().clone());
        *request.headers_mut() = self.headers;
        *request.body_mut() = Some(self.body.into());
        request
    }
}

impl SentHeaders {
    /// Knows those that are marked as sensitive.
    pub fn redactor(&self) -> Redactor {
        let mut redactor = Redactor::default();
        for (name, value) in self.0.iter().filter(|(_, value)| value.is_sensitive()) {
            redactor.add_sent(name.as_str(), &String::from_utf8_lossy(value.as_bytes()));
        }
        redactor
    }
}

impl Options {
    /// What a TLS handshake may offer.
    pub fn protocols(self) -> Vec<Vec<u8>> {
        if self.has_own_host { vec![HTTP_1.into()] } else { vec![HTTP_2.into(), HTTP_1.into()] }
    }

    pub fn connect_timeout(self) -> Duration {
        if self.is_fetch { FETCH_CONNECT_TIMEOUT } else { CONNECT_TIMEOUT }
    }
}
