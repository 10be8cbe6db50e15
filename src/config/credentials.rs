//! What Doorward presents to others: headers, assertions and exchanged tokens.

use std::collections::BTreeMap;

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::{Cursor, exchange, format};
use crate::auth::identity::Accepted;
use crate::backends::CredentialSettings;
use crate::backends::credentials::Assertion;
use crate::gateway::ServerSettings;
use crate::protocol::reserved::{HeaderUse, is_closed};

impl CredentialSettings {
    pub(super) fn check(
        file: &mut format::CallerKeys,
        server: &ServerSettings,
        providers: &[Accepted],
        key: &Cursor,
    ) -> Self {
        let assertion = file.assertion.take().and_then(|written| assertion(written, server, &key.at("assertion")));
        let forward_claims = forward_claims(&file.forward_claims, assertion.as_ref(), &key.at("forward_claims"));
        let mut token_headers: Vec<_> =
            providers.iter().filter_map(|accepted| accepted.provider.shape.header.clone()).collect();
        token_headers.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        token_headers.dedup();
        let mut credentials =
            Self { token_headers, forward_claims, assertion, token_exchange: None, withheld_claims: None };
        credentials.token_exchange = file.token_exchange.take().and_then(|file| {
            let header = credentials.exchange_header(file.header.as_deref(), key)?;
            exchange::check(file, header, providers, &key.at("token_exchange"))
        });
        credentials
    }

    fn exchange_header(&self, name: Option<&str>, endpoint: &Cursor) -> Option<HeaderName> {
        let key = endpoint.at("token_exchange").at("header");
        let name = name.unwrap_or(format::EXCHANGE_HEADER);
        let header = header_name(name, &key)?;
        if self.assertion.as_ref().is_some_and(|assertion| assertion.header == header) {
            let why = format!("token_exchange sets {name}; choose another header");
            endpoint.at("assertion").at("header").error(why);
        }
        let is_taken =
            is_closed(&header, HeaderUse::Claim) || self.forward_claims.iter().any(|(_, other)| *other == header);
        if is_taken && header != AUTHORIZATION {
            key.error(format!("the header {header} has another use; choose another"));
        }
        Some(header)
    }

    /// Checks the fixed `headers` of an upstream or a handler.
    pub(super) fn headers(&self, file: &format::Headers, key: &Cursor) -> HeaderMap {
        let mut headers = HeaderMap::new();
        for (name, secret) in file {
            let key = key.at(name);
            let Some(name) = header_name(name, &key) else { continue };
            let about_caller = self.forward_claims.iter().any(|(_, header)| *header == name)
                || self.assertion.as_ref().is_some_and(|assertion| assertion.header == name);
            if about_caller || is_closed(&name, HeaderUse::Fixed) {
                key.error("this header tells who the caller is, so it cannot be fixed; choose another");
            }
            let Some(secret) = key.named_secret(name.as_str(), secret) else { continue };
            let value = HeaderValue::from_str(secret.expose()).map_err(|_| "the value holds a control character");
            if let Some(mut value) = key.or_error(value) {
                value.set_sensitive(true);
                if headers.insert(name, value).is_some() {
                    key.error("this header is set twice, in different case; keep one");
                }
            }
        }
        headers
    }
}

fn assertion(file: format::Assertion, server: &ServerSettings, key: &Cursor) -> Option<Assertion> {
    if server.secrets.is_none() {
        key.error("needs server.secret, from which its signing key derives");
    }
    if file.audience.trim().is_empty() {
        key.at("audience").error("must not be empty; write the name that the upstream expects in `aud`");
    }
    let header = header_name(file.header.as_deref().unwrap_or(format::ASSERTION_HEADER), &key.at("header"))?;
    if header == "host" || is_closed(&header, HeaderUse::Fixed) && header != format::ASSERTION_HEADER {
        key.at("header").error("this header has another use; choose another");
    }
    Some(Assertion { audience: file.audience, header, qualify_subject: file.qualify_subject })
}

fn forward_claims(
    file: &BTreeMap<String, String>,
    assertion: Option<&Assertion>,
    key: &Cursor,
) -> Vec<(String, HeaderName)> {
    let mut claims = Vec::<(String, HeaderName)>::new();
    for (claim, header) in file {
        let Some(header) = header_name(header, &key.at(claim)) else { continue };
        // Providers keep an e-mail address under many names, so that one header may be redirected.
        let taken = is_closed(&header, HeaderUse::Claim) && header != "x-auth-email"
            || assertion.is_some_and(|assertion| assertion.header == header)
            || claims.iter().any(|(_, earlier)| *earlier == header);
        if taken {
            key.at(claim).error(format!("the header {header} has another use; choose another"));
        }
        claims.push((claim.clone(), header));
    }
    claims
}

fn header_name(name: &str, key: &Cursor) -> Option<HeaderName> {
    let name = key.or_error(HeaderName::try_from(name).map_err(|_| format!("{name:?} is no header name")))?;
    if is_closed(&name, HeaderUse::Config) {
        return key.fail(format!("the header {name} belongs to the protocol; choose another"));
    }
    Some(name)
}

/// The headers that an endpoint names for a token, a claim or the assertion.
pub(super) fn configured(credentials: &CredentialSettings) -> Vec<HeaderName> {
    let claims = credentials.forward_claims.iter().map(|(_, header)| header);
    let assertion = credentials.assertion.iter().map(|assertion| &assertion.header);
    let traded = credentials.token_exchange.iter().map(|exchange| &exchange.header);
    credentials.token_headers.iter().chain(claims).chain(assertion).chain(traded).cloned().collect()
}
