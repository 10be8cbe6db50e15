//! Reads the provider's answer: a token, or whose fault it is that there is none.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode};
use serde_json::Value;

use super::redaction::redact;
use super::{Grant, TokenExchange};
use crate::backends::ExchangeError;
use crate::base::clock;
use crate::base::telemetry::clip;
use crate::protocol::jose::Jws;

const KEEP_AT_MOST: Duration = Duration::from_secs(3600);
/// For a token that does not say how long it lasts.
const KEEP_UNDATED: Duration = Duration::from_secs(30);

/// Entra's codes for a user who must consent, or pass, renew or set up a second factor, for the other API.
const ENTRA_NEEDS_USER: &[u64] = &[65001, 50076, 50078, 50079];
/// Entra's codes for an assertion that is invalid, out of date or revoked.
const ENTRA_BAD_TOKEN: &[u64] = &[50013, 500133, 50173];

pub struct Issued {
    pub token: Arc<str>,
    pub lasts: Duration,
}

/// Who can mend a refusal.
enum Blame {
    /// The client, by signing in again.
    Token,
    /// The user, by connecting an account.
    Connection,
    /// The operator.
    Settings,
}

/// `sent` is the caller's own token.
pub fn read(settings: &TokenExchange, reply: &Response<Bytes>, sent: &str) -> Result<Issued, ExchangeError> {
    let (grant, status) = (&settings.grant, reply.status());
    let body: Value = serde_json::from_slice(reply.body()).unwrap_or_default();
    if status == StatusCode::OK && body["active"] != false {
        let issued = match grant {
            Grant::WorkosPipes { .. } => issued(&body["access_token"]).filter(|_| body["active"] == true),
            _ => issued(&body),
        };
        return issued.ok_or_else(|| ExchangeError::Refused(format!("{} gave no bearer token", grant.url())));
    }
    let found = describe(grant, status, &body, sent);
    if status == StatusCode::TOO_MANY_REQUESTS || status.is_server_error() {
        return Err(ExchangeError::Unavailable(found));
    }
    Err(match blame(grant, status, &body) {
        Blame::Token => ExchangeError::SignInAgain(found),
        Blame::Connection => ExchangeError::NotConnected { found, told: invitation(settings) },
        Blame::Settings => ExchangeError::Refused(found),
    })
}

fn issued(answer: &Value) -> Option<Issued> {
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
    Some(Issued { token: token.into(), lasts: lasts.min(KEEP_AT_MOST) })
}

fn blame(grant: &Grant, status: StatusCode, body: &Value) -> Blame {
    let error = body["error"].as_str().unwrap_or_default();
    match grant {
        // RFC 8693, section 2.2.2, gives `invalid_request` for a subject token that is not acceptable.
        Grant::TokenExchange { .. } if matches!(error, "invalid_grant" | "invalid_request" | "invalid_token") => {
            Blame::Token
        }
        Grant::OnBehalfOf { .. } => blame_at_entra(error, body),
        Grant::Auth0Vault { .. } => blame_at_auth0(error, status, body),
        Grant::WorkosPipes { .. } if status == StatusCode::OK => Blame::Connection,
        // Pipes never sees the caller's token, so it cannot have refused that.
        Grant::TokenExchange { .. } | Grant::WorkosPipes { .. } => Blame::Settings,
    }
}

/// Entra says `invalid_grant` for nearly everything, so its own codes decide.
fn blame_at_entra(error: &str, body: &Value) -> Blame {
    let codes: Vec<_> = body["error_codes"].as_array().into_iter().flatten().filter_map(Value::as_u64).collect();
    let has_one_of = |known: &[u64]| codes.iter().any(|code| known.contains(code));
    match error {
        _ if has_one_of(ENTRA_NEEDS_USER) => Blame::Connection,
        _ if has_one_of(ENTRA_BAD_TOKEN) => Blame::Token,
        // Hosts cannot take its `claims` challenge to a sign-in, so a new token would be refused like this one.
        "interaction_required" | "consent_required" => Blame::Connection,
        "invalid_grant" if codes.is_empty() => Blame::Token,
        _ => Blame::Settings,
    }
}

fn blame_at_auth0(error: &str, status: StatusCode, body: &Value) -> Blame {
    let description = body["error_description"].as_str().unwrap_or_default().to_ascii_lowercase().replace('_', " ");
    let is_about_token = description.contains("subject token") && !description.contains("subject token type");
    match error {
        _ if error.starts_with("federated_connection_refresh_token") => Blame::Connection,
        "invalid_grant" | "invalid_token" => Blame::Token,
        "invalid_request" if is_about_token => Blame::Token,
        "" | "invalid_request" | "invalid_client" | "unauthorized_client" | "access_denied" => Blame::Settings,
        // Auth0 documents the status for an account that is not connected, and not the error's name.
        _ if status == StatusCode::UNAUTHORIZED => Blame::Connection,
        _ => Blame::Settings,
    }
}

/// For the operator.
fn describe(grant: &Grant, status: StatusCode, body: &Value, sent: &str) -> String {
    let first = |names: [&str; 2]| names.into_iter().find_map(|name| body[name].as_str());
    let safe = |text| redact(text, &[sent, grant.secret().expose()]);
    let error = safe(first(["error", "code"]).unwrap_or_default());
    let description = first(["error_description", "message"]).map(|text| format!(" ({:?})", safe(text)));
    format!("{} answered {status} with error {}{}", grant.url(), clip(&error), description.unwrap_or_default())
}

/// For the user. A link from the provider would connect the account of whoever opened it, so only the operator's is given.
fn invitation(settings: &TokenExchange) -> String {
    let account = settings.grant.connection().map_or_else(|| "account".to_owned(), |name| format!("{name} account"));
    match &settings.connect_url {
        Some(url) => format!("Your {account} is not connected. Connect it, and then try again: {url}"),
        None => format!("Your {account} is not connected. Ask whoever runs this server how to connect it."),
    }
}
