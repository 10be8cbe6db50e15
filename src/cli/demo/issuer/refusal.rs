//! OAuth's error answer (RFC 6749, sections 4.1.2.1 and 5.2).

use http::StatusCode;
use http::header::WWW_AUTHENTICATE;
use serde_json::json;

use crate::cli::demo::web::{self, Response};

pub const INVALID_CLIENT: &str = "invalid_client";

pub struct Refusal {
    pub error: &'static str,
    /// Never repeats what the client sent.
    pub description: String,
}

impl Refusal {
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
