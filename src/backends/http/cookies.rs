//! The cookies by which an upstream's balancer keeps a session on one server.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderValue};

use crate::backends::BackendError;

/// They become part of the session id, and proxies take a header of 8 KiB.
const MAX_SIZE: usize = 2048;

/// Values by name, each of visible ASCII or spaces and without a `;`. An empty one has been removed.
#[derive(Clone, Default, PartialEq)]
pub struct Cookies(BTreeMap<String, String>);

impl Cookies {
    /// Those among `names` that a reply sets. Of the attributes, only a `Max-Age` that removes one counts:
    /// every request of a session goes to one URL.
    pub fn set_by(reply: &HeaderMap, names: &[String]) -> Self {
        let mut cookies = Self::default();
        for line in reply.get_all(SET_COOKIE).iter().filter_map(|line| line.to_str().ok()) {
            let mut parts = line.split(';').map(pair);
            let Some((name, value)) = parts.next().flatten() else { continue };
            let is_over = |(key, age): (&str, &str)| {
                key.eq_ignore_ascii_case("max-age") && age.parse::<i64>().is_ok_and(|age| age <= 0)
            };
            if names.iter().any(|sticky| sticky == name) {
                let value = if parts.flatten().any(is_over) { "" } else { value };
                cookies.0.insert(name.to_owned(), value.to_owned());
            }
        }
        cookies
    }

    /// The reverse of `Display`.
    pub fn parse(text: &str) -> Self {
        Self(text.split(';').filter_map(pair).map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// These, after a reply has `set` some.
    pub fn updated(&self, set: Self) -> Result<Self, BackendError> {
        let mut all = self.clone();
        all.0.extend(set.0);
        all.0.retain(|_, value| !value.is_empty());
        if all.to_string().len() > MAX_SIZE { Err(BackendError::LargeCookies(MAX_SIZE)) } else { Ok(all) }
    }

    /// `fixed`, with those of these that are still among `names` after its own cookies.
    pub fn beside<'a>(&self, fixed: &'a HeaderMap, names: &[String]) -> Cow<'a, HeaderMap> {
        if self.is_empty() {
            return Cow::Borrowed(fixed);
        }
        let mut named = self.clone();
        named.0.retain(|name, _| names.contains(name));
        if named.is_empty() {
            return Cow::Borrowed(fixed);
        }
        let own = fixed.get(COOKIE).map(|own| [own.as_bytes(), b"; "].concat()).unwrap_or_default();
        let mut headers = fixed.clone();
        if let Ok(mut line) = HeaderValue::from_bytes(&[own, named.to_string().into_bytes()].concat()) {
            line.set_sensitive(true);
            headers.insert(COOKIE, line);
        }
        Cow::Owned(headers)
    }
}

/// As in a `Cookie` header.
impl fmt::Display for Cookies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pairs: Vec<_> = self.0.iter().map(|(name, value)| format!("{name}={value}")).collect();
        f.write_str(&pairs.join("; "))
    }
}

fn pair(text: &str) -> Option<(&str, &str)> {
    text.split_once('=').map(|(name, value)| (name.trim(), value.trim()))
}
