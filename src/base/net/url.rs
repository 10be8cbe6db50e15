//! A URL, taken apart once into what each request needs.

use std::fmt;
use std::sync::Arc;

use http::HeaderValue;
use http::uri::PathAndQuery;
use percent_encoding::percent_decode_str;
use url::{Host, Position, Url};

#[derive(Clone, PartialEq)]
pub struct HttpUrl {
    url: Url,
    pub(super) origin: Arc<str>,
    pub(super) host: HeaderValue,
    pub(super) path: PathAndQuery,
}

impl HttpUrl {
    /// The error completes the sentence "The URL …".
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        const SHAPE: &str = "must be a whole URL that starts with https:// or http://";
        let url = Url::parse(text.trim()).map_err(|_| SHAPE)?;
        if !matches!(url.scheme(), "http" | "https") {
            return Err(SHAPE);
        }
        if !url.username().is_empty() || url.password().is_some() {
            return Err("must not hold a user name or password");
        }
        Ok(Self {
            origin: url[..Position::AfterPort].into(),
            host: url[Position::BeforeHost..Position::AfterPort].parse().map_err(|_| SHAPE)?,
            path: url[Position::BeforePath..Position::AfterQuery].parse().map_err(|_| SHAPE)?,
            url,
        })
    }

    /// With `more`, which is encoded already, after its own query. `None` if the URL grows too long.
    pub fn with_query(&self, more: &str) -> Option<Self> {
        let mut url = self.url.clone();
        match self.url.query().filter(|own| !own.is_empty()) {
            Some(own) => url.set_query(Some(&format!("{own}&{more}"))),
            None => url.set_query(Some(more)),
        }
        let path = url[Position::BeforePath..Position::AfterQuery].parse().ok()?;
        Some(Self { url, path, origin: self.origin.clone(), host: self.host.clone() })
    }

    /// With `path` after its own, and `query` in place of its own. Both are encoded already.
    pub fn below(&self, path: &str, query: &str) -> Option<Self> {
        let mut url = self.url.clone();
        url.set_query(None);
        url.set_path(&[self.url.path().trim_end_matches('/'), path].concat());
        url.set_query(Some(query).filter(|query| !query.is_empty()));
        let path = url[Position::BeforePath..Position::AfterQuery].parse().ok()?;
        Some(Self { url, path, origin: self.origin.clone(), host: self.host.clone() })
    }

    pub fn url(&self) -> &Url {
        &self.url
    }

    pub fn is_https(&self) -> bool {
        self.url.scheme() == "https"
    }

    /// Scheme, host and port.
    pub fn origin(&self) -> &str {
        &self.origin
    }

    /// Where a redirect leads, if it stays on this origin. A server that was sent another `Host`
    /// builds its `Location` from that one, and one behind a TLS proxy writes `http`. Both count as
    /// this origin, and are asked where and how the first request went.
    pub fn redirect(&self, location: &str, sent_host: Option<&HeaderValue>) -> Option<Self> {
        let next = self.url.join(location).ok().filter(|next| matches!(next.scheme(), "http" | "https"))?;
        let named = &next[Position::BeforeHost..Position::AfterPort];
        let same = next.origin() == self.url.origin() || sent_host.unwrap_or(&self.host) == named;
        let path = &next[Position::BeforePath..Position::AfterQuery];
        Self::parse(&format!("{}{path}", self.origin)).ok().filter(|_| same)
    }

    /// This URL with a slash added to its path or taken off, if that is the path of `next`. Frameworks encode a
    /// `Location` in their own way, so nothing is taken from it.
    pub fn with_slash_of(&self, next: &Self) -> Option<Self> {
        let own = self.url.path();
        let path = own.strip_suffix('/').map_or_else(|| format!("{own}/"), str::to_owned);
        let is_meant = percent_decode_str(&path).eq(percent_decode_str(next.url.path()));
        let query = &self.url[Position::AfterPath..Position::AfterQuery];
        Self::parse(&format!("{}{path}{query}", self.origin)).ok().filter(|_| is_meant)
    }
}

/// Leaves out the query, which may hold a credential.
impl fmt::Display for HttpUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.url[..Position::AfterPath])
    }
}

impl fmt::Debug for HttpUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

/// Whether nobody on the network can read or change what passes to `url`.
pub fn is_private_channel(url: &Url) -> bool {
    url.scheme() == "https" || is_loopback(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_redirect_is_followed_only_on_the_same_origin() {
        let target = HttpUrl::parse("https://app/mcp").unwrap();
        let follow = |location, host| target.redirect(location, host).map(|next| next.url().to_string());
        for location in ["/mcp/", "https://app:443/mcp/", "http://app/mcp/"] {
            assert_eq!(follow(location, None).as_deref(), Some("https://app/mcp/"), "{location}");
        }
        for location in ["https://other/mcp/", "//other/mcp/", "https://app:8443/", "blob:https://app/x"] {
            assert_eq!(follow(location, None), None, "{location}");
        }
        let host = HeaderValue::from_static("other");
        assert_eq!(follow("http://other/mcp/", Some(&host)).as_deref(), Some("https://app/mcp/"));
    }
}
