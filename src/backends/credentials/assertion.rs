//! A short-lived JWT about the caller, signed by Doorward.

use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::{HeaderName, HeaderValue};
use serde_json::{Value, json};

use crate::auth::identity::Identity;
use crate::auth::seal::Secrets;
use crate::backends::{Context, CredentialSettings};
use crate::base::cache::table::{self, Table};
use crate::base::clock;

/// In seconds.
const LIFETIME: u64 = 300;
const REUSE_FOR: u64 = 60;
/// About 10,000 usual assertions.
const CACHE_BYTES: u64 = 8 << 20;

pub struct Asserter {
    settings: Assertion,
    issuer: String,
    forwarded: Vec<String>,
    secrets: Arc<Secrets>,
    /// By the caller's grant, so that each says what its call was judged by.
    made: Table<Made>,
}

#[derive(Clone)]
struct Made {
    value: HeaderValue,
    reused_until: u64,
}

impl Asserter {
    pub fn new(context: &Context, credentials: &CredentialSettings) -> Option<Self> {
        Some(Self {
            settings: credentials.assertion.clone()?,
            issuer: context.public_url.clone(),
            forwarded: credentials.forward_claims.iter().map(|(claim, _)| claim.clone()).collect(),
            secrets: context.secrets.clone(),
            made: table::by_bytes(CACHE_BYTES, |made: &Made| made.value.len()),
        })
    }

    /// It never outlives the caller's token.
    pub fn about(&self, caller: &Identity) -> (HeaderName, HeaderValue) {
        let now = clock::now();
        if let Some(made) = self.made.get(&caller.grant).filter(|made| now < made.reused_until) {
            return (self.settings.header.clone(), made.value);
        }
        let forwarded = self.forwarded.iter().filter_map(|name| Some((name, caller.claim(name)?.clone())));
        let mut claims: Value = forwarded.collect();
        claims["idp"] = json!(caller.issuer);
        claims["scope"] = json!(caller.scopes.join(" "));
        for (name, value) in [("client_id", &caller.client), ("email", &caller.email), ("sid", &caller.session)] {
            if let Some(value) = value {
                claims[name] = json!(value);
            }
        }
        let expires = caller.ends(now).min(now + LIFETIME);
        let value = self.sign(claims, &self.subject(caller), now, expires);
        self.made.insert(caller.grant, Made { value: value.clone(), reused_until: expires.min(now + REUSE_FOR) });
        (self.settings.header.clone(), value)
    }

    pub fn about_doorward(&self) -> (HeaderName, HeaderValue) {
        let now = clock::now();
        (self.settings.header.clone(), self.sign(json!({}), &self.issuer, now, now + LIFETIME))
    }

    /// Whether `other` signs the same assertion about Doorward.
    pub fn is_like(&self, other: &Self) -> bool {
        self.settings == other.settings
            && self.issuer == other.issuer
            && self.secrets.first().assertions.kid() == other.secrets.first().assertions.kid()
    }

    /// A provider's name holds no `|`, so no two users have one qualified subject.
    fn subject(&self, caller: &Identity) -> String {
        match self.settings.qualify_subject {
            Some(true) => format!("{}|{}", caller.provider.name, caller.subject),
            Some(false) | None => caller.subject.clone(),
        }
    }

    fn sign(&self, mut claims: Value, subject: &str, now: u64, expires: u64) -> HeaderValue {
        claims["iss"] = json!(self.issuer);
        claims["aud"] = json!(self.settings.audience);
        claims["sub"] = json!(subject);
        claims["iat"] = json!(now);
        claims["exp"] = json!(expires);
        let assertion = self.secrets.first().assertions.sign("JWT", &claims);
        let scheme = if self.settings.header == AUTHORIZATION { "Bearer " } else { "" };
        let mut value = HeaderValue::try_from([scheme, &assertion].concat()).expect("base64 is fit for a header");
        value.set_sensitive(true);
        value
    }
}

#[derive(Clone, PartialEq)]
pub struct Assertion {
    pub audience: String,
    pub header: HeaderName,
    /// `None` where it is not written out.
    pub qualify_subject: Option<bool>,
}
