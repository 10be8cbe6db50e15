//! The one set of headers that a caller can never choose the value of, by an argument or by sending it.

use http::HeaderName;

/// Beside `PROTOCOL_HEADERS`.
const NAMES: &[&str] = &[
    // Credentials and cookies.
    "authorization",
    "cookie",
    "cookie2",
    "dpop",
    "set-cookie",
    // What APIs commonly call their keys.
    "access-token",
    "api-key",
    "api-token",
    "apikey",
    "auth-token",
    "authentication",
    "ocp-apim-subscription-key",
    "private-token",
    "x-access-token",
    "x-amz-security-token",
    "x-api-key",
    "x-api-token",
    "x-apikey",
    "x-authorization",
    "x-csrf-token",
    "x-functions-key",
    "x-goog-api-key",
    "x-session-token",
    "x-token",
    "x-xsrf-token",
    // Who the user is.
    "sudo",
    "x-email",
    "x-groups",
    "x-on-behalf-of",
    "x-roles",
    "x-user",
    "x-user-email",
    "x-user-groups",
    "x-user-id",
    "x-user-name",
    "x-user-role",
    "x-user-roles",
    "x-userid",
    "x-userinfo",
    "x-username",
    // The hop.
    "http2-settings",
    "keep-alive",
    "proxy",
    "trailer",
    // Where a request comes from and goes to.
    "cf-connecting-ip",
    "forwarded",
    "host",
    "true-client-ip",
    "via",
    "x-client-ip",
    "x-forwarded",
    "x-host",
    "x-real-ip",
    "x-rewrite-url",
    // Method overrides.
    "x-http-method",
    "x-http-method-override",
    "x-method",
    "x-method-override",
];
const PREFIXES: &[&str] = &[
    "mcp-",
    "proxy-",
    "x-auth-",
    "x-envoy-",
    "x-forwarded-",
    "x-original-",
    // What other proxies that sign users in say of them.
    "cf-access-",
    "impersonate-",
    "oidc-",
    "remote-",
    "ssl-client-",
    "x-amzn-oidc-",
    "x-authenticated-",
    "x-authentik-",
    "x-consumer-",
    "x-goog-authenticated-",
    "x-goog-iap-",
    "x-ms-client-principal",
    "x-ms-token-",
    "x-pomerium-",
    "x-remote-",
    "x-ssl-",
    "x-webauth-",
];

/// `configured` are the headers that the config names for a token, a claim, the assertion or a secret.
/// CGI and its heirs read `_` as `-`, and PHP `.` too.
pub fn is_reserved<'a>(name: &HeaderName, configured: impl IntoIterator<Item = &'a HeaderName>) -> bool {
    let plain = |name: &HeaderName| name.as_str().replace(['_', '.'], "-");
    let name = plain(name);
    NAMES.contains(&name.as_str())
        || PROTOCOL_HEADERS.contains(&name.as_str())
        || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
        || configured.into_iter().any(|other| plain(other) == name)
}

/// Headers that frame or negotiate a message, which only the relay may set.
pub const PROTOCOL_HEADERS: [&str; 11] = [
    "accept",
    "accept-encoding",
    "connection",
    "content-encoding",
    "content-length",
    "content-type",
    "expect",
    "last-event-id",
    "te",
    "transfer-encoding",
    "upgrade",
];
