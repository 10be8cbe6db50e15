//! What passes between the client and the backend beside MCP itself: `forward_headers`,
//! `forward_query` and `upstream.sticky_cookies`.

use http::header::COOKIE;
use http::{HeaderMap, HeaderName};

use super::Cursor;
use super::format;
use crate::auth::policy::Rules;
use crate::backends::Forwarding;
use crate::backends::rest::{are_alike, can_be_set};
use crate::base::net::HttpUrl;
use crate::protocol::names::fold;
use crate::protocol::reserved::is_reserved;

impl Forwarding {
    /// `taken` are the headers that the config names for a token, a claim, the assertion or a secret.
    pub(super) fn check(file: &format::CallerKeys, taken: &[HeaderName], key: &Cursor) -> Self {
        let mut headers = Vec::new();
        for name in &file.forward_headers {
            headers.extend(key.at("forward_headers").or_error(header(name, taken)));
        }
        let mut query = Vec::new();
        for name in &file.forward_query {
            query.extend(key.at("forward_query").or_error(parameter(name)));
        }
        Self { headers, query }
    }

    /// A backend that gets one name twice takes either, so no parameter may have a name that the config decides on.
    pub(super) fn check_twins(&self, upstream: Option<&HttpUrl>, rules: &Rules, key: &Cursor) {
        for name in &self.headers {
            if let Some(rule) = rule_on(name.as_str(), rules) {
                let why =
                    format!("{rule} rules an argument like {name:?}, and the header would get round that; remove it");
                key.at("forward_headers").error(why);
            }
        }
        for name in &self.query {
            let is_alike = |other: &str| fold(other) == fold(name);
            let why = if upstream.is_some_and(|url| url.url().query_pairs().any(|(fixed, _)| is_alike(&fixed))) {
                format!("upstream.url sets {name:?} itself; remove it from one of them")
            } else if let Some(rule) = rule_on(name, rules) {
                format!("{rule} rules an argument like {name:?}, and the query would get round that; remove it")
            } else {
                continue;
            };
            key.at("forward_query").error(why);
        }
    }
}

/// The name of a rule on an argument that a server could take `name` for.
fn rule_on<'a>(name: &str, rules: &'a Rules) -> Option<&'a str> {
    let is_alike = |other: &str| are_alike(name, other);
    let is_ruled = |argument: &String| is_alike(argument) || argument.split('.').any(is_alike);
    rules.all().find(|rule| rule.arguments.names().any(is_ruled)).map(|rule| rule.name.as_str())
}

/// `fixed` is `upstream.headers`. `configured` are the headers for a token, a claim or the assertion.
pub(super) fn sticky_cookies(
    names: &[String],
    fixed: &HeaderMap,
    configured: &[HeaderName],
    key: &Cursor,
) -> Vec<String> {
    let fixed = String::from_utf8_lossy(fixed.get(COOKIE).map_or(&[][..], |value| value.as_bytes()));
    for name in names {
        // Both kinds of name are tokens (RFC 6265, section 4.1.1).
        if HeaderName::try_from(name).is_err() || name.contains('*') {
            key.error(format!("{name:?} is no cookie name; write each name in full, without its value"));
        } else if fixed.split(';').any(|pair| pair.split('=').next().is_some_and(|cookie| cookie.trim() == name)) {
            key.error(format!("upstream.headers sets the cookie {name} itself; remove it from one of them"));
        }
    }
    if !names.is_empty() && configured.contains(&COOKIE) {
        key.error("the Cookie header is named for a token, a claim or the assertion; choose another there");
    }
    names.to_vec()
}

fn header(name: &str, taken: &[HeaderName]) -> Result<HeaderName, String> {
    match HeaderName::try_from(name).ok().filter(|_| !name.contains('*')) {
        None => Err(format!("{name:?} is no header name; write each name in full")),
        Some(header) if is_reserved(&header, taken) => Err(format!(
            "the header {name} is reserved for a credential, an identity or the protocol, so no client may set it; \
             remove it"
        )),
        Some(header) => Ok(header),
    }
}

fn parameter(name: &str) -> Result<String, String> {
    if name.is_empty() || name.contains(|c: char| c.is_whitespace() || c.is_control() || "&=?#*".contains(c)) {
        Err(format!("{name:?} is no parameter name; write each name in full, without its value"))
    } else if !can_be_set(name, &[]) {
        Err(format!("servers read {name} as a credential or the method, so no client may set it; remove it"))
    } else {
        Ok(name.to_owned())
    }
}

/// From the file, since an API whose document is missing has no handlers yet.
pub(super) fn secret_headers(file: &format::Endpoint) -> Vec<HeaderName> {
    let of_upstream = file.upstream.iter().chain(file.upstreams.values()).map(|upstream| &upstream.headers);
    let of_apis = file.apis.values().map(|api| &api.headers);
    let of_handlers = file.tools.values().flat_map(|tool| &tool.headers);
    let names = of_upstream.chain(of_apis).chain(of_handlers).flat_map(|headers| headers.keys());
    names.filter_map(|name| HeaderName::try_from(name).ok()).collect()
}
