//! Fetches one provider's key set, from the config's URL or by discovery.

use std::time::Instant;

use super::discovery::{self, OAUTH, OPENID};
use super::{KeySource, TokenError};
use crate::base::net::{self, Client, HttpUrl};
use crate::base::telemetry::{METRICS, Status, clip};
use crate::protocol::jose::KeySet;

pub struct Fetcher {
    source: KeySource,
    client: Client,
    /// Where the keys were last time, so that they can be had while discovery cannot.
    url: Option<HttpUrl>,
    discovered: Instant,
    pub status: Status,
}

impl Fetcher {
    pub fn new(source: &KeySource, client: &Client) -> Self {
        Self {
            source: source.clone(),
            client: client.clone(),
            url: None,
            discovered: Instant::now(),
            status: Status::default(),
        }
    }

    /// Logs and counts the outcome, a failure only if keys are `expected`. `None` in an outage.
    pub async fn fetch(&mut self, expected: bool) -> Option<Fetched> {
        // A provider may move its keys, and leave the old set where it was.
        if self.source.url.is_none() && self.url.is_some() && self.discovered.elapsed() >= self.source.refresh {
            self.discovered = Instant::now();
            self.url = discover(&self.source, &self.client).await.ok().or(self.url.take());
        }
        let source = KeySource { url: self.url.take().or_else(|| self.source.url.clone()), ..self.source.clone() };
        let fetched = fetch_keys(&source, &self.client).await;
        if !expected && !fetched.as_ref().is_ok_and(|fetched| fetched.keys.is_some()) {
            let why = fetched.err().unwrap_or_else(|| "its set has no usable key".to_owned());
            self.status.set(true, format!("provider {}: only opaque tokens pass, since {why}", source.provider));
            return None;
        }
        self.report(&fetched);
        let fetched = fetched.ok()?;
        self.url = Some(fetched.url.clone());
        Some(fetched)
    }

    fn report(&mut self, fetched: &Result<Fetched, String>) {
        let report = match fetched {
            Ok(Fetched { url, keys, skipped }) => {
                let skipped: String = skipped.iter().map(|why| format!("; skipped key {why}")).collect();
                match keys {
                    Some(keys) => format!("keys fetched from {url}: kids {}{skipped}", clip(&keys.kids().join(", "))),
                    None => format!("{url} has no usable key{skipped}"),
                }
            }
            Err(why) => format!("keys cannot be fetched: {why}"),
        };
        let sound = fetched.as_ref().is_ok_and(|fetched| fetched.keys.is_some());
        let provider = self.source.provider.as_str();
        for (outcome, counts) in [("ok", sound), ("error", !sound)] {
            METRICS.key_fetches.with_label_values(&[provider, outcome]).inc_by(counts.into());
        }
        self.status.set(sound, format!("provider {provider}: {report}"));
    }
}

pub struct Fetched {
    pub url: HttpUrl,
    /// `None` if no key is usable.
    pub keys: Option<KeySet>,
    /// Each unusable key, and why.
    pub skipped: Vec<String>,
}

/// The URL comes from the config or from the issuer's own metadata, never from a token.
pub async fn fetch_keys(source: &KeySource, client: &Client) -> Result<Fetched, String> {
    let url = match &source.url {
        Some(url) => url.clone(),
        None => discover(source, client).await?,
    };
    let reply = client.get_json(&url).await.map_err(|error| format!("{url}: {error}"))?;
    if reply.status() != 200 {
        return Err(format!("{url} answered {}", reply.status()));
    }
    let (keys, skipped) = KeySet::from_jwks(reply.body()).map_err(|why| format!("{url} is no key set: {why}"))?;
    Ok(Fetched { url, keys, skipped })
}

async fn discover(source: &KeySource, client: &Client) -> Result<HttpUrl, String> {
    let document = discovery::find(client, &source.issuer, [OPENID, OAUTH], "jwks_uri").await?;
    let member = |name: &str| document.json[name].as_str().unwrap_or_default();
    // RFC 8414, section 3.3.
    if member("issuer") != source.issuer {
        let error = TokenError::Issuer { accepted: vec![source.issuer.clone()], found: member("issuer").to_owned() };
        return Err(format!("{} names the {error}", document.url));
    }
    let url = HttpUrl::parse(member("jwks_uri")).map_err(|why| format!("the `jwks_uri` in {} {why}", document.url))?;
    if !source.allow_http && !net::is_private_channel(url.url()) {
        return Err(format!(
            "the `jwks_uri` {url} is not https; inside a cluster, set the provider's allow_http = true"
        ));
    }
    Ok(url)
}
