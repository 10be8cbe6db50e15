//! The user's half of a sign-in: the request, the consent, and the way back to the client.

use base64::Engine;
use http::StatusCode;
use http::header::LOCATION;
use url::Url;

use super::form::Form;
use super::pages;
use super::refusal::{INVALID_CLIENT, Refusal};
use super::state::{Authorization, Callback, Grant, Issuer};
use crate::base::crypto::{hex, random};
use crate::cli::demo::web::{self, Response};
use crate::protocol::jose::BASE64URL;

impl Issuer {
    /// Fails only where no redirect URI can be trusted with the error (RFC 6749, section 4.1.2.1).
    pub(super) fn authorize(&self, query: &str) -> Result<Response, Refusal> {
        let form = Form::parse(query.as_bytes())?;
        let client = self.clients.get(form.require("client_id")?).ok_or_else(|| {
            Refusal::new(
                INVALID_CLIENT,
                "the client is unknown to this run; clear its sign-in so that it registers again",
            )
        })?;
        let uri = form.require("redirect_uri")?;
        let uri = Url::parse(uri).ok().filter(|_| client.redirect_uris.iter().any(|registered| registered == uri));
        let uri = uri.ok_or_else(|| Refusal::invalid_request("redirect_uri is not one that the client registered"))?;
        let callback = Callback { uri, state: form.get("state").map(str::to_owned) };
        Ok(match self.check_request(&form, &callback) {
            Ok(asked) => pages::consent(&client.name, &self.offer, &asked, &self.pending.put(asked.clone())),
            Err(refusal) => self.send_back(callback, Err(refusal)),
        })
    }

    pub(super) fn consent(&self, body: &[u8]) -> Result<Response, Refusal> {
        let form = Form::parse(body)?;
        let allowed = form.require("decision")? == "allow";
        let asked = self.pending.take(form.require("request")?).ok_or_else(|| {
            Refusal::invalid_request("this page has been answered already, or has expired; start again from the app")
        })?;
        let callback = asked.callback.clone();
        let code = allowed.then(|| self.codes.put(asked));
        Ok(self.send_back(callback, code.ok_or_else(|| Refusal::new("access_denied", "the user said no"))))
    }

    fn check_request(&self, form: &Form, callback: &Callback) -> Result<Authorization, Refusal> {
        if form.require("response_type")? != "code" {
            return Err(Refusal::new("unsupported_response_type", "response_type must be code"));
        }
        let challenge = (form.get("code_challenge").filter(|_| form.get("code_challenge_method") == Some("S256")))
            .and_then(|challenge| BASE64URL.decode(challenge).ok()?.try_into().ok())
            .ok_or_else(|| Refusal::invalid_request("PKCE is required: a code_challenge, with the method S256"))?;
        let (resource, scopes) = (self.resource(form.get("resource"))?, self.scopes(form.get("scope"))?);
        if form.get("prompt") == Some("none") {
            return Err(Refusal::new("consent_required", "every sign-in here shows the consent page"));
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

    fn send_back(&self, Callback { mut uri, state }: Callback, code: Result<String, Refusal>) -> Response {
        let answer = match code {
            Ok(code) => vec![("code", code)],
            Err(refusal) => vec![("error", refusal.error.to_owned()), ("error_description", refusal.description)],
        };
        // `iss` tells the client which server is answering (RFC 9207).
        uri.query_pairs_mut()
            .extend_pairs(answer)
            .extend_pairs(state.map(|it| ("state", it)))
            .append_pair("iss", &self.url);
        web::with(web::empty(StatusCode::SEE_OTHER), LOCATION, uri.as_str())
    }
}
