//! Doorward's own sign-in at a provider, for introspection and token exchange.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method, Response};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::form_urlencoded;

use crate::base::net::{Client, HttpUrl, NetError};
use crate::base::secret::Secret;

/// Doorward as a confidential client at one URL of a provider.
#[derive(Clone, PartialEq)]
pub struct OAuthClient {
    pub url: HttpUrl,
    id: String,
    pub secret: Secret,
    method: AuthMethod,
}

impl OAuthClient {
    pub fn new(url: HttpUrl, id: String, secret: Secret, method: AuthMethod) -> Self {
        Self { url, id, secret, method }
    }

    /// This client, with `tenant` in place of `{tenantid}` in its URL.
    pub fn at_tenant(&self, tenant: Option<&str>) -> Self {
        let url = tenant.and_then(|id| HttpUrl::parse(&self.url.url().as_str().replace("%7Btenantid%7D", id)).ok());
        Self { url: url.unwrap_or_else(|| self.url.clone()), ..self.clone() }
    }

    /// Posts a form, authenticated as RFC 6749, section 2.3.1, says.
    pub async fn post(&self, client: &Client, fields: &[(&str, &str)]) -> Result<Response<Bytes>, NetError> {
        let mut headers = HeaderMap::from_iter([
            (CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded")),
            (ACCEPT, HeaderValue::from_static("application/json")),
        ]);
        let mut fields = fields.to_vec();
        if self.method == AuthMethod::Post {
            fields.extend([("client_id", &*self.id), ("client_secret", self.secret.expose())]);
        } else {
            let encoded = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
            let basic = STANDARD.encode(format!("{}:{}", encoded(&self.id), encoded(self.secret.expose())));
            headers.extend(HeaderValue::try_from(format!("Basic {basic}")).map(|value| (AUTHORIZATION, value)));
        }
        let form = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        client.fetch(Method::POST, &self.url, headers, form.into()).await
    }
}

/// Where the client's id and secret go: HTTP Basic, or the form.
#[derive(Clone, Copy, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum AuthMethod {
    #[default]
    Basic,
    Post,
}
