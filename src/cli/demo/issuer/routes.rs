//! Which URL does what, and the metadata that says so.

use std::future::ready;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_ORIGIN, ALLOW, CACHE_CONTROL};
use http::{Method, Request, StatusCode};
use serde_json::{Value, json};

use super::refusal::Refusal;
use super::state::{Issuer, Offer, SCOPES};
use super::{clients, pages, signer, token};
use crate::cli::demo::web::{self, Response, Site};

impl Issuer {
    pub fn serve(self: Arc<Self>, site: Site) {
        site.serve(move |request| ready(self.answer(&request)));
    }

    fn answer(&self, request: &Request<Bytes>) -> Response {
        let only = |method: Method, answer: &dyn Fn() -> Response| match request.method() {
            asked if asked == method => answer(),
            _ => web::with(web::error(StatusCode::METHOD_NOT_ALLOWED), ALLOW, method.as_str()),
        };
        // Pages are for the user's eyes: were they open to scripts, any site could consent for them.
        let page = |method, answer: &dyn Fn() -> Result<Response, Refusal>| {
            only(method, &|| answer().unwrap_or_else(|refusal| pages::problem(&refusal)))
        };
        let api = |method, status, answer: &dyn Fn() -> Result<Value, Refusal>| {
            let response = match *request.method() {
                // The wildcard does not cover `Authorization`.
                Method::OPTIONS => {
                    web::with(web::empty(StatusCode::NO_CONTENT), ACCESS_CONTROL_ALLOW_HEADERS, "Authorization, *")
                }
                _ => only(method, &|| answer().map_or_else(Refusal::response, |it| web::json(status, &it))),
            };
            web::with(response, ACCESS_CONTROL_ALLOW_ORIGIN, "*")
        };
        let response = match request.uri().path() {
            "/.well-known/oauth-authorization-server" | "/.well-known/openid-configuration" => {
                api(Method::GET, StatusCode::OK, &|| Ok(self.metadata()))
            }
            "/jwks" => api(Method::GET, StatusCode::OK, &|| Ok(json!({ "keys": [self.signer.jwk] }))),
            "/register" => api(Method::POST, StatusCode::CREATED, &|| self.register(request.body())),
            "/token" => api(Method::POST, StatusCode::OK, &|| self.token(request)),
            "/authorize" => page(Method::GET, &|| self.authorize(request.uri().query().unwrap_or_default())),
            "/consent" => page(Method::POST, &|| self.consent(request.body())),
            // A browser client that probes for metadata must be able to see a miss.
            _ => api(request.method().clone(), StatusCode::NOT_FOUND, &|| Ok(json!({ "error": "Not Found" }))),
        };
        web::with(response, CACHE_CONTROL, "no-store")
    }

    /// Serves as RFC 8414's document and as OpenID Connect's.
    fn metadata(&self) -> Value {
        let url = &self.url;
        let mut metadata = json!({
            "issuer": url,
            "authorization_endpoint": format!("{url}/authorize"),
            "token_endpoint": format!("{url}/token"),
            "registration_endpoint": format!("{url}/register"),
            "jwks_uri": format!("{url}/jwks"),
            "response_types_supported": ["code"],
            "response_modes_supported": ["query"],
            "grant_types_supported": [token::CODE, token::REFRESH],
            "token_endpoint_auth_methods_supported": clients::AUTH_METHODS,
            "code_challenge_methods_supported": ["S256"],
            "authorization_response_iss_parameter_supported": true,
            "subject_types_supported": ["public"],
            "id_token_signing_alg_values_supported": [signer::ALGORITHM],
        });
        if matches!(self.offer, Offer::Notes) {
            metadata["scopes_supported"] = json!(SCOPES.map(|(scope, _)| scope));
        }
        metadata
    }
}
