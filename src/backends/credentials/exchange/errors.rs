//! What each grant's errors mean, and so who can mend them.

use http::StatusCode;
use serde_json::Value;

use self::Sign::*;
use super::Grant;

#[derive(Clone, Copy)]
pub enum Meaning {
    /// The client must sign in again.
    BadToken,
    /// The user must connect an account, or consent.
    NotConnected,
    /// The provider will give this user no token, whatever they do.
    Denied,
    /// The operator must change a setting.
    Misconfigured,
}

/// Something to look for in an error.
enum Sign {
    /// `error` is one of these.
    Error(&'static [&'static str]),
    ErrorStart(&'static str),
    /// `error_description` holds one of these, in any case, and with `_` read as a space.
    Described(&'static [&'static str]),
    Status(StatusCode),
    /// Entra's `error_codes` hold one of these.
    Code(&'static [u64]),
    Lacks(&'static str),
}

/// The first row whose signs all show decides. Without one, the settings are at fault.
type Table = &'static [(&'static [Sign], Meaning)];

const RFC_8693: Table = &[
    (&[Error(&["invalid_grant", "invalid_token"])], Meaning::BadToken),
    // Section 2.2.2 has `invalid_request` for a bad token and for a bad request, so only the description tells.
    (&[Described(&["audience", "client", "token type"])], Meaning::Misconfigured),
    (&[Error(&["invalid_request"]), Lacks("error_description")], Meaning::BadToken),
    (
        &[
            Error(&["invalid_request"]),
            Described(&["subject token", "invalid token", "expired", "revoked", "not active"]),
        ],
        Meaning::BadToken,
    ),
    (&[Error(&["access_denied"]), Status(StatusCode::FORBIDDEN)], Meaning::Denied),
];

/// Entra says `invalid_grant` for nearly everything, so its own codes decide.
const ENTRA: Table = &[
    // Consent is missing, or a second factor must be passed, renewed or set up for the other API.
    (&[Code(&[65001, 50076, 50078, 50079])], Meaning::NotConnected),
    // The assertion is invalid, out of date or revoked, or the password has changed since.
    (&[Code(&[50013, 500133, 50173, 50133])], Meaning::BadToken),
    // Conditional Access blocks it, the user is not assigned to the app, or the account is disabled.
    (&[Code(&[53003, 50105, 50057])], Meaning::Denied),
    // Hosts cannot take its `claims` challenge to a sign-in, so a new token would be refused like this one.
    (&[Error(&["interaction_required", "consent_required"])], Meaning::NotConnected),
    (&[Error(&["invalid_grant"]), Lacks("error_codes")], Meaning::BadToken),
];

const AUTH0: Table = &[
    (&[ErrorStart("federated_connection_refresh_token")], Meaning::NotConnected),
    (&[Error(&["invalid_grant", "invalid_token"])], Meaning::BadToken),
    (&[Described(&["subject token type"])], Meaning::Misconfigured),
    (&[Error(&["invalid_request"]), Described(&["subject token"])], Meaning::BadToken),
    // With 401, it is about the client's secret.
    (&[Error(&["access_denied"]), Status(StatusCode::FORBIDDEN)], Meaning::Denied),
    (
        &[Error(&["", "invalid_request", "invalid_client", "unauthorized_client", "access_denied"])],
        Meaning::Misconfigured,
    ),
    // Auth0 documents the status for an account that is not connected, and not the error's name.
    (&[Status(StatusCode::UNAUTHORIZED)], Meaning::NotConnected),
];

/// Pipes never sees the caller's token, so it cannot have refused that.
const PIPES: Table = &[(&[Status(StatusCode::OK)], Meaning::NotConnected)];

pub fn meaning(grant: &Grant, status: StatusCode, body: &Value) -> Meaning {
    let table = match grant {
        Grant::TokenExchange { .. } => RFC_8693,
        Grant::OnBehalfOf { .. } => ENTRA,
        Grant::Auth0Vault { .. } => AUTH0,
        Grant::WorkosPipes { .. } => PIPES,
    };
    let error = body["error"].as_str().unwrap_or_default();
    let description = body["error_description"].as_str().unwrap_or_default().to_ascii_lowercase().replace('_', " ");
    let codes = || body["error_codes"].as_array().into_iter().flatten().filter_map(Value::as_u64);
    let shows = |sign: &Sign| match sign {
        Error(names) => names.contains(&error),
        ErrorStart(start) => error.starts_with(start),
        Described(phrases) => phrases.iter().any(|phrase| description.contains(phrase)),
        Status(expected) => status == *expected,
        Code(known) => codes().any(|code| known.contains(&code)),
        Lacks(member) => body[member].is_null(),
    };
    table.iter().find(|(signs, _)| signs.iter().all(shows)).map_or(Meaning::Misconfigured, |(_, meaning)| *meaning)
}
