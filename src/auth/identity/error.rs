//! Why a token is not accepted. `Display` is for the operator: expected against found.

use std::fmt;

use super::UnmetClaim;
use crate::base::clock;
use crate::base::problem::Problem;
use crate::base::telemetry::clip;
use crate::protocol::jose::Algorithm;

#[derive(Clone, Debug, PartialEq)]
pub enum TokenError {
    Unreadable,
    NotJwt {
        parts: usize,
        fix: &'static str,
    },
    Damaged,
    Critical,
    Algorithm {
        accepted: Vec<Algorithm>,
        found: String,
    },
    Issuer {
        accepted: Vec<String>,
        found: String,
    },
    UnknownKey {
        known: String,
        found: String,
    },
    Signature,
    Audience {
        claim: String,
        accepted: Vec<String>,
        found: String,
        fix: &'static str,
    },
    Expired {
        at: u64,
        now: u64,
    },
    NotYetValid {
        at: u64,
        now: u64,
    },
    BadClaim(&'static str),
    NoSubject {
        claims: Vec<String>,
    },
    AmbiguousSubject {
        other: String,
    },
    Tenant {
        tid: String,
        issuer: String,
    },
    WrongHeader {
        provider: String,
        header: String,
    },
    NotAccessToken(Problem),
    SenderConstrained,
    Claims(UnmetClaim),
    Revoked(&'static str),
    Inactive,
    UnknownApiKey,
    /// The token may well be good, so the client is not sent to sign in again.
    Unavailable {
        provider: String,
        why: String,
    },
}

impl fmt::Display for TokenError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.problem().fmt(f)
    }
}

impl std::error::Error for TokenError {}

impl TokenError {
    /// Expected against found, and the fix where the error itself tells it.
    pub fn problem(&self) -> Problem {
        let fix = match self {
            Self::NotJwt { fix, .. } | Self::Audience { fix, .. } => fix,
            Self::Issuer { accepted, found } => issuer_fix(accepted, found),
            Self::NoSubject { .. } => "if another claim does, set the provider's `subject_claim`",
            Self::WrongHeader { .. } => "send it as a bearer token, or set that provider's `token_header`",
            Self::NotAccessToken(problem) => problem.fix.as_str(),
            _ => "",
        };
        Problem::new(self.what(), fix)
    }

    fn what(&self) -> String {
        let time = |at: &u64| clock::format(*at);
        match self {
            Self::Unreadable => {
                "the token is longer than 16 KiB, or holds a space (is `Bearer` there twice?) or more than visible ASCII".into()
            }
            Self::NotJwt { parts, .. } => format!("the token is no signed JWT: it has {parts} dot-separated part(s)"),
            Self::Damaged => "the token looks like a JWT, but its header, claims or signature cannot be read".into(),
            Self::Critical => "the token's `crit` header names an extension, and Doorward knows none".into(),
            Self::Algorithm { accepted, found } => format!("wrong algorithm: accepted {accepted:?}, found {}", clip(found)),
            Self::Issuer { accepted, found } => format!("wrong issuer: accepted {accepted:?}, found {}", clip(found)),
            Self::UnknownKey { known, found } => format!("no key of the provider fits: known kids {}, found {}", clip(known), clip(found)),
            Self::Signature => "the signature does not match the provider's key".into(),
            Self::Audience { claim, accepted, found, .. } => format!("wrong audience: accepted {accepted:?}, found `{claim}` {}", clip(found)),
            Self::Expired { at, now } => format!("the token expired at {}; it is now {}", time(at), time(now)),
            Self::NotYetValid { at, now } => format!("the token is not valid before {}; it is now {}", time(at), time(now)),
            Self::BadClaim(claim) => format!("the token's `{claim}` is missing or has the wrong type"),
            Self::NoSubject { claims } => format!("the token names no caller in {claims:?}"),
            Self::AmbiguousSubject { other } => format!(
                "the token's subject starts with `{other}:`, so it could be taken for a caller whom that claim names"
            ),
            Self::Tenant { tid, issuer } => format!("wrong tenant: the issuer {} is not that of the token's `tid` {}", clip(issuer), clip(tid)),
            Self::WrongHeader { provider, header } => format!("the token is of provider {provider}, but came in {header}"),
            Self::NotAccessToken(problem) => format!("the token is no access token: {}", problem.what),
            Self::SenderConstrained => "the token is bound to a key (`cnf`), so it cannot be used as a bearer token".into(),
            Self::Claims(why) => format!("the provider's `claims` are not met: {why}"),
            Self::Revoked(list) => format!("the token is listed in revoked.{list}"),
            Self::Inactive => "the provider says that the token is not active".into(),
            Self::UnknownApiKey => "the API key is not one of this endpoint's".into(),
            Self::Unavailable { provider, why } => format!("provider {provider} cannot be asked: {why}"),
        }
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

/// The likeliest cause of a wrong issuer.
fn issuer_fix(accepted: &[String], found: &str) -> &'static str {
    const ENTRA: &str = "https://login.microsoftonline.com/";
    let any = |test: &dyn Fn(&str) -> bool| accepted.iter().any(|accepted| test(accepted));
    if any(&|accepted| accepted.trim_end_matches('/') == found.trim_end_matches('/')) {
        "they differ by a trailing slash, so set the provider's `issuer` to the found one"
    } else if found.starts_with("https://sts.windows.net/") {
        "this is an Entra v1 token: set the token version, requestedAccessTokenVersion (formerly \
     accessTokenAcceptedVersion), to 2 in the manifest of the API's app registration"
    } else if found.starts_with(ENTRA) && any(&|accepted| accepted.starts_with(ENTRA)) {
        "this is another Entra tenant: if its users may sign in, list it in the provider's `tenants`"
    } else if found.ends_with(".cloudflareaccess.com") {
        "this is a token of Cloudflare Access, which needs a provider of kind cloudflare-access with that domain"
    } else if found.starts_with("https://api.workos.com") {
        "this is a WorkOS web-session token, which needs a provider of its own beside AuthKit's"
    } else if any(&|accepted| accepted.contains("/user_management/")) && found.contains(".authkit.app") {
        "the config has WorkOS's web-session issuer, but MCP clients sign in at the AuthKit domain"
    } else if found.starts_with("stytch.com/") || found.starts_with("https://issuer-cognito-idp.") {
        "the provider uses this other form of its name, so set its `issuer` to the found one"
    } else {
        ""
    }
}
