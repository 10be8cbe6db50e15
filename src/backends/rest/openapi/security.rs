//! The scopes that an operation needs, and the names that carry the API's own credentials.

use http::HeaderName;

use super::document::Document;
use super::node::Node;
use super::operation::Operation;
use crate::base::telemetry::clip;

#[derive(Default)]
pub struct KeyNames {
    pub headers: Vec<HeaderName>,
    pub query: Vec<String>,
}

pub fn key_names(document: &Document) -> Result<KeyNames, String> {
    let mut names = KeyNames::default();
    for (_, scheme) in document.security_schemes()?.members() {
        let Ok(scheme) = document.follow(scheme) else { continue };
        match (scheme["in"].text(), scheme["name"].text()) {
            (Some("header"), Some(name)) => names.headers.extend(name.parse::<HeaderName>()),
            (Some("query"), Some(name)) => names.query.push(name.to_owned()),
            _ => {}
        }
    }
    Ok(names)
}

/// Sets of scopes, of which any one suffices. A way in without OAuth is no way in for Doorward's
/// callers, so it opens nothing.
pub fn scopes(
    document: &Document,
    operation: &Operation<'_>,
    is_scope: fn(&str) -> bool,
) -> Result<Vec<Vec<String>>, String> {
    const MAX_WEIGHT: usize = 16 * 1024;
    let unreadable = || "its `security` cannot be read".to_owned();
    // Serializers write null for what is not set.
    let mut places = [operation.security, &document.root["security"]].into_iter();
    let Some(written) = places.find(|security| !security.is_null()) else { return Ok(Vec::new()) };
    if !matches!(written, Node::List(_)) || written.weight() > MAX_WEIGHT {
        return Err(unreadable());
    }
    let mut sets = Vec::new();
    for requirement in written.items() {
        if !requirement.is_map() {
            return Err(unreadable());
        }
        let mut set = None::<Vec<String>>;
        for (name, wanted) in requirement.members() {
            let scheme = document.follow(&document.security_schemes()?[name])?;
            match scheme["type"].text() {
                _ if !matches!(wanted, Node::List(_)) => return Err(unreadable()),
                Some("oauth2" | "openIdConnect") => {}
                Some("apiKey" | "http" | "basic" | "mutualTLS") => continue,
                _ if wanted.items().is_empty() => continue,
                _ => return Err(format!("it needs scopes of the scheme {}, which is not defined", clip(name))),
            }
            let set = set.get_or_insert_default();
            for scope in wanted.items() {
                let scope = scope.scalar().filter(|scope| is_scope(scope));
                set.push(scope.ok_or("one of its scopes is no valid scope")?);
            }
        }
        sets.extend(set.filter(|set| !sets.contains(set)));
    }
    Ok(sets)
}
