//! Gets a token that the backend accepts for the caller, from the caller's provider. It is kept in memory only.

mod redaction;
mod request;
mod response;

use std::sync::Arc;
use std::time::Duration;

use http::HeaderName;

use crate::auth::identity::{Identity, OAuthClient};
use crate::backends::ExchangeError;
use crate::base::cache::{Memo, Worth};
use crate::base::clock;
use crate::base::net::{Client, HttpUrl};
use crate::base::secret::Secret;

/// About 10,000 usual tokens.
const CACHE_BYTES: u64 = 16 << 20;
/// So short that a user who has just connected an account need not wait.
const KEEP_FAILURE: Duration = Duration::from_secs(1);

/// A bare token, which fits in a header.
type Traded = Result<Arc<str>, ExchangeError>;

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
        let worth = |traded: &Traded| traded.as_ref().map_or(Worth::Junk, |token| Worth::Valuable(token.len()));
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
        let grant = &self.settings.grant;
        let issued = match request::send(grant, &self.client, &caller, &token).await {
            Ok(reply) => response::read(&self.settings, &reply, &token),
            Err(error) => Err(ExchangeError::Unavailable(format!("{}: {error}", grant.url()))),
        };
        match issued {
            Ok(issued) => {
                // A tenth of its life is left for the way to the backend.
                let keep = clock::until(caller.expires.unwrap_or(u64::MAX), issued.lasts * 9 / 10);
                (Ok(issued.token), keep)
            }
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
        audience: String,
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

    pub fn secret(&self) -> &Secret {
        match self {
            Self::TokenExchange { client, .. } | Self::OnBehalfOf { client, .. } | Self::Auth0Vault { client, .. } => {
                &client.secret
            }
            Self::WorkosPipes { api_key, .. } => api_key,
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
