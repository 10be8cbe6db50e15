//! Gets a real token as a host would: registration, the browser, PKCE and a loopback redirect.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::Ipv4Addr;
use std::process::{Command, Stdio};
use std::time::Duration;

use base64::Engine;
use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE};
use http::{Method, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::time::timeout;
use url::form_urlencoded;

use super::front::headers;
use super::issuer::{Issuer, WITHOUT_AMENDING};
use super::wire::describe;
use super::{Doctor, wire};
use crate::auth::identity::Kind;
use crate::base::crypto::{digest, random};
use crate::base::net::HttpUrl;
use crate::base::problem::Problem;
use crate::base::telemetry::clip;
use crate::protocol::jose::BASE64URL;

pub struct Login {
    /// For the redirect. 0 is any.
    pub port: u16,
    /// For the user at the browser.
    pub wait: Duration,
    pub client_secret: Option<String>,
    /// Shows the user where to sign in.
    pub show: fn(&str),
}

type Query = HashMap<String, String>;

impl Doctor<'_, '_> {
    pub(super) async fn login(&mut self, login: &Login, issuer: Option<&Issuer>) -> Option<String> {
        self.report.about("sign-in");
        let Some(issuer) = issuer else {
            self.report.fail("login", "no authorization server was found", "mend what is reported above");
            return None;
        };
        let answer =
            self.sign_in(login, issuer).await.map_err(|why| self.report.fail("login", why.what, why.fix)).ok()?;
        for name in ["access_token", "refresh_token", "id_token"] {
            self.report.hide(answer[name].as_str().unwrap_or_default());
        }
        self.report.pass("login", "the code was traded for a token");
        match answer["refresh_token"].is_string() {
            true => self.report.pass("refresh", "a refresh token came with it"),
            false => self.report.warn("refresh", "no refresh token came with it", issuer.kind.preset().refresh_fix),
        }
        answer["access_token"].as_str().map(str::to_owned)
    }

    async fn sign_in(&mut self, login: &Login, issuer: &Issuer) -> Result<Value, Problem> {
        let unbound = |error| Problem::new(format!("cannot listen for the redirect: {error}"), "choose another --port");
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, login.port)).await.map_err(unbound)?;
        let redirect = format!("http://{}/callback", listener.local_addr().map_err(unbound)?);
        let (client_id, client_secret) = match self.client_id {
            Some(id) => (id.to_owned(), login.client_secret.clone()),
            None => self.register(issuer, &redirect).await?,
        };
        self.report.hide(client_secret.as_deref().unwrap_or_default());

        let [state, verifier] = [(); 2].map(|()| BASE64URL.encode(random::<32>()));
        let shared = [("client_id", &*client_id), ("redirect_uri", &redirect), ("resource", &issuer.sign_in.resource)];
        let scopes = &issuer.sign_in.scopes;
        let mut url = issuer.authorize.url().clone();
        url.query_pairs_mut()
            .extend_pairs(shared)
            .extend_pairs([("response_type", "code"), ("state", &state), ("code_challenge_method", "S256")])
            .append_pair("code_challenge", &BASE64URL.encode(digest(verifier.as_bytes())))
            .extend_pairs((!scopes.is_empty()).then(|| ("scope", scopes.join(" "))))
            // OpenID Connect Core, section 11.
            .extend_pairs(scopes.iter().any(|scope| scope == "offline_access").then_some(("prompt", "consent")));
        (login.show)(url.as_str());
        open_browser(url.as_str());

        let query = timeout(login.wait, callback(listener, state)).await.map_err(|_| {
            let why = format!("the browser did not come back within {}", humantime::format_duration(login.wait));
            Problem::new(
                why,
                format!("read the provider's page; the client must be allowed the redirect URI {redirect}"),
            )
        })?;
        let own = &issuer.metadata.json["issuer"];
        if let Some(named) = query.get("iss").filter(|named| own != *named) {
            let why = format!("expected the redirect's `iss` to be {own}, found {} (RFC 9207)", clip(named));
            let fix =
                if issuer.is_amended() { WITHOUT_AMENDING } else { "have the provider use one spelling of its issuer" };
            return Err(Problem::new(why, fix));
        }
        let code = query.get("code").ok_or_else(|| refusal("the sign-in", &json!(query), issuer))?;
        self.report.hide(code);

        let form = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(shared)
            .extend_pairs([("grant_type", "authorization_code"), ("code", code), ("code_verifier", &verifier)])
            .extend_pairs(client_secret.map(|secret| ("client_secret", secret)))
            .finish();
        let answer = self.post(&issuer.token, "application/x-www-form-urlencoded", form).await;
        match answer["access_token"].is_string() {
            true => Ok(answer),
            false => Err(refusal("the token request", &answer, issuer)),
        }
    }

    async fn register(&mut self, issuer: &Issuer, redirect: &str) -> Result<(String, Option<String>), Problem> {
        let fix = || format!("{}, or pass --client-id", issuer.kind.preset().registration_fix);
        let url = issuer.metadata.json["registration_endpoint"].as_str();
        let url = url.ok_or_else(|| Problem::new("the provider has no registration_endpoint", fix()))?;
        let url = wire::named(url, &issuer.metadata.url)
            .map_err(|why| Problem::new(format!("{} {why}", clip(url)), fix()))?;
        let public = issuer.list("token_endpoint_auth_methods_supported").is_none_or(|all| all.contains(&"none"));
        let refreshes = issuer.list("grant_types_supported").is_none_or(|all| all.contains(&"refresh_token"));
        let mut client = json!({
            "client_name": "Doorward doctor",
            "application_type": "native",
            "redirect_uris": [redirect],
            "grant_types": &["authorization_code", "refresh_token"][..1 + usize::from(refreshes)],
            "response_types": ["code"],
            "token_endpoint_auth_method": if public { "none" } else { "client_secret_post" },
        });
        // Hosts send it, and a provider may then give the client these scopes alone.
        if !issuer.sign_in.scopes.is_empty() {
            client["scope"] = issuer.sign_in.scopes.join(" ").into();
        }
        let answer = self.post(&url, "application/json", client.to_string()).await;
        let id = answer["client_id"]
            .as_str()
            .ok_or_else(|| Problem::new(refusal("registration", &answer, issuer).what, fix()))?;
        self.report.pass("login", format_args!("registered the client {}, which you may delete afterwards", clip(id)));
        Ok((id.to_owned(), answer["client_secret"].as_str().map(str::to_owned)))
    }

    /// Whatever is no JSON object comes back as an OAuth error.
    async fn post(&self, url: &HttpUrl, media: &str, body: String) -> Value {
        let headers = headers(&[(CONTENT_TYPE, media), (ACCEPT, "application/json")]);
        match self.client.fetch(Method::POST, url, headers, body.into()).await {
            Ok(reply) => (serde_json::from_slice(reply.body()).ok())
                .filter(|json: &Value| json.is_object() && (reply.status().is_success() || json["error"].is_string()))
                .unwrap_or_else(|| json!({ "error": describe(&reply) })),
            Err(error) => json!({ "error": error.to_string() }),
        }
    }
}

