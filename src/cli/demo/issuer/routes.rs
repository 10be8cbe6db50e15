//! Which URL does what, how parameters are read, and how errors are answered.

use std::collections::HashMap;
use std::future::ready;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_ORIGIN, ALLOW, CACHE_CONTROL, WWW_AUTHENTICATE};
use http::{Method, Request, StatusCode};
use serde_json::{Value, json};

use super::state::{Issuer, Offer, SCOPES};
use super::{authorize, clients, token};
use crate::cli::demo::web::{self, LocalServer, Response};

pub const INVALID_CLIENT: &str = "invalid_client";

impl Issuer {
    pub fn serve(self: Arc<Self>, site: LocalServer) {
        site.serve(move |request| ready(self.answer(&request)));
    }

    fn answer(&self, request: &Request<Bytes>) -> Response {
        let only = |method: Method, answer: &dyn Fn() -> Response| match request.method() {
            asked if asked == method => answer(),
            _ => web::with(web::error(StatusCode::METHOD_NOT_ALLOWED), ALLOW, method.as_str()),
        };
        // Pages are for the user's eyes: were they open to scripts, any site could consent for them.
        let page = |method, answer: &dyn Fn() -> Result<Response, OAuthError>| {
            only(method, &|| answer().unwrap_or_else(|refusal| authorize::error_page(&refusal)))
        };
        let api = |method, status, answer: &dyn Fn() -> Result<Value, OAuthError>| {
            let response = match *request.method() {
                // The wildcard does not cover `Authorization`.
                Method::OPTIONS => {
                    web::with(web::empty(StatusCode::NO_CONTENT), ACCESS_CONTROL_ALLOW_HEADERS, "Authorization, *")
                }
                _ => only(method, &|| answer().map_or_else(OAuthError::response, |value| web::json(status, &value))),
            };
            web::with(response, ACCESS_CONTROL_ALLOW_ORIGIN, "*")
        };
        let response = match request.uri().path() {
            "/.well-known/oauth-authorization-server" | "/.well-known/openid-configuration" => {
                api(Method::GET, StatusCode::OK, &|| Ok(self.metadata()))
            }
            "/jwks" => api(Method::GET, StatusCode::OK, &|| Ok(json!({ "keys": [self.signer.jwk()] }))),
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
            "id_token_signing_alg_values_supported": ["ES256"],
        });
        if matches!(self.offer, Offer::Notes) {
            metadata["scopes_supported"] = json!(SCOPES.map(|(scope, _)| scope));
        }
        metadata
    }
}

/// The parameters of a query or of a form.
pub struct Form(HashMap<String, String>);

impl Form {
    /// An empty parameter counts as absent, and none may come twice (RFC 6749, section 3.1).
    pub fn parse(encoded: &[u8]) -> Result<Self, OAuthError> {
        let mut parameters = HashMap::new();
        for (name, value) in url::form_urlencoded::parse(encoded).into_owned() {
            if !value.is_empty() && parameters.insert(name, value).is_some() {
                return Err(OAuthError::invalid_request("a parameter is given twice"));
            }
        }
        Ok(Self(parameters))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn require(&self, name: &str) -> Result<&str, OAuthError> {
        self.get(name).ok_or_else(|| OAuthError::invalid_request(format!("{name} is required")))
    }
}

/// OAuth's error answer (RFC 6749, sections 4.1.2.1 and 5.2).
pub struct OAuthError {
    pub error: &'static str,
    /// Never repeats what the client sent.
    pub description: String,
}

impl OAuthError {
    pub fn new(error: &'static str, description: impl Into<String>) -> Self {
        Self { error, description: description.into() }
    }

    pub fn invalid_request(description: impl Into<String>) -> Self {
        Self::new("invalid_request", description)
    }

    pub fn response(self) -> Response {
        let body = json!({ "error": self.error, "error_description": self.description });
        match self.error {
            INVALID_CLIENT => {
                web::with(web::json(StatusCode::UNAUTHORIZED, &body), WWW_AUTHENTICATE, "Basic realm=demo")
            }
            _ => web::json(StatusCode::BAD_REQUEST, &body),
        }
    }
}
