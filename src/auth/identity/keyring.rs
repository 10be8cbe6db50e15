//! One provider's signing keys, kept fresh in the background.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio::sync::{Mutex, watch};

use super::KeySource;
use super::fetcher::Fetcher;
use crate::base::cache::{Refreshed, Schedule};
use crate::base::net::Client;
use crate::protocol::jose::{KeyId, KeySet};

/// The least time between two fetches that tokens with unknown keys can cause.
const REFETCH_GAP: Duration = Duration::from_secs(10);

static CHANGES: LazyLock<watch::Sender<()>> = LazyLock::new(watch::Sender::default);

/// Fires when any provider's published keys have changed. Verifiers have the new ones by then.
pub fn key_changes() -> watch::Receiver<()> {
    CHANGES.subscribe()
}

pub enum Keyring {
    Fixed(Arc<KeySet>),
    Remote(Box<Remote>),
    /// The provider's tokens are not signed.
    Absent,
}

pub struct Remote {
    pub source: KeySource,
    state: Arc<State>,
    fetches: Refreshed<()>,
}

struct State {
    fetcher: Mutex<Fetcher>,
    latest: ArcSwap<Latest>,
    /// Whether the provider may have no keys. Until it shows some, they are looked for only when `wanted`.
    optional: bool,
    /// At the start, and when a JWT has come.
    wanted: AtomicBool,
}

struct Latest {
    keys: Published,
    /// When they were fetched, or the wait for them began.
    since: Instant,
}

#[derive(Clone, PartialEq)]
pub enum Published {
    Keys(Arc<KeySet>),
    /// The provider's set has no usable key.
    Withdrawn,
    /// They never came, or have been out of reach for too long.
    Unknown,
}

impl Keyring {
    pub fn published(&self) -> Published {
        match self {
            Self::Fixed(keys) => Published::Keys(keys.clone()),
            Self::Remote(remote) => remote.look(Published::clone),
            Self::Absent => Published::Withdrawn,
        }
    }

    pub fn holds(&self, key: KeyId) -> bool {
        match self {
            Self::Fixed(keys) => keys.contains(key),
            Self::Remote(remote) => remote.look(|it| matches!(it, Published::Keys(keys) if keys.contains(key))),
            Self::Absent => false,
        }
    }

    pub async fn refetch(&self) {
        if let Self::Remote(remote) = self {
            remote.state.wanted.store(true, Ordering::Relaxed);
            remote.fetches.demand().await;
        }
    }

    pub fn remote(&self) -> Option<&Remote> {
        if let Self::Remote(remote) = self { Some(remote) } else { None }
    }
}

impl Remote {
    /// Starts fetching. The keys of `earlier` hold until that succeeds, if they come from the same place.
    pub fn start(source: &KeySource, client: &Client, earlier: Option<&Self>) -> Self {
        // Raising `keys_max_stale` is how an operator rides out an outage, so that must not cost the keys.
        let retimed = |old: &&Self| {
            *source
                == KeySource {
                    optional: source.optional,
                    refresh: source.refresh,
                    max_stale: source.max_stale,
                    ..old.source.clone()
                }
        };
        let kept = earlier.filter(retimed).map(|earlier| earlier.state.latest.load_full());
        let latest = kept.unwrap_or_else(|| Arc::new(Latest { keys: Published::Unknown, since: Instant::now() }));
        let state = Arc::new(State {
            fetcher: Mutex::new(Fetcher::new(source, client)),
            latest: ArcSwap::new(latest),
            optional: source.optional,
            wanted: AtomicBool::new(true),
        });

        let schedule = Schedule { every: source.refresh, demand_gap: REFETCH_GAP, notice_gap: REFETCH_GAP };
        let shared = state.clone();
        let fetches = Refreshed::start(schedule, move || shared.clone().refresh());
        Self { source: source.clone(), state, fetches }
    }

    /// Whether it is a fault if the keys cannot be had.
    pub fn is_expected(&self) -> bool {
        self.state.expects_keys()
    }

    pub fn has_tried(&self) -> bool {
        self.fetches.has_tried()
    }

    /// Keys that never came are as old as the wait for them.
    pub fn age(&self) -> Duration {
        self.state.latest.load().since.elapsed()
    }

    fn look<T>(&self, at: impl FnOnce(&Published) -> T) -> T {
        let latest = self.state.latest.load();
        at(if latest.since.elapsed() < self.source.max_stale { &latest.keys } else { &Published::Unknown })
    }
}

impl State {
    fn expects_keys(&self) -> bool {
        !self.optional || self.latest.load().keys != Published::Unknown
    }

    async fn refresh(self: Arc<Self>) -> Result<(), Option<()>> {
        let expected = self.expects_keys();
        if !expected && !self.wanted.swap(false, Ordering::Relaxed) {
            return Ok(());
        }
        let fetched = self.fetcher.lock().await.fetch(expected).await.ok_or(None)?;
        let keys = fetched.keys.map_or(Published::Withdrawn, |keys| Published::Keys(Arc::new(keys)));
        let before = self.latest.swap(Arc::new(Latest { keys: keys.clone(), since: Instant::now() }));
        if before.keys != keys {
            CHANGES.send_replace(());
        }
        // A set without a usable key withdraws the old ones, and is asked for again as after an outage.
        if keys == Published::Withdrawn { Err(None) } else { Ok(()) }
    }
}
