//! Dynamic registration (RFC 7591), and how a client proves who it is.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use super::routes::{Form, INVALID_CLIENT, OAuthError};
use super::state::{Client, Issuer};
use super::token::{CODE, REFRESH};
use crate::base::clock;
use crate::base::crypto::digest;
use crate::base::net::is_loopback;
use crate::cli::demo::secret;
use crate::protocol::mcp::header;

const PUBLIC: &str = "none";
const BASIC: &str = "client_secret_basic";
pub const AUTH_METHODS: [&str; 3] = [PUBLIC, BASIC, "client_secret_post"];
const MAX_NAME: usize = 100;

#[derive(Deserialize)]
struct Metadata {
    client_name: Option<String>,
    redirect_uris: Option<Vec<String>>,
    grant_types: Option<Vec<String>>,
    token_endpoint_auth_method: Option<String>,
}

impl Issuer {
    pub(super) fn register(&self, body: &[u8]) -> Result<Value, OAuthError> {
        let invalid = |why: String| OAuthError::new("invalid_client_metadata", why);
        let asked: Metadata =
            serde_json::from_slice(body).map_err(|_| invalid("expected client metadata in JSON".to_owned()))?;
        let redirect_uris = asked.redirect_uris.unwrap_or_default();
        if redirect_uris.is_empty() || !redirect_uris.iter().all(|uri| is_fit_for_codes(uri)) {
            let why = "redirect_uris must be https, http on loopback, or an app's own scheme, with no fragment";
            return Err(OAuthError::new("invalid_redirect_uri", why));
        }
        let method = asked.token_endpoint_auth_method.as_deref().unwrap_or(BASIC);
        if !AUTH_METHODS.contains(&method) {
            return Err(invalid(format!("token_endpoint_auth_method must be one of: {}", AUTH_METHODS.join(" "))));
        }
        let name =
            asked.client_name.filter(|name| !name.trim().is_empty()).unwrap_or_else(|| "An unnamed app".to_owned());
        if name.chars().count() > MAX_NAME {
            return Err(invalid(format!("client_name must be at most {MAX_NAME} characters")));
        }

        let may_refresh = asked.grant_types.is_none_or(|grants| grants.iter().any(|grant| grant == REFRESH));
        let mut registered = json!({
            "client_id_issued_at": clock::now(),
            "client_name": name,
            "redirect_uris": redirect_uris,
            "grant_types": if may_refresh { &[CODE, REFRESH][..] } else { &[CODE] },
            "response_types": ["code"],
            "token_endpoint_auth_method": method,
        });
        let secret = (method != PUBLIC).then(secret);
        if let Some(secret) = &secret {
            registered["client_secret"] = json!(secret);
            registered["client_secret_expires_at"] = json!(0);
        }
        let secret = secret.map(|secret| digest(secret.as_bytes()));
        registered["client_id"] = json!(self.clients.put(Client { name, redirect_uris, may_refresh, secret }));
        Ok(registered)
    }

    /// The caller's id and registration. A secret may come either way, whichever was registered.
    pub(super) fn authenticate(&self, headers: &HeaderMap, form: &Form) -> Result<(String, Client), OAuthError> {
        let refusal = || OAuthError::new(INVALID_CLIENT, "the secret is wrong, or the client is unknown to this run");
        let (id, secret) = match header::text(headers, &AUTHORIZATION) {
            Some(value) => basic_credentials(value).ok_or_else(refusal)?,
            None => {
                let [id, secret] =
                    ["client_id", "client_secret"].map(|field| form.get(field).unwrap_or_default().to_owned());
                (id, secret)
            }
        };
        let shown = (!secret.is_empty()).then(|| digest(secret.as_bytes()));
        let client = self.clients.get(&id).filter(|client| client.secret == shown).ok_or_else(refusal)?;
        Ok((id, client))
    }
}

/// RFC 6749, section 2.3.1.
fn basic_credentials(header: &str) -> Option<(String, String)> {
    let (_, encoded) = header.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Basic"))?;
    let pair = String::from_utf8(STANDARD.decode(encoded).ok()?).ok()?;
    let decode = |part| percent_decode_str(part).decode_utf8_lossy().into_owned();
    pair.split_once(':').map(|(id, secret)| (decode(id), decode(secret)))
}

/// RFC 8252, section 7. Editors such as Cursor come back through a scheme of their own.
fn is_fit_for_codes(uri: &str) -> bool {
    Url::parse(uri).is_ok_and(|url| match url.scheme() {
        _ if url.fragment().is_some() => false,
        "http" => is_loopback(&url),
        "javascript" | "vbscript" | "data" | "blob" | "about" | "file" | "ftp" | "ws" | "wss" => false,
        _ => true,
    })
}
