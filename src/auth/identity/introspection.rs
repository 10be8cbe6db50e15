//! Opaque tokens, by asking their provider (RFC 7662).

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_LENGTH};
use http::{HeaderMap, HeaderValue, Method};
use serde_json::{Map, Value};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::verifier::Occasion;
use super::{Introspection, OAuthClient, Protocol, Provider, TokenError, claims, purpose, weight};
use crate::auth::rate::{Bucket, Rate};
use crate::base::cache::{Memo, Worth};
use crate::base::clock;
use crate::base::crypto::Digest;
use crate::base::net::{Client, HttpUrl};
use crate::base::problem::Problem;
use crate::base::telemetry::clip;
use crate::protocol::mcp::json::Unambiguous;

/// About 10,000 usual answers.
const CACHE_BYTES: u64 = 32 << 20;
/// Requests in flight, for known tokens and for unknown ones each.
const MAX_AT_ONCE: usize = 16;
const KEEP_REFUSAL: Duration = Duration::from_secs(10);
const KEEP_OUTAGE: Duration = Duration::from_secs(1);
/// How often the provider is asked about a token that turns out to be worthless.
const JUNK: Rate = Rate { calls: 50, per: Duration::from_secs(5) };
/// How many unknown tokens may wait for a slot.
const MAX_UNKNOWN_WAITING: usize = 512;

type Claims = Map<String, Value>;

/// One provider's. It keeps the provider's own words, which each endpoint reads by its own rules.
///
/// A flood of junk must not lock out those who are signed in, so the two share no room and no queue.
pub struct Introspector {
    settings: Introspection,
    client: Client,
    answers: Memo<TokenState>,
    known_slots: Semaphore,
    unknown_slots: Semaphore,
    unknown_queue: Semaphore,
    junk: Bucket,
}

#[derive(Clone)]
enum TokenState {
    Active(ActiveToken),
    /// It was active until its `exp`.
    Lapsed(ActiveToken),
    Inactive,
    Outage {
        why: String,
        before: Option<ActiveToken>,
    },
}

/// What the provider said of a token while it was active.
#[derive(Clone)]
struct ActiveToken(Arc<Claims>);

impl Introspector {
    /// Goes on with `earlier`, and its answers, if that asks in the same way.
    pub fn new(settings: &Introspection, client: &Client, earlier: Option<&Arc<Self>>) -> Arc<Self> {
        let new = || Self {
            settings: settings.clone(),
            client: client.clone(),
            answers: Memo::of_bytes(CACHE_BYTES, TokenState::worth),
            known_slots: Semaphore::new(MAX_AT_ONCE),
            unknown_slots: Semaphore::new(MAX_AT_ONCE),
            unknown_queue: Semaphore::new(MAX_UNKNOWN_WAITING),
            junk: Bucket::default(),
        };
        earlier.filter(|earlier| earlier.settings == *settings).cloned().unwrap_or_else(|| Arc::new(new()))
    }

    /// The claims of an active access token of `provider`. `hash` is the token's.
    pub async fn claims(
        self: &Arc<Self>,
        token: &str,
        hash: &Digest,
        provider: &Provider,
        occasion: Occasion,
    ) -> Result<Arc<Claims>, TokenError> {
        let load = |earlier: Option<TokenState>| {
            self.clone().load(token.to_owned(), earlier.and_then(|state| state.active().cloned()))
        };
        let unavailable = |why| TokenError::Unavailable { provider: provider.name.clone(), why };
        let ActiveToken(claims) = match self.answers.get(hash, load).await {
            Some(TokenState::Active(active)) => active,
            Some(TokenState::Lapsed(active)) if matches!(occasion, Occasion::RunningCall { .. }) => active,
            Some(TokenState::Lapsed(_) | TokenState::Inactive) => return Err(TokenError::Inactive),
            Some(TokenState::Outage { why, .. }) => return Err(unavailable(why)),
            None => return Err(unavailable("it was cut short".to_owned())),
        };
        check_origin_and_purpose(&claims, provider)?;
        Ok(claims)
    }

    async fn load(self: Arc<Self>, token: String, before: Option<ActiveToken>) -> (TokenState, Duration) {
        let answer = match &before {
            Some(active) if !active.has_expired() => self.ask_about_known(&token).await,
            _ => self.ask_about_unknown(&token).await,
        };
        match (answer, before) {
            (Ok(Some(active)), _) => {
                let lifetime = active.expires().map_or(self.settings.cache, |at| clock::until(at, self.settings.cache));
                (TokenState::Active(active), lifetime)
            }
            (Ok(None), Some(active)) if active.has_expired() => (TokenState::Lapsed(active), KEEP_REFUSAL),
            (Ok(None), _) => (TokenState::Inactive, KEEP_REFUSAL),
            (Err(why), before) => (TokenState::Outage { why, before }, KEEP_OUTAGE),
        }
    }

    async fn ask_about_known(&self, token: &str) -> Result<Option<ActiveToken>, String> {
        let _slot = timeout(Client::FETCH_TIMEOUT, self.known_slots.acquire()).await.map_err(|_| self.too_slow())?;
        self.ask(token).await
    }

