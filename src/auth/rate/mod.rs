//! Rate limits: a bucket for each caller and limit, in this process or shared through Redis.

mod shared;

use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use schemars::JsonSchema;
use serde::Deserialize;
pub use shared::connect;

use self::shared::Shared;
use crate::base::cache::table::{self, Table};
use crate::base::crypto::Digest;
use crate::base::net::Client;
use crate::base::secret::Secret;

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

/// A bucket that refills evenly, kept as one number: the moment at which it is full again (GCRA).
#[derive(Default)]
pub struct Bucket {
    /// In nanoseconds since the first use of any bucket.
    full_at: AtomicU64,
}

impl Bucket {
    /// Fails with the wait until `calls` could be taken.
    pub fn take(&self, rate: Rate, calls: u32) -> Result<(), Duration> {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        self.take_at(nanos(START.elapsed()), rate, calls)
    }

    /// Undoes the taking of one call.
    pub fn give_back(&self, rate: Rate) {
        let _ = self.full_at.fetch_update(Relaxed, Relaxed, |at| at.checked_sub(nanos(rate.per / rate.calls)));
    }

    fn take_at(&self, now: u64, rate: Rate, calls: u32) -> Result<(), Duration> {
        let after = |full_at: u64| full_at.max(now) + nanos(rate.per / rate.calls * calls);
        let empty = now + nanos(rate.per);
        let taken = self.full_at.fetch_update(Relaxed, Relaxed, |at| Some(after(at)).filter(|at| *at <= empty));
        taken.map(drop).map_err(|at| Duration::from_nanos(after(at) - empty))
    }
}

fn nanos(time: Duration) -> u64 {
    time.as_nanos() as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000_000;
    const THREE_A_MINUTE: Rate = Rate { calls: 3, per: Duration::from_secs(60) };

    #[test]
    fn a_bucket_holds_its_rate_and_refills_one_call_at_a_time() {
        let bucket = Bucket::default();
        let take =
            |second, calls| bucket.take_at(second * SECOND, THREE_A_MINUTE, calls).map_err(|wait| wait.as_secs());
        assert_eq!([take(0, 1), take(0, 2), take(0, 1)], [Ok(()), Ok(()), Err(20)]);
        assert_eq!([take(19, 1), take(20, 1), take(20, 1)], [Err(1), Ok(()), Err(20)]);
        assert_eq!([take(1000, 4), take(1000, 3), take(1000, 1)], [Err(20), Ok(()), Err(20)]);
        bucket.give_back(THREE_A_MINUTE);
        assert_eq!([take(1000, 1), take(1000, 1)], [Ok(()), Err(20)]);
    }
}
