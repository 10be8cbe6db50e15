//! The user's half of a sign-in: the request, the consent, and the way back to the client.

use base64::Engine;
use http::StatusCode;
use http::header::{CONTENT_SECURITY_POLICY, LOCATION};
use url::Url;

use super::routes::{Form, INVALID_CLIENT, OAuthError};
use super::state::{Authorization, Callback, EMAIL, Grant, Issuer, Offer, SCOPES};
use crate::base::crypto::{hex, random};
use crate::cli::demo::web::{self, Response};
use crate::gateway::server::escape_html;
use crate::protocol::jose::BASE64URL;

/// No script may run. No `form-action`: browsers would apply it to the redirect back to the client.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

impl Issuer {
    /// Fails only where no redirect URI can be trusted with the error (RFC 6749, section 4.1.2.1).
    pub(super) fn authorize(&self, query: &str) -> Result<Response, OAuthError> {
        let form = Form::parse(query.as_bytes())?;
        let client = self.clients.get(form.require("client_id")?).ok_or_else(|| {
            OAuthError::new(
                INVALID_CLIENT,
                "the client is unknown to this run; clear its sign-in so that it registers again",
            )
        })?;
        let uri = form.require("redirect_uri")?;
        let uri = Url::parse(uri).ok().filter(|_| client.redirect_uris.iter().any(|registered| registered == uri));
        let uri =
            uri.ok_or_else(|| OAuthError::invalid_request("redirect_uri is not one that the client registered"))?;
        let callback = Callback { uri, state: form.get("state").map(str::to_owned) };
        Ok(match self.check_request(&form, &callback) {
            Ok(asked) => consent_page(&client.name, &self.offer, &asked, &self.pending.put(asked.clone())),
            Err(refusal) => self.send_back(callback, Err(refusal)),
        })
    }

    pub(super) fn consent(&self, body: &[u8]) -> Result<Response, OAuthError> {
        let form = Form::parse(body)?;
        let allowed = form.require("decision")? == "allow";
        let asked = self.pending.take(form.require("request")?).ok_or_else(|| {
            OAuthError::invalid_request("this page has been answered already, or has expired; start again from the app")
        })?;
        let callback = asked.callback.clone();
        let code = allowed.then(|| self.codes.put(asked));
        Ok(self.send_back(callback, code.ok_or_else(|| OAuthError::new("access_denied", "the user said no"))))
    }

    fn check_request(&self, form: &Form, callback: &Callback) -> Result<Authorization, OAuthError> {
        if form.require("response_type")? != "code" {
            return Err(OAuthError::new("unsupported_response_type", "response_type must be code"));
        }
        let challenge = (form.get("code_challenge").filter(|_| form.get("code_challenge_method") == Some("S256")))
            .and_then(|challenge| BASE64URL.decode(challenge).ok()?.try_into().ok())
            .ok_or_else(|| OAuthError::invalid_request("PKCE is required: a code_challenge, with the method S256"))?;
        let (resource, scopes) = (self.resource(form.get("resource"))?, self.scopes(form.get("scope"))?);
        if form.get("prompt") == Some("none") {
            return Err(OAuthError::new("consent_required", "every sign-in here shows the consent page"));
        }
        Ok(Authorization {
            grant: Grant {
                client_id: form.require("client_id")?.to_owned(),
                resource,
                scopes,
                session: hex(&random::<8>()),
            },
            callback: callback.clone(),
            challenge,
            nonce: form.get("nonce").map(str::to_owned),
        })
    }

    fn send_back(&self, Callback { mut uri, state }: Callback, code: Result<String, OAuthError>) -> Response {
        let answer = match code {
            Ok(code) => vec![("code", code)],
            Err(refusal) => vec![("error", refusal.error.to_owned()), ("error_description", refusal.description)],
        };
        // `iss` tells the client which server is answering (RFC 9207).
        uri.query_pairs_mut()
            .extend_pairs(answer)
            .extend_pairs(state.map(|value| ("state", value)))
            .append_pair("iss", &self.url);
        web::with(web::empty(StatusCode::SEE_OTHER), LOCATION, uri.as_str())
    }
}

/// `request` names the pending authorization, and only this page knows it.
pub fn consent_page(client: &str, offer: &Offer, asked: &Authorization, request: &str) -> Response {
    let scopes: String = asked.grant.scopes.iter().map(|scope| item(scope)).collect();
    let content = format!(
        include_str!("pages/consent.html"),
        client = escape_html(client),
        what = if matches!(offer, Offer::Notes) { "notes" } else { "tools" },
        email = EMAIL,
        scopes = scopes,
        resource = escape_html(&asked.grant.resource),
        callback = escape_html(asked.callback.uri.as_str()),
        request = request,
    );
    page(StatusCode::OK, "Allow access?", &content)
}

pub fn error_page(refusal: &OAuthError) -> Response {
    let (title, error, description) = ("This sign-in cannot go on", refusal.error, escape_html(&refusal.description));
    page(StatusCode::BAD_REQUEST, title, &format!("<h1>{title}</h1><p><code>{error}</code>: {description}.</p>"))
}

fn item(scope: &str) -> String {
    let allows = SCOPES.iter().find(|(known, _)| *known == scope).map_or("Use what needs", |(_, allows)| allows);
    format!("<li>{allows} <code>{}</code></li>", escape_html(scope))
}

fn page(status: StatusCode, title: &str, content: &str) -> Response {
    let style = include_str!("pages/style.css");
    let html = format!(include_str!("pages/frame.html"), title = title, style = style, content = content);
    web::with(web::document(status, "text/html; charset=utf-8", html), CONTENT_SECURITY_POLICY, POLICY)
}
