//! Rate limits: a bucket for each caller and limit, in this process or shared through Redis.

mod bucket;
mod shared;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use shared::Shared;

use crate::base::cache::table::{self, Table};
use crate::base::crypto::Digest;
use crate::base::net::Client;
use crate::base::secret::Secret;

pub use bucket::Bucket;
pub use shared::connect;

/// Past this many, the bucket that was used longest ago is forgotten, and so starts full again.
const MAX_BUCKETS: u64 = 100_000;

#[derive(Clone)]
pub struct Limiter {
    buckets: Table<Arc<Bucket>>,
    shared: Option<Arc<Shared>>,
}

impl Limiter {
    /// Goes on with the buckets of `earlier`, and with its connection if the URL and the roots of `client` are the same.
    pub fn new(redis_url: Option<&Secret>, client: &Client, earlier: Option<&Self>) -> Self {
        let kept = |url| earlier?.shared.clone().filter(|shared| shared.is_at(url, client));
        Self {
            buckets: earlier.map_or_else(|| table::by_count(MAX_BUCKETS), |earlier| earlier.buckets.clone()),
            shared: redis_url.map(|url| kept(url).unwrap_or_else(|| Shared::start(url, client))),
        }
    }

    /// Takes `calls` from the bucket `key`, or fails with the wait until it could.
    pub async fn take(&self, key: &Digest, rate: Rate, calls: u32) -> Result<(), Duration> {
        if let Some(shared) = &self.shared
            && let Some(verdict) = shared.take(key, rate, calls).await
        {
            return verdict;
        }
        self.buckets.get_with_by_ref(key, Arc::default).take(rate, calls)
    }

    /// `None` without Redis.
    pub fn is_sharing(&self) -> Option<bool> {
        self.shared.as_ref().map(|shared| shared.is_up())
    }
}

/// A rate such as "60/min", "10/s" or "5/10s": a bucket of that many calls, which refills evenly.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct Rate {
    pub calls: u32,
    pub per: Duration,
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.per.as_millis() {
            1_000 => write!(f, "{}/s", self.calls),
            60_000 => write!(f, "{}/min", self.calls),
            _ => write!(f, "{}/{}", self.calls, humantime::format_duration(self.per)),
        }
    }
}
