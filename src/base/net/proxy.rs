//! How a URL is reached: directly, or through the proxy that the environment names.

use std::fmt;

use http::Uri;
use hyper_util::client::proxy::matcher::Matcher;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::{Position, Url};

use super::url::{HttpUrl, is_loopback};

/// Which URLs go through the proxy that the environment names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ProxyScope {
    #[default]
    None,
    Https,
    All,
}

/// The proxy variables, read as curl reads them.
pub(super) struct Proxies {
    https: Option<Proxy>,
    http: Option<Proxy>,
    /// Intercepts every URL that `NO_PROXY` does not name. `None` if it names them all.
    unexempt: Option<Matcher>,
}

pub struct Proxy {
    variable: &'static str,
    /// With any user name and password. `None` if the variable holds no proxy's URL.
    pub(super) url: Option<Url>,
}

#[derive(Clone, Copy)]
pub enum ProxyRoute<'a> {
    Loopback,
    /// No variable names a proxy for this scheme.
    Direct,
    /// `NO_PROXY` names the host.
    Exempt,
    /// Direct, because `server.proxy` does not cover the URL. It would if it were `needs`.
    Ignoring {
        proxy: &'a Proxy,
        needs: &'static str,
    },
    Through(&'a Proxy),
}

impl Proxies {
    pub fn read(variable: impl Fn(&str) -> Option<String>) -> Self {
        let first = |names: &[&'static str]| {
            names.iter().find_map(|&name| Some((name, variable(name).filter(|value| !value.trim().is_empty())?)))
        };
        let proxy = |names| first(names).map(|(variable, text)| Proxy { variable, url: proxy_url(text.trim()) });
        let exempt = first(&["no_proxy", "NO_PROXY"]).map(|(_, list)| list.replace(' ', ",")).unwrap_or_default();
        // Go and Java write `*.corp.test` where curl and the matcher write `.corp.test`.
        let exempt = exempt.replace("*.", ".");
        // The matcher's own `*` leaves out addresses.
        let exempts_all = exempt.split(',').any(|entry| entry == "*");
        Self {
            https: proxy(&["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"]),
            http: proxy(&["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"]),
            unexempt: (!exempts_all).then(|| Matcher::builder().all("http://any").no(exempt).build()),
        }
    }

    pub fn are_named(&self) -> bool {
        self.https.is_some() || self.http.is_some()
    }

    pub fn route(&self, scope: ProxyScope, target: &HttpUrl) -> ProxyRoute<'_> {
        let Some(proxy) = (if target.is_https() { &self.https } else { &self.http }) else { return ProxyRoute::Direct };
        match (scope, target.is_https()) {
            _ if is_loopback(target.url()) => ProxyRoute::Loopback,
            _ if self.exempts(target) => ProxyRoute::Exempt,
            (ProxyScope::All, _) | (ProxyScope::Https, true) => ProxyRoute::Through(proxy),
            (_, true) => ProxyRoute::Ignoring { proxy, needs: "https" },
            (_, false) => ProxyRoute::Ignoring { proxy, needs: "all" },
        }
    }

    fn exempts(&self, target: &HttpUrl) -> bool {
        let Some(unexempt) = &self.unexempt else { return true };
        target.origin.parse::<Uri>().is_ok_and(|origin| unexempt.intercept(&origin).is_none())
    }
}

impl Proxy {
    pub fn is_usable(&self) -> bool {
        self.url.is_some()
    }
}

fn proxy_url(text: &str) -> Option<Url> {
    let url = if text.contains("://") { Url::parse(text) } else { Url::parse(&format!("http://{text}")) }.ok()?;
    (matches!(url.scheme(), "http" | "https") && url.has_host()).then_some(url)
}

impl ProxyRoute<'_> {
    /// What whoever reads of a failed connection needs to know of its route.
    pub fn note(self) -> Option<String> {
        matches!(self, Self::Ignoring { .. } | Self::Through(_)).then(|| format!("it goes {self}"))
    }
}

/// Completes "It goes …". A proxy's user name and password are left out.
impl fmt::Display for ProxyRoute<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Loopback => f.write_str("directly, since it is on loopback"),
            Self::Direct => f.write_str("directly"),
            Self::Exempt => f.write_str("directly, since NO_PROXY names it"),
            Self::Ignoring { proxy, needs } => {
                write!(f, "directly, since {} is ignored without server.proxy = \"{needs}\"", proxy.variable)
            }
            Self::Through(Proxy { variable, url: Some(url) }) => {
                write!(f, "through the proxy {} ({variable})", &url[Position::BeforeHost..Position::AfterPort])
            }
            Self::Through(Proxy { variable, url: None }) => {
                write!(f, "nowhere, since {variable} is not like http://[user:password@]host:port")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn route(environment: &[(&str, &str)], scope: ProxyScope, url: &str) -> String {
        let variable =
            |name: &str| environment.iter().find(|(key, _)| *key == name).map(|&(_, value)| value.to_owned());
        Proxies::read(variable).route(scope, &HttpUrl::parse(url).unwrap()).to_string()
    }

    #[test]
    fn the_scope_says_which_schemes_are_proxied_and_loopback_never_is() {
        let environment = [("HTTPS_PROXY", "http://ada:secret@s:1"), ("ALL_PROXY", "a:2")];
        for (scope, url, expected) in [
            (
                ProxyScope::None,
                "https://app",
                "directly, since HTTPS_PROXY is ignored without server.proxy = \"https\"",
            ),
            (ProxyScope::Https, "https://app", "through the proxy s:1 (HTTPS_PROXY)"),
            (ProxyScope::Https, "http://app", "directly, since ALL_PROXY is ignored without server.proxy = \"all\""),
            (ProxyScope::All, "http://app", "through the proxy a:2 (ALL_PROXY)"),
            (ProxyScope::All, "https://localhost", "directly, since it is on loopback"),
            (ProxyScope::All, "http://[::1]:3", "directly, since it is on loopback"),
        ] {
            assert_eq!(route(&environment, scope, url), expected);
        }
        assert_eq!(route(&[("HTTPS_PROXY", "s:1")], ProxyScope::All, "http://app"), "directly");
    }

    #[test]
    fn lower_case_comes_first_and_an_empty_variable_is_unset() {
        let route = |lower| route(&[("https_proxy", lower), ("HTTPS_PROXY", "b:2")], ProxyScope::All, "https://app");
        assert_eq!(route("a:1"), "through the proxy a:1 (https_proxy)");
        assert_eq!(route(""), "through the proxy b:2 (HTTPS_PROXY)");
        assert!(route("ftp://ada:secret@a").starts_with("nowhere, since https_proxy is not like"));
    }

    #[test]
    fn no_proxy_takes_domains_addresses_networks_and_a_star() {
        for (list, url, exempt) in [
            ("*.corp.test", "https://sso.corp.test", true),
            ("*.corp.test", "https://notcorp.test", false),
            ("corp.test", "https://sso.CORP.test:8443", true),
            ("a.test, .corp.test", "https://corp.test", true),
            ("a.test corp.test", "https://corp.test", true),
            ("corp.test", "https://notcorp.test", false),
            ("192.0.2.0/24", "http://192.0.2.7", true),
            ("192.0.2.0/25", "http://192.0.2.200", false),
            ("2001:db8::1", "http://[2001:db8::1]", true),
            ("*", "http://192.0.2.7", true),
        ] {
            let route = route(&[("ALL_PROXY", "a:1"), ("NO_PROXY", list)], ProxyScope::All, url);
            assert_eq!(route.contains("NO_PROXY"), exempt, "{list}: {url} goes {route}");
        }
    }
}
