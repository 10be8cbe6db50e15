//! Finds an authorization server's own metadata.

use bytes::Bytes;
use serde_json::Value;
use url::Position;

use crate::base::net::{Client, HttpUrl};

/// RFC 8414's document.
pub const OAUTH: &str = "oauth-authorization-server";
/// OpenID Connect's document.
pub const OPENID: &str = "openid-configuration";

pub struct Document {
    pub url: HttpUrl,
    pub bytes: Bytes,
    pub json: Value,
}

/// Where the document `name` may be: before the issuer's path, as RFC 8414 has it, or after it, as
/// OpenID Connect has. The place that its own standard gives comes first.
pub fn locations(issuer: &HttpUrl, name: &str) -> Vec<HttpUrl> {
    let (origin, path) = (&issuer.url()[..Position::AfterPort], issuer.url().path().trim_end_matches('/'));
    let mut urls = vec![format!("{origin}/.well-known/{name}{path}"), format!("{origin}{path}/.well-known/{name}")];
    urls.dedup();
    if name == OPENID {
        urls.reverse();
    }
    urls.iter().filter_map(|url| HttpUrl::parse(url).ok()).collect()
}

/// The first of the documents `names` that has the string `member`.
pub async fn find(client: &Client, issuer: &str, names: [&str; 2], member: &str) -> Result<Document, String> {
    let issuer = HttpUrl::parse(issuer).map_err(|why| format!("the issuer {why}"))?;
    let mut tried = Vec::new();
    for url in names.into_iter().flat_map(|name| locations(&issuer, name)) {
        // They share an origin, so one that cannot be reached speaks for all.
        let reply = client.get_json(&url).await.map_err(|error| format!("{url}: {error}"))?;
        let json: Value = serde_json::from_slice(reply.body()).unwrap_or_default();
        match reply.status().as_u16() {
            200 if json[member].is_string() => return Ok(Document { url, bytes: reply.into_body(), json }),
            200 => tried.push(format!("{url} has no `{member}`")),
            status @ (429 | 500..) => return Err(format!("{url} answered {status}")),
            status => tried.push(format!("{url} answered {status}")),
        }
    }
    Err(format!("no metadata was found: {}", tried.join(", ")))
}
