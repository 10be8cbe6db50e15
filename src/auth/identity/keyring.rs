//! Each provider's signing keys, kept fresh in the background. They outlast a reload that leaves the provider alone.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio::sync::{Mutex, watch};

use super::fetcher::Fetcher;
use super::introspection::Introspector;
use super::{KeySource, Keys, Provider};
use crate::base::cache::{Refreshed, Schedule};
use crate::base::net::Client;
use crate::base::telemetry::METRICS;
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
    Remote(Box<RemoteKeys>),
    /// The provider's tokens are not signed.
    Absent,
}

pub struct RemoteKeys {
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
            Self::Remote(remote) => {
                remote.look(|published| matches!(published, Published::Keys(keys) if keys.contains(key)))
            }
            Self::Absent => false,
        }
    }

    pub async fn refetch(&self) {
        if let Self::Remote(remote) = self {
            remote.state.wanted.store(true, Ordering::Relaxed);
            remote.fetches.demand().await;
        }
    }

    pub fn remote(&self) -> Option<&RemoteKeys> {
        if let Self::Remote(remote) = self { Some(remote) } else { None }
    }
}

impl RemoteKeys {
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

/// By the provider's name.
#[derive(Default)]
pub struct Keyrings {
    keys: BTreeMap<String, Arc<Keyring>>,
    introspectors: BTreeMap<String, Arc<Introspector>>,
    /// Whether they took over from ones that were ready.
    took_over: bool,
}

impl Keyrings {
    /// Starts fetching. Keys in `earlier` are kept where they come from the same place.
    pub fn start(providers: &[Arc<Provider>], client: &Client, earlier: &Self) -> Self {
        let mut started = Self { took_over: earlier.are_ready(), ..Self::default() };
        for provider in providers {
            let name = &provider.name;
            started.keys.insert(name.clone(), keyring(&provider.keys, client, earlier.keys.get(name)));
            if let Some(settings) = &provider.introspection {
                let introspector = Introspector::new(settings, client, earlier.introspectors.get(name));
                started.introspectors.insert(name.clone(), introspector);
            }
        }
        started
    }

    /// At start-up each provider gets one try. Beyond that, one provider's outage must not take the
    /// others out of service, so one that can check tokens is enough.
    pub fn are_ready(&self) -> bool {
        let all_tried = self.keys.values().filter_map(|keyring| keyring.remote()).all(RemoteKeys::has_tried);
        (self.took_over || all_tried) && self.has_usable_provider()
    }

    pub fn has_usable_provider(&self) -> bool {
        self.without_keys().count() < self.keys.len() || !self.introspectors.is_empty()
    }

    /// For each provider whose published keys are not at hand, a sentence that says why.
    pub fn missing_keys(&self) -> Vec<String> {
        let why = |(name, remote): (&String, &RemoteKeys)| match remote.state.fetcher.try_lock() {
            Ok(fetcher) if remote.has_tried() => fetcher.status.text(),
            _ => format!("provider {name}: its keys have not come in time"),
        };
        self.without_keys().map(why).collect()
    }

    fn without_keys(&self) -> impl Iterator<Item = (&String, &RemoteKeys)> {
        let lacking = self.keys.iter().filter(|(_, keyring)| !matches!(keyring.published(), Published::Keys(_)));
        lacking.filter_map(|(name, keyring)| Some((name, keyring.remote()?)))
    }

    /// Waits until each provider has been asked for its keys once.
    pub async fn first_fetches(&self) {
        for remote in self.keys.values().filter_map(|keyring| keyring.remote()) {
            remote.fetches.fetches().wait_for(|ended| *ended > 0).await.ok();
        }
    }

    /// Brings the metric up to date.
    pub fn report_ages(&self) {
        METRICS.key_age.reset();
        for (name, keyring) in &self.keys {
            if let Some(remote) = keyring.remote().filter(|remote| remote.is_expected()) {
                METRICS.key_age.with_label_values(&[name]).set(remote.age().as_secs_f64());
            }
        }
    }

    pub(super) fn of(&self, provider: &Provider) -> Arc<Keyring> {
        self.keys.get(&provider.name).cloned().unwrap_or_else(|| Arc::new(Keyring::Absent))
    }

    pub(super) fn introspector(&self, provider: &Provider) -> Option<Arc<Introspector>> {
        self.introspectors.get(&provider.name).cloned()
    }
}

fn keyring(keys: &Keys, client: &Client, earlier: Option<&Arc<Keyring>>) -> Arc<Keyring> {
    let remote = earlier.and_then(|keyring| keyring.remote());
    match (keys, earlier) {
        (Keys::Remote(source), Some(kept)) if remote.is_some_and(|kept_keys| kept_keys.source == **source) => {
            kept.clone()
        }
        (Keys::Remote(source), _) => Arc::new(Keyring::Remote(Box::new(RemoteKeys::start(source, client, remote)))),
        (Keys::Fixed(keys), _) => Arc::new(Keyring::Fixed(keys.clone())),
        (Keys::ApiKeys(_) | Keys::Opaque, _) => Arc::new(Keyring::Absent),
    }
}
