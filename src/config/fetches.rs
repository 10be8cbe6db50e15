//! OpenAPI documents that are read from a URL. A load waits a moment for each. One that is late or
//! down goes on being fetched by a thread of its own, and its arrival is a reason to load again.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{ACCEPT, LOCATION, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method};

use crate::backends::rest::openapi::{MAX_SIZE, ToolNames};
use crate::base::net::{AGENT, Client, HttpUrl, NetError, OutboundRequest, read_body};

/// For all documents together: at the start, and in a reload, which may carry a revocation.
const FIRST_WAIT: Duration = Duration::from_secs(5);
const LATER_WAIT: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(60);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

/// Shared by all loads of one config.
#[derive(Clone, Default)]
pub struct Fetches(Arc<Mutex<State>>);

#[derive(Clone)]
pub struct Wanted {
    pub url: HttpUrl,
    pub headers: HeaderMap,
    pub client: Client,
}

#[derive(Default)]
struct State {
    entries: HashMap<String, Entry>,
    /// Of each API's tools, whether its document is fetched or not: in the config in use, and in the present load.
    names: HashMap<String, Arc<[ToolNames]>>,
    new_names: HashMap<String, Arc<[ToolNames]>>,
    has_loaded: bool,
    /// What the present load may still spend waiting.
    patience: Duration,
    /// Such a load fetches nothing again, or two slow documents would set each other off for ever.
    is_for_arrival: bool,
}

#[derive(Default)]
struct Entry {
    /// `None` until a config that names it has been loaded.
    in_use: Option<Served>,
    /// What the present load has made of it.
    candidate: Option<Served>,
    /// Its thread ends soon after this is dropped.
    fetch: Option<Arc<Slot>>,
}

#[derive(Clone)]
pub enum Served {
    Nothing,
    Text(Bytes),
}

#[derive(Default)]
struct Slot {
    latest: Mutex<Option<Result<Bytes, String>>>,
    changed: Condvar,
    /// A load may fail before it gets to this document, and must not be set off by it again.
    is_noticed: AtomicBool,
}

impl Fetches {
    /// Whether a document has come since the last load began.
    pub fn have_news(&self) -> bool {
        lock(&self.0).slots().any(|slot| slot.has_arrived() && !slot.is_noticed.load(Relaxed))
    }

    pub(super) fn begin_load(&self) {
        let is_for_arrival = self.have_news();
        let mut state = lock(&self.0);
        state.patience = if state.has_loaded { LATER_WAIT } else { FIRST_WAIT };
        state.is_for_arrival = is_for_arrival;
        state.slots().filter(|slot| slot.has_arrived()).for_each(|slot| slot.is_noticed.store(true, Relaxed));
        state.entries.values_mut().for_each(|entry| entry.candidate = None);
        state.new_names.clear();
    }

    /// The config that this load made is the one in use now.
    pub(super) fn commit(&self) {
        let mut state = lock(&self.0);
        state.has_loaded = true;
        state.names = std::mem::take(&mut state.new_names);
        state.entries.retain(|_, entry| entry.candidate.is_some());
        state.entries.values_mut().for_each(|entry| entry.in_use = entry.candidate.take());
    }

    /// The document as it is now, or why it cannot be had yet. `id` tells one use of a URL from another.
    pub(super) fn newest(&self, id: &str, wanted: &Wanted) -> Result<Bytes, String> {
        let (slot, patience) = {
            let mut state = lock(&self.0);
            let (is_for_arrival, patience) = (state.is_for_arrival, state.patience);
            let entry = state.entries.entry(id.to_owned()).or_default();
            match (&entry.fetch, &entry.in_use) {
                (Some(slot), _) if is_for_arrival => (slot.clone(), Duration::ZERO),
                (None, Some(Served::Text(text))) if is_for_arrival => return Ok(text.clone()),
                _ => (entry.fetch.insert(start(wanted.clone(), None)).clone(), patience),
            }
        };
        let started = Instant::now();
        let newest = slot.wait(patience);
        let mut state = lock(&self.0);
        state.patience = state.patience.saturating_sub(started.elapsed());
        if newest.is_ok() {
            state.entries.entry(id.to_owned()).or_default().fetch = None;
        }
        newest
    }

