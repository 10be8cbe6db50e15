//! Why a token is not accepted. `Display` is for the operator: expected against found.

use crate::base::clock;
use crate::base::telemetry::clip;
use crate::protocol::jose::Algorithm;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum TokenError {
    #[error("the token is longer than 16 KiB, or holds a space (is `Bearer` there twice?) or more than visible ASCII")]
    Unreadable,
    #[error("the token is no signed JWT: it has {parts} dot-separated part(s); {fix}")]
    NotJwt { parts: usize, fix: &'static str },
    #[error("the token looks like a JWT, but its header, claims or signature cannot be read")]
    Damaged,
    #[error("the token's `crit` header names an extension, and Doorward knows none")]
    Critical,
    #[error("wrong algorithm: accepted {accepted:?}, found {}", clip(found))]
    Algorithm { accepted: Vec<Algorithm>, found: String },
    #[error("wrong issuer: accepted {accepted:?}, found {}{hint}", clip(found))]
    Issuer { accepted: Vec<String>, found: String, hint: &'static str },
    #[error("no key of the provider fits: known kids {}, found {}", clip(known), clip(found))]
    UnknownKey { known: String, found: String },
    #[error("the signature does not match the provider's key")]
    Signature,
    #[error("wrong audience: accepted {accepted:?}, found `{claim}` {}; {fix}", clip(found))]
    Audience { claim: String, accepted: Vec<String>, found: String, fix: &'static str },
    #[error("the token expired at {}; it is now {}", clock::format(*at), clock::format(*now))]
    Expired { at: u64, now: u64 },
    #[error("the token is not valid before {}; it is now {}", clock::format(*at), clock::format(*now))]
    NotYetValid { at: u64, now: u64 },
    #[error("the token's `{0}` is missing or has the wrong type")]
    BadClaim(&'static str),
    #[error("the token names no caller in {claims:?}; if another claim does, set the provider's `subject_claim`")]
    NoSubject { claims: Vec<String> },
    #[error("the token's subject starts with `{other}:`, so it could be taken for a caller whom that claim names")]
    AmbiguousSubject { other: String },
    #[error("wrong tenant: the issuer {} is not that of the token's `tid` {}", clip(issuer), clip(tid))]
    Tenant { tid: String, issuer: String },
    #[error(
        "the token is of provider {provider}, but came in {header}; send it as a bearer token, or set that provider's `token_header`"
    )]
    WrongHeader { provider: String, header: String },
    #[error("the token is no access token: {0}")]
    NotAccessToken(String),
    #[error("the token is bound to a key (`cnf`), so it cannot be used as a bearer token")]
    SenderConstrained,
    #[error("the provider's `claims` are not met: {0}")]
    Claims(String),
    #[error("the token is listed in revoked.{0}")]
    Revoked(&'static str),
    #[error("the provider says that the token is not active")]
    Inactive,
    #[error("the API key is not one of this endpoint's")]
    UnknownApiKey,
    /// The token may well be good, so the client is not sent to sign in again.
    #[error("provider {provider} cannot be asked: {why}")]
    Unavailable { provider: String, why: String },
}

impl TokenError {
    /// With the likeliest cause.
    pub(super) fn wrong_issuer(accepted: Vec<String>, found: &str) -> Self {
        const ENTRA: &str = "https://login.microsoftonline.com/";
        let any = |test: &dyn Fn(&str) -> bool| accepted.iter().any(|accepted| test(accepted));
        let hint = if any(&|accepted| accepted.trim_end_matches('/') == found.trim_end_matches('/')) {
            "; they differ by a trailing slash, so set the provider's `issuer` to the found one"
        } else if found.starts_with("https://sts.windows.net/") {
            "; this is an Entra v1 token: set the token version, requestedAccessTokenVersion (formerly \
         accessTokenAcceptedVersion), to 2 in the manifest of the API's app registration"
        } else if found.starts_with(ENTRA) && any(&|accepted| accepted.starts_with(ENTRA)) {
            "; this is another Entra tenant: if its users may sign in, list it in the provider's `tenants`"
        } else if found.ends_with(".cloudflareaccess.com") {
            "; this is a token of Cloudflare Access, which needs a provider of kind cloudflare-access with that domain"
        } else if found.starts_with("https://api.workos.com") {
            "; this is a WorkOS web-session token, which needs a provider of its own beside AuthKit's"
        } else if any(&|accepted| accepted.contains("/user_management/")) && found.contains(".authkit.app") {
            "; the config has WorkOS's web-session issuer, but MCP clients sign in at the AuthKit domain"
        } else if found.starts_with("stytch.com/") || found.starts_with("https://issuer-cognito-idp.") {
            "; the provider uses this other form of its name, so set its `issuer` to the found one"
        } else {
            ""
        };
        Self::Issuer { accepted, found: found.to_owned(), hint }
    }

    /// A label for metrics and the audit log, and the words for the client, which reveal no config.
    pub fn reason(&self) -> (&'static str, &'static str) {
        match self {
            Self::Unreadable
            | Self::NotJwt { .. }
            | Self::Damaged
            | Self::Critical
            | Self::BadClaim(_)
            | Self::NoSubject { .. }
            | Self::AmbiguousSubject { .. } => ("malformed_token", "The access token is malformed"),
            Self::Algorithm { .. } | Self::Signature => ("bad_signature", "The access token's signature is not valid"),
            Self::UnknownKey { .. } => ("unknown_key", "The access token is signed with an unknown key"),
            Self::Issuer { .. } | Self::Tenant { .. } | Self::WrongHeader { .. } => {
                ("wrong_issuer", "The access token is from another issuer")
            }
            Self::Audience { .. } => ("wrong_audience", "The access token is for another resource"),
            Self::Expired { .. } => ("expired", "The access token has expired"),
            Self::NotYetValid { .. } => ("not_yet_valid", "The access token is not valid yet"),
            Self::NotAccessToken(_) | Self::SenderConstrained => {
                ("wrong_token_type", "The token is not a bearer access token")
            }
            Self::Claims(_) => ("provider_claims", "The access token lacks a required claim"),
            Self::Revoked(_) => ("revoked", "The access token has been revoked"),
            Self::Inactive | Self::UnknownApiKey => ("unknown_token", "The access token is not active"),
            Self::Unavailable { .. } => ("provider_unavailable", "The access token cannot be checked just now"),
        }
    }
}
