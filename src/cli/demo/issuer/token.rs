//! The token endpoint. A code works once, and so does a refresh token.

use std::collections::BTreeSet;

use bytes::Bytes;
use http::Request;
use serde_json::{Value, json};
use url::Url;

use super::routes::{Form, OAuthError};
use super::state::{EMAIL, Grant, Issuer, MINUTE, Offer, USER, select_scopes};
use crate::base::clock;
use crate::base::crypto::{digest, hex, random};

pub const CODE: &str = "authorization_code";
pub const REFRESH: &str = "refresh_token";
const LIFETIME: u64 = 60 * MINUTE;

/// A grant whose proof has been shown, and what this one answer is to carry.
struct Redeemed {
    grant: Grant,
    scopes: Vec<String>,
    nonce: Option<String>,
}

impl Issuer {
    pub(super) fn token(&self, request: &Request<Bytes>) -> Result<Value, OAuthError> {
        let form = Form::parse(request.body())?;
        let (client_id, client) = self.authenticate(request.headers(), &form)?;
        let resource = form.get("resource").map(|named| self.resource(Some(named))).transpose()?;
        let mut redeemed = match form.require("grant_type")? {
            CODE => self.redeem_code(&client_id, &form)?,
            REFRESH => self.redeem_refresh_token(&client_id, &form)?,
            _ => {
                return Err(OAuthError::new(
                    "unsupported_grant_type",
                    format!("grant_type must be {CODE} or {REFRESH}"),
                ));
            }
        };
        if let Some(resource) = resource {
            redeemed.grant.resource = resource;
        }
        let mut tokens = self.issue(&redeemed);
        if client.may_refresh {
            tokens["refresh_token"] = json!(self.refresh_tokens.put(redeemed.grant));
        }
        Ok(tokens)
    }

    /// An access token as a sign-in would give it, for the demo to print.
    pub fn token_for(&self, resource: &str, scopes: &BTreeSet<String>) -> String {
        let scopes: Vec<_> = scopes.iter().cloned().collect();
        let (client_id, session) = ("doorward-demo".to_owned(), hex(&random::<8>()));
        self.access_token(&Grant { client_id, resource: resource.to_owned(), scopes: Vec::new(), session }, &scopes)
    }

    /// A wrong guess at the verifier uses the code up.
    fn redeem_code(&self, client_id: &str, form: &Form) -> Result<Redeemed, OAuthError> {
        let (code, verifier) = (form.require("code")?, form.require("code_verifier")?);
        let allowed = self.codes.take(code).filter(|allowed| allowed.grant.client_id == client_id);
        let allowed = allowed.ok_or_else(|| invalid_grant("the code is unknown, used, expired or another client's"))?;
        // RFC 7636, section 4.1.
        if !(43..=128).contains(&verifier.len()) || digest(verifier.as_bytes()) != allowed.challenge {
            return Err(invalid_grant("code_verifier must be 43 to 128 characters, and match the code_challenge"));
        }
        // OAuth 2.1 lets a client leave it out, since PKCE does its work.
        if form.get("redirect_uri").is_some_and(|uri| Url::parse(uri).as_ref() != Ok(&allowed.callback.uri)) {
            return Err(invalid_grant("redirect_uri is not the one that the code was sent to"));
        }
        Ok(Redeemed { scopes: allowed.grant.scopes.clone(), grant: allowed.grant, nonce: allowed.nonce })
    }

    /// `scope` may narrow this access token, and leaves the grant as it is (RFC 6749, section 6).
    fn redeem_refresh_token(&self, client_id: &str, form: &Form) -> Result<Redeemed, OAuthError> {
        let token = form.require("refresh_token")?;
        let unknown = || invalid_grant("the refresh token is unknown, used, expired or another client's");
        let held = self.refresh_tokens.get(token).filter(|held| held.client_id == client_id).ok_or_else(unknown)?;
        let scopes = form.get("scope").map_or(Ok(held.scopes.clone()), |asked| select_scopes(asked, &held.scopes))?;
        Ok(Redeemed { grant: self.refresh_tokens.take(token).ok_or_else(unknown)?, scopes, nonce: None })
    }

    fn issue(&self, Redeemed { grant, scopes, nonce }: &Redeemed) -> Value {
        let (access, scope) = (self.access_token(grant, scopes), scopes.join(" "));
        let mut tokens =
            json!({ "access_token": access, "token_type": "Bearer", "expires_in": LIFETIME, "scope": scope });
        if scopes.iter().any(|scope| scope == "openid") {
            let mut identity = self.claims(grant, &grant.client_id);
            if let Some(nonce) = nonce {
                identity["nonce"] = json!(nonce);
            }
            tokens["id_token"] = json!(self.signer.sign("JWT", &identity));
        }
        tokens
    }

    /// RFC 9068.
    fn access_token(&self, grant: &Grant, scopes: &[String]) -> String {
        let mut access = self.claims(grant, &grant.resource);
        access["client_id"] = json!(grant.client_id);
        access["scope"] = json!(scopes.join(" "));
        access["jti"] = json!(hex(&random::<8>()));
        self.signer.sign("at+jwt", &access)
    }

    fn claims(&self, grant: &Grant, audience: &str) -> Value {
        let (url, session, now) = (&self.url, &grant.session, clock::now());
        let mut claims = json!({
            "iss": url, "aud": audience, "sub": USER, "email": EMAIL, "sid": session, "iat": now, "exp": now + LIFETIME,
        });
        if let Offer::Anything { claims: own, .. } = &self.offer {
            for (name, value) in own {
                claims[name] = value.clone();
            }
        }
        claims
    }
}

fn invalid_grant(description: &str) -> OAuthError {
    OAuthError::new("invalid_grant", description)
}