fn refusal(step: &str, answer: &Value, issuer: &Issuer) -> Problem {
    let kind = issuer.kind;
    let [error, description] = ["error", "error_description"].map(|name| answer[name].as_str().unwrap_or_default());
    let fix = match error {
        _ if description.contains("AADSTS9010010") => Kind::Entra.preset().scopes_fix,
        _ if description.starts_with("Service not found") => Kind::Auth0.preset().audience_fix,
        "invalid_scope" | "access_denied" if issuer.sign_in.scopes.is_empty() => {
            r#"no scope was asked for, which many providers refuse: set the endpoint's scopes_supported = ["openid"]"#
        }
        "invalid_scope" => kind.preset().scopes_fix,
        "invalid_target" => kind.preset().audience_fix,
        "unauthorized_client" | "access_denied" => kind.preset().client_fix,
        "invalid_client" => "check --client-id; a confidential client's secret goes in DOORWARD_CLIENT_SECRET",
        _ => "read the provider's log for this request",
    };
    let description = if description.is_empty() { String::new() } else { format!(": {}", clip(description)) };
    Problem::new(format!("{step} failed with {}{description}", clip(error)), fix)
}

/// The URL has been shown too, so it is no failure if there is no browser.
fn open_browser(url: &str) {
    let usual = if cfg!(target_os = "macos") { "open" } else { "xdg-open" };
    let browser = std::env::var("BROWSER").ok().filter(|command| !command.trim().is_empty());
    let browser = browser.as_deref().unwrap_or(usual);
    let spawn = |words: &[&str]| {
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).arg(url).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
    };
    // A path with spaces, or else a command with arguments.
    let _ = spawn(&[browser]).or_else(|_| spawn(&browser.split_whitespace().collect::<Vec<_>>()));
}

/// The query of the first request that bears `state`. Browsers also open connections that stay silent.
async fn callback(listener: TcpListener, state: String) -> Query {
    let (sender, mut receiver) = mpsc::unbounded_channel();
    loop {
        let stream = tokio::select! {
            Some(query) = receiver.recv() => return query,
            Ok((stream, _)) = listener.accept() => stream,
        };
        let (sender, state) = (sender.clone(), state.clone());
        let answer = service_fn(move |request: Request<_>| {
            let query = form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
            let query: Query = query.into_owned().collect();
            let (status, text) = match query.get("state") == Some(&state) && sender.send(query).is_ok() {
                true => (StatusCode::OK, "You can close this page. The result is in the terminal.\n"),
                false => (StatusCode::NOT_FOUND, "This is not the sign-in that doorward doctor waits for.\n"),
            };
            let mut response = Response::new(Full::new(Bytes::from(text)));
            *response.status_mut() = status;
            std::future::ready(Ok::<_, Infallible>(response))
        });
        tokio::spawn(http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), answer));
    }
}