    pub(super) fn in_use(&self, id: &str) -> Option<Served> {
        lock(&self.0).entries.get(id)?.in_use.clone()
    }

    pub(super) fn propose(&self, id: &str, served: Served) {
        lock(&self.0).entries.entry(id.to_owned()).or_default().candidate = Some(served);
    }

    pub(super) fn names_in_use(&self, api: &str) -> Arc<[ToolNames]> {
        lock(&self.0).names.get(api).cloned().unwrap_or_default()
    }

    pub(super) fn propose_names(&self, api: &str, names: Arc<[ToolNames]>) {
        lock(&self.0).new_names.insert(api.to_owned(), names);
    }

    /// Goes on fetching until the document is no longer `unusable`.
    pub(super) fn await_other(&self, id: &str, wanted: &Wanted, unusable: Bytes) {
        lock(&self.0).entries.entry(id.to_owned()).or_default().fetch = Some(start(wanted.clone(), Some(unusable)));
    }
}

impl Wanted {
    /// One attempt, through one redirect on its own origin.
    pub async fn get(&self) -> Result<Bytes, String> {
        let mut headers = self.headers.clone();
        headers.insert(ACCEPT, HeaderValue::from_static("application/json, application/yaml, */*;q=0.5"));
        headers.entry(USER_AGENT).or_insert(AGENT);
        let send = async |url: &HttpUrl| {
            self.client.send(&OutboundRequest::new(Method::GET, url, Bytes::new()).with(&headers)).await
        };
        let exchange = async {
            let mut reply = send(&self.url).await?;
            let location = reply.headers().get(LOCATION).filter(|_| reply.status().is_redirection());
            let next = location.and_then(|to| self.url.redirect(to.to_str().ok()?, None));
            if let Some(next) = &next {
                reply = send(next).await?;
            }
            Ok(match reply.status() {
                status if status.is_success() => Ok(read_body(reply.body_mut(), MAX_SIZE).await?),
                status => Err(format!("it answered {status}")),
            })
        };
        let outcome = tokio::time::timeout(TIMEOUT, exchange).await.unwrap_or(Err(NetError::Timeout(TIMEOUT)));
        outcome.map_err(|error| error.to_string())?
    }
}

impl State {
    fn slots(&self) -> impl Iterator<Item = &Arc<Slot>> {
        self.entries.values().filter_map(|entry| entry.fetch.as_ref())
    }
}

impl Slot {
    fn has_arrived(&self) -> bool {
        matches!(*lock(&self.latest), Some(Ok(_)))
    }

    fn wait(&self, patience: Duration) -> Result<Bytes, String> {
        let waited = self.changed.wait_timeout_while(lock(&self.latest), patience, |latest| latest.is_none());
        let (latest, _) = waited.unwrap_or_else(PoisonError::into_inner);
        latest.clone().unwrap_or_else(|| Err("it has not answered yet".to_owned()))
    }

    fn put(&self, outcome: Result<Bytes, String>) {
        *lock(&self.latest) = Some(outcome);
        self.changed.notify_all();
    }
}

fn start(wanted: Wanted, unusable: Option<Bytes>) -> Arc<Slot> {
    let slot = Arc::<Slot>::default();
    let weak = Arc::downgrade(&slot);
    let started = tokio::runtime::Builder::new_current_thread().enable_all().build().and_then(|runtime| {
        let run = move || runtime.block_on(keep_fetching(&wanted, unusable, &weak));
        std::thread::Builder::new().name("openapi".to_owned()).spawn(run)
    });
    if let Err(error) = started {
        slot.put(Err(error.to_string()));
    }
    slot
}

async fn keep_fetching(wanted: &Wanted, unusable: Option<Bytes>, slot: &Weak<Slot>) {
    let mut pause = FIRST_PAUSE;
    if unusable.is_some() {
        tokio::time::sleep(2 * FIRST_PAUSE).await;
    }
    while slot.strong_count() > 0 {
        let outcome = match wanted.get().await {
            Ok(text) if unusable.as_ref() == Some(&text) => Err("it still cannot be used".to_owned()),
            outcome => outcome,
        };
        let has_arrived = outcome.is_ok();
        if let Some(slot) = slot.upgrade() {
            slot.put(outcome);
        }
        if has_arrived {
            return;
        }
        tokio::time::sleep(pause).await;
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
