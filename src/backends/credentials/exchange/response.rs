//! Reads the provider's answer: a token, or whose fault it is that there is none.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{AUTHORIZATION, RETRY_AFTER};
use http::{HeaderValue, Response, StatusCode};
use serde_json::Value;

use super::errors::{Meaning, meaning};
use super::{Grant, Issued, TokenExchange};
use crate::backends::ExchangeError;
use crate::base::clock;
use crate::base::secret::Redactor;
use crate::base::telemetry::clip;
use crate::protocol::jose::Jws;

const KEEP_AT_MOST: Duration = Duration::from_secs(3600);
/// For a token that does not say how long it lasts.
const KEEP_UNDATED: Duration = Duration::from_secs(30);
/// For a token that lacks scopes, since its user may connect again at any moment.
const KEEP_INCOMPLETE: Duration = Duration::from_secs(5);
const MAX_DESCRIPTION: usize = 400;

/// The token, and how long it lasts. `sent` is the caller's own token.
pub fn read(
    settings: &TokenExchange,
    reply: &Response<Bytes>,
    sent: &str,
) -> Result<(Issued, Duration), ExchangeError> {
    let (grant, status) = (&settings.grant, reply.status());
    let body: Value = serde_json::from_slice(reply.body()).unwrap_or_default();
    if status == StatusCode::OK && body["active"] != false {
        // RFC 8693, section 2.2.1: with `N_A`, what was issued is not usable as an access token.
        let is_other_type = body["token_type"].as_str().is_some_and(|name| !name.eq_ignore_ascii_case("bearer"));
        let is_sent_as_bearer = settings.header == AUTHORIZATION && settings.env.is_none();
        let issued = match grant {
            Grant::WorkosPipes { .. } => issued(settings, &body["access_token"]).filter(|_| body["active"] == true),
            Grant::TokenExchange { .. } if is_other_type && is_sent_as_bearer => None,
            _ => issued(settings, &body),
        };
        return issued.ok_or_else(|| ExchangeError::Refused(format!("{} gave no bearer token", grant.url())));
    }
    let found = describe(grant, status, &body, sent);
    if status == StatusCode::TOO_MANY_REQUESTS || status.is_server_error() {
        return Err(ExchangeError::Unavailable(found));
    }
    Err(match meaning(grant, status, &body) {
        Meaning::BadToken => ExchangeError::SignInAgain(found),
        Meaning::NotConnected => ExchangeError::NotConnected { found, told: invitation(settings, "is not connected") },
        Meaning::Denied => ExchangeError::Denied(found),
        Meaning::Misconfigured => ExchangeError::Refused(found),
    })
}

/// How long a provider that limits the rate asks to be left alone.
pub fn retry_after(reply: &Response<Bytes>) -> Option<Duration> {
    if !matches!(reply.status(), StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE) {
        return None;
    }
    let header = |name: &str| reply.headers().get(name)?.to_str().ok();
    let Some(value) = header(RETRY_AFTER.as_str()) else {
        // Auth0 names the second at which its bucket has room again.
        return Some(clock::until(header("x-ratelimit-reset")?.parse().ok()?, Duration::MAX));
    };
    let until_date =
        || Some(httpdate::parse_http_date(value).ok()?.duration_since(SystemTime::now()).unwrap_or_default());
    value.parse().map(Duration::from_secs).ok().or_else(until_date)
}

fn issued(settings: &TokenExchange, answer: &Value) -> Option<(Issued, Duration)> {
    let fits_header = |token: &&str| !token.is_empty() && HeaderValue::from_str(token).is_ok();
    let token = answer["access_token"].as_str().filter(fits_header)?;
    let seconds = answer["expires_in"].as_u64().or_else(|| answer["expires_in"].as_str()?.parse().ok());
    let end = answer["expires_at"].as_str().and_then(|at| humantime::parse_rfc3339(at).ok());
    let claimed = Jws::parse(token).ok().and_then(|jwt| jwt.claims.get("exp")?.as_f64());
    let lifetimes = [
        seconds.map(Duration::from_secs),
        end.map(|end| end.duration_since(SystemTime::now()).unwrap_or_default()),
        claimed.map(|at| clock::until(at as u64, KEEP_AT_MOST)),
    ];
    let lasts = lifetimes.into_iter().flatten().min().unwrap_or(KEEP_UNDATED);
    let missing = answer["missing_scopes"].as_array().filter(|scopes| !scopes.is_empty());
    let shortfall = missing.map(|_| ExchangeError::NotConnected {
        found: format!("its token lacks the scopes {}", clip(&answer["missing_scopes"].to_string())),
        told: invitation(settings, "lacks a permission"),
    });
    let lasts = lasts.min(if shortfall.is_some() { KEEP_INCOMPLETE } else { KEEP_AT_MOST });
    Some((Issued { token: token.into(), shortfall: shortfall.map(Arc::new) }, lasts))
}

/// For the operator.
fn describe(grant: &Grant, status: StatusCode, body: &Value, sent: &str) -> String {
    let first = |names: [&str; 2]| names.into_iter().find_map(|name| body[name].as_str());
    // A provider's error may quote what it was sent, whole or in part.
    let mut redactor = Redactor::default();
    redactor.add(sent);
    let safe = |text: &str| redactor.redact(&text[..text.floor_char_boundary(MAX_DESCRIPTION)]).into_owned();
    let error = safe(first(["error", "code"]).unwrap_or_default());
    let description = first(["error_description", "message"]).map(|text| format!(" ({:?})", safe(text)));
    format!("{} answered {status} with error {}{}", grant.url(), clip(&error), description.unwrap_or_default())
}

/// For the user. A link from the provider would connect the account of whoever opened it, so only the operator's is given.
fn invitation(settings: &TokenExchange, state: &str) -> String {
    let account = settings.grant.connection().map_or_else(|| "account".to_owned(), |name| format!("{name} account"));
    match &settings.connect_url {
        Some(url) => format!("Your {account} {state}. Connect it, and then try again: {url}"),
        None => format!("Your {account} {state}. Ask whoever runs this server how to connect it."),
    }
}
