//! One question to a provider about one opaque token.

use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_LENGTH};
use http::{HeaderMap, HeaderValue, Method};
use serde_json::{Map, Value};

use super::{Introspection, OAuthClient, Protocol};
use crate::base::net::{Client, HttpUrl};
use crate::protocol::mcp::json::Unambiguous;

type Claims = Map<String, Value>;

/// The token's claims, or `None` if it is not active. Fails with why the provider gave no answer.
pub async fn ask(settings: &Introspection, client: &Client, token: &str) -> Result<Option<Claims>, String> {
    match &settings.protocol {
        Protocol::Rfc7662(own) => introspect(own, client, token).await,
        Protocol::TokenInfo(url) => token_info(url, client, token).await,
    }
}

async fn introspect(own: &OAuthClient, client: &Client, token: &str) -> Result<Option<Claims>, String> {
    let url = &own.url;
    let reply = own.post(client, &[("token", token), ("token_type_hint", "access_token")]).await;
    let reply = reply.map_err(|error| format!("{url}: {error}"))?;
    match (reply.status().as_u16(), object(reply.body())) {
        (200, Some(claims)) if claims.get("active").is_some_and(Value::is_boolean) => {
            Ok((claims["active"] == true).then_some(claims))
        }
        (200, _) => Err(format!("{url} gave no introspection answer")),
        (status @ (400 | 401 | 403), _) => {
            Err(format!("{url} answered {status}; check client_id, client_secret and auth_method"))
        }
        (status, _) => Err(format!("{url} answered {status}")),
    }
}

async fn token_info(url: &HttpUrl, client: &Client, token: &str) -> Result<Option<Claims>, String> {
    let Ok(bearer) = HeaderValue::try_from(format!("Bearer {token}")) else { return Ok(None) };
    // Google answers 411 to a POST that does not say its length.
    let headers =
        [(AUTHORIZATION, bearer), (ACCEPT, HeaderValue::from_static("application/json")), (CONTENT_LENGTH, 0.into())];
    let reply = client.fetch(Method::POST, url, HeaderMap::from_iter(headers), Bytes::new()).await;
    let reply = reply.map_err(|error| format!("{url}: {error}"))?;
    match (reply.status().as_u16(), object(reply.body())) {
        (200, Some(info)) => Ok(Some(typed(info))),
        (400 | 401, Some(_)) => Ok(None),
        (status, _) => Err(format!("{url} answered {status}, and nothing of the token")),
    }
}

/// Google writes every value as a string.
fn typed(mut info: Claims) -> Claims {
    if let Some(at) = info.get("exp").and_then(|at| at.as_str()?.parse::<u64>().ok()) {
        info["exp"] = at.into();
    }
    let is_verified = info.get("email_verified").is_some_and(|it| it == "true" || it == true);
    info.insert("email_verified".to_owned(), is_verified.into());
    // Anyone can open an account under another's address, and rules go by it.
    if !is_verified {
        info.shift_remove("email");
    }
    info
}

fn object(body: &[u8]) -> Option<Claims> {
    match serde_json::from_slice(body) {
        Ok(Unambiguous(Value::Object(members))) => Some(members),
        _ => None,
    }
}
