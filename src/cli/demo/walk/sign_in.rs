//! The client's half of OAuth, with the user's click on the consent page.

use base64::Engine;
use http::StatusCode;
use http::header::LOCATION;
use serde_json::json;
use url::Url;

use super::client::{Browser, Outcome, WalkReply, detail, encode, plain, quoted_after};
use crate::base::crypto::digest;
use crate::base::net::Client;
use crate::cli::demo::secret;
use crate::protocol::jose::{BASE64URL, Jws};

/// Never visited: the code is read from the redirect.
const CALLBACK: &str = "http://127.0.0.1/callback";

pub struct Registration {
    /// The authorization server's metadata.
    server: WalkReply,
    client_id: String,
    resource: String,
    browser: Browser,
}

impl Registration {
    /// `metadata_url` comes from a challenge.
    pub async fn discover(url: &str, metadata_url: &str) -> Outcome<Self> {
        let browser = Browser(Client::new(Vec::new()));
        let resource = browser.get(metadata_url).await?;
        if resource.string("/resource")? != url {
            return Err(resource.unexpected(&format!("the resource {url}")));
        }
        let issuer = resource.string("/authorization_servers/0")?;
        detail("sign in at", issuer);
        let server = browser.get(&format!("{issuer}/.well-known/oauth-authorization-server")).await?;
        let client = json!({
            "client_name": "The demo's own client",
            "redirect_uris": [CALLBACK],
            "token_endpoint_auth_method": "none",
        });
        let client = browser.post_json(server.string("/registration_endpoint")?, &client, StatusCode::CREATED).await?;
        Ok(Self { client_id: client.string("/client_id")?.to_owned(), server, resource: url.to_owned(), browser })
    }

    /// Returns the access token.
    pub async fn sign_in(&self, scope: &str) -> Outcome<String> {
        let verifier = secret();
        let code = self.authorize(scope, &BASE64URL.encode(digest(verifier.as_bytes()))).await?;
        let exchange = [
            ("grant_type", "authorization_code"),
            ("code", &code),
            ("code_verifier", &verifier),
            ("client_id", &self.client_id),
            ("redirect_uri", CALLBACK),
            ("resource", &self.resource),
        ];
        let tokens = self.browser.post_form(self.server.string("/token_endpoint")?, &exchange, StatusCode::OK).await?;
        let token = tokens.string("/access_token")?;
        let claims = Jws::parse(token).map_err(|_| tokens.unexpected("a JWT"))?.claims;
        for name in ["sub", "aud", "scope"] {
            detail(name, plain(claims.get(name).unwrap_or_default()));
        }
        Ok(token.to_owned())
    }

    /// Does what a browser would, and returns the code.
    async fn authorize(&self, scope: &str, challenge: &str) -> Outcome<String> {
        let (endpoint, state) = (self.server.string("/authorization_endpoint")?, secret());
        let query = encode(&[
            ("response_type", "code"),
            ("client_id", &self.client_id),
            ("redirect_uri", CALLBACK),
            ("scope", scope),
            ("state", &state),
            ("resource", &self.resource),
            ("code_challenge", challenge),
            ("code_challenge_method", "S256"),
        ]);
        let page = self.browser.get(&format!("{endpoint}?{query}")).await?;
        let action = quoted_after(&page.text, " action=").and_then(|to| Url::parse(endpoint).ok()?.join(to).ok());
        let form = action.zip(quoted_after(&page.text, r#"name="request" value="#));
        let (action, request) = form.ok_or_else(|| page.unexpected("a consent form"))?;

        let click = [("request", request), ("decision", "allow")];
        let redirect = self.browser.post_form(action.as_str(), &click, StatusCode::SEE_OTHER).await?;
        let back = Url::parse(redirect.header(&LOCATION)?).ok();
        let parameter = |name| Some(back.as_ref()?.query_pairs().find(|(key, _)| key == name)?.1.into_owned());
        let code = parameter("code").filter(|_| parameter("state") == Some(state));
        code.ok_or_else(|| redirect.unexpected("a redirect with a code and this client's state"))
    }
}
