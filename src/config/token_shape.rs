//! How a provider's tokens are to be read, where that is not the standard way.

use std::collections::BTreeMap;

use http::HeaderName;
use http::header::AUTHORIZATION;

use super::template::Template;
use super::{Checker, Key, format};
use crate::auth::identity::{Kind, ListFormat, TokenShape};

/// Headers that Doorward reads, logs or passes on for another purpose, as it does `Mcp-*` and `Content-*`.
const OTHER_USES: [&str; 15] = [
    "accept",
    "accept-encoding",
    "accept-language",
    "baggage",
    "connection",
    "cookie",
    "forwarded",
    "host",
    "last-event-id",
    "origin",
    "traceparent",
    "tracestate",
    "transfer-encoding",
    "user-agent",
    "x-forwarded-for",
];

impl TokenShape {
    pub(super) fn check(
        file: &mut format::Provider,
        template: &Template,
        key: &Key,
        checker: &mut Checker<'_>,
    ) -> Self {
        let preset = template.kind.preset();
        let of_kind = preset.keyed_claims.iter().filter_map(|name| template.fill(name, checker));
        let mut lists: BTreeMap<_, _> = of_kind.map(|name| (name, ListFormat::Keys)).collect();
        for (name, how) in std::mem::take(&mut file.list_claims) {
            let listing = checker.or_error(&key.at("list_claims").at(&name), ListFormat::parse(how));
            lists.extend(listing.map(|listing| (name, listing)));
        }
        let header = file.token_header.as_deref().or(preset.token_header);
        let header = header.and_then(|name| checker.or_error(&key.at("token_header"), token_header(name)));
        Self {
            header: header.filter(|name| name != AUTHORIZATION),
            subject_claims: subject_claims(file.subject_claim.take(), template.kind, &key.at("subject_claim"), checker),
            lists,
            accept_id_tokens: file.accept_id_tokens.unwrap_or(preset.takes_id_tokens),
        }
    }
}

impl ListFormat {
    fn parse(how: String) -> Result<Self, &'static str> {
        match how.as_str() {
            "keys" => Ok(Self::Keys),
            // A letter would cut names apart, so that a rule matched on part of one.
            _ if !how.is_empty() && !how.contains(char::is_alphanumeric) => Ok(Self::SplitAt(how)),
            _ => Err(r#"expected "keys", or the separator, such as "," or " ""#),
        }
    }
}

fn token_header(name: &str) -> Result<HeaderName, String> {
    let header = HeaderName::try_from(name).map_err(|_| format!("{name:?} is no header name"))?;
    let name = header.as_str();
    if OTHER_USES.contains(&name) || name.starts_with("mcp-") || name.starts_with("content-") {
        return Err(format!("the header {name} has another use; choose one such as X-API-Key"));
    }
    Ok(header)
}

fn subject_claims(file: Option<Vec<String>>, kind: Kind, key: &Key, checker: &mut Checker<'_>) -> Vec<String> {
    let Some(claims) = file else { return kind.preset().subject_claims.iter().map(|it| (*it).to_owned()).collect() };
    if kind == Kind::ApiKeys {
        checker.error(key, "an API key's holder is the `subject` of its entry; remove it");
    } else if claims.is_empty() || claims.iter().any(|claim| claim.trim().is_empty()) {
        checker.error(key, r#"must name a claim, as "username", or several, as ["sub", "client_id"]"#);
    } else if claims.iter().any(|claim| ["iss", "aud", "tid", "scope", "scp"].contains(&claim.as_str())) {
        checker.warn(key, "many users share this claim, and would be one caller; name one that tells them apart");
    }
    claims
}
