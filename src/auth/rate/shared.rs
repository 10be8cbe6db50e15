//! The same bucket in Redis or Valkey, on that server's clock.

use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, ConnectionAddr, IntoConnectionInfo, RedisResult, TlsCertificates};

use super::Rate;
use crate::base::crypto::{Digest, hex};
use crate::base::net::Client;
use crate::base::secret::Secret;

/// The longest that a call waits for Redis.
const TIMEOUT: Duration = Duration::from_millis(500);
const PROBE_EVERY: Duration = Duration::from_secs(1);

/// Takes the cost and the bucket's size in microseconds, and returns the wait.
const TAKE: &str = "
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local full_at = math.max(tonumber(redis.call('GET', KEYS[1]) or 0), now) + ARGV[1]
local wait = full_at - now - ARGV[2]
if wait > 0 then return wait end
redis.call('SET', KEYS[1], string.format('%.0f', full_at), 'PX', math.floor((full_at - now) / 1000) + 1)
return 0";

pub struct Shared {
    url: Secret,
    /// Only for the roots that it trusts.
    client: Client,
    /// Empty while Redis is down, so that no call waits for it.
    connection: ArcSwapOption<MultiplexedConnection>,
}

impl Shared {
    pub fn start(url: &Secret, client: &Client) -> Arc<Self> {
        let shared = Arc::new(Self { url: url.clone(), client: client.clone(), connection: ArcSwapOption::empty() });
        tokio::spawn(keep_connected(Arc::downgrade(&shared)));
        shared
    }

    pub fn is_at(&self, url: &Secret, client: &Client) -> bool {
        self.url == *url && self.client.is_like(client)
    }

    pub fn is_up(&self) -> bool {
        self.connection.load().is_some()
    }

    /// `None` if Redis gives no verdict.
    pub async fn take(&self, key: &Digest, rate: Rate, calls: u32) -> Option<Result<(), Duration>> {
        let mut connection = MultiplexedConnection::clone(&*self.connection.load_full()?);
        match take(&mut connection, &hex(key), rate.per / rate.calls * calls, rate.per).await {
            Ok(0) => Some(Ok(())),
            Ok(wait) => Some(Err(Duration::from_micros(wait))),
            Err(error) => {
                self.lose(&error);
                None
            }
        }
    }

    fn lose(&self, error: &redis::RedisError) {
        if self.connection.swap(None).is_some() {
            tracing::warn!("Redis failed, so this replica is limiting alone: {error}");
        }
    }
}

/// Connects, and proves that the server runs scripts, without changing anything in it.
pub async fn connect(url: &Secret, client: &Client) -> RedisResult<MultiplexedConnection> {
    let limits =
        AsyncConnectionConfig::new().set_connection_timeout(Some(4 * TIMEOUT)).set_response_timeout(Some(TIMEOUT));
    let mut connection = open(url, client)?.get_multiplexed_async_connection_with_config(&limits).await?;
    take(&mut connection, "probe", PROBE_EVERY, Duration::ZERO).await?;
    Ok(connection)
}

fn open(url: &Secret, client: &Client) -> RedisResult<redis::Client> {
    let server = url.expose().into_connection_info()?;
    if matches!(server.addr(), ConnectionAddr::TcpTls { .. })
        && let Some(roots) = client.root_bundle()
    {
        return redis::Client::build_with_tls(
            server,
            TlsCertificates { client_tls: None, root_cert: Some(roots.into()) },
        );
    }
    redis::Client::open(server)
}

async fn take(connection: &mut MultiplexedConnection, key: &str, cost: Duration, size: Duration) -> RedisResult<u64> {
    let mut command = redis::cmd("EVAL");
    command
        .arg(TAKE)
        .arg(1)
        .arg(format!("doorward:rate:{key}"))
        .arg(cost.as_micros() as u64)
        .arg(size.as_micros() as u64);
    command.query_async(connection).await
}

/// Writes a key that lasts a millisecond, since a full or read-only server answers all else.
async fn probe(mut connection: MultiplexedConnection) -> RedisResult<MultiplexedConnection> {
    take(&mut connection, "probe", Duration::ZERO, PROBE_EVERY).await.map(|_| connection)
}

async fn keep_connected(shared: Weak<Shared>) {
    let mut first = true;
    while let Some(shared) = shared.upgrade() {
        if let Some(connection) = shared.connection.load_full() {
            probe(MultiplexedConnection::clone(&connection))
                .await
                .map(drop)
                .unwrap_or_else(|error| shared.lose(&error));
        } else {
            match async { probe(connect(&shared.url, &shared.client).await?).await }.await {
                Ok(connection) => {
                    shared.connection.store(Some(Arc::new(connection)));
                    tracing::info!("rate limits are shared through Redis");
                }
                Err(error) if first => {
                    tracing::warn!("Redis cannot be used, so this replica is limiting alone: {error}")
                }
                Err(_) => {}
            }
        }
        first = false;
        drop(shared);
        tokio::time::sleep(PROBE_EVERY).await;
    }
}
