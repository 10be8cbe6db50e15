//! The one table of headers that have a use of their own, and so are closed to a client or to the config.

use http::HeaderName;

use super::names::fold;

/// What Doorward says of the caller: subject, issuer, scopes, client id, e-mail address and session id.
pub const IDENTITY_HEADERS: [&str; 6] =
    ["x-auth-subject", "x-auth-issuer", "x-auth-scopes", "x-auth-client-id", "x-auth-email", "x-auth-session-id"];
/// What goes from the client to every backend.
pub const RELAYED_HEADERS: [&str; 3] = ["accept-language", "traceparent", "tracestate"];

/// What a header may be wanted for.
#[derive(Clone, Copy, PartialEq)]
pub enum HeaderUse {
    /// A value that the client chooses, through `forward_headers` or an argument.
    Client,
    /// A provider's `token_header`.
    Token,
    /// A forwarded claim or an exchanged token.
    Claim,
    /// A fixed value under `headers`, or the assertion.
    Fixed,
    /// Anything at all that the config names: the header frames or negotiates a message.
    Config,
}

use HeaderUse::*;

/// Headers, or with `*` their prefixes, and the uses that they are closed to.
const TABLE: &[(&[HeaderUse], &[&str])] = &[
    (
        &[Client, Token, Claim, Fixed, Config],
        &[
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
            "mcp-*",
        ],
    ),
    (&[Client, Claim, Fixed], &IDENTITY_HEADERS),
    (&[Client, Claim, Fixed], &["x-auth-assertion"]),
    // A client could fill in a claim that its token lacks.
    (&[Token, Claim], &RELAYED_HEADERS),
    (&[Token, Claim], &["user-agent"]),
    (&[Client, Token, Claim], &["host"]),
    (&[Client, Claim], &["authorization"]),
    // Doorward reads, logs or passes these on for another purpose.
    (&[Token], &["baggage", "origin", "content-*"]),
    (&[Client, Token], &["cookie", "forwarded", "x-forwarded-for"]),
    // Cookies, proofs, and what APIs commonly call their keys.
    (
        &[Client],
        &[
            "cookie2",
            "dpop",
            "set-cookie",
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
        ],
    ),
    // Who the user is, also as other proxies that sign users in say it.
    (
        &[Client],
        &[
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
            "x-auth-*",
            "cf-access-*",
            "impersonate-*",
            "oidc-*",
            "remote-*",
            "ssl-client-*",
            "x-amzn-oidc-*",
            "x-authenticated-*",
            "x-authentik-*",
            "x-consumer-*",
            "x-goog-authenticated-*",
            "x-goog-iap-*",
            "x-ms-client-principal*",
            "x-ms-token-*",
            "x-pomerium-*",
            "x-remote-*",
            "x-ssl-*",
            "x-webauth-*",
        ],
    ),
    // The connection.
    (&[Client], &["http2-settings", "keep-alive", "proxy", "proxy-*", "trailer", "via", "x-envoy-*"]),
    // Where a request comes from and goes to.
    (&[Client], &["cf-connecting-ip", "true-client-ip", "x-client-ip", "x-real-ip", "x-host", "x-rewrite-url"]),
    (&[Client], &["x-forwarded", "x-forwarded-*", "x-original-*"]),
    // Method overrides.
    (&[Client], &["x-http-method", "x-http-method-override", "x-method", "x-method-override"]),
];

pub fn is_closed(name: &HeaderName, wanted: HeaderUse) -> bool {
    let name = folded(name);
    let matches = |entry: &&str| entry.strip_suffix('*').map_or(*entry == name, |prefix| name.starts_with(prefix));
    TABLE.iter().any(|(closed_to, entries)| closed_to.contains(&wanted) && entries.iter().any(matches))
}

/// Whether no client may choose its value. `configured` are the headers that the config names for a token,
/// a claim, the assertion or a secret.
pub fn is_reserved<'a>(name: &HeaderName, configured: impl IntoIterator<Item = &'a HeaderName>) -> bool {
    let own = folded(name);
    is_closed(name, Client) || configured.into_iter().any(|other| folded(other) == own)
}

/// CGI and its heirs read `_` as `-`.
fn folded(name: &HeaderName) -> String {
    fold(name.as_str()).replace('_', "-")
}
