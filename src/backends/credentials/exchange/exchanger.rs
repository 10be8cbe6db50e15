//! One endpoint's traded tokens, each under the token that it was traded for.

use std::sync::Arc;
use std::time::Duration;

use super::{TokenExchange, answers, questions};
use crate::auth::identity::Identity;
use crate::backends::ExchangeError;
use crate::base::cache::{Memo, Worth};
use crate::base::clock;
use crate::base::net::Client;

/// About 10,000 usual tokens.
const CACHE_BYTES: u64 = 16 << 20;
/// So short that a user who has just connected an account need not wait.
const KEEP_FAILURE: Duration = Duration::from_secs(1);

/// A bare token, which fits in a header.
type Traded = Result<Arc<str>, ExchangeError>;

pub struct Exchanger {
    pub settings: TokenExchange,
    client: Client,
    traded: Memo<Traded>,
}

impl Exchanger {
    /// Goes on with `earlier`, and its tokens, if that trades in the same way.
    pub fn new(settings: &TokenExchange, client: &Client, earlier: Option<&Arc<Self>>) -> Arc<Self> {
        if let Some(earlier) = earlier.filter(|it| it.settings == *settings) {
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
        let issued = match questions::ask(grant, &self.client, &caller, &token).await {
            Ok(reply) => answers::read(&self.settings, &reply, &token),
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
