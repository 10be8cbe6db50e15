//! Gets a token that the backend accepts for the caller, from the caller's provider. It is kept in memory only.

mod errors;
mod request;
mod response;

use std::sync::Arc;
use std::time::Duration;

use http::HeaderName;
use tokio::time::{Instant, sleep};

use crate::auth::identity::{Identity, OAuthClient};
use crate::backends::ExchangeError;
use crate::base::cache::{Memo, Worth};
use crate::base::clock;
use crate::base::net::{Client, HttpUrl};
use crate::base::secret::Secret;

/// About 10,000 usual tokens.
const CACHE_BYTES: u64 = 16 << 20;
/// It is short, so that a user who has just connected an account need not wait.
const KEEP_FAILURE: Duration = Duration::from_secs(1);

/// In all, for a provider that limits the rate.
const MAX_WAIT: Duration = Duration::from_secs(5);
const MIN_WAIT: Duration = Duration::from_millis(200);

pub type Traded = Result<Issued, ExchangeError>;

#[derive(Clone)]
pub struct Issued {
    /// Bare, and fit for a header.
    pub token: Arc<str>,
    /// If the provider says that it lacks scopes: what the backend's 403 then means.
    pub shortfall: Option<Arc<ExchangeError>>,
}

/// One backend's traded tokens, each under the token that it was traded for.
pub struct Exchanger {
    pub settings: TokenExchange,
    client: Client,
    traded: Memo<Traded>,
}

impl Exchanger {
    /// Goes on with `earlier`, and its tokens, if that trades in the same way.
    pub fn new(settings: &TokenExchange, client: &Client, earlier: Option<&Arc<Self>>) -> Arc<Self> {
        if let Some(earlier) = earlier.filter(|earlier| earlier.settings == *settings) {
            return earlier.clone();
        }
        let worth = |traded: &Traded| traded.as_ref().map_or(Worth::Junk, |issued| Worth::Valuable(issued.token.len()));
        Arc::new(Self {
            settings: settings.clone(),
            client: client.clone(),
            traded: Memo::of_bytes(CACHE_BYTES, worth),
        })
    }

    /// A token is only ever shown to the provider that issued it.
    pub fn serves(&self, caller: &Identity) -> bool {
        caller.provider.name == self.settings.provider
    }

    /// `token` is the caller's own.
    pub async fn trade(self: &Arc<Self>, caller: &Arc<Identity>, token: &[u8]) -> Traded {
        let load = |_| self.clone().load(caller.clone(), String::from_utf8_lossy(token).into_owned());
        let traded = self.traded.get(&caller.grant, load).await;
        traded.unwrap_or_else(|| Err(ExchangeError::Unavailable("it was cut short".to_owned())))
    }

    pub fn forget(&self, caller: &Identity) {
        self.traded.forget(&caller.grant);
    }

    async fn load(self: Arc<Self>, caller: Arc<Identity>, token: String) -> (Traded, Duration) {
        let (grant, deadline) = (&self.settings.grant, Instant::now() + MAX_WAIT);
        let issued = loop {
            let reply = match request::send(grant, &self.client, &caller, &token).await {
                Ok(reply) => reply,
                Err(error) => break Err(ExchangeError::Unavailable(format!("{}: {error}", grant.url()))),
            };
            match response::retry_after(&reply).map(|wait| wait.max(MIN_WAIT)) {
                Some(wait) if wait <= deadline.saturating_duration_since(Instant::now()) => sleep(wait).await,
                _ => break response::read(&self.settings, &reply, &token),
            }
        };
        match issued {
            // A tenth of its life is left for the way to the backend.
            Ok((issued, lasts)) => (Ok(issued), clock::until(caller.expires.unwrap_or(u64::MAX), lasts * 9 / 10)),
            Err(error) => (Err(error), KEEP_FAILURE),
        }
    }
}

/// `token_exchange`, as the config describes it.
#[derive(Clone, PartialEq)]
pub struct TokenExchange {
    pub grant: Grant,
    /// Whose callers get a token.
    pub provider: String,
    /// Where it goes in a request over HTTP.
    pub header: HeaderName,
    /// Where it goes for a child process.
    pub env: Option<String>,
    pub connect_url: Option<String>,
}

#[derive(Clone, PartialEq)]
pub enum Grant {
    /// RFC 8693.
    TokenExchange {
        client: OAuthClient,
        audience: Option<String>,
        resource: Option<String>,
        scope: Option<String>,
    },
    OnBehalfOf {
        client: OAuthClient,
        scope: String,
    },
    Auth0Vault {
        client: OAuthClient,
        connection: String,
    },
    WorkosPipes {
        url: HttpUrl,
        api_key: Secret,
        connection: String,
    },
}

impl Grant {
    pub fn url(&self) -> &HttpUrl {
        match self {
            Self::TokenExchange { client, .. } | Self::OnBehalfOf { client, .. } | Self::Auth0Vault { client, .. } => {
                &client.url
            }
            Self::WorkosPipes { url, .. } => url,
        }
    }

    /// The third party, where the grant names one.
    pub fn connection(&self) -> Option<&str> {
        match self {
            Self::Auth0Vault { connection, .. } | Self::WorkosPipes { connection, .. } => Some(connection),
            Self::TokenExchange { .. } | Self::OnBehalfOf { .. } => None,
        }
    }
}
