//! Opaque tokens, by asking their provider (RFC 7662).

use crate::base::problem::Problem;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::occasion::Occasion;
use super::{Introspection, Provider, TokenError, claims, purpose, question, weight};
use crate::auth::rate::{Bucket, Rate};
use crate::base::cache::{Memo, Worth};
use crate::base::clock;
use crate::base::crypto::Digest;
use crate::base::net::Client;
use crate::base::telemetry::clip;

/// About 10,000 usual answers.
const CACHE_BYTES: u64 = 32 << 20;
/// Questions under way, about known callers and about strangers each.
const MAX_AT_ONCE: usize = 16;
const KEEP_REFUSAL: Duration = Duration::from_secs(10);
const KEEP_OUTAGE: Duration = Duration::from_secs(1);
/// How often the provider is asked about a token that turns out to be worthless.
const JUNK: Rate = Rate { calls: 50, per: Duration::from_secs(5) };
/// How many tokens that the provider has not vouched for may wait for a turn.
const MAX_STRANGERS: usize = 512;

type Claims = Map<String, Value>;

/// One provider's. It keeps the provider's own words, which each endpoint reads by its own rules.
///
/// A flood of junk must not lock out those who are signed in, so the two share no room and no queue.
pub struct Introspector {
    settings: Introspection,
    client: Client,
    answers: Memo<Answer>,
    known_turns: Semaphore,
    stranger_turns: Semaphore,
    strangers: Semaphore,
    junk: Bucket,
}

#[derive(Clone)]
enum Answer {
    Active(Vouched),
    /// It was active until its `exp`.
    Lapsed(Vouched),
    Inactive,
    Outage {
        why: String,
        before: Option<Vouched>,
    },
}

/// What the provider said of a token while it was active.
#[derive(Clone)]
struct Vouched(Arc<Claims>);

impl Introspector {
    /// Goes on with `earlier`, and its answers, if that asks in the same way.
    pub fn new(settings: &Introspection, client: &Client, earlier: Option<&Arc<Self>>) -> Arc<Self> {
        let new = || Self {
            settings: settings.clone(),
            client: client.clone(),
            answers: Memo::of_bytes(CACHE_BYTES, Answer::worth),
            known_turns: Semaphore::new(MAX_AT_ONCE),
            stranger_turns: Semaphore::new(MAX_AT_ONCE),
            strangers: Semaphore::new(MAX_STRANGERS),
            junk: Bucket::default(),
        };
        earlier.filter(|it| it.settings == *settings).cloned().unwrap_or_else(|| Arc::new(new()))
    }

    /// The claims of an active access token of `provider`. `hash` is the token's.
    pub async fn claims(
        self: &Arc<Self>,
        token: &str,
        hash: &Digest,
        provider: &Provider,
        occasion: Occasion,
    ) -> Result<Arc<Claims>, TokenError> {
        let load =
            |earlier: Option<Answer>| self.clone().load(token.to_owned(), earlier.and_then(|it| it.vouched().cloned()));
        let unavailable = |why| TokenError::Unavailable { provider: provider.name.clone(), why };
        let Vouched(claims) = match self.answers.get(hash, load).await {
            Some(Answer::Active(vouched)) => vouched,
            Some(Answer::Lapsed(vouched)) if matches!(occasion, Occasion::RunningCall { .. }) => vouched,
            Some(Answer::Lapsed(_) | Answer::Inactive) => return Err(TokenError::Inactive),
            Some(Answer::Outage { why, .. }) => return Err(unavailable(why)),
            None => return Err(unavailable("it was cut short".to_owned())),
        };
        check_origin_and_purpose(&claims, provider)?;
        Ok(claims)
    }

    async fn load(self: Arc<Self>, token: String, before: Option<Vouched>) -> (Answer, Duration) {
        let said = match &before {
            Some(vouched) if !vouched.has_expired() => self.ask_about_known(&token).await,
            _ => self.ask_about_stranger(&token).await,
        };
        match (said, before) {
            (Ok(Some(vouched)), _) => {
                let lifetime =
                    vouched.expires().map_or(self.settings.cache, |at| clock::until(at, self.settings.cache));
                (Answer::Active(vouched), lifetime)
            }
            (Ok(None), Some(vouched)) if vouched.has_expired() => (Answer::Lapsed(vouched), KEEP_REFUSAL),
            (Ok(None), _) => (Answer::Inactive, KEEP_REFUSAL),
            (Err(why), before) => (Answer::Outage { why, before }, KEEP_OUTAGE),
        }
    }

    async fn ask_about_known(&self, token: &str) -> Result<Option<Vouched>, String> {
        let _turn = timeout(Client::FETCH_TIMEOUT, self.known_turns.acquire()).await.map_err(|_| self.too_slow())?;
        self.ask(token).await
    }

    async fn ask_about_stranger(&self, token: &str) -> Result<Option<Vouched>, String> {
        const FLOOD: &str = "too many unknown tokens have come of late";
        let _place = self.strangers.try_acquire().map_err(|_| FLOOD)?;
        // The turn comes first, so that a crowd of good tokens never has more than a few on credit.
        let _turn = timeout(Client::FETCH_TIMEOUT, self.stranger_turns.acquire()).await.map_err(|_| self.too_slow())?;
        self.junk.take(JUNK, 1).map_err(|_| FLOOD)?;
        let said = self.ask(token).await?;
        if said.as_ref().is_some_and(|vouched| !vouched.has_expired()) {
            self.junk.give_back(JUNK);
        }
        Ok(said)
    }

    /// `None` if the token is not active.
    async fn ask(&self, token: &str) -> Result<Option<Vouched>, String> {
        Ok(question::ask(&self.settings, &self.client, token).await?.map(|claims| Vouched(Arc::new(claims))))
    }

    fn too_slow(&self) -> String {
        format!("{} is too slow for the tokens that wait", self.settings.url())
    }
}

impl Answer {
    fn vouched(&self) -> Option<&Vouched> {
        match self {
            Self::Active(vouched) | Self::Lapsed(vouched) => Some(vouched),
            Self::Outage { before, .. } => before.as_ref(),
            Self::Inactive => None,
        }
    }

    fn worth(&self) -> Worth {
        self.vouched().map_or(Worth::Junk, |Vouched(claims)| Worth::Valuable(weight::object(claims)))
    }
}

impl Vouched {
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
    if let Some(issuer) = claims.get("iss").filter(|issuer| !issuer.as_str().is_some_and(|it| provider.issues_as(it))) {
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