    async fn ask_about_unknown(&self, token: &str) -> Result<Option<ActiveToken>, String> {
        const FLOOD: &str = "too many unknown tokens have come of late";
        let _place = self.unknown_queue.try_acquire().map_err(|_| FLOOD)?;
        // The slot comes first, so that a burst of good tokens never takes more than a few from the junk bucket at once.
        let _slot = timeout(Client::FETCH_TIMEOUT, self.unknown_slots.acquire()).await.map_err(|_| self.too_slow())?;
        self.junk.take(JUNK, 1).map_err(|_| FLOOD)?;
        let answer = self.ask(token).await?;
        if answer.as_ref().is_some_and(|active| !active.has_expired()) {
            self.junk.give_back(JUNK);
        }
        Ok(answer)
    }

    /// `None` if the token is not active.
    async fn ask(&self, token: &str) -> Result<Option<ActiveToken>, String> {
        Ok(introspect(&self.settings, &self.client, token).await?.map(|claims| ActiveToken(Arc::new(claims))))
    }

    fn too_slow(&self) -> String {
        format!("{} is too slow for the tokens that wait", self.settings.url())
    }
}

impl TokenState {
    fn active(&self) -> Option<&ActiveToken> {
        match self {
            Self::Active(active) | Self::Lapsed(active) => Some(active),
            Self::Outage { before, .. } => before.as_ref(),
            Self::Inactive => None,
        }
    }

    fn worth(&self) -> Worth {
        self.active().map_or(Worth::Junk, |ActiveToken(claims)| Worth::Valuable(weight::object(claims)))
    }
}

impl ActiveToken {
    /// RFC 7662 lets a provider leave it out.
    fn expires(&self) -> Option<u64> {
        self.0.get("exp")?.as_f64().map(|at| at as u64)
    }

    fn has_expired(&self) -> bool {
        self.expires().is_some_and(|at| at <= clock::now())
    }
}

fn check_origin_and_purpose(claims: &Claims, provider: &Provider) -> Result<(), TokenError> {
    // `iss` is optional here (RFC 7662, section 2.2): the answer came from the provider's own URL.
    if let Some(issuer) =
        claims.get("iss").filter(|issuer| !issuer.as_str().is_some_and(|name| provider.issues_as(name)))
    {
        return Err(TokenError::Issuer {
            accepted: provider.issuers().map(str::to_owned).collect(),
            found: claims::text(issuer),
        });
    }
    let kind = claims.get("token_type").and_then(Value::as_str).unwrap_or("bearer").to_ascii_lowercase();
    if !matches!(kind.as_str(), "bearer" | "access_token") {
        return Err(TokenError::NotAccessToken(Problem::new(format!("its `token_type` is {}", clip(&kind)), "")));
    }
    purpose::check(Some("at+jwt"), claims, provider).map_err(TokenError::NotAccessToken)
}

/// The token's claims, or `None` if it is not active. Fails with why the provider gave no answer.
pub async fn introspect(settings: &Introspection, client: &Client, token: &str) -> Result<Option<Claims>, String> {
    match &settings.protocol {
        Protocol::Rfc7662(own) => ask_rfc7662(own, client, token).await,
        Protocol::TokenInfo(url) => ask_google(url, client, token).await,
    }
}

async fn ask_rfc7662(own: &OAuthClient, client: &Client, token: &str) -> Result<Option<Claims>, String> {
    let url = &own.url;
    let reply = own.post(client, &[("token", token), ("token_type_hint", "access_token")]).await;
    let reply = reply.map_err(|error| format!("{url}: {error}"))?;
    match (reply.status().as_u16(), object(reply.body())) {
        (200, Some(claims)) if claims.get("active").is_some_and(Value::is_boolean) => {
            Ok((claims["active"] == true).then_some(claims))
        }
        (200, _) => Err(format!("{url} gave no introspection answer")),
        (status @ (400 | 401 | 403), _) => {
            Err(format!("{url} answered {status}; check client_id, client_secret and auth_method"))
        }
        (status, _) => Err(format!("{url} answered {status}")),
    }
}

async fn ask_google(url: &HttpUrl, client: &Client, token: &str) -> Result<Option<Claims>, String> {
    let Ok(bearer) = HeaderValue::try_from(format!("Bearer {token}")) else { return Ok(None) };
    // Google answers 411 to a POST that does not say its length.
    let headers =
        [(AUTHORIZATION, bearer), (ACCEPT, HeaderValue::from_static("application/json")), (CONTENT_LENGTH, 0.into())];
    let reply = client.fetch(Method::POST, url, HeaderMap::from_iter(headers), Bytes::new()).await;
    let reply = reply.map_err(|error| format!("{url}: {error}"))?;
    match (reply.status().as_u16(), object(reply.body())) {
        (200, Some(info)) => Ok(Some(typed(info))),
        (400 | 401, Some(_)) => Ok(None),
        (status, _) => Err(format!("{url} answered {status}, and nothing of the token")),
    }
}

/// Google writes every value as a string.
fn typed(mut info: Claims) -> Claims {
    if let Some(at) = info.get("exp").and_then(|at| at.as_str()?.parse::<u64>().ok()) {
        info["exp"] = at.into();
    }
    let is_verified = info.get("email_verified").is_some_and(|flag| flag == "true" || flag == true);
    info.insert("email_verified".to_owned(), is_verified.into());
    // Anyone can open an account under another's address, and rules go by it.
    if !is_verified {
        info.shift_remove("email");
    }
    info
}

fn object(body: &[u8]) -> Option<Claims> {
    match serde_json::from_slice(body) {
        Ok(Unambiguous(Value::Object(members))) => Some(members),
        _ => None,
    }
}
