//! A request, which can be sent more than once.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HOST};
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::target::HttpUrl;

pub struct OutboundRequest<'a> {
    pub(super) target: &'a HttpUrl,
    /// Whether it may be sent again when a pooled connection dies under it.
    pub(super) repeatable: bool,
    /// In place of the URL's.
    pub(super) host: Option<HeaderValue>,
    pub(super) method: Method,
    pub(super) body: Bytes,
    fields: Vec<(HeaderName, HeaderValue)>,
}

impl<'a> OutboundRequest<'a> {
    pub fn new(method: Method, target: &'a HttpUrl, body: Bytes) -> Self {
        Self { target, repeatable: false, host: None, method, body, fields: Vec::with_capacity(12) }
    }

    pub fn repeatable(self, repeatable: bool) -> Self {
        Self { repeatable, ..self }
    }

    pub fn add(&mut self, name: &HeaderName, value: &HeaderValue) {
        if name == HOST {
            self.host = Some(value.clone());
        } else {
            self.fields.push((name.clone(), value.clone()));
        }
    }

    pub fn with<'h>(mut self, headers: impl IntoIterator<Item = (&'h HeaderName, &'h HeaderValue)>) -> Self {
        headers.into_iter().for_each(|(name, value)| self.add(name, value));
        self
    }

    /// `usual_host` is sent unless the request names its own.
    pub(super) fn headers(&self, usual_host: Option<&HeaderValue>) -> HeaderMap {
        let mut headers = HeaderMap::with_capacity(self.fields.len() + 2);
        if let Some(host) = self.host.as_ref().or(usual_host) {
            headers.insert(HOST, host.clone());
        }
        for (name, value) in &self.fields {
            headers.append(name, value.clone());
        }
        // hyper writes the length only of a body that has one, and some servers answer 411 without.
        if self.body.is_empty() && matches!(self.method, Method::POST | Method::PUT | Method::PATCH) {
            headers.insert(CONTENT_LENGTH, HeaderValue::from_static("0"));
        }
        headers
    }
}
