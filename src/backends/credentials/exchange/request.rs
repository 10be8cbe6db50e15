//! The request of each grant.

use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method, Response};
use serde_json::json;

use super::Grant;
use crate::auth::identity::Identity;
use crate::base::net::{Client, HttpUrl, NetError};
use crate::base::secret::Secret;
use crate::protocol::mcp::header::JSON;

const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";

/// `token` is the caller's own.
pub async fn send(grant: &Grant, http: &Client, caller: &Identity, token: &str) -> Result<Response<Bytes>, NetError> {
    match grant {
        Grant::TokenExchange { client, audience, resource, scope } => {
            let mut form = vec![
                ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
                ("subject_token", token),
                ("subject_token_type", ACCESS_TOKEN),
                ("requested_token_type", ACCESS_TOKEN),
            ];
            let optional = [("audience", audience), ("resource", resource), ("scope", scope)];
            form.extend(optional.into_iter().filter_map(|(name, value)| Some((name, value.as_deref()?))));
            client.post(http, &form).await
        }
        Grant::OnBehalfOf { client, scope } => {
            let form = [
                ("grant_type", "urn:ietf:params:oauth:grant-type:jwt-bearer"),
                ("assertion", token),
                ("requested_token_use", "on_behalf_of"),
                ("scope", scope),
            ];
            client.at_tenant(caller.tenant.as_deref()).post(http, &form).await
        }
        Grant::Auth0Vault { client, connection } => {
            let form = [
                ("grant_type", "urn:auth0:params:oauth:grant-type:token-exchange:federated-connection-access-token"),
                ("subject_token", token),
                ("subject_token_type", ACCESS_TOKEN),
                ("requested_token_type", "http://auth0.com/oauth/token-type/federated-connection-access-token"),
                ("connection", connection),
            ];
            client.post(http, &form).await
        }
        Grant::WorkosPipes { url, api_key, .. } => send_to_pipes(url, api_key, http, caller).await,
    }
}

async fn send_to_pipes(
    url: &HttpUrl,
    api_key: &Secret,
    http: &Client,
    caller: &Identity,
) -> Result<Response<Bytes>, NetError> {
    let mut headers = HeaderMap::from_iter([(CONTENT_TYPE, JSON), (ACCEPT, JSON)]);
    headers.extend(HeaderValue::try_from(format!("Bearer {}", api_key.expose())).map(|key| (AUTHORIZATION, key)));
    let mut owner = json!({ "user_id": caller.subject });
    // Without it, Pipes may give the account that the user has connected in another organization.
    if let Some(organization) = &caller.organization {
        owner["organization_id"] = json!(organization);
    }
    http.fetch(Method::POST, url, headers, owner.to_string().into()).await
}
